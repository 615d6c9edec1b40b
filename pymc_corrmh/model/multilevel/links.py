"""Undo the inverse link of a likelihood: the log of a mean, and the logit of a probability."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Sigmoid

from pymc_corrmh.model.graph.ops import MOVEMENT, is_number, moved_alike, moved_input, operation
from pymc_corrmh.model.linear.algebra import Algebra, NotLinear
from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.variables.priors import is_positive


class Links:
    """Each rule is an identity wherever the model's density is positive."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        # One graph for each logarithm, so that equal ones share their symbols and can cancel.
        self._logs: dict[Variable, Variable] = {}

    def identity(self, x: Variable) -> Polynomial:
        return self._algebra.read(x)

    def log(self, x: Variable) -> Polynomial:
        return self._algebra.read(self._log(x))

    def logit(self, p: Variable) -> Polynomial:
        return self._algebra.read(self._logit(p))

    def _operation(self, x: Variable) -> object:
        is_leaf = x in self._algebra.reader.rvs or not self._algebra.varies(x)
        return None if is_leaf else operation(x)

    def _log(self, x: Variable) -> Variable:
        if x not in self._logs:
            self._logs[x] = self._new_log(x).astype("float64")
        return self._logs[x]

    def _new_log(self, x: Variable) -> Variable:
        op = self._operation(x)
        if isinstance(op, MOVEMENT):
            return moved_alike(x, self._log(moved_input(x)))
        if isinstance(op, scalar.Cast) and x.dtype.startswith("float"):
            return self._log(x.owner.inputs[0])
        if isinstance(op, scalar.Exp):
            return x.owner.inputs[0]
        if isinstance(op, scalar.Mul) and self._have_known_signs(x.owner.inputs):
            return reduce(add, map(self._log, x.owner.inputs))
        if isinstance(op, scalar.TrueDiv) and self._have_known_signs(x.owner.inputs):
            return self._log(x.owner.inputs[0]) - self._log(x.owner.inputs[1])
        if isinstance(op, scalar.Pow) and not self._algebra.varies(base := x.owner.inputs[0]):
            return self._log(base) * x.owner.inputs[1]
        return pt.log(x.astype("float64"))

    def _have_known_signs(self, operands: Sequence[Variable]) -> bool:
        """Whether a positive product makes each positive. Two negative ones would have no logs."""
        return sum(not is_positive(self._algebra.reader, x) for x in operands) <= 1

    def _logit(self, p: Variable) -> Variable:
        op = self._operation(p)
        if isinstance(op, MOVEMENT):
            return moved_alike(p, self._logit(moved_input(p)))
        if isinstance(op, scalar.Cast) and p.dtype.startswith("float"):
            return self._logit(p.owner.inputs[0])
        if isinstance(op, Sigmoid):
            return self._with_logs_undone(p.owner.inputs[0])
        if isinstance(op, scalar.Sub) and is_number(p.owner.inputs[0], 1):
            return -self._logit(p.owner.inputs[1])
        if isinstance(op, scalar.Reciprocal):
            return self._odds(pt.constant(1.0), p.owner.inputs[0])
        if isinstance(op, scalar.Pow) and is_number(p.owner.inputs[1], -1):
            return self._odds(pt.constant(1.0), p.owner.inputs[0])
        if isinstance(op, scalar.TrueDiv):
            return self._odds(*p.owner.inputs)
        raise NotLinear("its link is not the logit")

    def _odds(self, part: Variable, whole: Variable) -> Variable:
        """The logit of part / whole, if `whole` is that part plus another."""
        if isinstance(self._operation(whole), scalar.Add) and len(whole.owner.inputs) == 2:
            for same, other in (whole.owner.inputs, whole.owner.inputs[::-1]):
                if self._have_known_signs([same, other]) and self._are_equal(part, same):
                    return self._log(same) - self._log(other)
        raise NotLinear("its link is not the logit")

    def _are_equal(self, first: Variable, second: Variable) -> bool:
        algebra = self._algebra
        if not (algebra.varies(first) or algebra.varies(second)):
            return bool(np.all(algebra.evaluate(first) == algebra.evaluate(second)))
        return not (self.log(first) - self.log(second)).pruned().monomials.size

    def _with_logs_undone(self, x: Variable) -> Variable:
        """PyMC 6 writes the logit of a negative binomial as log(alpha) - log(mu)."""
        op = self._operation(x)
        if (
            isinstance(op, MOVEMENT)
            and not isinstance(op, scalar.Second)
            and len(x.owner.inputs) == 1
        ):
            return moved_alike(x, self._with_logs_undone(moved_input(x)))
        if isinstance(op, scalar.Sub):
            return pt.sub(*map(self._with_logs_undone, x.owner.inputs))
        return self._log(x.owner.inputs[0]) if isinstance(operation(x), scalar.Log) else x
