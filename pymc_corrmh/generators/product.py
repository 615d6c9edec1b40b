"""R = L @ L.T in place.

BLAS would need a second array, spend most of its work on zeros, and round in a way that can depend
on its own thread count.
"""

import numpy as np

from pymc_corrmh.numerics.jit import kernel

Four = tuple[float, float, float, float]

TILE = 4  # a tile's 16 sums stay in registers
PANEL = 32  # rows that stay in the cache while all earlier rows stream past
VECTOR = 8


@kernel
def factors_to_matrices(stack: np.ndarray) -> None:
    """Replace each factor by its matrix: symmetric, within [-1, 1], with a unit diagonal."""
    n = stack.shape[1]
    panel = np.empty((min(PANEL, n + TILE), n + TILE))
    for matrix in stack:
        # From the bottom up, because a row of R needs only the rows of L above it.
        for top in range((n - 1) // PANEL * PANEL, -1, -PANEL):
            bottom = min(top + PANEL, n)
            for j in range(0, bottom, TILE):
                for i in range(max(top, j), bottom, TILE):
                    sums = _tile(matrix, i, j)
                    for a in range(TILE):
                        for b in range(TILE):
                            panel[i - top + a, j + b] = sums[a][b]
            for i in range(top, bottom):
                for j in range(i):
                    matrix[i, j] = min(1.0, max(-1.0, panel[i - top, j]))
                matrix[i, i] = 1.0
        _mirror_lower_triangle(matrix)


@kernel
def _tile(factor: np.ndarray, i: int, j: int) -> tuple[Four, Four, Four, Four]:
    """The dot products of four rows from i with four rows from j, where j ≤ i."""
    n = factor.shape[0]
    first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
    # Running on into the zeros, to a whole number of vectors, is faster than stopping short.
    for column in range(min(n, (j // VECTOR + 1) * VECTOR)):
        left, right = _four_entries(factor, i, column), _four_entries(factor, j, column)
        first = _add_multiple(first, left[0], right)
        second = _add_multiple(second, left[1], right)
        third = _add_multiple(third, left[2], right)
        fourth = _add_multiple(fourth, left[3], right)
    return first, second, third, fourth


@kernel
def _four_entries(factor: np.ndarray, row: int, column: int) -> Four:
    """Past the bottom the last row repeats; those sums are never read."""
    last = factor.shape[0] - 1
    return (
        factor[row, column],
        factor[min(row + 1, last), column],
        factor[min(row + 2, last), column],
        factor[min(row + 3, last), column],
    )


@kernel
def _add_multiple(sums: Four, weight: float, values: Four) -> Four:
    return (
        sums[0] + weight * values[0],
        sums[1] + weight * values[1],
        sums[2] + weight * values[2],
        sums[3] + weight * values[3],
    )


@kernel
def _mirror_lower_triangle(matrix: np.ndarray) -> None:
    n = matrix.shape[0]
    for top in range(0, n, PANEL):
        bottom = min(top + PANEL, n)
        for j in range(bottom):
            for i in range(max(top, j + 1), bottom):
                matrix[j, i] = matrix[i, j]
