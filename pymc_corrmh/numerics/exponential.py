"""The exponential of a symmetric matrix A with a zero diagonal, scaled to a unit diagonal.

Scaling and squaring has a gradient at tied eigenvalues too. Every matrix on the way is a polynomial
in A, and so is symmetric. The derivative of such a polynomial is its own adjoint, so a gradient
takes the same steps as the value, in the same order.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import dot

# The Taylor series of this degree is exact, but for rounding, up to this norm.
DEGREE, RADIUS = 10, 0.15
# An A that would need more squarings is shrunk. Its correlations are then 1 or -1 in any case.
MOST_SQUARINGS = 20
# Added to a diagonal that may have underflowed.
FLOOR = 1e-300


@kernel
def fill_matrices(z: np.ndarray, out: np.ndarray) -> None:
    """Write the correlation matrix of each row of `z`."""
    n = out.shape[1]
    stages, weights, scales = _room(n)
    for m in range(len(z)):
        last = _exponentiate(z[m], stages, weights, scales)
        for i in range(n):
            out[m, i, i] = 1.0
            for j in range(i):
                r = stages[last, i, j] * scales[i] * scales[j]
                out[m, i, j] = out[m, j, i] = math.copysign(1.0, r) if abs(r) > 1.0 else r


@kernel
def fill_pullback(z: np.ndarray, cotangent: np.ndarray, out: np.ndarray) -> None:
    """Write the gradient in each row of `z` of sum(cotangent * matrices)."""
    n = cotangent.shape[1]
    (stages, weights, scales), slopes = _room(n), np.empty((3, n, n))
    for m in range(len(z)):
        last = _exponentiate(z[m], stages, weights, scales)
        for i in range(n):
            slopes[0, i, i] = 0.0
            for j in range(i):
                slope = (cotangent[m, i, j] + cotangent[m, j, i]) * scales[i] * scales[j]
                slopes[0, i, j] = slopes[0, j, i] = slope
                slopes[0, i, i] -= slope * stages[last, i, j] * scales[i] ** 2
                slopes[0, j, j] -= slope * stages[last, i, j] * scales[j] ** 2
        for i in range(n):
            for j in range(n):
                slopes[2, i, j] = slopes[0, i, j] / DEGREE
        for k in range(1, last):
            left, right, new = stages[0 if k < DEGREE else k], stages[k], slopes[1 + (k + 1) % 2]
            of_left, of_right = slopes[0 if k < DEGREE else 1 + k % 2], slopes[1 + k % 2]
            for i in range(n):
                for j in range(i + 1):
                    total = 0.0
                    for c in range(n):
                        total += of_left[i, c] * right[j, c] + left[i, c] * of_right[j, c]
                    new[i, j] = new[j, i] = weights[k] * total
        for i in range(n):
            for j in range(i):
                out[m, i * (i - 1) // 2 + j] = weights[0] * slopes[1 + last % 2, i, j]


@kernel
def _room(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = DEGREE + MOST_SQUARINGS + 1
    return np.empty((count, n, n)), np.empty(count), np.empty(n)


@inlined
def _exponentiate(
    z: np.ndarray, stages: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> int:
    """Return the stage that holds a multiple of exp(A), which `scales` gives a unit diagonal.

    Stage 0 is `weights[0]` A. Horner's rule ends at stage `DEGREE`, and each later one is a square.
    """
    n, norm, squarings = len(scales), 0.0, 1
    for i in range(n):
        total = 0.0
        for j in range(n):
            entry = 0.0 if i == j else z[max(i, j) * (max(i, j) - 1) // 2 + min(i, j)]
            stages[0, i, j], total = entry, total + abs(entry)
        norm = max(norm, total)
    while squarings < MOST_SQUARINGS and norm > RADIUS * (1 << squarings):
        squarings += 1
    weights[0], last = 1.0 / max(1 << squarings, norm / RADIUS), DEGREE + squarings
    for i in range(n):
        for j in range(n):
            stages[0, i, j] *= weights[0]
            stages[1, i, j] = stages[0, i, j] / DEGREE + (i == j)
    for k in range(1, last):
        left, right, largest = stages[0 if k < DEGREE else k], stages[k], 0.0
        for i in range(n):
            largest = max(largest, right[i, i])
        weights[k] = 1.0 / (DEGREE - k if k < DEGREE else largest**2)
        for i in range(n):
            for j in range(i + 1):
                stages[k + 1, i, j] = stages[k + 1, j, i] = weights[k] * dot(left, i, right, j, n)
            stages[k + 1, i, i] += k < DEGREE
    for i in range(n):
        scales[i] = 1.0 / math.sqrt(stages[last, i, i] + FLOOR)
    return last
