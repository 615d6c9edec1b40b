"""R = L @ L.T in place.

BLAS would need a second array, and can round in a way that depends on its own thread count.
"""

import numpy as np

from pymc_corrmh.numerics.jit import kernel

PANEL = 32  # rows that stay in the cache while all earlier rows stream past


@kernel
def factors_to_matrices(stack: np.ndarray) -> None:
    """Replace each factor by its matrix: symmetric, within [-1, 1], with a unit diagonal."""
    n = stack.shape[1]
    panel = np.zeros((n + 3, PANEL))  # transposed, so that the innermost loop is contiguous
    sums = np.empty((n, PANEL))
    for matrix in stack:
        # From the bottom up, because a row of R needs only the rows of L above it.
        for bottom in range(n, 0, -PANEL):
            top = max(0, bottom - PANEL)
            for i in range(top, bottom):
                for j in range(bottom):
                    panel[j, i - top] = matrix[i, j]
                for j in range(bottom, bottom + 3):
                    panel[j, i - top] = 0.0
            _multiply(matrix, panel, bottom, sums)
            for i in range(top, bottom):
                for j in range(i):
                    matrix[i, j] = sums[j, i - top]
                matrix[i, i] = 1.0
            for j in range(bottom):
                for i in range(max(top, j + 1), bottom):
                    matrix[j, i] = sums[j, i - top]


@kernel
def _multiply(factor: np.ndarray, panel: np.ndarray, rows: int, sums: np.ndarray) -> None:
    """sums[:rows] = factor[:rows] @ panel, clipped, and skipping the upper triangle."""
    last = factor.shape[0] - 1
    for j in range(rows):
        for i in range(PANEL):
            sums[j, i] = 0.0
        # Four columns a pass. Where that overruns the diagonal, one side or the other is zero.
        for k in range(0, j + 1, 4):
            a, b = factor[j, k], factor[j, min(k + 1, last)]
            c, d = factor[j, min(k + 2, last)], factor[j, min(k + 3, last)]
            for i in range(PANEL):
                sums[j, i] += (
                    a * panel[k, i]
                    + b * panel[k + 1, i]
                    + c * panel[k + 2, i]
                    + d * panel[k + 3, i]
                )
        for i in range(PANEL):
            sums[j, i] = min(1.0, max(-1.0, sums[j, i]))
