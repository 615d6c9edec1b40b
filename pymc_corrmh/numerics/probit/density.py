"""What the ops compute, with the checks that keep the kernels inside their arrays."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import dot
from pymc_corrmh.numerics.probit.ghk import gradients, log_weights
from pymc_corrmh.numerics.probit.integration import log_probabilities
from pymc_corrmh.numerics.probit.truncated import FAR


@kernel
def _has_uniforms(
    lower: np.ndarray, upper: np.ndarray, factor: np.ndarray, is_open: np.ndarray, u: np.ndarray
) -> bool:
    """Whether there is one for each open cell. Raises if the other shapes disagree."""
    n = len(lower)
    if upper.shape != lower.shape or is_open.shape != lower.shape or factor.shape != (n, n):
        raise ValueError("The parameters or the matrix of a table do not fit its shape.")
    return u.size == is_open.sum()


@kernel
def spread(u: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The uniforms of the open cells, which go row by row, as a transposed table."""
    shares, flat, at = np.zeros(is_open.shape), u.reshape(-1), 0
    for i in range(is_open.shape[1] if u.size else 0):
        for j in range(len(is_open)):
            if is_open[j, i]:
                shares[j, i] = flat[at]
                at += 1
    return shares


@kernel
def gathered(shares: np.ndarray, is_open: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `spread`."""
    flat, at = np.empty(like.size), 0
    for i in range(is_open.shape[1] if like.size else 0):
        for j in range(len(is_open)):
            if is_open[j, i]:
                flat[at] = shares[j, i]
                at += 1
    return flat.reshape(like.shape)


@inlined
def is_possible(lower: float, upper: float, is_open: int) -> bool:
    """False for an empty interval, one that is infinitely far, and NaN."""
    return ((lower < upper) | (is_open == 0)) & (lower < 0.5 * FAR) & (upper > -0.5 * FAR)


@kernel
def is_factor(factor: np.ndarray) -> bool:
    """False for the NaN that stands for the factor of a matrix that is not positive definite."""
    is_valid = True
    for j in range(len(factor)):
        is_valid &= factor[j, j] > 0.0 and math.isfinite(dot(factor, j, factor, j, j + 1))
    return is_valid


@kernel
def row_logp(
    lower: np.ndarray, upper: np.ndarray, factor: np.ndarray, is_open: np.ndarray, u: np.ndarray
) -> np.ndarray:
    has_uniforms = _has_uniforms(lower, upper, factor, is_open, u)
    if not is_factor(factor):
        return np.full(lower.shape[1], -math.inf)
    if has_uniforms:
        logp, _ = log_weights(lower, upper, is_open, factor, spread(u, is_open))
    else:
        logp = log_probabilities(lower, upper, is_open, factor)
    for j in range(len(lower)):
        for i in range(len(logp)):
            if not is_possible(lower[j, i], upper[j, i], is_open[j, i]):
                logp[i] = -math.inf
    return logp


@kernel
def row_gradients(
    lower: np.ndarray,
    upper: np.ndarray,
    factor: np.ndarray,
    is_open: np.ndarray,
    u: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not _has_uniforms(lower, upper, factor, is_open, u) or len(weights) != lower.shape[1]:
        raise ValueError(
            "The gradient of a table needs a uniform for each discrete, censored or missing cell. "
            "Build the model anew, with these data as `observed`."
        )
    _, d_lower, d_upper, d_factor, d_shares = gradients(
        lower, upper, is_open, factor, spread(u, is_open), weights
    )
    return d_lower, d_upper, d_factor, gathered(d_shares, is_open, u)
