"""Draw the coefficients: exactly under normal priors and their scale mixtures, else corrected."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.regression.equations import Likelihood
from pymc_corrmh.moves.regression.precision import LARGE, Precision
from pymc_corrmh.numerics import priors
from pymc_corrmh.numerics.slice_sampling import MOST_SHRINKS

ELLIPSES = 2


class Coefficients(NamedTuple):
    values: np.ndarray
    """Those that move, which have a row in `table`, and then those that are held."""
    table: np.ndarray
    log_density: Callable[[], float] | None
    """The log of the priors that `table` lacks, at the current `values`."""
    untabulated: np.ndarray
    """Which coefficients that concerns."""


def move(
    rng: np.random.Generator,
    coefficients: Coefficients,
    likelihoods: Sequence[Likelihood],
    fit: np.ndarray,
    refit: bool,
    overrelaxation: float,
    scratch: dict,
) -> None:
    """`fit` holds the centres and precisions of a normal fit to the priors that need one."""
    table = coefficients.table
    size = len(table)
    x = coefficients.values[:size]
    centre, precision, rest = table[:, priors.CENTRE], table[:, priors.PRECISION], table
    is_odd = coefficients.untabulated
    if table[:, priors.PRECISION + 1 :].any() or np.isfinite(table[:, : priors.CENTRE]).any():
        precision, rest = _given_mixing_variances(rng, table, x)
        is_odd = is_odd | rest[:, priors.PRECISION + 1 :].any(axis=1)
        is_odd |= np.isfinite(rest[:, : priors.CENTRE]).any(axis=1)
    gradient = np.zeros(size)
    for part in likelihoods:
        gradient += part.equations.by_coefficient(part.gradient)[:size]
    if not is_odd.any():
        normal = Precision(likelihoods, precision, scratch)
        gradient = (1.0 + overrelaxation) * (gradient - precision * (x - centre))
        change = normal.solve(gradient + math.sqrt(1.0 - overrelaxation**2) * normal.noise(rng))
        if np.isfinite(change).all():
            x += change
        return

    rest = np.where(np.arange(priors.COLUMNS) == priors.PRECISION, 0.0, rest)

    def log_rest() -> float:
        total = priors.total_log_prior(rest, x)
        if coefficients.log_density is not None and total > -math.inf:
            total += float(coefficients.log_density())
        return total if math.isfinite(total) else -math.inf

    if refit:
        widths = Precision(likelihoods, precision + fit[1], scratch).diagonal
        _fit_normal(x, log_rest, np.flatnonzero(is_odd), 2.0 / np.sqrt(widths + 1e-12), fit)

    def excess() -> float:
        return log_rest() + 0.5 * fit[1] @ (x - fit[0]) ** 2

    normal, start = Precision(likelihoods, precision + fit[1], scratch), x.copy()
    gradient -= precision * (x - centre) + fit[1] * (x - fit[0])
    mean = x + normal.solve(gradient)
    for _ in range(ELLIPSES):
        _elliptical_slice(rng, x, mean, normal.solve(normal.noise(rng)), excess)
    if size <= LARGE:
        gradient -= normal.dense @ (x - start)
        _one_by_one(rng, x, np.flatnonzero(is_odd), gradient, normal.dense, excess)


def _given_mixing_variances(
    rng: np.random.Generator, table: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Student-t and Laplace priors are normal given a variance each: draw those.

    Returns the precisions, and the table without those priors.
    """
    precision, rest = table[:, priors.PRECISION].copy(), table.copy()
    gaps = abs(x - table[:, priors.CENTRE])
    tail, tightness, rate = table[:, [priors.TAIL, priors.TAIL_PRECISION, priors.ABSOLUTE]].T
    at = tail > 0
    precision[at] += 2.0 * rng.standard_gamma(tail[at]) / (1.0 / tightness[at] + gaps[at] ** 2)
    at = rate > 0
    precision[at] += rng.wald(rate[at] / np.maximum(gaps[at], 1e-9 / rate[at]), rate[at] ** 2)
    rest[:, [priors.TAIL, priors.TAIL_PRECISION, priors.ABSOLUTE]] = 0.0
    return precision, rest


def _fit_normal(
    x: np.ndarray,
    log_density: Callable[[], float],
    places: np.ndarray,
    steps: np.ndarray,
    fit: np.ndarray,
) -> None:
    """Match the slope and curvature of `log_density` along each of `places`, over `steps`."""
    here = log_density()
    for j in places:
        value, curvature, slope, step = x[j], 0.0, 0.0, min(steps[j], 1e3 * (1.0 + abs(x[j])))
        for _ in range(4):
            x[j] = value - step
            left, x[j] = log_density() - here, value + step
            right, x[j] = log_density() - here, value
            if math.isfinite(left + right):
                curvature, slope = -(left + right), 0.5 * (right - left)
                break
            step /= 4.0
        # A little curvature lets a distant centre stand for a slope.
        curvature = max(curvature, 0.1 * slope**2, 1e-4 * (step / steps[j]) ** 2)
        fit[:, j] = value + step * slope / curvature, curvature / step**2


def _elliptical_slice(
    rng: np.random.Generator,
    x: np.ndarray,
    mean: np.ndarray,
    noise: np.ndarray,
    excess: Callable[[], float],
) -> None:
    """Murray, Adams and MacKay (2010)."""
    level, start = excess() - rng.standard_exponential(), x.copy()
    angle = 2.0 * math.pi * rng.random()
    low, high = angle - 2.0 * math.pi, angle
    for _ in range(MOST_SHRINKS):
        x[:] = mean + (start - mean) * math.cos(angle) + noise * math.sin(angle)
        if excess() > level:
            return
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = rng.uniform(low, high)
    x[:] = start


def _one_by_one(
    rng: np.random.Generator,
    x: np.ndarray,
    places: np.ndarray,
    gradient: np.ndarray,
    precision: np.ndarray,
    excess: Callable[[], float],
) -> None:
    """Random walks of several sizes, for priors that an ellipse in many dimensions fits badly."""
    sizes = 2.4 * 3.0 ** rng.integers(-2, 2, len(places)).clip(-1, 1)
    steps = sizes * rng.standard_normal(len(places)) / np.sqrt(precision.diagonal()[places])
    here = excess()
    for j, step, margin in zip(places, steps, rng.standard_exponential(len(places)), strict=True):
        value = x[j]
        x[j] += step
        there = excess()
        if there - here + step * (gradient[j] - 0.5 * step * precision[j, j]) > -margin:
            here = there
            gradient -= step * precision[j]
        else:
            x[j] = value
