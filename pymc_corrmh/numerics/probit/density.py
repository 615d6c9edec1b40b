"""What the ops compute, with the checks that keep the kernels inside their arrays."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.probit.ghk import gradients, log_weights
from pymc_corrmh.numerics.probit.integration import log_probabilities
from pymc_corrmh.numerics.probit.truncated import MISSING


@kernel
def _check_shapes(
    mean: np.ndarray, cutpoints: np.ndarray, factor: np.ndarray, table: np.ndarray
) -> None:
    n = table.shape[1]
    if mean.shape != table.shape or factor.shape != (n, n) or len(cutpoints) != n:
        raise ValueError("The mean, cutpoints or matrix of a probit table do not fit its shape.")


@kernel
def row_logp(
    mean: np.ndarray, cutpoints: np.ndarray, factor: np.ndarray, table: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """It is -inf for a row with a level that its column lacks, or a mean that is not finite."""
    _check_shapes(mean, cutpoints, factor, table)
    if u.shape == table.shape:
        logp = log_weights(mean, cutpoints, factor, table, u)
    else:
        logp = log_probabilities(mean, cutpoints, factor, table)
    for i in range(len(table)):
        for j in range(table.shape[1]):
            level = table[i, j]
            exists = MISSING <= level <= cutpoints.shape[1]
            if exists and level > 0:
                exists = cutpoints[j, level - 1] < math.inf
            if not (exists and abs(mean[i, j]) < math.inf):
                logp[i] = -math.inf
    return logp


@kernel
def row_gradients(
    mean: np.ndarray,
    cutpoints: np.ndarray,
    factor: np.ndarray,
    table: np.ndarray,
    u: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    _check_shapes(mean, cutpoints, factor, table)
    if u.shape != table.shape or len(weights) != len(table):
        raise ValueError("The gradient of a probit table needs a uniform for each cell.")
    return gradients(mean, cutpoints, factor, table, u, weights)
