"""The log likelihood of normal rows from a few rows with their scatter, and their missing cells.

A row's missing cells m hold any numbers. With r its residual and K the precision, its observed
cells have the density of the whole row over that of the missing cells given the others. That law is
normal, with precision K[m, m] and mean r[m] - K[m, m]⁻¹ (K r)[m]. So every row counts in the
scatter, and one with gaps adds a correction.

`spans` has a row for each covariance: the first and end of its residuals, and the rows of data that
those stand for. `runs` has one for each of `patterns` of missing cells: its covariance, and the
first and end of its residuals.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import (
    add_row,
    cholesky,
    dot,
    gram,
    inverse_from_factor,
    invert_lower,
    product,
    transposed,
)
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI


@kernel
def log_likelihood(
    matrices: np.ndarray,
    are_factors: bool,
    residuals: np.ndarray,
    spans: np.ndarray,
    runs: np.ndarray,
    patterns: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return it with its gradients in the residuals and the lower triangles of the matrices.

    The matrices are covariances, or their Cholesky factors.
    """
    n, total = residuals.shape[1], 0.0
    of_matrices, of_residuals = np.zeros(matrices.shape), np.zeros(residuals.shape)
    for group in range(len(spans)):
        first, end, count = spans[group, 0], spans[group, 1], spans[group, 2]
        lower = matrices[group] if are_factors else cholesky(matrices[group])
        inverse = invert_lower(lower)
        upper = transposed(inverse)
        white, precision = product(inverse, transposed(residuals[first:end])), gram(upper)
        scores = product(upper, white)
        total += count * _log_normaliser(inverse) - 0.5 * _sum_of_squares(white)
        twice_slope, of_precision, has_gaps = gram(scores), np.zeros((n, n)), False
        for j in range(n):
            add_row(twice_slope, j, -float(count), precision, j, n)
            for i in range(first, end):
                of_residuals[i, j] = -scores[j, i - first]
        for run in range(len(runs)):
            if runs[run, 0] == group:
                rows, has_gaps = slice(runs[run, 1], runs[run, 2]), True
                total += _correction(
                    precision, patterns[run], residuals[rows], of_precision, of_residuals[rows]
                )
        if has_gaps:
            half = product(product(precision, of_precision), precision)
            for i in range(n):
                for j in range(n):
                    twice_slope[i, j] -= half[i, j] + half[j, i]
        slope = product(twice_slope, _lower_triangle(lower)) if are_factors else twice_slope
        for i in range(n):
            for j in range(i + 1):
                of_matrices[group, i, j] = slope[i, j] * (1.0 if are_factors or j < i else 0.5)
    return total if math.isfinite(total) else -math.inf, of_matrices, of_residuals


@kernel
def _correction(
    precision: np.ndarray,
    pattern: np.ndarray,
    residuals: np.ndarray,
    of_precision: np.ndarray,
    of_residuals: np.ndarray,
) -> float:
    """Minus the log density of these rows' missing cells given the others. Adds its gradients."""
    (rows, n), (places, root) = residuals.shape, _conditional_root(precision, pattern)
    white, excess, total = np.empty(len(places)), np.empty(len(places)), 0.0
    for i in range(rows):
        total += _deviate(precision, places, root, residuals, i, white, excess)
        for a in range(len(places)):
            add_row(of_residuals, i, excess[a], precision, places[a], n)
            add_row(of_precision, places[a], excess[a], residuals, i, n)
            for b in range(len(places)):
                of_precision[places[a], places[b]] -= 0.5 * excess[a] * excess[b]
    for a in range(len(places)):
        for b in range(len(places)):
            for c in range(max(a, b), len(places)):
                of_precision[places[a], places[b]] -= 0.5 * rows * root[c, a] * root[c, b]
    return 0.5 * total + rows * (_log_normaliser(root) + 2.0 * len(places) * LOG_ROOT_2_PI)


@kernel
def draw_cells(
    matrices: np.ndarray,
    are_factors: bool,
    residuals: np.ndarray,
    runs: np.ndarray,
    patterns: np.ndarray,
    normals: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Turn `normals` into the changes that draw each missing cell anew, row after row.

    Also returns the log density of the draw, given the observed cells.
    """
    changes, done, total, precision = np.zeros(normals.size), 0, 0.0, matrices[0]
    for run in range(len(runs)):
        if run == 0 or runs[run, 0] != runs[run - 1, 0]:
            matrix = matrices[runs[run, 0]]
            precision = inverse_from_factor(matrix if are_factors else cholesky(matrix))
        places, root = _conditional_root(precision, patterns[run])
        white, excess = np.empty(len(places)), np.empty(len(places))
        for i in range(runs[run, 1], runs[run, 2]):
            _deviate(precision, places, root, residuals, i, white, excess)
            for a in range(len(places)):
                total -= 0.5 * normals[done + a] ** 2 + LOG_ROOT_2_PI + math.log(root[a, a])
                changes[done + a] -= excess[a]
                for b in range(a + 1):
                    changes[done + b] += root[a, b] * normals[done + a]
            done += len(places)
    return changes, total


@kernel
def _conditional_root(precision: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The missing columns, and the lower V for which Vᵀ V is their covariance given the others."""
    places, k = np.empty(pattern.size, np.int64), 0
    for j in range(pattern.size):
        places[k] = j
        k += pattern[j]
    block = np.empty((k, k))
    for a in range(k):
        for b in range(k):
            block[a, b] = precision[places[a], places[b]]
    return places[:k], invert_lower(cholesky(block))


@inlined
def _deviate(
    precision: np.ndarray,
    places: np.ndarray,
    root: np.ndarray,
    residuals: np.ndarray,
    i: int,
    white: np.ndarray,
    excess: np.ndarray,
) -> float:
    """Set `excess` to row i's missing cells less their mean; return its squared standard length."""
    total = 0.0
    for a in range(len(places)):
        excess[a] = dot(precision, places[a], residuals, i, residuals.shape[1])
        white[a] = 0.0
        for b in range(a + 1):
            white[a] += root[a, b] * excess[b]
        total += white[a] ** 2
    for a in range(len(places)):
        excess[a] = 0.0
        for b in range(a, len(places)):
            excess[a] += root[b, a] * white[b]
    return total


@inlined
def _log_normaliser(inverse: np.ndarray) -> float:
    """The log of the constant of a normal density whose factor has this inverse."""
    total = 0.0
    for i in range(len(inverse)):
        total += math.log(inverse[i, i]) - LOG_ROOT_2_PI
    return total


@inlined
def _sum_of_squares(a: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += dot(a, i, a, i, a.shape[1])
    return total


@kernel
def _lower_triangle(a: np.ndarray) -> np.ndarray:
    out = np.zeros(a.shape)
    for i in range(len(a)):
        add_row(out, i, 1.0, a, i, i + 1)
    return out
