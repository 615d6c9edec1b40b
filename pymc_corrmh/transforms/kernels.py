"""The values of `graphs.py` and the factor's gradient, as kernels on flat float64 arrays."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL

_LOG_2 = math.log(2.0)
# Beyond this, sech is below the floor on the diagonal.
_LARGEST_EXPONENT = 350.0
# Where sech is √½: the series for its logarithm converges as fast on either side.
_SERIES_SWITCH = math.asinh(1.0)
# Taylor coefficients, highest first, enough for double precision on the ranges used.
_EXPM1_OVER_X = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
_ATANH_OVER_X = tuple(1 / k for k in range(19, 0, -2))


@inlined
def fill_hyperbolics(
    x: np.ndarray, tanh: np.ndarray, sech: np.ndarray, log_sech: np.ndarray
) -> None:
    """Three functions of `x`, by arithmetic alone: a call to libm would not vectorise."""
    for i in range(x.size):
        size = abs(x[i])
        # exp(-size) is 2 ** -halvings * exp(rest). NaN must reach `rest`, but not the integer.
        halvings = np.int32(
            (size if size < _LARGEST_EXPONENT else _LARGEST_EXPONENT) / _LOG_2 + 0.5
        )
        rest = halvings * _LOG_2 - (_LARGEST_EXPONENT if size > _LARGEST_EXPONENT else size)
        expm1_rest = 0.0
        for coefficient in _EXPM1_OVER_X:
            expm1_rest = (expm1_rest + coefficient) * rest
        decay = (1.0 + expm1_rest) * np.int64((1023 - halvings) << 52).view(np.float64)
        below_one = -expm1_rest if halvings == 0 else 1.0 - decay
        above_one, square = 1.0 + decay, decay * decay
        inverse = 1.0 / (1.0 + square)
        tanh[i] = math.copysign(min(below_one * above_one * inverse, 1.0), x[i])
        sech[i] = 2.0 * decay * inverse

        # log sech is -2 atanh(t), plus log 2 - size for the second choice of t.
        near = size < _SERIES_SWITCH
        t = (below_one**2 if near else square) / (above_one**2 if near else 2.0 + square)
        series = 0.0
        for coefficient in _ATANH_OVER_X:
            series = series * (t * t) + coefficient
        log_sech[i] = (0.0 if near else _LOG_2 - size) - 2.0 * t * series


@inlined
def fill_factors(tanh: np.ndarray, sech: np.ndarray, n: int, factors: np.ndarray) -> None:
    """Write the lower triangles of the zeroed `factors`."""
    start = 0
    for row in range(factors.size // n):
        k = row % n
        partials, shrinks, out = tanh[start:], sech[start:], factors[row * n :]
        remaining = 1.0
        for j in range(k):
            out[j] = partials[j] * _floored(remaining)
            remaining *= shrinks[j]
        out[k] = _floored(remaining)
        start += k


@inlined
def fill_gradient(
    cotangent: np.ndarray, tanh: np.ndarray, sech: np.ndarray, n: int, gradient: np.ndarray
) -> None:
    """The gradient in x of sum(cotangent * factors)."""
    start = 0
    for row in range(cotangent.size // n):
        k = row % n
        partials, shrinks = tanh[start:], sech[start:]
        weights, out = cotangent[row * n :], gradient[start:]
        remaining = 1.0
        for j in range(k):
            out[j] = remaining
            remaining *= shrinks[j]
        # Raising an entry of x shrinks the rest of the row, but for what is held at the floor.
        later = 0.0 if remaining < SMALLEST_DIAGONAL else weights[k] * remaining
        for back in range(k):
            i = np.uint64(k - 1 - back)  # unsigned, or Numba would test it for wrapping around
            remaining = out[i]
            weighted = weights[i] * _floored(remaining)
            out[i] = weighted * shrinks[i] ** 2 - partials[i] * later
            later += 0.0 if remaining < SMALLEST_DIAGONAL else weighted * partials[i]
        start += k


@inlined
def _floored(length: float) -> float:
    return SMALLEST_DIAGONAL if length < SMALLEST_DIAGONAL else length  # keeps NaN
