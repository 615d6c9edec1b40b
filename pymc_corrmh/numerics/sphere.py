"""One row of a correlation factor: a unit vector whose last entry is positive.

Rows count from 0 here, so row k has k + 1 entries. Densities are on the surface of the hemisphere.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel

# Diagonal entries stay above this, so that their squares and logarithms are finite.
SMALLEST_DIAGONAL = 1e-150


@kernel
def surface_exponent(n: int, k: int, eta: float) -> float:
    """Under LKJ(eta), row k has density proportional to its last entry to this power."""
    return n - k + 2.0 * eta - 2.0


@kernel
def normalise(row: np.ndarray) -> None:
    """Scale `row` to unit length, in place."""
    total = 0.0
    for i in range(row.size):
        total += row[i] * row[i]
    shrink = 1.0 / math.sqrt(total)
    for i in range(row.size):
        row[i] *= shrink


@kernel
def draw_row(rng: np.random.Generator, exponent: float, out: np.ndarray) -> None:
    """Fill `out` with an exact draw from the density proportional to out[-1] ** exponent."""
    for i in range(out.size - 1):
        out[i] = rng.standard_normal()
    out[-1] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (exponent + 1.0)))
    out[-1] = max(out[-1], SMALLEST_DIAGONAL)
    normalise(out)


@kernel
def perturb_row(
    rng: np.random.Generator, row: np.ndarray, exponent: float, sigma: float, out: np.ndarray
) -> float:
    """Write the proposal of Córdoba et al. (2018) to `out`; return its log prior ratio.

    The proposal is symmetric on the surface, so there is no Hastings term.
    """
    for i in range(row.size):
        out[i] = row[i] + sigma * rng.standard_normal()
    normalise(out)
    if not out[-1] > SMALLEST_DIAGONAL:
        return -math.inf
    return exponent * math.log(out[-1] / row[-1])


@kernel
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """The Metropolis test. A NaN ratio is rejected."""
    return -rng.standard_exponential() < log_ratio
