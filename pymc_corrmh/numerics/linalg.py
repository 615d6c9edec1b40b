"""Small dense linear algebra.

Plain loops, not BLAS: forked chains would each start a full set of BLAS threads, and the draws
would depend on how many there are.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel


@inlined
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, length: int) -> float:
    """The inner product of a[i, :length] and b[j, :length]."""
    total = 0.0
    for m in range(length):
        total += a[i, m] * b[j, m]
    return total


@inlined
def add_row(a: np.ndarray, i: int, weight: float, b: np.ndarray, j: int, length: int) -> None:
    """a[i, :length] += weight * b[j, :length]."""
    for m in range(length):
        a[i, m] += weight * b[j, m]


@inlined
def scale_row(a: np.ndarray, i: int, weight: float) -> None:
    """a[i] *= weight."""
    for m in range(a.shape[1]):
        a[i, m] *= weight


@kernel
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, skipping the zeros of a."""
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            if a[i, j] != 0.0:
                add_row(out, i, a[i, j], b, j, b.shape[1])
    return out


@kernel
def transposed(a: np.ndarray) -> np.ndarray:
    """A contiguous copy of a.T."""
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@kernel
def gram(a: np.ndarray) -> np.ndarray:
    """a @ a.T."""
    out = np.empty((a.shape[0], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(a, i, a, j, a.shape[1])
    return out


@kernel
def solve_lower(lower: np.ndarray, b: np.ndarray) -> np.ndarray:
    """inv(lower) @ b."""
    out = b.copy()
    for i in range(out.shape[0]):
        for j in range(i):
            add_row(out, i, -lower[i, j], out, j, out.shape[1])
        scale_row(out, i, 1.0 / lower[i, i])
    return out


@kernel
def invert_lower(lower: np.ndarray) -> np.ndarray:
    """inv(lower)."""
    n = lower.shape[0]
    out = np.zeros((n, n))
    for i in range(n):
        for j in range(i):
            add_row(out, i, -lower[i, j] / lower[i, i], out, j, j + 1)
        out[i, i] = 1.0 / lower[i, i]
    return out


@kernel
def inverse_from_factor(lower: np.ndarray) -> np.ndarray:
    """inv(lower @ lower.T)."""
    return gram(transposed(invert_lower(lower)))


@kernel
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. Its last entry is NaN unless `matrix` is positive definite."""
    n = matrix.shape[0]
    lower = np.zeros((n, n))
    for i in range(n):
        for j in range(i):
            lower[i, j] = (matrix[i, j] - dot(lower, i, lower, j, j)) / lower[j, j]
        pivot = matrix[i, i] - dot(lower, i, lower, i, i)
        lower[i, i] = math.sqrt(pivot) if pivot > 0.0 else math.nan
    return lower


@kernel
def gram_root(a: np.ndarray) -> np.ndarray:
    """The lower factor of a @ a.T, of any rank. Overwrites `a`.

    Gram-Schmidt keeps the digits that forming a @ a.T loses when rows are nearly collinear.
    """
    n, length = a.shape
    lower = np.zeros((n, n))
    for i in range(n):
        lower[i, i] = math.sqrt(dot(a, i, a, i, length))
        if lower[i, i] > 0.0:
            scale_row(a, i, 1.0 / lower[i, i])
            for j in range(i + 1, n):
                lower[j, i] = dot(a, j, a, i, length)
                add_row(a, j, -lower[j, i], a, i, length)
    return lower


@kernel
def rank(root: np.ndarray) -> int:
    """The rank, to working precision, of a result of `gram_root`."""
    n, total = root.shape[0], 0
    for j in range(n):
        total += root[j, j] ** 2 > 1e-24 * dot(root, j, root, j, n)
    return total


@kernel
def split_lengths(rows: np.ndarray, directions: np.ndarray, lengths: np.ndarray) -> None:
    """Write the unit direction and the length of each row."""
    n = rows.shape[0]
    for i in range(n):
        lengths[i] = math.sqrt(dot(rows, i, rows, i, n))
        for j in range(n):
            directions[i, j] = rows[i, j] / lengths[i]
