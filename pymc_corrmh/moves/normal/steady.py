"""The commonest sweep as one kernel: Python's share would otherwise be most of its time."""

import math
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.normal import mean, regression
from pymc_corrmh.moves.normal.strata import Summary, residual_columns
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import gram_root

# Rows whose steps are smaller than this need the help of other moves.
AMPLE_SIGMA = 0.2


class Series(NamedTuple):
    """Successive draws, along the first axis."""

    factors: np.ndarray
    scales: np.ndarray
    means: np.ndarray
    accepted: np.ndarray
    sigma: np.ndarray


@kernel
def sweeps(
    rng: np.random.Generator,
    factor: np.ndarray,
    scales: np.ndarray,
    scale_priors: np.ndarray,
    means: np.ndarray,
    mean_priors: np.ndarray,
    summary: Summary,
    rows: int,
    eta: float,
    sigma: np.ndarray,
    overrelaxation: float,
    gains: np.ndarray,
) -> tuple[Series, int]:
    """Move the mean, if `means` has one, and then every row with its scale.

    That is done once for each of `gains`, by which `sigma` is then tuned. Also returns the number
    of draws made, which is less if a `sigma` has fallen too low to go on.
    """
    n, count = scales.size, gains.size
    # A literal False would make Numba compile the kernels called here a second time.
    never = count < 0
    centre, centres = means[0] if len(means) else np.zeros(n), summary.centre.reshape(1, n)
    chols, units = np.empty((1, n, n)), np.ones(n)
    vectors, by_row = np.empty((2, count, n)), np.empty((2, count, n - 1))
    series = Series(np.empty((count, n, n)), vectors[0], vectors[1], by_row[0], by_row[1])
    for draw in range(count):
        if len(means):
            for i in range(n):
                for j in range(n):
                    chols[0, i, j] = scales[i] * factor[i, j] / math.sqrt(summary.weight)
            mean.move_whole(rng, centre, chols, centres, mean_priors[0], never, overrelaxation)
        columns = residual_columns(summary.weight, summary.centre, summary.root, centre, units)
        root = gram_root(columns)
        accepted = regression.sweep(
            rng, factor, scales, root, rows, eta, scale_priors, sigma, overrelaxation, never
        )
        for i in range(n):
            series.scales[draw, i], series.means[draw, i] = scales[i], centre[i]
            for j in range(n):
                series.factors[draw, i, j] = factor[i, j]
        for i in range(n - 1):
            series.accepted[draw, i], series.sigma[draw, i] = accepted[i], min(sigma[i], 1.0)
        regression.tune(sigma, accepted, gains[draw])
        for size in sigma:
            if size < AMPLE_SIGMA:
                return series, draw + 1
    return series, count
