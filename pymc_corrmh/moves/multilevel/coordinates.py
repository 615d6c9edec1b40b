"""Unconstrained coordinates of the parameters and the correlation factors, with their priors."""

import math
from functools import lru_cache

import numpy as np

from pymc_corrmh.moves.multilevel.design import PARTIALS, SCALES, WIDTH, Factors, Priors
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.partials import partials_to_row
from pymc_corrmh.numerics.priors import LOWER, UPPER, log_prior, log_prior_slope


@kernel
def unconstrain(table: np.ndarray, parameters: np.ndarray, coordinates: np.ndarray) -> None:
    """Fill the coordinates of the tabulated parameters: the inverse of `constrain`."""
    for j in range(table.shape[0]):
        above, below = parameters[j] - table[j, LOWER], table[j, UPPER] - parameters[j]
        coordinates[j] = parameters[j] if min(above, below) == math.inf else 0.0
        if above < math.inf:
            coordinates[j] += math.log(max(above, 1e-300))
        if below < math.inf:
            coordinates[j] -= math.log(max(below, 1e-300))


@kernel
def constrain(
    priors: Priors,
    coordinates: np.ndarray,
    parameters: np.ndarray,
    stretches: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Fill the tabulated parameters, their derivatives, and the gradient of the log prior.

    Returns that log prior, as a density of the coordinates.
    """
    table, total = priors.table, 0.0
    for j in range(table.shape[0]):
        lower, upper, q = table[j, LOWER], table[j, UPPER], coordinates[j]
        x, stretch, bend = q, 1.0, 0.0
        if lower > -math.inf and upper < math.inf:
            share = 1.0 / (1.0 + math.exp(-q))
            x, bend = lower + (upper - lower) * share, 1.0 - 2.0 * share
            stretch = (upper - lower) * share * (1.0 - share)
        elif lower > -math.inf:
            stretch, bend = math.exp(q), 1.0
            x = lower + stretch
        elif upper < math.inf:
            stretch, bend = math.exp(-q), -1.0
            x = upper - stretch
        parameters[j], stretches[j] = x, stretch
        total += log_prior(table, j, x) + math.log(stretch)
        gradient[j] = log_prior_slope(table, j, x) * stretch + bend
    for k in range(priors.powers.size):
        j = table.shape[0] + k
        total -= priors.powers[k] * math.log(math.cosh(coordinates[j]))
        gradient[j] = -priors.powers[k] * math.tanh(coordinates[j])
    return total


@kernel
def factor_chol(
    factors: Factors, k: int, coordinates: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """L, and diag(scales) @ L, for grouping factor k."""
    n, start = factors.table[k, WIDTH], factors.table[k, PARTIALS]
    lower, chol = np.zeros((n, n)), np.zeros((n, n))
    for i in range(n):
        partials_to_row(coordinates[start + i * (i - 1) // 2 :], lower[i, : i + 1])
        for j in range(i + 1):
            chol[i, j] = parameters[factors.scales[factors.table[k, SCALES] + i]] * lower[i, j]
    return lower, chol


@kernel
def add_chol_gradient(
    factors: Factors,
    k: int,
    lower: np.ndarray,
    by_chol: np.ndarray,
    coordinates: np.ndarray,
    parameters: np.ndarray,
    slopes: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Carry the derivative by `factor_chol` to the scales' `slopes` and partials' `gradient`."""
    for i in range(lower.shape[0]):
        place = factors.scales[factors.table[k, SCALES] + i]
        start = factors.table[k, PARTIALS] + i * (i - 1) // 2
        later, length = by_chol[i, i] * lower[i, i], lower[i, i]
        for j in range(i - 1, -1, -1):
            q = coordinates[start + j]
            slope = by_chol[i, j] * length / math.cosh(q) - later * math.tanh(q)
            gradient[start + j] += parameters[place] * slope
            later += by_chol[i, j] * lower[i, j]
            length *= math.cosh(q)
        slopes[place] += later


@lru_cache(maxsize=64)
def lkj_powers(n: int, eta: float) -> np.ndarray:
    """`Priors.powers` for one matrix."""
    return 2.0 * eta + n - 2.0 - np.tril_indices(n, -1)[1]
