"""The GHK weight of a table whose columns are taken in any order.

Every order gives the same posterior, but not the same dependence between it and the shares.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import add_row, gram_root, invert_lower, product, transposed
from pymc_corrmh.numerics.probit import ghk
from pymc_corrmh.numerics.probit.density import is_factor, is_possible
from pymc_corrmh.numerics.probit.special import clip
from pymc_corrmh.numerics.probit.truncated import FAR

# Columns within this `looseness` of each other keep the table's order, which spares a conversion.
ALIKE = 0.15


class BoundedRows(NamedTuple):
    """As `ghk.from_bounds` takes them."""

    lower: np.ndarray
    upper: np.ndarray
    is_open: np.ndarray
    factor: np.ndarray


def looseness(table: BoundedRows) -> np.ndarray:
    """The mean probability of each column's intervals. The weight feels the shares of wide ones."""
    return (ndtr(table.upper) - ndtr(table.lower)).mean(axis=1)


def tightest_first(table: BoundedRows) -> np.ndarray:
    """The best order of the columns, since the weight is blind to the shares of the last."""
    loose = looseness(table)
    return np.argsort(loose, kind="stable") if np.ptp(loose) > ALIKE else np.arange(len(loose))


@kernel
def reordered(table: BoundedRows, order: np.ndarray) -> BoundedRows:
    n, rows = table.lower.shape
    lower, upper, factor = np.empty((n, rows)), np.empty((n, rows)), np.zeros((n, n))
    is_open = np.empty((n, rows), np.int64)
    for j in range(n):
        column = order[j]
        for i in range(rows):
            lower[j, i] = clip(table.lower[column, i], -FAR, FAR)
            upper[j, i] = clip(table.upper[column, i], -FAR, FAR)
            is_open[j, i] = table.is_open[column, i]
        add_row(factor, j, 1.0, table.factor, column, column + 1)
    return BoundedRows(lower, upper, is_open, gram_root(factor))


@kernel
def restored(x: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Put the rows of `x`, which are in this `order`, back."""
    out = np.zeros(x.shape)
    for j in range(len(x)):
        add_row(out, order[j], 1.0, x, j, x.shape[1])
    return out


@kernel
def log_weight_and_gradient(
    table: BoundedRows, shares: np.ndarray, order: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """`shares` are in `order`. The derivatives are by the table's two bounds and its factor."""
    lower, upper, is_open, factor = reordered(table, order)
    (n, rows), total, is_valid = shares.shape, 0.0, is_factor(table.factor)
    logp, d_lower, d_upper, d_factor, _ = ghk.gradients(
        lower, upper, is_open, factor, shares, np.ones(rows)
    )
    for j in range(n):
        for i in range(rows):
            total += logp[j, i]
            is_valid &= is_possible(lower[j, i], upper[j, i], is_open[j, i])
    return (
        total if is_valid else -math.inf,
        restored(d_lower, order),
        restored(d_upper, order),
        _through_order(table.factor, order, factor, d_factor),
    )


@kernel
def _through_order(
    given: np.ndarray, order: np.ndarray, factor: np.ndarray, d_factor: np.ndarray
) -> np.ndarray:
    """Carry a derivative by the reordered `factor` back to the `given` one (Murray 2016)."""
    n, inverse, inner = len(given), invert_lower(factor), product(transposed(factor), d_factor)
    for j in range(n):
        for k in range(j):
            inner[k, j] = inner[j, k]
    # This is twice the derivative by the reordered correlation matrix.
    d_matrix, d_given = product(transposed(inverse), product(inner, inverse)), np.zeros((n, n))
    for j in range(n):
        for k in range(n):
            add_row(d_given, order[j], d_matrix[j, k], given, order[k], min(order[j], order[k]) + 1)
    return d_given
