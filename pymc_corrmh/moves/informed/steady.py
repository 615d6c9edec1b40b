"""The commonest sweep as one kernel: Python's share would otherwise be most of its time."""

import math

import numpy as np

from pymc_corrmh.moves.informed import mean, regression
from pymc_corrmh.moves.informed.strata import Summary, residual_columns
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import gram_root


@kernel
def sweep(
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
    never: bool,
) -> np.ndarray:
    """Move the one mean in `means`, if there is one, and then every row with its scale.

    `never` is False: a literal would make Numba compile the kernels called here a second time.
    """
    n = scales.size
    centre = means[0] if len(means) else np.zeros(n)
    if len(means):
        chols = np.empty((1, n, n))
        for i in range(n):
            for j in range(n):
                chols[0, i, j] = scales[i] * factor[i, j] / math.sqrt(summary.weight)
        centres = summary.centre.reshape(1, n)
        mean.move_whole(rng, centre, chols, centres, mean_priors[0], never, overrelaxation)
    root = gram_root(
        residual_columns(summary.weight, summary.centre, summary.root, centre, np.ones(n))
    )
    return regression.sweep(
        rng, factor, scales, root, rows, eta, scale_priors, sigma, overrelaxation, never
    )
