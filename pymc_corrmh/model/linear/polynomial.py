"""Arrays whose entries are sparse polynomials, of degree 3 at most, in numbered symbols."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_corrmh.model.graph.obstacles import Obstacle

DEGREE = 3
# A monomial packs its symbols, which count from 1, into one integer, the largest lowest.
BITS = 21
MOST_TERMS = 50_000_000


class DegreeTooHigh(Obstacle):
    pass


@dataclass(eq=False)
class Polynomial:
    shape: tuple[int, ...]
    coefficients: sparse.csr_array
    """A row for each entry of the flattened array, and a column for each of `monomials`."""
    monomials: np.ndarray
    """In increasing order. 0 is the constant, and a single symbol is its own number."""

    @classmethod
    def constant(cls, values: np.ndarray) -> "Polynomial":
        column = np.asarray(values, dtype=np.float64).reshape(-1, 1)
        return cls(np.shape(values), sparse.csr_array(column), np.zeros(1, np.int64))

    @classmethod
    def symbols(cls, numbers: np.ndarray) -> "Polynomial":
        monomials, columns = np.unique(numbers, return_inverse=True)
        parts = np.ones(numbers.size), columns.ravel(), np.arange(numbers.size + 1)
        return cls(
            numbers.shape, sparse.csr_array(parts, (numbers.size, len(monomials))), monomials
        )

    @classmethod
    def joined(cls, parts: Sequence["Polynomial"]) -> "Polynomial":
        """The entries of all `parts`, as one vector."""
        monomials = np.unique(np.concatenate([part.monomials for part in parts]))
        rows = sparse.vstack([part.over(monomials) for part in parts], "csr")
        return cls((rows.shape[0],), rows, monomials)

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    @property
    def factors(self) -> np.ndarray:
        """The symbols of each monomial, filled up with zeros."""
        return self.monomials[:, None] >> BITS * np.arange(DEGREE) & (1 << BITS) - 1

    @property
    def offset(self) -> np.ndarray:
        """The constant term of each entry, flattened."""
        return self.coefficients @ (self.monomials == 0).astype(float)

    def over(self, monomials: np.ndarray) -> sparse.csr_array:
        """The coefficients, with a column for each of these, which include its own."""
        own = self.coefficients
        parts = own.data, np.searchsorted(monomials, self.monomials)[own.indices], own.indptr
        return sparse.csr_array(parts, (own.shape[0], len(monomials)))

    def pruned(self) -> "Polynomial":
        """Without the monomials that no entry has."""
        rows = self.coefficients.copy()
        rows.eliminate_zeros()
        used = np.bincount(rows.indices, minlength=rows.shape[1]) > 0
        parts = rows.data, (np.cumsum(used) - 1)[rows.indices], rows.indptr
        return Polynomial(
            self.shape, sparse.csr_array(parts, (rows.shape[0], used.sum())), self.monomials[used]
        )

    def take(self, places: np.ndarray) -> "Polynomial":
        """The entries at these flat places, in the shape of `places`."""
        return self.at(places)

    def at(self, places: np.ndarray) -> "Polynomial":
        """As `take`, but computed now even if the polynomial is deferred."""
        check_size(np.diff(self.coefficients.indptr)[places].sum())
        return Polynomial(places.shape, self.coefficients[places.ravel()], self.monomials)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Polynomial":
        return self if shape == self.shape else self.take(np.broadcast_to(self.places, shape))

    def scattered(
        self,
        shape: tuple[int, ...],
        to: np.ndarray,
        places: np.ndarray,
        weights: np.ndarray | float = 1.0,
    ) -> "Polynomial":
        """A new array, in which entry `to` gets `weights` times the entry at `places` added."""
        to, places, weights = (x.ravel() for x in np.broadcast_arrays(to, places, weights))
        size = int(np.prod(shape)), self.coefficients.shape[0]
        check_size(np.diff(self.coefficients.indptr)[places].sum())
        spread = sparse.csr_array((np.asarray(weights, float), (to, places)), size)
        return Polynomial(shape, spread @ self.coefficients, self.monomials)

    def sum(self, axes: tuple[int, ...]) -> "Polynomial":
        shape = tuple(length for axis, length in enumerate(self.shape) if axis not in axes)
        to = np.expand_dims(np.arange(np.prod(shape, dtype=int)).reshape(shape), axes)
        return self.scattered(shape, to, self.places)

    def scaled(self, weights: np.ndarray | float) -> "Polynomial":
        shape = np.broadcast_shapes(self.shape, np.shape(weights))
        rows = self.broadcast_to(shape).coefficients.copy()
        rows.data *= np.repeat(np.broadcast_to(weights, shape), np.diff(rows.indptr))
        rows.eliminate_zeros()
        return Polynomial(shape, rows, self.monomials)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        shape, monomials = (
            np.broadcast_shapes(self.shape, other.shape),
            np.union1d(self.monomials, other.monomials),
        )
        first, second = (part.broadcast_to(shape).over(monomials) for part in (self, other))
        return Polynomial(shape, first + second, monomials)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + other.scaled(-1.0)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        shape = np.broadcast_shapes(self.shape, other.shape)
        first, second = (part.broadcast_to(shape).coefficients for part in (self, other))
        rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
        check_size(np.diff(second.indptr)[rows].sum())
        # One row for each term of `first`, with the terms of `second` that it meets.
        met = second[rows].tocoo()
        pairs = first.indices[met.row].astype(np.int64) * second.shape[1] + met.col
        pairs, columns = np.unique(pairs, return_inverse=True)
        left, right = np.divmod(pairs, max(second.shape[1], 1))
        factors = -np.sort(-np.hstack([self.factors[left], other.factors[right]]), axis=1)
        if factors[:, DEGREE:].any():
            raise DegreeTooHigh("it multiplies too many variables")
        packed = (factors[:, :DEGREE] << BITS * np.arange(DEGREE)).sum(axis=1)
        monomials, merged = np.unique(packed, return_inverse=True)
        terms = first.data[met.row] * met.data, (rows[met.row], merged[columns])
        return Polynomial(
            shape, sparse.csr_array(terms, (first.shape[0], len(monomials))), monomials
        )

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        product = self.take(self.places[..., None]) * other.take(other.places[..., None, :, :])
        return product.sum((len(product.shape) - 2,))

    def times_matrix(self, matrix: np.ndarray, on_left: bool) -> "Polynomial":
        """matrix @ self, or self @ matrix."""
        places = self.places
        if not on_left:
            places, matrix = places.mT, matrix.mT
        batch = np.broadcast_shapes(places.shape[:-2], matrix.shape[:-2])
        matrix, places = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (matrix, places))
        rows, columns = matrix.shape[-2], places.shape[-1]
        shape = (*batch, rows, columns) if on_left else (*batch, columns, rows)
        to = np.arange(np.prod(shape)).reshape(shape)
        *at, row, inner = found = np.nonzero(matrix)
        check_size(len(row) * columns)
        to = (to if on_left else to.mT)[(*at, row)]
        return self.scattered(shape, to, places[(*at, inner)], matrix[found][:, None])

    def single_terms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each entry's monomial and coefficient, if every entry is one term of degree 0 or 1."""
        own = self.pruned()
        if np.any(np.diff(own.coefficients.indptr) != 1) or own.factors[:, 1].any():
            return None
        return own.monomials[own.coefficients.indices], own.coefficients.data


def check_size(terms: int) -> None:
    """Refuse a polynomial with too many terms."""
    if terms > MOST_TERMS:
        raise Obstacle(f"its design has more than {MOST_TERMS:,} entries")
