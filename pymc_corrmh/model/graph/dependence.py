"""Which variables can change the value of a graph. Where in doubt, they can."""

from collections.abc import Collection, Iterable

from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Second
from pytensor.tensor.basic import Alloc, AllocDiag, ExtractDiag, Join, MakeVector
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, FillDiagonal
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape

from pymc_corrmh._compat import INCREMENTS, INDEXING, slice_bounds
from pymc_corrmh.model.graph.ops import (
    SHAPES,
    UNCHANGED,
    is_convolution,
    is_recursion,
    is_sparse_product,
    operation,
)
from pymc_corrmh.transforms.kernel_op import KernelOp

# The shapes of their operands alone decide the shape of their result.
SHAPED_BY_SHAPES = (
    *(*UNCHANGED, *SHAPES, *INCREMENTS, AllocDiag, CAReduce, CheckAndRaise, CumOp, DimShuffle),
    *(Dot, Einsum, ExtractDiag, FillDiagonal, MakeVector),
)


def sources(graphs: Iterable[Variable], stop_at: Collection[Variable] = ()) -> set[Variable]:
    """The inputs, and members of `stop_at`, whose values the graphs read.

    The shapes of those are taken as fixed. Every other shape is followed to what decides it.
    """
    found, seen, stack = set(), set(), [(graph, True) for graph in graphs]
    while stack:
        x, by_value = item = stack.pop()
        if item in seen or isinstance(x, Constant):
            continue
        seen.add(item)
        if x.owner is None or x in stop_at:
            found |= {x} if by_value else set()
        elif by_value:
            stack += zip(x.owner.inputs, _values_for_value(x), strict=True)
        elif None in getattr(x.type, "shape", [None]):
            needed = _values_for_shape(x.owner)
            stack += [(operand, operand in needed) for operand in x.owner.inputs]
    return found


def _values_for_value(x: Variable) -> list[bool]:
    op = operation(x)
    if isinstance(op, Second):
        return [False, True]
    return [not isinstance(op, SHAPES)] * len(x.owner.inputs)


def _values_for_shape(node: Apply) -> list[Variable]:
    """The operands whose values can change the shape of a result."""
    op = getattr(node.op, "core_op", node.op)
    if (
        isinstance(op, (Elemwise, *SHAPED_BY_SHAPES))
        or (isinstance(op, KernelOp) and op.is_elementwise)
        or _has_only_known_axes(op)
        or is_sparse_product(node)
    ):
        return []
    if isinstance(op, INDEXING) and op is node.op:
        masks = [x for x in node.inputs[1:] if getattr(x, "dtype", None) == "bool"]
        return masks + slice_bounds(node)
    if isinstance(op, (Alloc, Reshape, *INDEXING)):
        return node.inputs[1:]
    if isinstance(op, Join):
        return [x for x in node.inputs if x.ndim == 0]
    if is_convolution(node):
        return node.inputs[2:]
    if is_recursion(node):
        return node.inputs[:1]
    if isinstance(op, RandomVariable):
        return [op.size_param(node)]
    return node.inputs


def _has_only_known_axes(op: object) -> bool:
    """Whether its signature, as in linear algebra, takes each length from an input."""
    given, arrow, made = (getattr(op, "gufunc_signature", None) or "").partition("->")
    names = [set(side.replace("(", ",").replace(")", ",").split(",")) for side in (given, made)]
    return bool(arrow) and names[1] <= names[0]
