"""Find the free variables on which no data and no Potential depend, however indirectly.

Given all else such a variable has its prior, so it can be drawn forward. If that prior integrates
to 1 whatever its parents are, the other moves may also leave it out.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import pymc as pm
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import AND, GE, GT, LE, LT, Cast
from pytensor.scalar.math import Sigmoid
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pymc_corrmh._compat import CustomDistRV, default_transform_dispatch
from pymc_corrmh.model.covariance.terms import PLAIN, is_imputed, read_term
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import MOVEMENT, is_number, moved_input, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.model.variables.priors import is_positive

# Improper priors, and those whose forward draws need not agree with their logp.
NOT_DRAWN = (pm.Flat.rv_type, pm.HalfFlat.rv_type, pm.ICAR.rv_type, CustomDistRV)


class Unread(NamedTuple):
    """Each list has parents first."""

    constraining: list[Variable]
    """Those whose prior may rule out some values of its parents, as a negative sd."""
    integrable: list[Variable]


def find_unread(
    reader: ModelReader, allowed: Collection[Variable], matrices: Collection[CorrelationVariable]
) -> Unread:
    found = Unread([], [])
    for rv in reversed([rv for rv in reader.model.free_RVs if rv in allowed]):
        if set(reader.terms_reading(rv)) <= set(found.integrable) and _can_be_drawn(reader, rv):
            is_proper = _has_valid_parameters(reader, rv, matrices)
            (found.integrable if is_proper else found.constraining).insert(0, rv)
    return found


def _can_be_drawn(reader: ModelReader, rv: Variable) -> bool:
    """Whether forward draws have the law that the model gives it, and need no compiled loop."""
    if is_correlation(rv) or is_imputed(reader, rv):
        return False
    # Any transform but the default may cut the prior off.
    transforms = reader.model.rvs_to_transforms[rv], default_transform_dispatch(rv.owner.op, rv)
    kinds = {(type(t), getattr(getattr(t, "args_fn", None), "__code__", None)) for t in transforms}
    return (transforms[0] is None or len(kinds) == 1) and not any(
        isinstance(op, NOT_DRAWN) or (isinstance(op, HasInnerGraph) != isinstance(op, OpFromGraph))
        for op in _ops([rv], reader.rvs - {rv})
    )


def _ops(graphs: list[Variable], stop_at: Collection[Variable] = ()) -> Iterator[Op]:
    for x in ancestors(graphs, stop_at):
        if x.owner is not None and x not in stop_at:
            yield x.owner.op
            if isinstance(x.owner.op, OpFromGraph):
                yield from _ops(x.owner.op.inner_outputs)


def _has_valid_parameters(
    reader: ModelReader, rv: Variable, matrices: Collection[CorrelationVariable]
) -> bool:
    """Whether it is proved that the prior's checks of its parameters never fail."""
    if reader.read_by(rv) == [rv]:
        return True
    try:
        with failure_as_obstacle():
            if type(rv.owner.op) in PLAIN:
                *nu, _, covariance = rv.owner.op.dist_params(rv.owner)
                read = reader.free_variables_in([covariance])
                terms = [t for v in matrices if v.rv in read for t in read_term(reader, v, rv)]
                is_definite = not read or (terms and all(t.covariance.exact for t in terms))
                return bool(is_definite) and all(is_positive(reader, x) for x in nu)
            logp = pm.logp(rv, rv.type(), warn_rvs=False)
            checks = [x for x in ancestors([logp], reader.rvs) if _is_check(x)]
            return all(_always_holds(reader, x) for check in checks for x in check.owner.inputs[1:])
    except Obstacle:
        return False


def _is_check(x: Variable) -> bool:
    return isinstance(operation(x), CheckParameterValue)


def _always_holds(reader: ModelReader, condition: Variable) -> bool:
    op = operation(condition)
    # `pm.logp` may have copied the model's variables, which then count as random.
    if reader.is_random([condition]):
        return False
    if not reader.free_variables_in([condition]):
        return True
    if isinstance(op, All | AND | MakeVector | Cast | ScalarFromTensor):
        return all(_always_holds(reader, x) for x in condition.owner.inputs)
    if isinstance(op, MOVEMENT):
        return _always_holds(reader, moved_input(condition))
    if not isinstance(op, GT | GE | LT | LE):
        return False
    smaller, larger = condition.owner.inputs[:: 1 if isinstance(op, LT | LE) else -1]
    if is_number(smaller, 0):
        return is_positive(reader, larger) or _is_probability(larger)
    return is_number(larger, 1) and _is_probability(smaller)


def _is_probability(x: Variable) -> bool:
    if isinstance(operation(x), MOVEMENT):
        return _is_probability(moved_input(x))
    return isinstance(operation(x), (Sigmoid, pm.Beta.rv_type))
