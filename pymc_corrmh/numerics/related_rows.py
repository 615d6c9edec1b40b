"""The log likelihood of independent normal rows, of which row i has the covariance sᵢ² C Cᵀ + Σ.

One matrix T makes all of these diagonal: T Σ Tᵀ = I, and T C Cᵀ Tᵀ = diag(λ). The gradients are
those of a normal density in its covariance, written with T. No eigenvector is differentiated, so
they hold where eigenvalues are tied or zero.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import cholesky, dot, invert_lower, product, transposed
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI

MOST_SWEEPS = 40
# One logarithm serves the product of this many variances.
BLOCK = 32


@kernel
def log_likelihood(
    root: np.ndarray,
    noise: np.ndarray,
    is_factor: bool,
    residuals: np.ndarray,
    squares: np.ndarray,
    count: int,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return it with its gradients in C, the lower triangle of `noise`, and the residuals.

    `root` is C, and `noise` is Σ or its Cholesky factor. `residuals` has a column for each of the
    `squares` sᵢ². Those stand for `count` rows, of which any others have s = 0 and no residual.
    """
    (n, rows), lower = residuals.shape, noise if is_factor else cholesky(noise)
    turn = invert_lower(lower)
    white, total = product(turn, root), 0.0
    for j in range(n):
        total += count * (math.log(turn[j, j]) - LOG_ROOT_2_PI)
    _orthogonalise(white, turn)

    scores, weighted, shares = product(turn, residuals), np.empty((n, rows)), np.empty(rows)
    of_noise, of_effects = np.zeros((n, n)), np.zeros((n, n))
    for j in range(n):
        eigenvalue, quadratic, trace, weighted_trace = (
            dot(white, j, white, j, root.shape[1]),
            0.0,
            0.0,
            0.0,
        )
        for i in range(rows):
            shares[i] = share = 1.0 / (1.0 + squares[i] * eigenvalue)
            quadratic += share * scores[j, i] ** 2
            trace += share
            weighted_trace += share * squares[i]
            scores[j, i] *= share
            weighted[j, i] = scores[j, i] * squares[i]
        total += 0.5 * (_sum_of_logs(shares) - quadratic)
        for k in range(j + 1):
            of_noise[j, k] = of_noise[k, j] = dot(scores, j, scores, k, rows)
            of_effects[j, k] = of_effects[k, j] = dot(weighted, j, scores, k, rows)
        of_noise[j, j] -= trace + (count - rows)
        of_effects[j, j] -= weighted_trace

    back = transposed(turn)
    slope = product(back, product(of_noise, product(turn, lower) if is_factor else turn))
    for j in range(n):
        slope[j, j] *= 1.0 if is_factor else 0.5
        for k in range(j + 1, n):
            slope[j, k] = 0.0
    of_root = product(back, product(of_effects, white))
    return total if math.isfinite(total) else -math.inf, of_root, slope, product(-back, scores)


@inlined
def _orthogonalise(a: np.ndarray, b: np.ndarray) -> None:
    """Rotate pairs of rows of `a` until all are orthogonal (Jacobi), and those of `b` alike."""
    n, length = a.shape
    for _ in range(MOST_SWEEPS):
        is_done = True
        for i in range(n):
            for j in range(i):
                first, second = dot(a, i, a, i, length), dot(a, j, a, j, length)
                cross = dot(a, i, a, j, length)
                # The second bound ends the work on rows that are zero but for rounding.
                if cross**2 > max(1e-30 * first * second, 1e-60 * (first + second) ** 2):
                    ratio, is_done = (second - first) / (2.0 * cross), False
                    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1.0 + ratio**2))
                    cosine = 1.0 / math.sqrt(1.0 + tangent**2)
                    _rotate(a, i, j, cosine, cosine * tangent)
                    _rotate(b, i, j, cosine, cosine * tangent)
        if is_done:
            return


@inlined
def _rotate(a: np.ndarray, i: int, j: int, cosine: float, sine: float) -> None:
    for m in range(a.shape[1]):
        a[i, m], a[j, m] = cosine * a[i, m] - sine * a[j, m], sine * a[i, m] + cosine * a[j, m]


@inlined
def _sum_of_logs(x: np.ndarray) -> float:
    """For numbers between 0 and 1. A block that could underflow is taken number by number."""
    total = 0.0
    for first in range(0, len(x), BLOCK):
        end, joint = min(first + BLOCK, len(x)), 1.0
        for i in range(first, end):
            joint *= x[i]
        if joint > 1e-290:
            total += math.log(joint)
        else:
            for i in range(first, end):
                total += math.log(x[i])
    return total
