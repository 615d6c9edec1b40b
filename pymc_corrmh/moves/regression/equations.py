"""Rows Y = X @ B + errors that share a covariance, where B is linear in the coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_corrmh.moves.regression.collapsed import ObservedRows
from pymc_corrmh.moves.regression.gaps import Gaps
from pymc_corrmh.numerics.qr import upper_root

# Each coefficient that follows a scarce column adds a column to the rows that a sweep reduces.
MOST_FOLLOWERS = 200


class RowGroup(NamedTuple):
    """Some rows, the columns of theirs that are not integrated out, and their predictors' root."""

    rows: slice | np.ndarray
    kept: np.ndarray | None
    root: np.ndarray


class Equations:
    """`rows` counts the observations. Complete normal ones are kept as fewer, equivalent rows.

    `missing` has, for each cell of `y`, its place among the imputed values or else -1. There `y`
    holds what is added to the imputed value. If the block `imputes`, rows with no observed cell are
    `unseen`: they come last, and count for nothing.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        placement: sparse.csr_array,
        missing: np.ndarray,
        is_normal: bool,
        imputes: bool,
    ) -> None:
        k, n = x.shape[1], y.shape[1]
        is_missing = missing >= 0
        is_unseen = is_missing.all(axis=1) & imputes
        self.order = order = np.lexsort([*is_missing.T, is_unseen])
        complete, self.unseen = int((~is_missing.any(axis=1)).sum()), int(is_unseen.sum())
        self.rows, self.placement = len(y) - self.unseen, placement
        x, y, is_seen = x[order], y[order], ~(is_missing[order[: self.rows]] & imputes)
        self.gaps = Gaps(is_seen, x[: self.rows])
        self.lost_share = min(1.0, self.gaps.lost_share + k / self.rows) if self.rows else 0.0
        self._lengths = self.gaps.counts.copy()
        if is_normal and complete > k + n:
            root = upper_root(x[:complete], y[:complete])
            x, y = np.vstack([root[:, :k], x[complete:]]), np.vstack([root[:, k:], y[complete:]])
            self._lengths[0] -= complete - len(root)
        self.x, self.y = np.ascontiguousarray(x), np.ascontiguousarray(y)
        self.missing, self.seen = missing[order[complete:]], len(y) - self.unseen
        self.groups = [RowGroup(slice(self.seen), None, upper_root(x[: self.seen]))]
        """The rows with an observed cell, divided by the scarce columns that they lack."""
        self.all_rows = self.groups[0]
        if self.unseen:
            self.all_rows = RowGroup(slice(None), None, upper_root(x))
        if self.gaps.scarce.any():
            sets, which = self.gaps.kept_columns()
            members = (
                np.flatnonzero(np.repeat(which == i, self._lengths)) for i in range(len(sets))
            )
            self.groups = [
                RowGroup(rows, None if kept.all() else kept, upper_root(x[rows]))
                for rows, kept in zip(members, sets, strict=True)
            ]
        rows, columns = np.nonzero(self.missing >= 0)
        self._cells = (len(y) - len(self.missing) + rows) * n + columns
        self._places = self.missing[rows, columns]
        self._spread, self._gather = placement, placement.T.tocsr()

    def matrix(self, coefficients: np.ndarray) -> np.ndarray:
        """B."""
        return (self._spread @ coefficients).reshape(self.x.shape[1], self.y.shape[1])

    def by_coefficient(self, by_entry: np.ndarray) -> np.ndarray:
        """Turn a derivative by B into one by the coefficients."""
        return self._gather @ by_entry.ravel()

    def residuals(self, coefficients: np.ndarray, imputed: np.ndarray) -> np.ndarray:
        residuals = self.y - self.x @ self.matrix(coefficients)
        if self._cells.size:
            residuals.ravel()[self._cells] += imputed[self._places]
        return residuals

    def likelihood(
        self,
        group: RowGroup,
        residuals: np.ndarray,
        weights: np.ndarray | None,
        whitener: np.ndarray,
    ) -> "Likelihood":
        """The likelihood of a group of rows, whose precision `weights` multiply."""
        x, root = self.x[group.rows], group.root
        if weights is not None:
            weights = weights[group.rows, None]
            x, root = x * weights, upper_root(x * np.sqrt(weights))
        return Likelihood(self, root, whitener, x.T @ residuals[group.rows] @ whitener.T @ whitener)

    def by_pattern(self, residuals: np.ndarray) -> ObservedRows:
        """The rows with an observed cell, with those of each frequent pattern reduced."""
        pieces, lengths, done = [], self._lengths.copy(), 0
        ends = np.cumsum(lengths)
        for p in np.flatnonzero(lengths > 10 + 2 * residuals.shape[1]):
            first = ends[p] - lengths[p]
            pieces += [residuals[done:first], upper_root(residuals[first : ends[p]])]
            lengths[p], done = len(pieces[-1]), ends[p]
        rows = np.vstack([*pieces, residuals[done : self.seen]])
        return ObservedRows(rows, self.gaps.patterns, lengths, self.gaps.counts)


class Likelihood(NamedTuple):
    """The log likelihood of a change D in B: -|(root @ D) @ whitener.T|²/2 + gradient · D."""

    equations: Equations
    root: np.ndarray
    whitener: np.ndarray
    gradient: np.ndarray


def find_followers(
    parts: Sequence[Equations], own: Sequence[int], scarce: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Of the first `size` coefficients, those that enter only one scarce column of the `own` parts.

    Returns their places, their columns, and their predictors in each of those parts.
    """
    n = len(scarce)
    enters = np.zeros((parts[0].placement.shape[1], n + 1), bool)
    for i, part in enumerate(parts):
        entries = part.placement.tocoo()
        enters[entries.col, entries.row % n if i in own else n] = True
    is_follower = (enters.sum(axis=1) == 1) & (enters[:, :n] & scarce).any(axis=1)
    places = np.flatnonzero(is_follower[:size])[:MOST_FOLLOWERS]
    xs = {}
    for i in own:
        by_entry = parts[i].placement[:, places].toarray()
        xs[i] = parts[i].x @ by_entry.reshape(parts[i].x.shape[1], n, len(places)).sum(axis=1)
    return places, enters[places].argmax(axis=1), xs
