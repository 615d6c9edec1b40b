"""Restate `pymc.dims` models, einsums and guarded sigmoids in plain tensor ops."""

import string
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar.basic import EQ, Switch
from pytensor.scalar.math import Sigmoid
from pytensor.tensor.einsum import Einsum

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import is_number, operation


def plain_einsum(node: Apply) -> Variable:
    """An einsum as products, matrix products and sums, taken from left to right."""
    given, _, wanted = node.op.subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in given)

    def spelled_out(axes: str, x: Variable) -> str:
        return axes.replace("...", spare[len(spare) - (x.ndim - len(axes) + 3) :])

    if "->" not in node.op.subscripts:
        once = sorted(axis for axis in given if axis.isalpha() and given.count(axis) == 1)
        wanted = "..." * ("..." in given) + "".join(once)
    labels, wanted = (
        [*map(spelled_out, given.split(","), node.inputs)],
        spelled_out(wanted, node.outputs[0]),
    )
    if any(len(set(axes)) < len(axes) for axes in labels):
        raise Obstacle("it passes through an einsum that takes a diagonal")

    def arranged(x: Variable, axes: str, order: str) -> Variable:
        pattern = [axes.index(axis) if axis in axes else "x" for axis in order]
        return x if pattern == list(range(x.ndim)) else x.dimshuffle(pattern)

    result, axes = node.inputs[0], labels[0]
    for k, (operand, its_axes) in enumerate(zip(node.inputs[1:], labels[1:], strict=True), 2):
        needed = wanted + "".join(labels[k:])
        both = [axis for axis in axes if axis in its_axes]
        inner, batch = ("".join(a for a in both if (a in needed) == kept) for kept in (False, True))
        left, right = ("".join(a for a in side if a not in both) for side in (axes, its_axes))
        if len(inner) == 1 and left and right:
            batch, left, right = batch + left[:-1] + right[:-1], left[-1], right[-1]
            result = arranged(result, axes, batch + left + inner)
            result, axes = (
                result @ arranged(operand, its_axes, batch + inner + right),
                batch + left + right,
            )
        else:
            order = "".join(sorted(set(axes + its_axes), key=lambda a: (wanted.find(a), a)))
            result, axes = arranged(result, axes, order) * arranged(operand, its_axes, order), order
    if summed := [i for i, axis in enumerate(axes) if axis not in wanted]:
        result, axes = result.sum(summed), "".join(axis for axis in axes if axis in wanted)
    return arranged(result, axes, wanted)


def plain_model(model: pm.Model) -> pm.Model:
    """`model`, or if it has named dimensions or guards, a plain twin with the same names."""
    graphs = ancestors([*model.basic_RVs, *model.potentials])
    if not any(_is_named(x) or _is_guard(x) for x in graphs):
        return model
    twin = pm.Model(model=None)
    twins: dict[Variable, Variable] = {}
    nodes = toposort(model.basic_RVs)
    for node in (node for node in nodes if set(node.outputs) & set(model.basic_RVs)):
        rvs = [x for x in node.outputs if x in model.basic_RVs]
        for rv, plain in zip(rvs, _lowered(rvs, twins), strict=True):
            twins[rv], plain.name = plain, rv.name
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms.get(rv)
            if rv in model.observed_RVs:
                [plain_value] = _lowered(
                    [value.transpose(*rv.dims) if _is_named(value) else value], {}
                )
            elif _is_named(value):
                plain_value = pt.tensor(value.name, dtype=value.dtype, shape=value.type.shape)
                transform = transform and _plain_transform(transform, rv, value)
            else:
                plain_value = value
            twin.rvs_to_values[plain], twin.values_to_rvs[plain_value] = plain_value, plain
            twin.rvs_to_transforms[plain], twin.rvs_to_initial_values[plain] = transform, None
    twin.free_RVs.extend(twins[rv] for rv in model.free_RVs)
    twin.observed_RVs.extend(twins[rv] for rv in model.observed_RVs)
    for potential in model.potentials:
        twin.potentials.append(_lowered([potential], twins)[0].copy(potential.name))
    return twin


def _is_named(x: Variable) -> bool:
    return hasattr(x.type, "dims")


def _is_guard(x: Variable) -> bool:
    """Whether `x` is a sigmoid, but moved by a rounding error where that has come out as 0 or 1.

    Bambi's logit link is written so. The guard only hides the link, and the digits of its tails.
    """
    if not isinstance(operation(x), Switch) or not isinstance(operation(x.owner.inputs[0]), EQ):
        return False
    condition, moved, p = x.owner.inputs
    tested, end = condition.owner.inputs
    eps = np.finfo(float).eps
    is_rounding = any(
        is_number(end, a) and is_number(moved, b) for a, b in ((0, eps), (1, 1 - eps))
    )
    is_sigmoid = isinstance(operation(p), Sigmoid) or _is_guard(p)
    return tested is p and p.type == x.type and is_rounding and is_sigmoid


def _named(x: Variable, like: Variable) -> Variable:
    from pytensor.xtensor import as_xtensor

    return like.type.filter_variable(as_xtensor(x, dims=like.type.dims))


def _lowered(graphs: list[Variable], twins: dict[Variable, Variable]) -> list[Variable]:
    """The graphs in plain ops, on the `twins` of their random variables."""
    holes = {rv: plain.type() for rv, plain in twins.items()}
    outside = {rv: _named(hole, rv) if _is_named(rv) else hole for rv, hole in holes.items()}
    graphs = clone_replace([x.values if _is_named(x) else x for x in graphs], outside)
    graphs = rewrite_graph(graphs, include=("lower_xtensor",))
    while einsums := [x for x in ancestors(graphs) if x.owner and isinstance(x.owner.op, Einsum)]:
        plain = einsums[0].type.filter_variable(plain_einsum(einsums[0].owner))
        graphs = graph_replace(graphs, {einsums[0]: plain})
    while guards := [*filter(_is_guard, ancestors(graphs))]:
        graphs = graph_replace(graphs, {guards[0]: guards[0].owner.inputs[2]})
    return graph_replace(graphs, {holes[rv]: twins[rv] for rv in twins}, strict=False)


def _plain_transform(transform: Transform, rv: Variable, value: Variable) -> Transform:
    usual = {"log": pm.distributions.transforms.log, "logodds": pm.distributions.transforms.logodds}
    if type(transform).__module__.startswith("pymc.dims") and transform.name in usual:
        return usual[transform.name]
    return _Lowered(transform, rv, value)


class _Lowered(Transform):
    """A transform of `pymc.dims`, on tensors. Those read none of the variable's parameters."""

    def __init__(self, transform: Transform, rv: Variable, value: Variable) -> None:
        self.name, self._transform = transform.name, transform
        self._rv, self._value = rv.type(), value.type()

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return self._apply(self._transform.forward, value, self._rv, self._value)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self._apply(self._transform.backward, value, self._value, self._rv)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return self._apply(self._transform.log_jac_det, value, self._value, self._value)

    def _apply(self, method: Any, x: Variable, given: Variable, made: Variable) -> Variable:
        result = method(given).transpose(*made.type.dims, missing_dims="ignore")
        return _lowered([result], {given: x})[0]
