"""Rows Y = X @ B + errors that share a covariance, where B is linear in the coefficients."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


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
        absent = (missing >= 0).sum(axis=1)
        is_unseen = (absent == n) & imputes
        self.order = order = np.argsort(np.sign(absent) + is_unseen, kind="stable")
        complete, self.unseen = int((absent == 0).sum()), int(is_unseen.sum())
        self.rows, self.placement = len(y) - self.unseen, placement
        self.never_observed = (missing >= 0).all(axis=0) & imputes
        gaps = (missing[~is_unseen][:, ~self.never_observed] >= 0).sum(axis=0).max(initial=0)
        self.lost_share = min(1.0, (gaps + k) / max(self.rows, 1)) if self.rows else 0.0
        joined = np.hstack([x, y])[order]
        if is_normal and complete > k + n:
            joined = np.vstack([np.linalg.qr(joined[:complete], mode="r"), joined[complete:]])
        self.x, self.y = np.ascontiguousarray(joined[:, :k]), np.ascontiguousarray(joined[:, k:])
        self.missing = np.ascontiguousarray(missing[order][complete:])
        self.seen = len(joined) - self.unseen
        self.root = upper_root(self.x[: self.seen])
        rows, columns = np.nonzero(self.missing >= 0)
        self._cells = (len(joined) - len(self.missing) + rows) * n + columns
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
        self, residuals: np.ndarray, weights: np.ndarray | None, whitener: np.ndarray
    ) -> "Likelihood":
        """Of as many of the first rows as have `residuals`, whose precision `weights` multiply."""
        x, root = self.x[: len(residuals)], self.root
        if weights is not None:
            weights = weights[: len(x), None]
            x, root = x * weights, upper_root(x * np.sqrt(weights))
        elif len(x) != self.seen:
            root = upper_root(x)
        return Likelihood(self, root, whitener, x.T @ residuals @ whitener.T @ whitener)


class Likelihood(NamedTuple):
    """The log likelihood of a change D in B: -|(root @ D) @ whitener.T|²/2 + gradient · D."""

    equations: Equations
    root: np.ndarray
    whitener: np.ndarray
    gradient: np.ndarray


def upper_root(x: np.ndarray) -> np.ndarray:
    """A matrix with no more rows than columns, and the cross-products of `x`."""
    if x.shape[1] == 1:
        return np.linalg.norm(x, keepdims=True)
    return np.linalg.qr(x, mode="r") if len(x) > x.shape[1] > 0 else x
