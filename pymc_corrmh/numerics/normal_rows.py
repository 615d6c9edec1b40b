"""The log likelihood of normal rows from a few rows with their scatter, and their missing cells.

A row's missing cells m hold any numbers. With r its residual and K the precision, its observed
cells have the density of the whole row over that of the missing cells given the others. That law is
normal, with precision K[m, m] and mean r[m] - K[m, m]⁻¹ (K r)[m]. So every row counts in the
scatter, and one with gaps adds a correction.

`spans` has a row for each covariance: the first and end of its residuals, and the rows of data that
those stand for. `runs` has the same for each of `patterns` of missing cells, and then the number of
its covariance, which never falls.

There may be thousands of small matrices, so nothing is allocated for any one of them.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI

FIRST, END, COUNT, GROUP = range(4)


@kernel
def log_likelihood(
    matrices: np.ndarray,
    are_factors: bool,
    residuals: np.ndarray,
    spans: np.ndarray,
    runs: np.ndarray,
    patterns: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return it with its gradients in the lower triangles of the matrices and in the residuals.

    The matrices are covariances, or their Cholesky factors.
    """
    n, total, run = residuals.shape[1], 0.0, 0
    of_matrices, of_residuals = np.zeros(matrices.shape), np.zeros(residuals.shape)
    lower, inverse, precision = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    twice_slope, of_precision, scratch = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    places, root, excess = np.zeros(n, np.int64), np.zeros((n, n)), np.zeros(n)
    for group in range(len(spans)):
        count = float(spans[group, COUNT])
        total += count * _invert(matrices, group, are_factors, lower, inverse, precision)
        for a in range(n):
            for b in range(a + 1):
                twice_slope[a, b] = -count * precision[a, b]
        for i in range(spans[group, FIRST], spans[group, END]):
            for a in range(n):
                white = dot(inverse, a, residuals, i, a + 1)
                total -= 0.5 * white * white
                add_row(of_residuals, i, -white, inverse, a, a + 1)
            for a in range(n):
                add_row(twice_slope, a, of_residuals[i, a], of_residuals, i, a + 1)

        first_run = run
        while run < len(runs) and runs[run, GROUP] == group:
            k, log_peak = _conditional_root(precision, patterns, run, places, scratch, root)
            total -= runs[run, COUNT] * log_peak
            for i in range(runs[run, FIRST], runs[run, END]):
                total += 0.5 * _deviate(precision, places, k, root, residuals, i, excess)
                for a in range(k):
                    add_row(of_residuals, i, excess[a], precision, places[a], n)
                    add_row(of_precision, places[a], excess[a], residuals, i, n)
                    for b in range(k):
                        of_precision[places[a], places[b]] -= 0.5 * excess[a] * excess[b]
            for c in range(k):
                for a in range(c + 1):
                    weight = 0.5 * runs[run, COUNT] * root[c, a]
                    for b in range(c + 1):
                        of_precision[places[a], places[b]] -= weight * root[c, b]
            run += 1
        if run > first_run:
            _carry_to_covariance(precision, of_precision, scratch, twice_slope)
        _write_slope(twice_slope, are_factors, lower, scratch, of_matrices, group)
    return total if math.isfinite(total) else -math.inf, of_matrices, of_residuals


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
    n, changes, done, total = residuals.shape[1], np.zeros(normals.size), 0, 0.0
    lower, inverse, precision = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    places, root, excess = np.zeros(n, np.int64), np.zeros((n, n)), np.zeros(n)
    for run in range(len(runs)):
        if run == 0 or runs[run, GROUP] != runs[run - 1, GROUP]:
            _invert(matrices, runs[run, GROUP], are_factors, lower, inverse, precision)
        k, log_peak = _conditional_root(precision, patterns, run, places, lower, root)
        for i in range(runs[run, FIRST], runs[run, END]):
            _deviate(precision, places, k, root, residuals, i, excess)
            total += log_peak
            for a in range(k):
                total -= 0.5 * normals[done + a] ** 2
                changes[done + a] -= excess[a]
                for b in range(a + 1):
                    changes[done + b] += root[a, b] * normals[done + a]
            done += k
    return changes, total


@kernel
def sparse_product(
    rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, height: int
) -> np.ndarray:
    """The matrix with these entries, and `height` rows, times x."""
    out = np.zeros((height, x.shape[1]))
    for k in range(entries.size):
        add_row(out, rows[k], entries[k], x, columns[k], x.shape[1])
    return out


@inlined
def _invert(
    matrices: np.ndarray,
    group: int,
    are_factors: bool,
    lower: np.ndarray,
    inverse: np.ndarray,
    precision: np.ndarray,
) -> float:
    """Fill the last three arrays for one of the matrices. Returns the log density at the mean."""
    n = lower.shape[0]
    for a in range(n):
        for b in range(a + 1):
            lower[a, b], precision[a, b] = matrices[group, a, b], 0.0
    log_determinant = _invert_factor(lower, are_factors, n, inverse)
    for c in range(n):
        for a in range(c + 1):
            add_row(precision, a, inverse[c, a], inverse, c, a + 1)
    _mirror(precision)
    return log_determinant - n * LOG_ROOT_2_PI


@inlined
def _invert_factor(lower: np.ndarray, is_factor: bool, n: int, inverse: np.ndarray) -> float:
    """Invert the Cholesky factor of the first n rows of `lower`, which then holds that factor.

    Returns the log determinant of the inverse, or NaN if there is none.
    """
    log, product = 0.0, 1.0
    for a in range(n):
        if not is_factor:
            for b in range(a):
                lower[a, b] = (lower[a, b] - dot(lower, a, lower, b, b)) * inverse[b, b]
            lower[a, a] = math.sqrt(max(lower[a, a] - dot(lower, a, lower, a, a), 0.0))
        inverse[a, a] = reciprocal = 1.0 / lower[a, a] if lower[a, a] > 0.0 else math.nan
        for b in range(a):
            inverse[a, b] = 0.0
            add_row(inverse, a, -lower[a, b] * reciprocal, inverse, b, b + 1)
        product *= reciprocal
        if not 1e-100 < product < 1e100:  # One logarithm for many rows.
            log, product = log + math.log(product), 1.0
    return log + math.log(product)


@inlined
def _conditional_root(
    precision: np.ndarray,
    patterns: np.ndarray,
    run: int,
    places: np.ndarray,
    scratch: np.ndarray,
    root: np.ndarray,
) -> tuple[int, float]:
    """Find the missing columns, and the lower V for which Vᵀ V is their conditional covariance.

    Returns their number, and their log density at their conditional mean.
    """
    k = 0
    for j in range(places.size):
        places[k] = j
        k += patterns[run, j]
    for a in range(k):
        for b in range(a + 1):
            scratch[a, b] = precision[places[a], places[b]]
    return k, -_invert_factor(scratch, False, k, root) - k * LOG_ROOT_2_PI


@inlined
def _deviate(
    precision: np.ndarray,
    places: np.ndarray,
    k: int,
    root: np.ndarray,
    residuals: np.ndarray,
    i: int,
    excess: np.ndarray,
) -> float:
    """Set `excess` to row i's missing cells less their mean; return its squared standard length."""
    total = 0.0
    for a in range(k):
        excess[a] = dot(precision, places[a], residuals, i, residuals.shape[1])
    for a in range(k - 1, -1, -1):
        white = 0.0
        for b in range(a + 1):
            white += root[a, b] * excess[b]
        excess[a] = white
        total += white * white
    for a in range(k):
        deviation = 0.0
        for b in range(a, k):
            deviation += root[b, a] * excess[b]
        excess[a] = deviation
    return total


@inlined
def _carry_to_covariance(
    precision: np.ndarray, of_precision: np.ndarray, scratch: np.ndarray, twice_slope: np.ndarray
) -> None:
    """Add a gradient in the precision to twice that in the covariance, and reset it to zero."""
    n = precision.shape[0]
    for a in range(n):
        for b in range(n):
            scratch[a, b] = dot(precision, a, of_precision, b, n)
    for a in range(n):
        for b in range(a + 1):
            twice_slope[a, b] -= dot(scratch, a, precision, b, n) + dot(scratch, b, precision, a, n)
            of_precision[a, b] = of_precision[b, a] = 0.0


@inlined
def _write_slope(
    twice_slope: np.ndarray,
    are_factors: bool,
    lower: np.ndarray,
    scratch: np.ndarray,
    of_matrices: np.ndarray,
    group: int,
) -> None:
    """Turn the lower triangle of twice the gradient in a covariance into that in a given matrix."""
    n = lower.shape[0]
    for a in range(n):
        if are_factors:
            for c in range(n):
                scratch[a, c] = 0.0
                add_row(scratch, a, twice_slope[max(a, c), min(a, c)], lower, c, min(a, c) + 1)
            for b in range(a + 1):
                of_matrices[group, a, b] = scratch[a, b]
        else:
            for b in range(a + 1):
                of_matrices[group, a, b] = twice_slope[a, b]
            of_matrices[group, a, a] *= 0.5


@inlined
def _mirror(matrix: np.ndarray) -> None:
    for a in range(matrix.shape[0]):
        for b in range(a):
            matrix[b, a] = matrix[a, b]
