"""Priors on scales and means, as rows of coefficients that a kernel can evaluate.

Between LOWER and UPPER, with z = x - CENTRE, the log density is, up to a constant,

    - PRECISION z²/2 - ABSOLUTE |z| - TAIL log(1 + TAIL_PRECISION z²) - RATE x - INVERSE / x
    + POWER log x - LOG_PRECISION (log x - LOG_CENTRE)²/2.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel

COLUMNS = 12
(
    LOWER,
    UPPER,
    CENTRE,
    PRECISION,
    ABSOLUTE,
    TAIL,
    TAIL_PRECISION,
    RATE,
    INVERSE,
    POWER,
    LOG_CENTRE,
    LOG_PRECISION,
) = range(COLUMNS)


def flat_priors(shape: tuple[int, ...]) -> np.ndarray:
    """A table of unbounded flat priors."""
    table = np.zeros((*shape, COLUMNS))
    table[..., LOWER], table[..., UPPER] = -np.inf, np.inf
    return table


@inlined
def log_prior(table: np.ndarray, j: int, x: float) -> float:
    """The log density at x of the prior in row j."""
    if not table[j, LOWER] < x < table[j, UPPER]:
        return -math.inf
    z = x - table[j, CENTRE]
    total = -0.5 * table[j, PRECISION] * z * z - table[j, ABSOLUTE] * abs(z) - table[j, RATE] * x
    if table[j, TAIL] != 0.0:
        total -= table[j, TAIL] * math.log1p(table[j, TAIL_PRECISION] * z * z)
    if table[j, INVERSE] != 0.0:
        total -= table[j, INVERSE] / x
    if table[j, POWER] != 0.0 or table[j, LOG_PRECISION] != 0.0:
        log_x = math.log(x)
        total += table[j, POWER] * log_x
        total -= 0.5 * table[j, LOG_PRECISION] * (log_x - table[j, LOG_CENTRE]) ** 2
    return total


@inlined
def log_prior_slope(table: np.ndarray, j: int, x: float) -> float:
    """The derivative of `log_prior` at x."""
    z = x - table[j, CENTRE]
    slope = -table[j, PRECISION] * z - math.copysign(table[j, ABSOLUTE], z) - table[j, RATE]
    if table[j, TAIL] != 0.0:
        stretched = table[j, TAIL_PRECISION] * z
        slope -= 2.0 * table[j, TAIL] * stretched / (1.0 + stretched * z)
    if table[j, POWER] == 0.0 and table[j, INVERSE] == 0.0 and table[j, LOG_PRECISION] == 0.0:
        return slope
    power = table[j, POWER] + table[j, INVERSE] / x
    if table[j, LOG_PRECISION] != 0.0:
        power -= table[j, LOG_PRECISION] * (math.log(x) - table[j, LOG_CENTRE])
    return slope + power / x


@kernel
def total_log_prior(table: np.ndarray, x: np.ndarray) -> float:
    """The sum of `log_prior` over a vector."""
    total = 0.0
    for j in range(x.size):
        total += log_prior(table, j, x[j])
    return total
