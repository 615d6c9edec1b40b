"""Prove that a graph is an offset plus a separable array, by following the effects through it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import add, matmul, mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.scalar import basic as scalar
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from scipy import sparse
from typing_extensions import override

from pymc_corrmh._compat import Cholesky, MatrixInverse, inlined
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.lowering import plain_einsum
from pymc_corrmh.model.graph.obstacles import Obstacle, op_name
from pymc_corrmh.model.graph.ops import (
    is_convolution,
    is_recursion,
    is_sparse_product,
    operation,
    unwrapped,
)
from pymc_corrmh.model.linear.algebra import Algebra, NotLinear
from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.related.recursion import without_scan
from pymc_corrmh.model.related.scales import Scales
from pymc_corrmh.model.related.separable import Separable, dense, distinct, shared


class Affine(NamedTuple):
    effects: Separable
    offset: Variable | None
    """What the graph is where Z is 0, but perhaps with fewer axes; or None for zero."""


class Tracer:
    """Reads graphs of the variable `root`, given what that is itself."""

    def __init__(self, reader: ModelReader, root: Variable, meaning: Affine) -> None:
        self._algebra, self._root, self._read = Scales(reader), root, {root: meaning}

    def reaches(self, x: Variable) -> bool:
        return self._root in sources([x], {*self._algebra.reader.rvs, self._root})

    def read(self, x: Variable) -> Affine:
        if x not in self._read:
            self._read[x] = self._through(x)
        return self._read[x]

    def _through(self, x: Variable) -> Affine:
        node = x.owner
        op: Any = operation(x)
        if isinstance(op, Einsum):
            return self.read(plain_einsum(node))
        if is_recursion(node):
            return self.read(without_scan(x))
        if isinstance(node.op, OpFromGraph):
            return self.read(inlined(x))
        if isinstance(op, scalar.Second):  # Its first input lends only its shape.
            effects, offset = self.read(node.inputs[1])
            return Affine(effects.broadcast_to(self._algebra.shape(x)), offset)
        reached = [y for y in node.inputs if self.reaches(y)]
        others = [y for y in node.inputs if y not in reached]
        is_single = len(reached) == 1
        if isinstance(op, scalar.Mul) and is_single:
            effects = self._scaled(x, reached[0], others)
        elif isinstance(op, scalar.TrueDiv) and reached == node.inputs[:1]:
            effects = self._scaled(x, reached[0], [pt.reciprocal(others[0].astype("float64"))])
        elif (isinstance(op, Dot) or is_sparse_product(node)) and is_single:
            is_first = reached[0] is node.inputs[0]
            matrix = _matrix(others[0]).T if is_first else _matrix(others[0])
            effects = self._times(self.read(reached[0]).effects, matrix, -1 if is_first else -2)
        elif hasattr(op, "b_ndim") and reached == node.inputs[1:]:  # one of the ways to solve
            solve = type(op)(**op._props_dict() | {"b_ndim": 2})
            inverse = solve(_matrix(others[0]), pt.eye(self._algebra.shape(others[0])[-1]))
            effects = self._times(self.read(reached[0]).effects, inverse, -op.b_ndim)
        elif is_convolution(node) and is_single:
            effects = self._times(self.read(reached[0]).effects, self._filter(x, reached[0]), -1)
        elif isinstance(op, CumOp) and op.mode == "add" and op is node.op:
            effects = _cumulated(self.read(reached[0]).effects, op.axis)
        else:
            return self._combined(x, reached)
        has_offset = self.read(reached[0]).offset is not None
        return Affine(effects, self._at_offsets(x) if has_offset else None)

    def _filter(self, x: Variable, signal: Variable) -> Variable:
        """The matrix of the convolution `x`."""
        batch, identity = x.ndim - 1, pt.eye(self._algebra.shape(signal)[-1])
        if not all(all(y.type.broadcastable[:batch]) for y in x.owner.inputs if y is not signal):
            raise Obstacle("it passes through several filters")
        return x.owner.op(*(identity if y is signal else y[(0,) * batch] for y in x.owner.inputs)).T

    def _at_offsets(self, x: Variable) -> Variable:
        def at_offset(y: Variable) -> Variable:
            offset = pt.zeros(()) if (found := self.read(y).offset) is None else found
            return pt.broadcast_to(offset, self._algebra.shape(y)).astype(y.dtype)

        inputs = [at_offset(y) if self.reaches(y) else y for y in x.owner.inputs]
        return x.owner.op.make_node(*inputs).outputs[x.index]

    def _combined(self, x: Variable, reached: Sequence[Variable]) -> Affine:
        """For an op that copies or adds entries."""
        op, parts = operation(x), {y: self.read(y).effects for y in reached}
        try:
            if isinstance(op, scalar.Mul | scalar.TrueDiv | Dot) or is_sparse_product(x.owner):
                raise NotLinear
            step = _Step(self._algebra.reader, parts)
            weights, shape = step.weights(x), self._algebra.shape(x)
        except NotLinear:
            raise Obstacle(f"it passes through {op_name(x)}") from None
        effects = Separable.joined([*parts.values()]).combined(weights, shape)
        operands = [y for y in x.owner.inputs if y in parts or y in step.others]
        offsets = [self.read(y).offset if y in parts else y for y in operands]
        if not (present := [offset for offset in offsets if offset is not None]):
            return Affine(effects, None)
        if isinstance(op, scalar.Add):
            return Affine(effects, reduce(add, present))
        return Affine(effects, self._at_offsets(x))

    def _scaled(self, x: Variable, operand: Variable, scales: Sequence[Variable]) -> Separable:
        shape = self._algebra.shape(x)
        effects = self.read(operand).effects.broadcast_to(shape)
        for scale in scales:
            if self._algebra.varies(scale):
                symbols, weights = self._algebra.terms(scale, shape)
                firsts, labels = distinct(symbols, weights == 0)
                # Zero is a multiple of any scale, so it takes that of its neighbours.
                nonzero = sparse.diags_array(1.0 * (weights != 0).ravel()).tocsr()
                filled = shared(firsts[labels].ravel(), nonzero, shape)
                like = firsts[labels] if filled is None else filled
                (firsts, labels), units = distinct(like), weights.flat[like]
                entries = self._algebra.entries(scale, shape, like.flat[firsts])
                effects = effects.scaled(entries, labels)
                weights = np.divide(weights, units, out=np.ones(shape), where=units != 0)
            else:
                weights = np.broadcast_to(self._algebra.evaluate(scale), shape)
            size = weights.size
            parts = weights.ravel().astype(float), np.arange(size), np.arange(size + 1)
            effects = effects.combined(sparse.csr_array(parts, (size, size)), shape)
        return effects

    def _times(self, effects: Separable, matrix: Variable, axis: int) -> Separable:
        """`matrix` times each vector along `axis`."""
        algebra, (scale, factors) = self._algebra, _factored(self._algebra, matrix)
        effects = effects.moved(lambda labels: np.moveaxis(labels, axis, -1))
        values = [algebra.evaluate(factor) for factor in factors]
        batch, lengths = effects.rows.shape[:-1], [value.shape[1] for value in values]
        effects = effects.moved(lambda labels: labels.reshape(*batch, *lengths))
        for i, (factor, value) in enumerate(zip(factors, values, strict=True), len(batch)):
            if not effects.mixes_levels(i):
                apply = partial(matmul, factor)
            elif free := algebra.reader.free_variables_in([factor]):
                raise Obstacle(f"the matrix that relates its levels depends on {free[0].name!r}")
            else:
                apply = partial(_product, value)
            effects = effects.mapped(i, value.shape[0], apply)
        effects = effects.moved(lambda labels: np.moveaxis(labels.reshape(*batch, -1), -1, axis))
        if scale is None:
            return effects
        return effects.scaled(scale[None], np.zeros(effects.rows.shape, np.int64))


class _Step(Algebra):
    """Reads one op, with symbols for the entries of some of its inputs and zeros for the others."""

    def __init__(self, reader: ModelReader, parts: Mapping[Variable, Separable]) -> None:
        super().__init__(reader)
        self._parts, self.others = parts, set[Variable]()
        self._inputs = {y: self.declare(y, part.rows.shape) for y, part in parts.items()}

    @override
    def read(self, x: Variable) -> Polynomial:
        if x in self._inputs:
            return self._inputs[x].scaled(self._parts[x].factor)
        self.others.add(x)
        return Polynomial.constant(np.zeros(self.shape(x)))

    def weights(self, x: Variable) -> sparse.csr_array:
        """The entries of `x` in terms of those of the parts, without their factors."""
        count = sum(part.rows.size for part in self._parts.values())
        return self.through(x).pruned().over(np.arange(count + 1))[:, 1:]


def _product(matrix: Any, other: Any) -> Any:
    as_array = sparse.csr_array if sparse.issparse(matrix) else np.asarray
    return as_array(matrix, dtype=float) @ other


def _cumulated(effects: Separable, axis: int | None) -> Separable:
    effects, axis = (effects.moved(np.ravel), 0) if axis is None else (effects, axis)
    prepare: Callable = dense if effects.mixes_levels(axis) else pt.as_tensor
    return effects.mapped(axis, effects.rows.shape[axis], lambda x: prepare(x).cumsum(0))


def _matrix(x: Variable) -> Variable:
    if not all(x.type.broadcastable[:-2]):
        raise Obstacle("it is multiplied by several matrices")
    return unwrapped(x) if unwrapped(x).ndim == 2 else x[(0,) * (x.ndim - 2)]


def _factored(algebra: Algebra, matrix: Variable) -> tuple[Variable | None, list[Variable]]:
    """The matrix as a number, or None for 1, times a Kronecker product."""
    x = unwrapped(matrix)
    if x.ndim != 2 or x in algebra.reader.rvs or x.owner is None:
        return None, [matrix]
    op, inputs = operation(x), x.owner.inputs
    if isinstance(op, scalar.TrueDiv) and all(inputs[1].type.broadcastable):
        return _factored(algebra, inputs[0] * pt.reciprocal(inputs[1].astype("float64")))
    if isinstance(op, scalar.Mul):
        numbers = [y.squeeze() for y in inputs if all(y.type.broadcastable)]
        if len(rest := [y for y in inputs if not all(y.type.broadcastable)]) == 1:
            scale, factors = _factored(algebra, rest[0])
            return reduce(mul, numbers if scale is None else [scale, *numbers]), factors
    if type(op).__name__ == "KroneckerProduct":
        (first, left), (second, right) = (_factored(algebra, y) for y in inputs)
        scales = [scale for scale in (first, second) if scale is not None]
        return reduce(mul, scales) if scales else None, left + right
    is_transpose = isinstance(op, DimShuffle) and op.new_order == (1, 0)
    if is_transpose or isinstance(op, Cholesky | MatrixInverse):
        scale, factors = _factored(algebra, inputs[0])
        if scale is not None or len(factors) > 1:
            power = 1.0 if is_transpose else 0.5 if isinstance(op, Cholesky) else -1.0
            return None if scale is None else scale**power, [*map(x.owner.op, factors)]
    return None, [matrix]
