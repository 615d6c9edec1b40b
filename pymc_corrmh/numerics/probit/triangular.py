"""Triangular solves in place, on one row of an array."""

import numpy as np

from pymc_corrmh.numerics.jit import inlined
from pymc_corrmh.numerics.linalg import add_row, dot


@inlined
def solve(lower: np.ndarray, x: np.ndarray, i: int) -> None:
    """x[i] = inv(lower) @ x[i]."""
    for a in range(len(lower)):
        x[i, a] = (x[i, a] - dot(lower, a, x, i, a)) / lower[a, a]


@inlined
def solve_transposed(lower: np.ndarray, x: np.ndarray, i: int) -> None:
    """x[i] = inv(lower.T) @ x[i]."""
    for a in range(len(lower) - 1, -1, -1):
        x[i, a] /= lower[a, a]
        add_row(x, i, -x[i, a], lower, a, a)
