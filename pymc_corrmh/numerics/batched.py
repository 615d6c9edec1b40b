"""Linear algebra on many small matrices at once. The batch is the last axis, so loops vectorise."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel


@kernel
def cholesky(matrices: np.ndarray) -> None:
    """Replace each lower triangle by its factor, with the reciprocal of the factor's diagonal."""
    n, _, count = matrices.shape
    for i in range(n):
        for j in range(i + 1):
            for k in range(j):
                for g in range(count):
                    matrices[i, j, g] -= matrices[i, k, g] * matrices[j, k, g]
            if j < i:
                for g in range(count):
                    matrices[i, j, g] *= matrices[j, j, g]
        for g in range(count):
            matrices[i, i, g] = 1.0 / math.sqrt(matrices[i, i, g])


@kernel
def solve_lower(roots: np.ndarray, x: np.ndarray) -> None:
    """x = inv(root) @ x, for a result of `cholesky`."""
    n, count = x.shape
    for i in range(n):
        for j in range(i):
            for g in range(count):
                x[i, g] -= roots[i, j, g] * x[j, g]
        for g in range(count):
            x[i, g] *= roots[i, i, g]


@kernel
def solve_upper(roots: np.ndarray, x: np.ndarray) -> None:
    """x = inv(root.T) @ x."""
    n, count = x.shape
    for i in range(n - 1, -1, -1):
        for g in range(count):
            x[i, g] *= roots[i, i, g]
        for j in range(i):
            for g in range(count):
                x[j, g] -= roots[i, j, g] * x[i, g]


@kernel
def multiply(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ x, skipping the zeros of the one matrix that the whole batch shares."""
    for i in range(out.shape[0]):
        for g in range(out.shape[1]):
            out[i, g] = 0.0
        for j in range(x.shape[0]):
            weight = matrix[i, j]
            if weight != 0.0:
                for g in range(out.shape[1]):
                    out[i, g] += weight * x[j, g]


@kernel
def add_outer(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += a @ b.T."""
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            total = 0.0
            for g in range(a.shape[1]):
                total += a[i, g] * b[j, g]
            out[i, j] += total
