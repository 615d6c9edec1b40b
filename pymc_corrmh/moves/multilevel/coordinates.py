"""Unconstrained coordinates of the parameters and the correlation factors, with their priors."""

import math
from functools import lru_cache

import numpy as np

from pymc_corrmh.moves.multilevel.arrays import PARTIALS, SCALES, WIDTH, Groupings, Place, Priors
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.partials import partials_to_row
from pymc_corrmh.numerics.priors import LOWER, UPPER, log_prior, log_prior_slope

# The first coordinate of a factor that only the graph knows. Whitening takes the identity for it.
NO_PARTIALS = -1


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
    derivatives: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Fill the tabulated parameters, their derivatives, and the gradient of the log prior.

    Returns that log prior, as a density of the coordinates.
    """
    table, total = priors.table, 0.0
    for j in range(table.shape[0]):
        lower, upper, q = table[j, LOWER], table[j, UPPER], coordinates[j]
        x, derivative, by_jacobian = q, 1.0, 0.0
        if lower > -math.inf and upper < math.inf:
            share = 1.0 / (1.0 + math.exp(-q))
            x, by_jacobian = lower + (upper - lower) * share, 1.0 - 2.0 * share
            derivative = (upper - lower) * share * (1.0 - share)
        elif lower > -math.inf:
            derivative, by_jacobian = math.exp(q), 1.0
            x = lower + derivative
        elif upper < math.inf:
            derivative, by_jacobian = math.exp(-q), -1.0
            x = upper - derivative
        parameters[j], derivatives[j] = x, derivative
        total += log_prior(table, j, x) + math.log(derivative)
        gradient[j] = log_prior_slope(table, j, x) * derivative + by_jacobian
    for k in range(priors.powers.size):
        j = table.shape[0] + k
        total -= priors.powers[k] * math.log(math.cosh(coordinates[j]))
        gradient[j] = -priors.powers[k] * math.tanh(coordinates[j])
    return total


@kernel
def correlation_factor(coordinates: np.ndarray, start: int, n: int) -> np.ndarray:
    """The L whose partial correlations have their coordinates from `start` on."""
    lower = np.zeros((n, n))
    for i in range(n):
        lower[i, i] = 1.0
        if start != NO_PARTIALS:
            partials_to_row(coordinates[start + i * (i - 1) // 2 :], lower[i, : i + 1])
    return lower


@kernel
def add_partials_gradient(
    coordinates: np.ndarray, start: int, lower: np.ndarray, by_lower: np.ndarray, out: np.ndarray
) -> None:
    """Carry the derivative by a `correlation_factor` to that by the coordinates."""
    for i in range(0 if start == NO_PARTIALS else lower.shape[0]):
        first = start + i * (i - 1) // 2
        later, length = by_lower[i, i] * lower[i, i], lower[i, i]
        for j in range(i - 1, -1, -1):
            q = coordinates[first + j]
            out[first + j] += by_lower[i, j] * length / math.cosh(q) - later * math.tanh(q)
            later += by_lower[i, j] * lower[i, j]
            length *= math.cosh(q)


@kernel
def grouping_chol(groupings: Groupings, k: int, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """L, and diag(scales) @ L, for grouping k."""
    n = groupings.table[k, WIDTH]
    lower = correlation_factor(place.coordinates, groupings.table[k, PARTIALS], n)
    chol = np.zeros((n, n))
    for i in range(n):
        scale = place.parameters[groupings.scales[groupings.table[k, SCALES] + i]]
        for j in range(i + 1):
            chol[i, j] = scale * lower[i, j]
    return lower, chol


def chols_at(groupings: Groupings, place: Place) -> list[np.ndarray]:
    """diag(scales) @ L for each grouping."""
    return [grouping_chol(groupings, k, place)[1] for k in range(len(groupings.table))]


@lru_cache(maxsize=64)
def lkj_powers(n: int, eta: float) -> np.ndarray:
    """`Priors.powers` for one matrix."""
    return 2.0 * eta + n - 2.0 - np.tril_indices(n, -1)[1]
