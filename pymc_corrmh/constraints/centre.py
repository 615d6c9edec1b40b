"""A correlation matrix well inside given bounds, or the proof that there is none.

The centre maximises log det R plus a logarithmic barrier at each bound. Newton's method solves the
dual problem, whose unknown K is the inverse of R and is zero wherever R has no bound. That needs no
feasible start. If there is no centre, K grows along the variables that are in conflict.
"""

from typing import NamedTuple

import numpy as np

# A matrix with a smaller eigenvalue than this counts as singular.
SINGULAR = 1e-6
MOST_STEPS = 200
# Larger Newton systems are solved by conjugate gradients.
LARGEST_DENSE = 700


class Search(NamedTuple):
    centre: np.ndarray | None
    precision: np.ndarray
    """The last K."""


def is_bounded(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Which entries are held more tightly than every correlation is."""
    return (lower > -1.0) | (upper < 1.0)


def find_centre(lower: np.ndarray, upper: np.ndarray) -> Search:
    """The bounds are equal on the diagonal, and wherever else an entry is known."""
    dual = _Dual(lower, upper)
    k = (dual.i == dual.j).astype(float)
    for _ in range(MOST_STEPS):
        precision = dual.matrix(k)
        # No matrix within the bounds has a least eigenvalue above this ratio.
        if dual.largest_trace(k) < SINGULAR * precision.trace():
            break
        inverse = np.linalg.inv(precision)
        inverse = (inverse + inverse.T) / 2
        step, decrement = dual.newton_step(k, inverse)
        if decrement < 1e-6:
            centre = np.where(lower == upper, lower, inverse)
            is_inside = ((lower < centre) & (centre < upper)) | (lower == upper)
            if is_inside.all() and np.linalg.eigvalsh(centre)[0] > 0.0:
                return Search(centre, precision)
        length, here = 1.0, dual.objective(k)
        while decrement > 1e-3 and dual.objective(k + length * step) > here and length > 1e-9:
            length /= 2
        k = k + length * step
    return Search(None, precision)


class _Dual:
    """The dual problem, in the entries k of K on and below the diagonal that have bounds."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.n = len(lower)
        self.i, self.j = at = np.nonzero(np.tril(is_bounded(lower, upper)))
        self.middle, self.radius = (upper + lower)[at] / 2, (upper - lower)[at] / 2
        self.copies = np.where(self.i == self.j, 1.0, 2.0)
        # With this weight on the barriers, the centre is near the mean of the uniform law.
        self.weight = 1.0 / (self.n + 1)

    def matrix(self, k: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.n, self.n))
        matrix[self.i, self.j] = matrix[self.j, self.i] = k
        return matrix

    def largest_trace(self, k: np.ndarray) -> float:
        """The most that trace(K R) can be within the bounds."""
        return self.copies @ (self.middle * k + self.radius * abs(k))

    def objective(self, k: np.ndarray) -> float:
        eigenvalues = np.linalg.eigvalsh(self.matrix(k))
        if not eigenvalues[0] > 0.0:
            return np.inf
        root = np.hypot(1.0, self.radius * k / self.weight)
        barriers = self.weight * (root - np.log1p(root))
        return self.copies @ (self.middle * k + barriers) - np.log(eigenvalues).sum()

    def newton_step(self, k: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, float]:
        """The step, and its squared length in the Hessian's norm."""
        i, j, copies = self.i, self.j, self.copies
        pressure = self.radius * k / self.weight
        root = np.hypot(1.0, pressure)
        gradient = copies * (self.middle + self.radius * pressure / (1.0 + root) - inverse[i, j])
        curvature = copies * self.radius**2 / (self.weight * root * (1.0 + root))
        if k.size <= LARGEST_DENSE:
            hessian = log_det_curvature(inverse, i, j) * np.outer(copies, copies) / 2
            hessian += np.diag(curvature + 1e-15 * hessian.diagonal())
            step = np.linalg.solve(hessian, -gradient)
        else:
            from scipy.sparse.linalg import LinearOperator, cg  # slow to import

            def times_hessian(v: np.ndarray) -> np.ndarray:
                return copies * (inverse @ self.matrix(v) @ inverse)[i, j] + curvature * v

            operator = LinearOperator((k.size, k.size), times_hessian, dtype=float)
            step = cg(operator, -gradient, rtol=1e-6, maxiter=2000)[0]
        return step, -gradient @ step


def log_det_curvature(inverse: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The Hessian of -log det / 2 in the entries (i, j) off a symmetric matrix's diagonal."""
    first, second = inverse[i], inverse[j]
    return first[:, i] * second[:, j] + first[:, j] * second[:, i]
