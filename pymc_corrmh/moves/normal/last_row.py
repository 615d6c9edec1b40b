"""Move each variable's correlations with all the others, keeping the scales.

Givens rotations make each variable in turn the last row of the factor, where no other row depends
on it. Slice sampling then turns pairs of its entries and changes its diagonal. This needs no
tuning and no rank, so it serves where there are few observations and far from the posterior.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot, scale_row, solve_lower
from pymc_corrmh.numerics.slice_sampling import slice_sampler
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL


@kernel
def sweep(
    rng: np.random.Generator, factor: np.ndarray, root: np.ndarray, rows: int, eta: float
) -> None:
    """Update every variable. `root` is that of the residuals divided by their scales."""
    n = factor.shape[0]
    last = n - 1
    white = solve_lower(factor, root)
    order = np.arange(last)
    for _ in range(n):
        _make_first_last(factor, white)
        # Meanwhile white[last] holds the variable's residuals after regression on the others.
        scale_row(white, last, factor[last, last])
        for i in range(last):
            j = i + int(rng.random() * (last - i))
            order[i], order[j] = order[j], order[i]
        for i in range(0, last - 1, 2):
            _turn_pair(rng, factor, white, order[i], order[i + 1])
        _move_diagonal(rng, factor, white, rows, eta)
        scale_row(white, last, 1.0 / factor[last, last])


@kernel
def _make_first_last(factor: np.ndarray, white: np.ndarray) -> None:
    """Cycle the variables by one, keeping `factor` triangular and factor @ white the root."""
    n = factor.shape[0]
    for i in range(n - 1):
        for j in range(i + 2):
            factor[i, j], factor[i + 1, j] = factor[i + 1, j], factor[i, j]
    for i in range(n - 1):
        length = math.sqrt(factor[i, i] ** 2 + factor[i, i + 1] ** 2)
        cos, sin = factor[i, i] / length, factor[i, i + 1] / length
        # Reflections, so that the last diagonal entry comes out positive.
        for j in range(i, n):
            left, right = factor[j, i], factor[j, i + 1]
            factor[j, i], factor[j, i + 1] = cos * left + sin * right, sin * left - cos * right
        factor[i, i + 1] = 0.0
        for j in range(n):
            upper, lower = white[i, j], white[i + 1, j]
            white[i, j], white[i + 1, j] = cos * upper + sin * lower, sin * upper - cos * lower


@inlined
def _turned(angle: float, first: float, second: float) -> tuple[float, float]:
    """The change in the point (first, second) when it turns about the origin."""
    half_sin = math.sin(0.5 * angle)
    sin, fall = 2.0 * half_sin * math.cos(0.5 * angle), 2.0 * half_sin * half_sin
    return -fall * first - sin * second, sin * first - fall * second


@inlined
def _log_angle_density(angle: float, arguments: tuple) -> float:
    first, second, slope_a, slope_b, aa, ab, bb, variance = arguments
    a, b = _turned(angle, first, second)
    return (a * slope_a + b * slope_b - 0.5 * (a * a * aa + b * b * bb) - a * b * ab) / variance


_draw_angle = slice_sampler(_log_angle_density)


@inlined
def _turn_pair(
    rng: np.random.Generator, factor: np.ndarray, white: np.ndarray, a: int, b: int
) -> None:
    n = factor.shape[0]
    last = n - 1
    first, second, variance = factor[last, a], factor[last, b], factor[last, last] ** 2
    slope_a, slope_b = dot(white, a, white, last, n), dot(white, b, white, last, n)
    aa, ab, bb = dot(white, a, white, a, n), dot(white, a, white, b, n), dot(white, b, white, b, n)
    precision = 0.5 * (aa + bb) * (first * first + second * second) / variance
    width = min(2.0 * math.pi, 6.0 / math.sqrt(precision))
    angle = _draw_angle(rng, width, 4, (first, second, slope_a, slope_b, aa, ab, bb, variance))
    change_a, change_b = _turned(angle, first, second)
    factor[last, a] += change_a
    factor[last, b] += change_b
    add_row(white, last, -change_a, white, a, n)
    add_row(white, last, -change_b, white, b, n)


@kernel
def _log_length_density(offset: float, arguments: tuple) -> float:
    """The density of atanh of the signed length of the row's entries left of the diagonal."""
    start, dimension, power, misfit, slope, curvature = arguments
    diagonal = 1.0 / math.cosh(start + offset)
    if not diagonal > SMALLEST_DIAGONAL:
        return -math.inf
    change = math.sinh(offset) * diagonal / math.cosh(start)
    misfit = max(0.0, misfit - 2.0 * change * slope + change * change * curvature)
    total = power * math.log(diagonal) - 0.5 * misfit / diagonal**2
    if dimension > 1:
        total += (dimension - 1) * math.log(abs(math.tanh(start + offset)))
    return total


_draw_length = slice_sampler(_log_length_density)


@kernel
def _move_diagonal(
    rng: np.random.Generator, factor: np.ndarray, white: np.ndarray, rows: int, eta: float
) -> None:
    n = factor.shape[0]
    last = n - 1
    length = math.sqrt(dot(factor, last, factor, last, last))
    start = math.asinh(length / factor[last, last])
    if length == 0.0:
        # The identity, PyMC's default start, has no direction of its own.
        for i in range(last):
            factor[last, i] = rng.standard_normal()
    scale_row(factor, last, 1.0 / math.sqrt(dot(factor, last, factor, last, last)))
    fitted = np.zeros((1, n))
    for i in range(last):
        add_row(fitted, 0, factor[last, i], white, i, n)
    misfit, slope = dot(white, last, white, last, n), dot(white, last, fitted, 0, n)
    arguments = (start, last, 2.0 * eta - rows, misfit, slope, dot(fitted, 0, fitted, 0, n))
    offset = _draw_length(rng, 4.0 / math.sqrt(rows + 2.0 * eta), 20, arguments)
    diagonal = 1.0 / math.cosh(start + offset)
    scale_row(factor, last, math.tanh(start + offset))
    factor[last, last] = diagonal
    add_row(white, last, -math.sinh(offset) * diagonal / math.cosh(start), fitted, 0, n)
