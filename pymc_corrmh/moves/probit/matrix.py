"""Move an LKJ matrix given the latent values. Nothing else in this folder knows its prior.

Given the rest of R, its row j is a regression of column j on the others, with coefficients b and
residual variance σ² = 1 - bᵀ R b. The map to b is linear, so for N rows their log density is

    (η - 1 - N/2) log σ² - (residual sum of squares) / (2 σ²).
"""

import math

import numpy as np

from pymc_corrmh.constraints import rows as constrained
from pymc_corrmh.constraints.region import RegionRows
from pymc_corrmh.moves.normal import last_row
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import (
    add_row,
    cholesky,
    dot,
    gram_root,
    inverse_from_factor,
    split_lengths,
)
from pymc_corrmh.numerics.probit.triangular import solve, solve_transposed
from pymc_corrmh.numerics.sphere import accepts

SCORING_STEPS = 2
# The rows of the vectors that `update_row` works with.
OLD, NEW, CROSS, R_B, S_B, RADIAL, STEP, CENTRE, START, END = range(10)


@kernel
def slice_rows(
    rng: np.random.Generator, factor: np.ndarray, residuals: np.ndarray, eta: float
) -> None:
    """Slice sample every row. This is dearer than `update_row`, but works with any data."""
    last_row.sweep(rng, factor, gram_root(residuals.copy()), residuals.shape[1], eta)
    split_lengths(factor, factor, np.empty(len(factor)))


@kernel
def update_constrained_row(
    rng: np.random.Generator,
    j: int,
    matrix: np.ndarray,
    precision: np.ndarray,
    root: np.ndarray,
    rows: int,
    eta: float,
    region: RegionRows,
) -> None:
    """Slice sample row j within `region`, given a `root` of the scatter matrix."""
    moved, n = matrix.copy(), len(matrix)
    constrained.move_row(rng, moved, region, j, eta, root, rows)
    factor = cholesky(moved)
    if factor[-1, -1] > 0.0:  # Only rounding can make it otherwise.
        inverse = inverse_from_factor(factor)
        for a in range(n):
            for b in range(n):
                matrix[a, b], precision[a, b] = moved[a, b], inverse[a, b]


@kernel
def update_row(
    rng: np.random.Generator,
    j: int,
    matrix: np.ndarray,
    precision: np.ndarray,
    scatter: np.ndarray,
    rows: int,
    eta: float,
    overrelaxation: float,
) -> bool:
    """Overrelax row j about a normal law that does not depend on it, and say whether it moved.

    `precision` is kept the inverse of `matrix`.
    """
    m = len(matrix) - 1
    R, S, ridged, x = np.empty((m, m)), np.empty((m, m)), np.empty((m, m)), np.zeros((10, m))
    prior_rows = 2.0 * max(eta, 1.0) - 1.0
    for a in range(m):
        k = a + (a >= j)
        x[OLD, a], x[CROSS, a] = -precision[j, k] / precision[j, j], scatter[j, k]
        for b in range(m):
            R[a, b], S[a, b] = matrix[k, b + (b >= j)], scatter[k, b + (b >= j)]
            ridged[a, b] = S[a, b] + prior_rows * R[a, b]
    root, power, total = cholesky(ridged), eta - 1.0 - 0.5 * rows, scatter[j, j]

    # Least squares, scaled to unit variance, and then Fisher scoring.
    add_row(x, CENTRE, 1.0, x, CROSS, m)
    solve(root, x, CENTRE)
    solve_transposed(root, x, CENTRE)
    variance, misfit = _fit(R, S, total, x, CENTRE)
    shrink = 1.0 / math.sqrt(1.0 - variance + (misfit + prior_rows) / (rows + prior_rows))
    for a in range(m):
        x[CENTRE, a] *= shrink
    for _ in range(SCORING_STEPS):
        variance, misfit = _fit(R, S, total, x, CENTRE)
        # The centre is that of the bulk and not the mode: the spread of b takes a share of σ².
        variance /= 1.0 + (m - 1.0) / (rows + prior_rows)
        inwards = 2.0 * power + misfit / variance + m - 1.0
        for a in range(m):
            x[RADIAL, a], x[STEP, a] = x[R_B, a], x[CROSS, a] - x[S_B, a] - inwards * x[R_B, a]
        # In the coordinates rootᵀ b, the information is (I + stiffness h hᵀ) / σ², for h = RADIAL.
        solve(root, x, RADIAL)
        solve(root, x, STEP)
        stiffness = 2.0 * rows / variance
        stretch = math.sqrt(1.0 + stiffness * dot(x, RADIAL, x, RADIAL, m))
        _add_radial(x, STEP, -stiffness / stretch**2)
        solve_transposed(root, x, STEP)
        add_row(x, CENTRE, 1.0, x, STEP, m)

    sd = math.sqrt(variance)
    for b in range(m):
        add_row(x, START, (x[OLD, b] - x[CENTRE, b]) / sd, root, b, b + 1)
    _add_radial(x, START, stiffness / (stretch + 1.0))
    fresh = math.sqrt(1.0 - overrelaxation**2)
    for a in range(m):
        x[END, a] = fresh * rng.standard_normal() - overrelaxation * x[START, a]
    log_ratio = 0.5 * (dot(x, END, x, END, m) - dot(x, START, x, START, m))
    _add_radial(x, END, -stiffness / (stretch * (stretch + 1.0)))
    add_row(x, NEW, sd, x, END, m)
    solve_transposed(root, x, NEW)
    add_row(x, NEW, 1.0, x, CENTRE, m)

    before, misfit = _fit(R, S, total, x, OLD)
    log_ratio -= power * math.log(before) - 0.5 * misfit / before
    after, misfit = _fit(R, S, total, x, NEW)
    log_ratio += power * math.log(after) - 0.5 * misfit / after
    if not (after > 0.0 and accepts(rng, log_ratio)):
        return False
    for a in range(m):
        k = a + (a >= j)
        gained, lost = x[NEW, a] / after, x[OLD, a] * precision[j, j]
        matrix[j, k] = matrix[k, j] = x[R_B, a]
        precision[j, k] = precision[k, j] = -gained
        for b in range(m):
            precision[k, b + (b >= j)] += gained * x[NEW, b] - lost * x[OLD, b]
    precision[j, j] = 1.0 / after
    return True


@inlined
def _fit(R: np.ndarray, S: np.ndarray, total: float, x: np.ndarray, b: int) -> tuple[float, float]:
    """σ² and the residual sum of squares for the coefficients x[b]. Fills in R b and S b."""
    m = len(R)
    for a in range(m):
        x[R_B, a], x[S_B, a] = dot(R, a, x, b, m), dot(S, a, x, b, m)
    misfit = total - 2.0 * dot(x, CROSS, x, b, m) + dot(x, S_B, x, b, m)
    return 1.0 - dot(x, R_B, x, b, m), misfit


@inlined
def _add_radial(x: np.ndarray, i: int, weight: float) -> None:
    """Multiply x[i] by I + weight h hᵀ."""
    add_row(x, i, weight * dot(x, RADIAL, x, i, x.shape[1]), x, RADIAL, x.shape[1])
