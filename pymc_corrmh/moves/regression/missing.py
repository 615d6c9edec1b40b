"""Missing cells, which are normal given the rest of their row."""

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import cholesky


@kernel
def impute(
    rng: np.random.Generator,
    residuals: np.ndarray,
    missing: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    overrelaxation: float,
    imputed: np.ndarray,
) -> None:
    """Redraw `imputed` and its `residuals`, whose row r has precision weights[r] * `precision`."""
    n = precision.shape[0]
    columns, change = np.zeros(n, np.int64), np.empty(n)
    lower, count = np.empty((0, 0)), 0
    for r in range(missing.shape[0]):
        last_count, count, is_same_pattern = count, 0, True
        for j in range(n):
            if missing[r, j] >= 0:
                is_same_pattern &= columns[count] == j
                columns[count], count = j, count + 1
        if not (is_same_pattern and count == last_count):
            block = np.empty((count, count))
            for a in range(count):
                for b in range(count):
                    block[a, b] = precision[columns[a], columns[b]]
            lower = cholesky(block)
        for a in range(count):
            gradient = 0.0
            for j in range(n):
                gradient -= precision[columns[a], j] * residuals[r, j]
            for b in range(a):
                gradient -= lower[a, b] * change[b]
            change[a] = gradient / lower[a, a]
        for a in range(count - 1, -1, -1):
            spread = np.sqrt((1.0 - overrelaxation * overrelaxation) / weights[r])
            change[a] = (1.0 + overrelaxation) * change[a] + spread * rng.standard_normal()
            for b in range(a + 1, count):
                change[a] -= lower[b, a] * change[b]
            change[a] /= lower[a, a]
            if np.isfinite(change[a]):
                imputed[missing[r, columns[a]]] += change[a]
                residuals[r, columns[a]] += change[a]
