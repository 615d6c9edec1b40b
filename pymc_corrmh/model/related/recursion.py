"""Write a scan of the form x[t] = a x[t - 1] + f(inputs[t]) without the scan."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Add, Mul

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import UNCHANGED, operation


def without_scan(x: Variable) -> Variable:
    """The output `x` of a node that `is_recursion`. It starts with the initial value."""
    op, inputs = x.owner.op, x.owner.inputs
    [last], sequences = op.inner_sitsot(op.inner_inputs), op.inner_seqs(op.inner_inputs)
    terms = _operands(op.inner_outputs[0], Add)
    kept, *others = sorted(terms, key=lambda term: last not in ancestors([term]))
    weights = [y for y in _operands(kept, Mul) if y is not last]
    if (
        len(weights) != len(_operands(kept, Mul)) - 1
        or last in ancestors(others)
        or not {last, *sequences}.isdisjoint(ancestors(weights))
        or not all(all(weight.type.broadcastable) for weight in weights)
    ):
        raise Obstacle("it passes through a scan that is no autoregression of order 1")
    outer = [y[: inputs[0]] for y in op.outer_seqs(inputs)] + [*op.outer_non_seqs(inputs)]
    given = dict(zip([*sequences, *op.inner_non_seqs(op.inner_inputs)], outer, strict=True))
    shocks, *weights = vectorize_graph([pt.add(*others), *weights], given)
    steps = pt.concatenate([op.outer_sitsot(inputs)[0][:1], shocks])
    if not weights:
        return steps.cumsum(0)
    lags = (times := pt.arange(inputs[0] + 1))[:, None] - times
    powers = pt.mul(*weights).squeeze().astype("float64") ** abs(lags) * (lags >= 0)
    return (steps.T @ powers.T).T


def _operands(x: Variable, kind: type) -> list[Variable]:
    """The terms of a sum, or the factors of a product."""
    if isinstance(operation(x), UNCHANGED):
        return _operands(x.owner.inputs[0], kind)
    if isinstance(operation(x), kind):
        return [z for y in x.owner.inputs for z in _operands(y, kind)]
    return [x]
