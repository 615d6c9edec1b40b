"""Move a mean vector given the covariance.

The likelihood and the normal part of the prior make a normal law. Elliptical slice sampling
(Murray, Adams and MacKay 2010) allows for the rest of the prior. With no rest, the draw is exact.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import dot, gram_root, invert_lower
from pymc_corrmh.numerics.priors import (
    CENTRE,
    LOWER,
    PRECISION,
    UPPER,
    log_prior,
    total_log_prior,
)
from pymc_corrmh.numerics.slice_sampling import ellipse_sampler, slice_sampler


@kernel
def is_normal(priors: np.ndarray) -> bool:
    """Whether every prior is normal or flat."""
    for j in range(priors.shape[0]):
        if priors[j, LOWER] > -math.inf or priors[j, UPPER] < math.inf:
            return False
        for column in range(PRECISION + 1, priors.shape[1]):
            if priors[j, column] != 0.0:
                return False
    return True


@kernel
def _least_squares(
    mean: np.ndarray, chols: np.ndarray, centres: np.ndarray, spare: int
) -> np.ndarray:
    """An array whose log likelihood of a change c in the mean is -|array[n] - c @ array[:n]|²/2.

    Each of `centres` is normal about the mean, with the matching factor in `chols`.
    """
    n = mean.size
    system = np.zeros((n + 1, len(chols) * n + spare))
    for c in range(len(chols)):
        inverse = invert_lower(chols[c])
        for i in range(n):
            for j in range(i + 1):
                system[j, c * n + i] = inverse[i, j]
                system[n, c * n + i] += inverse[i, j] * (centres[c, j] - mean[j])
    return system


@kernel
def _log_remainder(mean: np.ndarray, arguments: tuple) -> float:
    return total_log_prior(arguments[0], mean)


_turn = ellipse_sampler(_log_remainder)


@kernel
def move_whole(
    rng: np.random.Generator,
    mean: np.ndarray,
    chols: np.ndarray,
    centres: np.ndarray,
    priors: np.ndarray,
    may_leap: bool,
    overrelaxation: float,
) -> None:
    """Update the whole vector. Only tuning `may_leap` from a far start, which is irreversible."""
    n = mean.size
    system, rest = _least_squares(mean, chols, centres, n), priors.copy()
    for j in range(n):
        weight = math.sqrt(priors[j, PRECISION])
        system[j, j - n], system[n, j - n] = weight, weight * (priors[j, CENTRE] - mean[j])
        rest[j, PRECISION] = 0.0
    root = gram_root(system)
    shift, noise, trial = np.empty(n), np.empty(n), np.empty(n)
    for j in range(n - 1, -1, -1):
        shift[j], noise[j] = root[n, j], rng.standard_normal()
        for i in range(j + 1, n):
            shift[j] -= root[i, j] * shift[i]
            noise[j] -= root[i, j] * noise[i]
        shift[j] /= root[j, j]
        noise[j] /= root[j, j]

    distance = dot(root, n, root, n, n)
    leaps = may_leap and distance > 10.0 * (n + 10)
    # A quarter turn is an independent draw from the normal law, and more overrelaxes it.
    angle = math.acos(-overrelaxation) if leaps or is_normal(rest) else 0.0
    _turn(rng, mean, shift, noise, trial, angle, 0.25 * distance if leaps else 0.0, (rest,))


@inlined
def _log_entry_density(change: float, arguments: tuple) -> float:
    priors, j, entry, slope, precision = arguments
    return change * (slope - 0.5 * change * precision) + log_prior(priors, j, entry + change)


_draw_change = slice_sampler(_log_entry_density)


@kernel
def move_each(
    rng: np.random.Generator,
    mean: np.ndarray,
    chols: np.ndarray,
    centres: np.ndarray,
    priors: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Slice sample the entries in `columns`, for priors that an ellipse fits badly."""
    n = mean.size
    system = _least_squares(mean, chols, centres, 0)
    length = system.shape[1]
    for j in columns:
        slope, precision = dot(system, j, system, n, length), dot(system, j, system, j, length)
        width = 4.0 / math.sqrt(precision) if precision > 0.0 else 1.0
        change = _draw_change(rng, width, 40, (priors, j, mean[j], slope, precision))
        mean[j] += change
        for i in range(length):
            system[n, i] -= change * system[j, i]
