"""Carry "offset + sparse matrix × variables" through the linear ops of a graph.

Each entry of a free variable is a symbol. So is each entry of a part of the graph that is not
linear, such as `exp(log_sd)`: an atom. What reaches the likelihood is its design matrix.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import basic as scalar
from pytensor.tensor.basic import AllocDiag, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum

from pymc_corrmh._compat import INCREMENTS, incremented_part
from pymc_corrmh.model.graph.evaluation import run
from pymc_corrmh.model.graph.lowering import plain_einsum
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import (
    MOVEMENT,
    is_sparse_product,
    moved_input,
    operation,
    unwrapped,
)
from pymc_corrmh.model.linear.polynomial import BITS, Polynomial
from pymc_corrmh.model.reader import ModelReader


class Symbols(NamedTuple):
    """The numbers of the symbols for the entries of `source`."""

    source: Any
    numbers: np.ndarray


class NotLinear(Obstacle):
    pass


class Algebra:
    def __init__(self, reader: ModelReader) -> None:
        self.reader, self.evaluate = reader, reader.start_evaluation
        self.declared: list[Symbols] = []
        self._read: dict[Variable, Polynomial] = {}
        self._symbols: dict[Variable, Polynomial] = {}
        self._count = 0

    def declare(self, source: Any, shape: tuple[int, ...]) -> Polynomial:
        numbers = self._count + 1 + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._count += numbers.size
        if self._count >= 1 << BITS:
            raise Obstacle("it has too many variables")
        self.declared.append(Symbols(source, numbers))
        return Polynomial.symbols(numbers)

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """The place in `declared` of each symbol, or -1 for the 0 that is none."""
        ends = np.cumsum([0, *(symbols.numbers.size for symbols in self.declared)])
        return np.searchsorted(ends, numbers) - 1

    def shape(self, x: Variable) -> tuple[int, ...]:
        if self.reader.free_variables_in([x.shape]):
            raise Obstacle("the shape of a part of it depends on a variable")
        return np.shape(self.evaluate(x))

    def varies(self, x: Variable) -> bool:
        return bool(self.reader.free_variables_in([x]))

    def read(self, x: Variable) -> Polynomial:
        if x not in self._read:
            if not self.varies(x):
                self._read[x] = Polynomial.constant(self.evaluate(x))
            elif x in self.reader.rvs or x.owner is None:
                self._read[x] = self.variable(x)
            else:
                try:
                    self._read[x] = self.through(x)
                except NotLinear as reason:
                    self._read[x] = self.atom(x, reason)
        return self._read[x]

    def variable(self, rv: Variable) -> Polynomial:
        return self._symbols_for(rv)

    def atom(self, x: Variable, reason: Obstacle) -> Polynomial:
        """Symbols for a graph that is not linear, for that `reason`."""
        return self._symbols_for(x)

    def _symbols_for(self, x: Variable) -> Polynomial:
        if x not in self._symbols:
            self._symbols[x] = self.declare(x, self.shape(x))
        return self._symbols[x]

    def product(self, x: Variable, operands: Sequence[Variable]) -> Polynomial:
        """`x`, which multiplies several operands that vary."""
        raise NotLinear("it multiplies variables")

    def through(self, x: Variable) -> Polynomial:
        node, op = x.owner, operation(x)
        inputs = node.inputs
        if isinstance(op, (*MOVEMENT, ExtractDiag, AllocDiag, Repeat, Split, CheckAndRaise)):
            return self.rearranged(x, [moved_input(x)])
        if isinstance(op, Join | MakeVector):
            return self.rearranged(x, [y for y in inputs if isinstance(op, MakeVector) or y.ndim])
        if isinstance(op, scalar.Switch):
            return self.rearranged(x, inputs[1:])
        if isinstance(op, INCREMENTS) and op is node.op:
            return (
                self.rearranged(x, inputs[:2]) if op.set_instead_of_inc else self.incremented(node)
            )
        if isinstance(op, scalar.Cast) and x.dtype.startswith("float"):
            return self.read(inputs[0])
        if isinstance(op, scalar.Add):
            return reduce(add, map(self.read, inputs))
        if isinstance(op, scalar.Sub):
            return self.read(inputs[0]) - self.read(inputs[1])
        if isinstance(op, scalar.Neg):
            return self.read(inputs[0]).scaled(-1.0)
        if isinstance(op, scalar.TrueDiv) and not self.varies(inputs[1]):
            return self.read(inputs[0]).scaled(1.0 / self.evaluate(inputs[1]).astype(float))
        if isinstance(op, scalar.TrueDiv):
            return self.product(x, [inputs[0], pt.reciprocal(inputs[1])])
        if isinstance(op, scalar.Mul | Dot):
            return self.multiplied(x)
        if isinstance(op, Sum):
            operand = self.read(inputs[0])
            return operand.sum(tuple(range(len(operand.shape))) if op.axis is None else op.axis)
        if isinstance(op, CumOp) and op.mode == "add" and op.axis is not None:
            return self.cumulated(self.read(inputs[0]), op.axis)
        if isinstance(op, Einsum):
            return self.read(plain_einsum(node))
        if is_sparse_product(node) and not self.varies(inputs[0]):
            return self.sparse_product(node)
        raise NotLinear(f"it passes through {op}")

    def multiplied(self, x: Variable) -> Polynomial:
        operands = x.owner.inputs
        varying = [operand for operand in operands if self.varies(operand)]
        if len(varying) > 1:
            return self.product(x, operands)
        fixed = [np.asarray(self.evaluate(y), float) for y in operands if y not in varying]
        if isinstance(operation(x), Dot):
            return self.read(varying[0]).times_matrix(fixed[0], on_left=varying[0] is operands[1])
        return self.read(varying[0]).scaled(math.prod(fixed))

    def rearranged(self, x: Variable, data: Sequence[Variable]) -> Polynomial:
        """For an op that only copies entries of `data`: run it on their places, to see where to."""
        lends_shape = x.owner.inputs[:1] if isinstance(operation(x), scalar.Second) else []
        self._require_fixed([y for y in x.owner.inputs if y not in [*data, *lends_shape]])
        self._require_fixed([y.shape for y in lends_shape])
        data = list(dict.fromkeys(data))
        parts = [self.read(y) for y in data]
        starts = np.cumsum([1, *(math.prod(part.shape) for part in parts)])
        places = {
            y: start + part.places for y, part, start in zip(data, parts, starts, strict=False)
        }
        placeholders = [
            pt.tensor(dtype="float64", shape=y.type.shape) if y in data else y
            for y in x.owner.inputs
        ]
        operands = [
            places[y].astype(float) if y in data else self.evaluate(y) for y in x.owner.inputs
        ]
        op = x.owner.op
        if isinstance(op, MakeVector | AllocDiag):  # These are made for one dtype.
            moved = np.array(operands) if isinstance(op, MakeVector) else run(x.owner, operands)[0]
        elif isinstance(operation(x), scalar.Switch) and x.owner.inputs[0] in data:
            raise NotLinear("it passes through a switch")
        else:
            moved = run(op.make_node(*placeholders), operands)[x.index]
        whole = parts[0].joined([Polynomial.constant(np.zeros(1)), *parts])
        return whole.take(np.asarray(moved).astype(np.int64))

    def incremented(self, node: Apply) -> Polynomial:
        self._require_fixed(node.inputs[2:])
        if getattr(node.op, "ignore_duplicates", False):
            raise NotLinear("it increments entries while it ignores duplicates")
        base, increment = map(self.read, node.inputs[:2])
        to = self.evaluate(incremented_part(node, pt.constant(base.places)))
        return base + increment.scattered(base.shape, to, increment.places)

    def cumulated(self, operand: Polynomial, axis: int) -> Polynomial:
        places = np.moveaxis(operand.places, axis, -1)
        later, earlier = np.tril_indices(places.shape[-1])
        return operand.scattered(operand.shape, places[..., later], places[..., earlier])

    def sparse_product(self, node: Apply) -> Polynomial:
        matrix, operand = self.evaluate(node.inputs[0]).tocoo(), self.read(node.inputs[1])
        shape = (matrix.shape[0], *operand.shape[1:])
        to = np.arange(np.prod(shape)).reshape(shape)[matrix.row]
        return operand.scattered(shape, to.T, operand.places[matrix.col].T, matrix.data)

    def _require_fixed(self, graphs: Sequence[Variable]) -> None:
        if varying := self.reader.free_variables_in(graphs):
            raise NotLinear(f"an index or a condition in it depends on {varying[0].name!r}")

    def as_symbols(self, x: Variable, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each entry of `x`, broadcast to `shape`, as a symbol or 0 and a coefficient."""
        if (terms := self.read(x).broadcast_to(shape).single_terms()) is None:
            atom = self.atom(unwrapped(x), NotLinear("it is no single variable"))
            terms = atom.broadcast_to(shape).single_terms()
        assert terms is not None
        return terms
