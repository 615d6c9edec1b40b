"""Read a margin, which is a `.dist()` of PyMC's, into a `Law`."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import walk
from pytensor.scalar.basic import Sub
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_corrmh import _compat
from pymc_corrmh.distributions.copula.laws import (
    Censored,
    Law,
    Levels,
    Mixture,
    Normal,
    Point,
    Truncated,
    Weibull,
)
from pymc_corrmh.distributions.copula.plain import Plain
from pymc_corrmh.distributions.dimension import current_value

RANDOM = RandomVariable, SymbolicRandomVariable
# The argument of a link is sought among so many of the nearest variables in its graph.
NEAREST = 120


class Unfit(Exception):
    """Its message completes the sentence "The margin of column x ..."."""


def read_margin(margin: Any) -> Law:
    op = getattr(getattr(margin, "owner", None), "op", None)
    if not isinstance(op, RANDOM):
        raise Unfit(
            f"is no distribution, but {margin!r}. Give one such as pm.Normal.dist(mu, sigma)."
        )
    model = pm.Model.get_context(error_if_none=False)
    if model is not None and margin in model.root.basic_RVs:
        raise Unfit(f"is the model's variable {margin.name!r}. Make it with `.dist()`, unnamed.")
    if op.ndim_supp:
        raise Unfit("is multivariate. Give each column a univariate distribution.")
    return _law(margin)


def _law(rv: Variable) -> Law:
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, pm.Censored.rv_type):
        if any(current_value(limit) is None for limit in inputs[1:]):
            raise Unfit("is censored at a random limit. Give limits that are constants or pm.Data.")
        return Censored(_law(inputs[0]), *_doubles(inputs[1:]))
    if isinstance(op, pm.Truncated.rv_type):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return Truncated(_law(base), *_doubles(inputs[-2:]))
    if isinstance(op, _compat.MixtureRV):
        law = Mixture(_doubles(inputs[1:2])[0], tuple(map(_law, inputs[2:])))
        counts = [x for x in law.components if x.is_discrete and not isinstance(x, Point)]
        if counts and not law.is_discrete:
            raise Unfit("mixes counts with other numbers. Give it components of one kind.")
        return law
    if isinstance(op, pm.DiracDelta.rv_type):
        if current_value(inputs[-1]) is None:
            raise Unfit("has an atom at a random place. Give pm.DiracDelta a constant or pm.Data.")
        return Point(inputs[-1])
    if (read := KNOWN.get(type(op))) and (known := read(*_doubles(op.dist_params(rv.owner)))):
        return known
    return _plain(rv)


def _doubles(graphs: Any) -> list[Variable]:
    """Constants stay constants, without the axes of length 1 that PyTensor gave them."""
    found = []
    for x in map(_unpadded, graphs):
        is_constant = isinstance(x, Constant)
        found.append(pt.constant(np.float64(x.data)) if is_constant else pt.cast(x, "float64"))
    return found


def _unpadded(x: Variable, at_right: bool = False) -> Variable:
    """`x` before it got new axes at the left, or one at the right."""
    if x.owner and isinstance(x.owner.op, DimShuffle):
        [before], order = x.owner.inputs, list(x.owner.op.new_order)
        axes, new = list(range(before.ndim)), ["x"] * (x.ndim - before.ndim)
        if order == ([*new[1:], *axes, "x"] if at_right else [*new, *axes]):
            return before if at_right else _unpadded(before)
    return x


def _plain(rv: Variable) -> Plain:
    """Without its size, which would keep the logp from broadcasting."""
    op, node = rv.owner.op, rv.owner
    if isinstance(op, RandomVariable):
        node = op.make_node(node.inputs[0], None, *map(_unpadded, op.dist_params(node)))
    elif op.extended_signature is None:
        raise Unfit(f"is a {op._print_name[0]}, which cannot serve. Use a pm.CustomDist.")
    elif hasattr(op, "rv_op"):
        node = op.rebuild_rv(*op.dist_params(node)).owner
    law = Plain(node.op, tuple(node.inputs), rv.dtype)
    try:
        law.logp(pt.dvector() + law.zeros())
    except NotImplementedError:
        raise Unfit("has no logp. Give its pm.CustomDist one.") from None
    is_improper = isinstance(op, pm.Flat.rv_type | pm.HalfFlat.rv_type)
    if is_improper or (law.is_summed() and not law.is_discrete):
        raise Unfit(
            f"is a continuous {op._print_name[0]} with no logcdf. Choose another distribution, or "
            "write it as a pm.CustomDist with `logp` and `logcdf`. One of counts needs only "
            '`logp`, and dtype="int64".'
        )
    try:
        support_point(node.default_output())
    except AttributeError:  # PyMC fails so if the `dist` of a CustomDist returns a mixture.
        raise Unfit(
            "has no support point. Give a mixture or a hurdle as it is, outside any pm.CustomDist."
        ) from None
    return law


def _nearest(x: Variable) -> list[Variable]:
    found = walk([x], lambda y: y.owner and not isinstance(y.owner.op, RANDOM) and y.owner.inputs)
    return [y for y in islice(found, NEAREST) if isinstance(y, pt.TensorVariable)]


def _is_same(a: Variable, b: Variable) -> bool:
    return equal_computations([_unpadded(a)], [_unpadded(b)])


def _binary(p: Variable) -> Law | None:
    """With its link undone, which keeps the digits of a probability near 1."""
    for link, is_probit in (pt.sigmoid, False), (pm.math.invprobit, True):
        for x in _nearest(p)[:12]:
            if _is_same(p, link(x)):
                return Levels(-x[..., None], is_probit)
    return None


def _ordinal(p: Variable) -> Law | None:
    """The same for pm.OrderedLogistic and pm.OrderedProbit, which return a pm.Categorical."""
    for x in _nearest(p):
        if not (x.ndim and x.owner and isinstance(getattr(x.owner.op, "scalar_op", None), Sub)):
            continue
        left, right = x.owner.inputs
        for eta, cutpoints, is_probit in (right, left, False), (left, right, True):
            given = _unpadded(_unpadded(eta), at_right=True), _unpadded(cutpoints)
            law = pm.OrderedProbit if is_probit else pm.OrderedLogistic
            with suppress(ValueError, IndexError):  # A wrong guess may have the wrong shapes.
                if _is_same(p, law.compute_p(*given, *[1] * is_probit)):
                    return Levels(pt.cast(cutpoints - eta, "float64"), is_probit)
    return None


def _half(law: Law, at: Any) -> Law:
    return Truncated(law, pt.as_tensor(at, dtype="float64"), pt.constant(np.float64(np.inf)))


# Of the parameters of PyMC's op.
KNOWN: dict[type, Callable[..., Law | None]] = {
    pm.Bernoulli.rv_type: _binary,
    pm.Categorical.rv_type: _ordinal,
    pm.Exponential.rv_type: lambda mean: Weibull(pt.constant(np.float64(1)), mean),
    pm.HalfNormal.rv_type: lambda at, sigma: _half(Normal(at, sigma), at),
    pm.HalfStudentT.rv_type: lambda nu, sigma: _half(_law(pm.StudentT.dist(nu, sigma=sigma)), 0),
    pm.LogNormal.rv_type: lambda mu, sigma: Normal(mu, sigma, of_log=True),
    pm.Normal.rv_type: Normal,
    pm.TruncatedNormal.rv_type: lambda mu, sigma, *limits: Truncated(Normal(mu, sigma), *limits),
    pm.Weibull.rv_type: Weibull,
}
