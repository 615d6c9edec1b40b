"""Prove which entries of an array of scales are fixed multiples of each other."""

import math

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.scalar import basic as scalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from typing_extensions import override

from pymc_corrmh.model.graph.evaluation import run
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import operation
from pymc_corrmh.model.linear.algebra import Algebra, NotLinear
from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.related.separable import distinct

# For these, f(w x) = f(w) f(x) if w is not negative.
MULTIPLICATIVE = scalar.Mul, scalar.TrueDiv, scalar.Reciprocal, scalar.Sqrt, scalar.Sqr


class Scales(Algebra):
    """Reads each entry as a fixed weight times one symbol, which equal entries share."""

    def terms(self, x: Variable, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The symbols and the weights of `x`, broadcast to `shape`. A constant has the symbol 0."""
        own = self.read(x).broadcast_to(shape).pruned()
        symbols = (own.coefficients != 0) @ own.monomials
        return symbols.reshape(shape), own.coefficients.sum(axis=1).reshape(shape)

    def entries(self, x: Variable, shape: tuple[int, ...], places: np.ndarray) -> Variable:
        """`x`, broadcast to `shape`, at these flat `places`.

        No other entry is computed, since the gradient of one such as `sqrt(0 * v)` is NaN.
        """
        own, op = self.shape(x), None if x in self.reader.rvs else x.owner and x.owner.op
        places = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).flat[places]
        if isinstance(op, DimShuffle) and sorted(op.shuffle) == list(op.shuffle):
            return self.entries(x.owner.inputs[0], self.shape(x.owner.inputs[0]), places)
        if isinstance(op, Elemwise):
            inputs = (self.entries(y, own, places) for y in x.owner.inputs)
            return op.make_node(*inputs).outputs[x.index]
        return x.ravel()[places]

    @override
    def through(self, x: Variable) -> Polynomial:
        if isinstance(operation(x), CumOp):  # Its terms would take O(length²) memory.
            raise NotLinear("it adds variables")
        if (np.diff((found := super().through(x)).coefficients.indptr) > 1).any():
            raise NotLinear("it adds variables")
        return found

    @override
    def atom(self, x: Variable, reason: Obstacle) -> Polynomial:
        own, node, op = super().atom(x, reason), x.owner, operation(x)
        if not isinstance(node.op, Elemwise):
            return own
        symbols, weights = zip(*(self.terms(y, own.shape) for y in node.inputs), strict=True)
        keys, factors = weights, np.ones(())
        is_power = isinstance(op, scalar.Pow) and not symbols[1].any()
        if is_power or isinstance(op, MULTIPLICATIVE):
            bases, exponents = (weights[:1], weights[1:]) if is_power else (weights, ())
            floats = node.op.make_node(*(y.astype("float64") for y in node.inputs))
            with np.errstate(all="ignore"):
                [found] = run(floats, [*map(abs, bases), *exponents])
            if np.isfinite(found).all():
                keys, factors = (*map(np.sign, bases), *exponents), found
        firsts, labels = distinct(*symbols, *keys)
        return own.take(firsts[labels]).scaled(factors)
