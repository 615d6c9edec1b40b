"""Polynomials too large to hold, such as X @ B for many rows, of which only parts are computed."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from typing_extensions import override

from pymc_corrmh.model.linear.algebra import Algebra
from pymc_corrmh.model.linear.polynomial import Polynomial, check_size

# A polynomial that cannot have more terms than this is computed at once.
FEW_TERMS = 200_000

Entries = Callable[[np.ndarray], Polynomial]


class DeferringAlgebra(Algebra):
    """An algebra whose results are best read in parts, by `Polynomial.at`."""

    @override
    def read(self, x: Variable) -> Polynomial:
        return _deferred(super().read(x))


class Deferred(Polynomial):
    """`entries` computes those at some flat places. None has more than `width` terms."""

    def __init__(self, shape: tuple[int, ...], width: int, entries: Entries) -> None:
        self.shape, self.width, self._entries = shape, width, entries
        if math.prod(shape) * width <= FEW_TERMS:
            self._entries = self._whole.at

    @cached_property
    def _whole(self) -> Polynomial:
        check_size(math.prod(self.shape) * self.width)
        return self._entries(self.places.ravel())

    @property
    @override
    def coefficients(self) -> sparse.csr_array:  # type: ignore[override]
        return self._whole.coefficients

    @property
    @override
    def monomials(self) -> np.ndarray:  # type: ignore[override]
        return self._whole.monomials

    @override
    def at(self, places: np.ndarray) -> Polynomial:
        check_size(len(places) * self.width)
        return self._entries(places)

    @override
    @classmethod
    def joined(cls, parts: Sequence[Polynomial]) -> Polynomial:
        starts = np.cumsum([0, *(math.prod(part.shape) for part in parts)])

        def entries(places: np.ndarray) -> Polynomial:
            owners = np.searchsorted(starts, places, side="right") - 1
            used = np.union1d(owners, 0)
            pieces = [parts[i].at(places[owners == i] - starts[i]) for i in used]
            return Polynomial.joined(pieces).at(np.argsort(np.argsort(owners, kind="stable")))

        return cls((int(starts[-1]),), max(_deferred(part).width for part in parts), entries)

    @override
    def take(self, places: np.ndarray) -> Polynomial:
        return Deferred(places.shape, self.width, lambda wanted: self.at(places.flat[wanted]))

    @override
    def sum(self, axes: tuple[int, ...]) -> Polynomial:
        shape = tuple(length for axis, length in enumerate(self.shape) if axis not in axes)
        is_summed = np.isin(range(len(self.shape)), axes)
        kept, summed = (np.where(x, 1, self.shape).tolist() for x in (is_summed, ~is_summed))
        offsets = np.ravel_multi_index(np.indices(summed), self.shape).ravel()

        def entries(places: np.ndarray) -> Polynomial:
            firsts = np.ravel_multi_index(np.unravel_index(places, kept), self.shape)
            terms = self.at((firsts[:, None] + offsets).ravel())
            return terms.scattered(places.shape, terms.places // len(offsets), terms.places)

        return Deferred(shape, self.width * len(offsets), entries) if axes else self

    @override
    def scaled(self, weights: np.ndarray | float) -> Polynomial:
        shape = np.broadcast_shapes(self.shape, np.shape(weights))
        own, spread = self.broadcast_to(shape), np.broadcast_to(weights, shape)
        return Deferred(shape, self.width, lambda at: own.at(at).scaled(spread.flat[at]))

    @override
    def __add__(self, other: Polynomial) -> Polynomial:
        shape, addend = np.broadcast_shapes(self.shape, other.shape), _deferred(other)
        first, second = self.broadcast_to(shape), addend.broadcast_to(shape)
        return Deferred(shape, self.width + addend.width, lambda at: first.at(at) + second.at(at))

    @override
    def times_matrix(self, matrix: np.ndarray, on_left: bool) -> Polynomial:
        own = self.places if on_left else self.places.mT
        matrix = matrix if on_left else matrix.mT
        batch = np.broadcast_shapes(own.shape[:-2], matrix.shape[:-2])
        width = self.width * int(np.count_nonzero(matrix, axis=-1).max(initial=0))
        matrix, own = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (matrix, own))
        sides = matrix.shape[-2], own.shape[-1]
        shape = (*batch, *(sides if on_left else sides[::-1]))

        def entries(places: np.ndarray) -> Polynomial:
            *member, first, second = np.unravel_index(places, shape)
            row, column = (first, second) if on_left else (second, first)
            weights = sparse.csr_array(matrix[(*member, row)])
            to = np.repeat(np.arange(len(places)), np.diff(weights.indptr))
            sources = own[(*(x[to] for x in member), weights.indices, column[to])]
            is_used = np.zeros(math.prod(self.shape), bool)
            is_used[sources] = True
            used, ranks = self.at(np.flatnonzero(is_used)), np.cumsum(is_used) - 1
            return used.scattered(places.shape, to, ranks[sources], weights.data)

        return Deferred(shape, width, entries)


def _deferred(polynomial: Polynomial) -> Deferred:
    if isinstance(polynomial, Deferred):
        return polynomial
    width = int(np.diff(polynomial.coefficients.indptr).max(initial=0))
    return Deferred(polynomial.shape, width, polynomial.at)
