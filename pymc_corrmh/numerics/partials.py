"""Unconstrained coordinates of a row: the atanh of its canonical partial correlations."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL


@kernel
def row_to_partials(row: np.ndarray, out: np.ndarray) -> float:
    """Write the coordinates of `row`; return the log surface area per unit of their volume."""
    rest = row[-1]
    log_area = 0.0
    # From the diagonal backwards, so that a tiny diagonal is not lost to cancellation.
    for j in range(row.size - 2, -1, -1):
        longer = math.sqrt(rest * rest + row[j] * row[j])
        out[j] = math.copysign(math.log((abs(row[j]) + longer) / rest), row[j])
        log_area += (row.size - 1 - j) * math.log(rest / longer)
        rest = longer
    return log_area


@kernel
def partials_to_row(partials: np.ndarray, out: np.ndarray) -> None:
    """The inverse of `row_to_partials`."""
    rest = 1.0
    for j in range(out.size - 1):
        out[j] = rest * math.tanh(partials[j])
        rest /= math.cosh(partials[j])
    out[-1] = max(rest, SMALLEST_DIAGONAL)


@kernel
def factors_to_partials(factors: np.ndarray) -> np.ndarray:
    """The coordinates of a stack of factors, row after row."""
    count, n, _ = factors.shape
    partials = np.empty((count, n * (n - 1) // 2))
    for b in range(count):
        for k in range(1, n):
            row_to_partials(factors[b, k, : k + 1], partials[b, k * (k - 1) // 2 :])
    return partials


@kernel
def partials_to_factors(partials: np.ndarray, n: int) -> np.ndarray:
    """The inverse of `factors_to_partials`."""
    factors = np.zeros((partials.shape[0], n, n))
    for b in range(partials.shape[0]):
        for k in range(n):
            partials_to_row(partials[b, k * (k - 1) // 2 :], factors[b, k, : k + 1])
    return factors
