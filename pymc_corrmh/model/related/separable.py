"""Arrays whose entries are entries of G Z Cᵀ, and the linear maps that keep them so.

Z is a matrix of normals, G is fixed, and C is a graph. Each entry of the array has two labels: its
row of G and its row of C. A map that mixes only entries with the same row of C makes new rows of G,
and the other way round. Labels are integers, so that this is a proof.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.generators.memory import ALWAYS_FITS, available_bytes
from pymc_corrmh.model.graph.obstacles import Obstacle

Matrix: TypeAlias = np.ndarray | sparse.csr_array
# C is computed for every gradient, so it may not have more rows than this.
MOST_COLUMNS = 1000


class NotSeparable(Obstacle):
    def __init__(self) -> None:
        super().__init__("its levels differ in a free scale, or its columns in their fixed matrix")


@dataclass(frozen=True, eq=False)
class Separable:
    """Each entry is `factor * (G @ Z @ C.T)[row, column]`."""

    rows: np.ndarray
    columns: np.ndarray
    left: Callable[[], Matrix]
    """Makes G. That may take long, so it waits until all is proved."""
    right: Variable
    """C."""
    sizes: tuple[int, int]
    """How many rows G and C have."""
    factor: float = 1.0

    @classmethod
    def standard(cls, places: np.ndarray, shape: tuple[int, ...]) -> "Separable":
        """An array of this `shape`, which has Z at these flat `places`."""
        levels, n = places.shape
        rows, columns = np.divmod(np.argsort(places, axis=None).reshape(shape), n)
        left = cache(lambda: sparse.eye_array(levels, format="csr"))
        return cls(rows, columns, left, pt.constant(np.eye(n)), (levels, n))

    @classmethod
    def joined(cls, parts: Sequence["Separable"]) -> "Separable":
        """The entries of all `parts` as one vector, without their factors."""
        parts = [replace(x, left=next(y.left for y in parts if x.has_left_of(y))) for x in parts]
        lefts = {part.left: part.sizes[0] for part in parts}
        rights = {part.right: part.sizes[1] for part in parts}
        tops = [dict(zip(x, np.cumsum([0, *x.values()]), strict=False)) for x in (lefts, rights)]
        return cls(
            np.concatenate([part.rows + tops[0][part.left] for part in parts], axis=None),
            np.concatenate([part.columns + tops[1][part.right] for part in parts], axis=None),
            parts[0].left if len(lefts) == 1 else cache(lambda: _stacked([x() for x in lefts])),
            parts[0].right if len(rights) == 1 else pt.concatenate([*rights]),
            (sum(lefts.values()), sum(rights.values())),
        )

    def has_left_of(self, other: "Separable") -> bool:
        if self.left is other.left:
            return True
        return self.sizes[0] == other.sizes[0] and not np.sum(self.left() != other.left())

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Separable":
        return replace(self, rows=move(self.rows), columns=move(self.columns))

    def broadcast_to(self, shape: tuple[int, ...]) -> "Separable":
        return self.moved(lambda labels: np.broadcast_to(labels, shape))

    def combined(self, weights: sparse.csr_array, shape: tuple[int, ...]) -> "Separable":
        """`weights @ self.ravel()`, in this `shape`."""
        own, first = self.moved(np.ravel), weights.data[:1]
        if (np.diff(weights.indptr) == 1).all() and (weights.data == first).all():
            taken = own.moved(lambda labels: labels[weights.indices].reshape(shape))
            return replace(taken, factor=self.factor * first.item())
        rows, columns = (shared(x, weights, shape) for x in (own.rows, own.columns))
        by_left = by_right = None
        if columns is not None:
            labels, mix = _distinct_sums(own.rows, self.sizes[0], weights, shape)
            left, sizes = cache(lambda: mix @ self.left()), (mix.shape[0], self.sizes[1])
            by_left = replace(self, rows=labels, columns=columns, left=left, sizes=sizes)
        if rows is not None:
            labels, sums = _distinct_sums(own.columns, self.sizes[1], weights, shape)
            if sums.shape[0] <= MOST_COLUMNS:
                right, sizes = sums.toarray() @ self.right, (self.sizes[0], sums.shape[0])
                by_right = replace(self, rows=rows, columns=labels, right=right, sizes=sizes)
        # Weights for the columns would multiply the rows of G, and add none to C.
        if by_right and by_right.sizes[1] <= self.sizes[1] and by_left:
            return by_right if by_left.sizes[0] > len(np.unique(self.rows)) else by_left
        if found := by_left or by_right:
            return found
        raise NotSeparable

    def scaled(self, scales: Variable, places: np.ndarray) -> "Separable":
        """Each entry times that of the vector `scales` at its place."""
        firsts, labels = distinct(self.columns, places)
        if len(firsts) > MOST_COLUMNS:
            raise NotSeparable
        right = _taken(self.right, self.columns.flat[firsts], self.sizes[1])
        right *= scales[places.flat[firsts]][:, None]
        return replace(self, columns=labels, right=right, sizes=(self.sizes[0], len(firsts)))

    def mixes_levels(self, axis: int) -> bool:
        return bool(np.ptp(self.rows, axis).any())

    def mapped(self, axis: int, length: int, apply: Callable[[Any], Any]) -> "Separable":
        """A linear map of each vector along `axis` to one of this `length`.

        `apply` maps the columns of a matrix: a part of G if it `mixes_levels`, or else of C.
        """
        own, is_left = self.moved(lambda x: np.moveaxis(x, axis, -1)), self.mixes_levels(axis)
        mixed, kept = (own.rows, own.columns) if is_left else (own.columns, own.rows)
        if np.ptp(kept, -1).any():
            raise NotSeparable
        vectors = mixed.reshape(-1, mixed.shape[-1])
        firsts, which = distinct(
            np.unique(vectors.copy().view(f"V{vectors[0].nbytes}"), return_inverse=True)[1]
        )
        if len(firsts) > MOST_COLUMNS:
            raise NotSeparable
        new = which.reshape(*mixed.shape[:-1], 1) * length + np.arange(length)
        kept, size, vectors = (
            np.broadcast_to(kept[..., :1], new.shape),
            len(firsts) * length,
            vectors[firsts],
        )
        if is_left:
            left = cache(lambda: _stacked([apply(self.left()[x]) for x in vectors]))
            own = replace(self, rows=new, columns=kept, left=left, sizes=(size, self.sizes[1]))
        else:
            parts = [apply(_taken(self.right, x, self.sizes[1])) for x in vectors]
            right = pt.concatenate(parts) if len(parts) > 1 else parts[0]
            own = replace(self, rows=kept, columns=new, right=right, sizes=(self.sizes[0], size))
        return own.moved(lambda x: np.moveaxis(x, -1, axis))

    def table(self, kinds: np.ndarray | int = 0) -> np.ndarray:
        """The flat places of all entries, as a table with one row of G in each of its rows.

        A column has one row of C, and entries of one of the `kinds`.
        """
        rows, columns = self.rows.ravel(), distinct(self.columns, kinds)[1].ravel()
        cells = distinct(rows, columns)[1]
        order, counts = np.argsort(cells, kind="stable"), np.bincount(cells)
        repeats = np.empty_like(cells)
        repeats[order] = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
        records = distinct(rows, repeats)[1]
        if (shape := (records.max() + 1, columns.max() + 1))[0] * shape[1] != len(cells):
            raise Obstacle("the data are no full table, with one noise for all its rows")
        places = np.empty(shape, np.int64)
        places[records, columns] = np.arange(len(cells))
        return places

    def sides(self, places: np.ndarray) -> tuple[np.ndarray, Variable]:
        """For a table of flat `places`: the row of G of each row, and the C of its columns."""
        rows, columns = self.rows.ravel()[places], self.columns.ravel()[places]
        if np.ptp(rows, 1).any() or np.ptp(columns, 0).any():
            raise NotSeparable
        right = _taken(self.right, columns[0], self.sizes[1])
        return rows[:, 0], right if self.factor == 1 else self.factor * right


def distinct(*keys: Any) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct tuples of `keys` as they come: each one's first place, and the labels."""
    arrays = np.broadcast_arrays(*keys)
    codes = np.zeros(arrays[0].size, np.int64)
    for key in arrays:
        values, ranks = np.unique(key.ravel(), return_inverse=True)
        _, firsts, codes = np.unique(codes * len(values) + ranks, True, True)
    firsts, labels = np.unique(firsts[codes], return_inverse=True)
    return firsts, labels.reshape(arrays[0].shape)


def dense(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    require_memory(2 * matrix.shape[0] * matrix.shape[1])
    return matrix.toarray()


def require_memory(numbers: int) -> None:
    if 8 * numbers > ALWAYS_FITS and 8 * numbers > (available := available_bytes()):
        raise Obstacle(
            f"the matrix that relates its levels needs {8 * numbers / 1e9:,.1f} GB, but "
            f"{available / 1e9:,.1f} GB of memory is available"
        )


def _stacked(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    are_sparse = all(map(sparse.issparse, parts))
    return sparse.vstack(parts, "csr") if are_sparse else np.vstack([*map(dense, parts)])


def _taken(matrix: Variable, rows: np.ndarray, count: int) -> Variable:
    return matrix if np.array_equal(rows, np.arange(count)) else matrix[rows]


def shared(labels: np.ndarray, weights: sparse.csr_array, shape: tuple) -> np.ndarray | None:
    """The label of all terms of each sum, if there is one. An empty sum takes its neighbours'."""
    sums, found = (
        np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr)),
        np.full(shape, -1),
    )
    found.flat[sums] = labels[weights.indices]
    if (found.flat[sums] != labels[weights.indices]).any():
        return None
    for axes in [(), *((axis,) for axis in range(len(shape)))]:
        top = found.max(axes, keepdims=True)
        if top.min() >= 0 and ((found == top) | (found < 0)).all():
            return np.broadcast_to(top, shape)
    return None


def _distinct_sums(
    labels: np.ndarray, count: int, weights: sparse.csr_array, shape: tuple
) -> tuple[np.ndarray, sparse.csr_array]:
    """New labels for the weighted sums, and each distinct sum in terms of the `count` old ones."""
    sums = weights @ sparse.eye_array(count, format="csr")[labels]
    sums.sort_indices()
    # A hash of the bits, since weights may differ in their last.
    odd = np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * 2 + 1
    bits = sums.data.view(np.uint64)
    hashes = np.pad((bits ^ bits >> 32) * odd[sums.indices], (1, 0)).cumsum()
    firsts, new = distinct(np.diff(hashes[sums.indptr]))
    if (sums != sums[firsts[new]]).nnz:
        raise NotSeparable
    return new.reshape(shape), sums[firsts]
