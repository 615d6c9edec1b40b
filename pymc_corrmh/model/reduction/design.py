"""Write the mean of many rows as a fixed design times a small matrix, which may be anything."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import matmul, mul
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Dot
from scipy import sparse
from typing_extensions import override

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation
from pymc_corrmh.model.linear.algebra import Algebra
from pymc_corrmh.model.linear.deferred import DeferringAlgebra
from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.groups import by_groups

# Columns of a design that differ by no more than this share are the same, but for rounding.
ROUNDING = 2e-15


class MeanDesign(NamedTuple):
    """The mean is `offset + matrix @ coefficients`, with a row for each row of data."""

    offset: np.ndarray | float
    matrix: sparse.csr_array
    coefficients: Variable

    @property
    def width(self) -> int:
        return self.matrix.shape[1]


def read_design(
    reader: ModelReader, mean: Variable, shape: tuple[int, ...], most: int
) -> MeanDesign:
    """The narrowest design that we can prove. It has at `most` this many columns."""
    if not reader.free_variables_in([mean]):
        offset = np.broadcast_to(reader.at_start([mean])[0], shape).reshape(-1, shape[-1])
        return MeanDesign(offset, sparse.csr_array((len(offset), 1)), pt.zeros((1, shape[-1])))
    found: list[MeanDesign] = []
    with suppress(Obstacle), failure_as_obstacle():
        found.append(_of_groups(reader, mean, shape))
    if not found or found[0].width > 1:
        with suppress(Obstacle), failure_as_obstacle():
            found.append(_of_polynomial(_Expanding(reader, most), mean, shape, most))
    if not (narrow := [design for design in found if design.width <= most]):
        raise Obstacle("its mean is no fixed design with few columns")
    return min(narrow, key=lambda design: design.width)


def row_by_row(mean: Variable, shape: tuple[int, ...]) -> MeanDesign:
    """The design that any mean has: a column for each row."""
    identity = sparse.eye_array(math.prod(shape[:-1]), format="csr")
    return MeanDesign(0.0, identity, pt.broadcast_to(mean, shape).reshape((-1, shape[-1])))


def _of_groups(reader: ModelReader, mean: Variable, shape: tuple[int, ...]) -> MeanDesign:
    groups = by_groups(reader, mean, shape[:-1])
    indicators = sparse.eye_array(groups.size, format="csr")[groups.labels]
    return MeanDesign(0.0, indicators, pt.broadcast_to(groups.distinct, (groups.size, shape[-1])))


class _Expanding(DeferringAlgebra):
    """Multiplies out the products that are too long to be coefficients themselves."""

    def __init__(self, reader: ModelReader, most: int) -> None:
        super().__init__(reader)
        self._most = most

    @override
    def product(self, x: Variable, operands: Sequence[Variable]) -> Polynomial:
        if max(self.shape(x), default=0) <= self._most:
            return super().product(x, operands)
        return reduce(matmul if isinstance(operation(x), Dot) else mul, map(self.read, operands))


def _of_polynomial(
    algebra: Algebra, mean: Variable, shape: tuple[int, ...], most: int
) -> MeanDesign:
    """Each monomial in each column of the mean has a column in the design, and many are alike."""
    polynomial, n = algebra.read(mean).broadcast_to(shape), shape[-1]
    rows = np.arange(math.prod(shape[:-1]))
    offset, matrix = np.empty((len(rows), n)), sparse.csc_array((len(rows), 0))
    places, scales, factors = [], [], []
    for column in range(n):
        entries = polynomial.at(rows * n + column).pruned()
        offset[:, column], varies, known = entries.offset, entries.monomials != 0, matrix.shape[1]
        if varies.any():
            terms = entries.coefficients.tocsc()[:, varies]
            matrix, alike, multiples = _distinct_columns(sparse.hstack([matrix, terms], "csc"))
            if matrix.shape[1] > most:
                raise Obstacle("its design has too many columns")
            places.append(alike[known:] * n + column)
            scales.append(multiples[known:])
            factors.append(entries.factors[varies])
    values = np.concatenate(scales) * _values(algebra, np.vstack(factors))
    coefficients = pt.zeros(matrix.shape[1] * n, "float64")[np.concatenate(places)].inc(values)
    return MeanDesign(offset, matrix.tocsr(), coefficients.reshape((-1, n)))


def _distinct_columns(matrix: sparse.csc_array) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
    """Return D, `alike` and `scales`, for which column k is `scales[k] * D[:, alike[k]]`.

    The columns of D are in the order of their first appearance.
    """
    matrix.sort_indices()
    scales = matrix.data[matrix.indptr[:-1]]
    matrix.data = matrix.data / np.repeat(scales, np.diff(matrix.indptr))
    mantissa, exponent = np.frexp(np.random.default_rng(0).random(matrix.shape[0]) @ matrix)
    prints = np.ldexp(mantissa.round(12), exponent)
    _, firsts, alike = np.unique(prints, return_index=True, return_inverse=True)
    firsts, alike = np.unique(firsts[alike], return_inverse=True)
    if (abs(matrix - matrix[:, firsts[alike]]) - ROUNDING * abs(matrix)).max() > 0:
        raise Obstacle("two columns of its design are almost the same")
    return matrix[:, firsts], alike, scales


def _values(algebra: Algebra, factors: np.ndarray) -> Variable:
    """The graph of the monomials that have these `factors`."""
    used = [algebra.declared[i] for i in np.unique(algebra.owners(factors)) if i >= 0]
    numbers = np.concatenate([[0], *(symbols.numbers for symbols in used)], axis=None)
    joined = pt.concatenate([np.ones(1), *(symbols.source.ravel() for symbols in used)])
    return reduce(mul, (joined[np.searchsorted(numbers, x)] for x in factors.T if x.any()))
