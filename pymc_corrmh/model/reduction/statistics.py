"""Reduce rows of data and their design to a few rows with the same sums of squares and products.

Each group of rows has only the columns of the design that it uses. So time and memory are linear in
the rows, even if each of many groups has a mean of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_corrmh.numerics.normal_rows import COUNT, END, FIRST, GROUP
from pymc_corrmh.numerics.qr import upper_root

# A row of data costs about as much as this many entries of the design.
COST_OF_A_ROW = 30


class Rows(NamedTuple):
    """Their residuals are `values - design @ coefficients`."""

    design: sparse.csr_array
    values: np.ndarray
    spans: np.ndarray
    """As in `numerics.normal_rows`."""


class FewRows(NamedTuple):
    """The statistics of each covariance, and then those of each run of rows with the same gaps."""

    design: sparse.csr_array
    values: np.ndarray
    spans: np.ndarray
    runs: np.ndarray
    patterns: np.ndarray
    """As in `numerics.normal_rows`."""
    gaps: Rows
    """The runs before their reduction."""
    cells: np.ndarray
    """The flat place in the data of each missing cell, in the order of `gaps`."""
    fillers: np.ndarray
    """What those cells hold here."""


def few_rows(
    design: sparse.csr_array, values: np.ndarray, missing: np.ndarray, labels: np.ndarray
) -> FewRows:
    """`labels` numbers the covariance of each row, from 0."""
    n, groups, has_gaps = values.shape[1], labels.max() + 1, missing.any(axis=1)
    values = np.where(missing, _means(values, missing, labels), values)
    order = np.flatnonzero(has_gaps)
    keys = np.column_stack([labels[order], np.packbits(missing[order], axis=1)])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    patterns, of_runs = missing[order[firsts]], labels[order[firsts]]
    order = order[np.argsort(which.ravel(), kind="stable")]
    runs = np.column_stack([_spans(np.bincount(which.ravel())), of_runs])
    gaps = Rows(design[order], values[order], runs)
    if len(order):
        complete = _sorted(design[~has_gaps], values[~has_gaps], labels[~has_gaps], groups)
        _predict_cells(gaps, patterns, complete)
        values[order] = gaps.values

    whole, partial = _reduced(_sorted(design, values, labels, groups)), _reduced(gaps)
    partial.spans[:, [FIRST, END]] += len(whole.values)
    cells = (order[:, None] * n + np.arange(n))[missing[order]]
    return FewRows(
        design=sparse.vstack([whole.design, partial.design], "csr"),
        values=np.vstack([whole.values, partial.values]),
        spans=whole.spans,
        runs=partial.spans,
        patterns=patterns.astype(np.int64),
        gaps=gaps,
        cells=cells,
        fillers=values.ravel()[cells],
    )


def _spans(counts: np.ndarray) -> np.ndarray:
    ends = np.cumsum(counts)
    return np.column_stack([ends - counts, ends, counts]).astype(np.int64)


def _sorted(design: sparse.csr_array, values: np.ndarray, labels: np.ndarray, groups: int) -> Rows:
    order = np.argsort(labels, kind="stable")
    return Rows(design[order], values[order], _spans(np.bincount(labels, minlength=groups)))


def _reduced(rows: Rows) -> Rows:
    """The triangular factor of each span's [design, values] in its place, where that is less."""
    (design, values, spans), counts = rows, rows.spans[:, COUNT]
    labels, entries = np.repeat(np.arange(len(spans)), counts), design.tocoo()
    shrinks = _shrinks(rows)
    is_kept = ~shrinks[labels]
    parts, owners, height = [values[is_kept]], [labels[is_kept]], is_kept.sum()
    at = is_kept[entries.row]
    triples = [(entries.data[at], (np.cumsum(is_kept) - 1)[entries.row[at]], entries.col[at])]
    for label in np.flatnonzero(shrinks).tolist():
        columns, factor = _factor(rows, label)
        i, j = np.nonzero(factor[:, : len(columns)])
        triples.append((factor[i, j], height + i, columns[j]))
        parts.append(factor[:, len(columns) :])
        owners.append(np.full(len(factor), label))
        height += len(factor)
    data, i, j = map(np.concatenate, zip(*triples, strict=True))
    design = sparse.csr_array((data, (i, j)), (height, design.shape[1]))
    few = _sorted(design, np.vstack(parts), np.concatenate(owners), len(spans))
    return few._replace(spans=np.hstack([few.spans[:, :COUNT], spans[:, COUNT:]]))


def _shrinks(rows: Rows) -> np.ndarray:
    """Whether each span's factor has fewer rows than the span, and costs less."""
    counts, entries = rows.spans[:, COUNT], rows.design.tocoo()
    labels, width = np.repeat(np.arange(len(counts)), counts)[entries.row], entries.shape[1]
    used = np.unique(labels * width + entries.col) // width
    widths, sizes = (np.bincount(x, minlength=len(counts)) for x in (used, labels))
    return (widths + rows.values.shape[1] < counts) & (widths**2 <= COST_OF_A_ROW * counts + sizes)


def _factor(rows: Rows, label: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the design that a span uses, and the factor of those beside its values."""
    first, end = rows.spans[label, :COUNT]
    starts = rows.design.indptr[first : end + 1]
    used = slice(starts[0], starts[-1])
    columns, places = np.unique(rows.design.indices[used], return_inverse=True)
    parts = rows.design.data[used], places, starts - starts[0]
    local = sparse.csr_array(parts, (end - first, len(columns)))
    return columns, upper_root(local, rows.values[first:end])


def _means(values: np.ndarray, missing: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each cell, the mean of its column in its group, or else in all rows."""
    members = sparse.eye_array(labels.max() + 1, format="csr")[labels].T
    sums, counts = members @ np.where(missing, 0.0, values), members @ (1.0 - missing)
    overall = sums.sum(axis=0) / counts.sum(axis=0).clip(min=1)
    return np.where(counts > 0, sums / counts.clip(min=1), overall)[labels]


def _predict_cells(gaps: Rows, patterns: np.ndarray, complete: Rows) -> None:
    """Fill missing cells by least squares. Any numbers are right, but likely ones keep digits."""
    of_runs = gaps.spans[:, GROUP]
    for group in np.intersect1d(of_runs, np.flatnonzero(_shrinks(complete))):
        columns, factor = _factor(complete, group)
        if not complete.spans[group, COUNT] >= 2 * len(factor) > 0:
            continue
        lengths = np.linalg.norm(factor, axis=0)
        lengths[lengths == 0] = 1.0
        for run in range(*np.searchsorted(of_runs, [group, group + 1])):
            at, pattern = slice(*gaps.spans[run, :COUNT]), patterns[run]
            known = np.concatenate([np.ones(len(columns), bool), ~pattern])
            slopes = np.linalg.lstsq((factor / lengths)[:, known], factor[:, ~known])[0]
            of_design, of_values = np.split(slopes / lengths[known, None], [len(columns)])
            predicted = gaps.values[at, ~pattern] @ of_values
            gaps.values[at, pattern] = predicted + gaps.design[at][:, columns] @ of_design
