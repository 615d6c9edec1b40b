"""The commonest sweep as one kernel: Python's share would otherwise be most of its time."""

import math
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.informed import mean, regression
from pymc_corrmh.moves.informed.strata import Summary, residual_columns
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import gram_root


class Series(NamedTuple):
    """Successive draws, along the first axis."""

    factors: np.ndarray
    scales: np.ndarray
    means: np.ndarray
    accepted: np.ndarray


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
    count: int,
) -> Series:
    """`count` times, move the mean, if `means` has one, and then every row with its scale."""
    # A literal False would make Numba compile the kernels called here a second time.
    n, never = scales.size, count < 0
    centre, centres = means[0] if len(means) else np.zeros(n), summary.centre.reshape(1, n)
    chols, units = np.empty((1, n, n)), np.ones(n)
    series = Series(
        np.empty((count, n, n)),
        np.empty((count, n)),
        np.empty((count, n)),
        np.zeros((count, n - 1)),
    )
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
            series.accepted[draw, i] = accepted[i]
    return series
