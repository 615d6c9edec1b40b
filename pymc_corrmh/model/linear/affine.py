"""Prove that a graph is an affine function of one array, with constant coefficients."""

from collections.abc import Collection

from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Mul, TrueDiv
from pytensor.tensor.extra_ops import FillDiagonal

from pymc_corrmh._compat import INCREMENTS
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.ops import MOVEMENT, moved_input, operation


def affine_operand(x: Variable, rvs: Collection[Variable], ops: tuple) -> Variable | None:
    """The one array from which `ops` and constants alone make `x`, if there is just one."""
    found, stack = set(), [x]
    while stack:
        y = stack.pop()
        op = None if y in rvs else operation(y)
        varying = [v for v in y.owner.inputs if sources([v], rvs)] if isinstance(op, ops) else []
        if isinstance(op, MOVEMENT):
            allowed = [moved_input(y)]
            # The first operand of `second` lends only its shape.
            if varying and not sources([y.owner.inputs[0].shape], rvs):
                varying = [v for v in varying if v in allowed or v is not y.owner.inputs[0]]
        elif isinstance(op, (*INCREMENTS, FillDiagonal)):
            allowed = y.owner.inputs[:2]
        elif isinstance(op, Mul | TrueDiv):
            allowed = varying if isinstance(op, Mul) else y.owner.inputs[:1]
            allowed = allowed if len(varying) == 1 else []
        else:
            allowed = varying
        if varying and all(v in allowed for v in varying):
            stack += varying
        else:
            found.add(y)
    return found.pop() if len(found) == 1 else None
