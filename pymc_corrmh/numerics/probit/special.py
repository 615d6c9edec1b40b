"""exp, log and the normal distribution function, in arithmetic that a compiler can vectorise.

A call to the C library keeps a loop scalar, and several times slower. These are polynomials,
fitted to SciPy's functions on import, with relative errors below 1e-12.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

from pymc_corrmh.numerics.jit import inlined

LOG_2 = math.log(2.0)
LOG_ROOT_2_PI = 0.5 * math.log(2.0 * math.pi)
# exp is 0 below minus this, which keeps slow subnormal numbers out of products.
LARGEST_EXPONENT = 600.0
TINY = 1e-300
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _fitted(function: Callable[..., Any], terms: int) -> tuple[float, ...]:
    """The coefficients, highest first, of a polynomial that is near `function` on [-1, 1]."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, terms - 1))[::-1])


def _mills(y: np.ndarray) -> np.ndarray:
    """(x + 4) Φ(-x) exp(x²/2), where y = (x - 4) / (x + 4)."""
    x = 4.0 * (1.0 + y) / (1.0 - y)
    return 0.5 * (x + 4.0) * special.erfcx(x / math.sqrt(2.0))


# With t² = -2 log p, the quantile is fitted in t^(-1/2), from p = 1/2 down to t = 50.
_NEAR, _FAR = (2.0 * LOG_2) ** -0.25, 50.0**-0.5
_MIDDLE, _HALF_WIDTH = 0.5 * (_NEAR + _FAR), 0.5 * (_NEAR - _FAR)


def _quantile_over_t(y: np.ndarray) -> np.ndarray:
    t = (_MIDDLE + _HALF_WIDTH * y) ** -2
    return special.ndtri_exp(-0.5 * t * t) / t


_EXP = _fitted(lambda y: np.exp2(0.5 * y), 10)
_ATANH = tuple(2.0 / np.arange(15.0, 0.0, -2.0))
_MILLS = _fitted(_mills, 20)
_QUANTILE = _fitted(_quantile_over_t, 22)


@intrinsic
def _polynomial(context: Any, coefficients: Any, x: Any) -> tuple:
    """Horner's rule on the odd and the even powers side by side.

    It is written out term by term, because a loop would keep the loop around it scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, x = unpack_tuple(builder, arguments[0]), arguments[1]
        square, sums = builder.fmul(x, x), terms[:2]

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        for k, term in enumerate(terms[2:]):
            sums[k % 2] = multiply_add(sums[k % 2], square, term)
        return multiply_add(sums[len(terms) % 2], x, sums[1 - len(terms) % 2])

    return x(coefficients, x), generate


@inlined
def clip(x: float, lower: float, upper: float) -> float:
    x = lower if x < lower else x
    return upper if x > upper else x


@inlined
def exp(x: float) -> float:
    doublings = clip(x, -LARGEST_EXPONENT, LARGEST_EXPONENT) * (1.0 / LOG_2)
    whole = np.rint(doublings)
    power = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    value = power * _polynomial(_EXP, 2.0 * (doublings - whole))
    return 0.0 if x < -LARGEST_EXPONENT else value


@inlined
def log(x: float) -> float:
    """For x of at least `TINY`."""
    bits = np.float64(x).view(np.int64)
    whole = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (whole << 52)).view(np.float64)
    ratio = (rest - 1.0) / (rest + 1.0)
    return np.int32(whole) * LOG_2 + ratio * _polynomial(_ATANH, ratio * ratio)


@inlined
def scaled_cdf(x: float, anchor: float) -> float:
    """Φ(x) exp(anchor²/2), which does not underflow. Either x ≤ anchor < 0, or anchor is 0."""
    inverse = 1.0 / (abs(x) + 4.0)
    tail = exp(0.5 * (anchor - x) * (anchor + x)) * inverse
    tail *= _polynomial(_MILLS, 1.0 - 8.0 * inverse)
    return 1.0 - tail if x > 0.0 else tail


@inlined
def scaled_quantile(p: float, anchor: float) -> float:
    """The inverse of `scaled_cdf`."""
    tail = clip(1.0 - p, 1e-16, 1.0) if p > 0.5 else clip(p, TINY, 1.0)
    t = math.sqrt(anchor * anchor - 2.0 * log(tail))
    x = t * _polynomial(_QUANTILE, (1.0 / math.sqrt(t) - _MIDDLE) * (1.0 / _HALF_WIDTH))
    return -x if p > 0.5 else x
