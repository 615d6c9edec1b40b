"""Differences of log Gamma and of digamma that keep their digits at large arguments."""

import math

from pymc_corrmh.numerics.jit import kernel

# From here on Stirling's series, to the terms below, is good to 1e-15.
LARGE = 50.0


@kernel
def log_rising_factorial(x: float, a: float) -> float:
    """log Gamma(x + a) - log Gamma(x), for x > 0 and a >= 0."""
    if a == 0.0:
        return 0.0
    if x < LARGE:
        return math.lgamma(x + a) - math.lgamma(x)
    leading = (x - 0.5) * math.log1p(a / x) + a * (math.log(x + a) - 1.0)
    return leading + _stirling_remainder(x + a) - _stirling_remainder(x)


@kernel
def digamma_difference(x: float, a: float) -> float:
    """The derivative of `log_rising_factorial` by x, to 1e-8, which is ample for a gradient."""
    if a == 0.0:
        return 0.0
    total = 0.0
    while x < 6.0:
        total += a / (x * (x + a))
        x += 1.0
    leading = math.log1p(a / x) + 0.5 * a / (x * (x + a))
    return total + leading + _digamma_remainder(x) - _digamma_remainder(x + a)


@kernel
def _stirling_remainder(x: float) -> float:
    f = 1.0 / (x * x)
    return (1 / 12 - f * (1 / 360 - f / 1260)) / x


@kernel
def _digamma_remainder(x: float) -> float:
    f = 1.0 / (x * x)
    return f * (1 / 12 - f * (1 / 120 - f / 252))
