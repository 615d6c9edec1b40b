"""Reduce rows of data and their design to a few rows with the same sums of squares and products."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_corrmh.numerics.qr import upper_root


class FewRows(NamedTuple):
    """For each covariance, the triangular factor of [design, values]; then the rows with gaps.

    The residuals are `values - design @ coefficients`. `numerics.normal_rows` describes the rest.
    """

    design: np.ndarray
    values: np.ndarray
    spans: np.ndarray
    runs: np.ndarray
    patterns: np.ndarray
    cells: np.ndarray
    """The flat place in the data of each missing cell, in the order of these rows."""
    fillers: np.ndarray
    """What those cells hold here."""


def few_rows(
    design: sparse.csr_array, values: np.ndarray, missing: np.ndarray, labels: np.ndarray
) -> FewRows:
    """`labels` numbers the covariance of each row, from 0."""
    (_, n), width = values.shape, design.shape[1]
    values, has_gaps = np.where(missing, 0.0, values), missing.any(axis=1)
    factors, gap_rows, runs = [], [np.zeros(0, np.int64)], []
    for group in range(labels.max() + 1):
        rows = np.flatnonzero(labels == group)
        complete, others = rows[~has_gaps[rows]], rows[has_gaps[rows]]
        factor = upper_root(design[complete], values[complete])
        means = values[rows].sum(axis=0) / (~missing[rows]).sum(axis=0).clip(min=1)
        patterns, which = np.unique(missing[others], axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            alike = others[which.ravel() == k]
            fillers = means[pattern]
            if len(complete) >= 2 * len(factor) > 0:
                fillers = _predicted(factor, design[alike].toarray(), values[alike], pattern)
            values[np.ix_(alike, pattern)] = fillers
            gap_rows.append(alike)
            runs.append(group)
        factors.append(upper_root(np.vstack([factor, upper_root(design[others], values[others])])))

    ends = np.cumsum([0, *map(len, factors), *map(len, gap_rows[1:])])
    bounds, order = np.column_stack([ends[:-1], ends[1:]]), np.concatenate(gap_rows)
    stacked = np.vstack([*factors, np.hstack([design[order].toarray(), values[order]])])
    cells = (order[:, None] * n + np.arange(n))[missing[order]]
    return FewRows(
        design=stacked[:, :width].copy(),
        values=stacked[:, width:].copy(),
        spans=np.column_stack([bounds[: len(factors)], np.bincount(labels)]).astype(np.int64),
        runs=np.column_stack([runs, bounds[len(factors) :]]).astype(np.int64),
        patterns=missing[[alike[0] for alike in gap_rows[1:]]].astype(np.int64),
        cells=cells,
        fillers=values.ravel()[cells],
    )


def _predicted(
    factor: np.ndarray, design: np.ndarray, values: np.ndarray, pattern: np.ndarray
) -> np.ndarray:
    """The missing cells by least squares. Any numbers are right, but likely ones keep digits."""
    known = np.concatenate([np.ones(design.shape[1], bool), ~pattern])
    lengths = np.linalg.norm(factor[:, known], axis=0)
    lengths[lengths == 0] = 1.0
    slopes = np.linalg.lstsq(factor[:, known] / lengths, factor[:, ~known])[0]
    return np.hstack([design, values[:, ~pattern]]) / lengths @ slopes
