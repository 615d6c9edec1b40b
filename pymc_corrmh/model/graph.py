"""Questions about PyTensor graphs."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.scalar.basic import Identity, Second
from pytensor.tensor.basic import Alloc, Nonzero
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_corrmh._compat import INDEXING

UNCHANGED = (ViewOp, Identity, SpecifyShape)
BROADCASTING = (Alloc, Second)
SHAPES = (Shape, Shape_i)
MOVEMENT = (*INDEXING, *UNCHANGED, *BROADCASTING, DimShuffle, Reshape)


class Obstacle(Exception):
    """Why the informed move does not apply."""


def operation(x: Variable) -> Op | None:
    """The op that made `x`, without its Elemwise or Blockwise wrapper."""
    if x.owner is None:
        return None
    op = x.owner.op
    return op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)


def _moved_position(x: Variable) -> int:
    return 1 if isinstance(operation(x), Second) else 0


def moved_input(x: Variable) -> Variable:
    """The input whose entries a MOVEMENT op rearranges."""
    return x.owner.inputs[_moved_position(x)]


def moved_alike(x: Variable, other: Variable) -> Variable:
    """Apply the MOVEMENT op that made `x` to `other`, which has the type of its input."""
    inputs = list(x.owner.inputs)
    inputs[_moved_position(x)] = other
    return x.owner.op(*inputs)


def unwrapped(x: Variable) -> Variable:
    """`x` without names, shape assertions and new leading axes."""
    while True:
        op = operation(x)
        if not (
            isinstance(op, UNCHANGED) or (isinstance(op, DimShuffle) and op.is_left_expand_dims)
        ):
            return x
        x = moved_input(x)


def sources(graphs: Iterable[Variable], stop_at: Collection[Variable] = ()) -> set[Variable]:
    """The inputs, and members of `stop_at`, whose values the graphs read. Shapes do not count."""
    found, seen, stack = set(), set(), [(graph, True) for graph in graphs]
    while stack:
        x, by_value = item = stack.pop()
        if item in seen or isinstance(x, Constant):
            continue
        seen.add(item)
        if x.owner is not None and x not in stop_at:
            stack.extend((y, _needs_value(x, y, by_value)) for y in x.owner.inputs)
        elif by_value:
            found.add(x)
    return found


def _needs_value(x: Variable, operand: Variable, by_value: bool) -> bool:
    """Whether the value of `operand` decides the value of `x`, or else just the shape of `x`."""
    op = operation(x)
    if not by_value:
        is_mask = isinstance(op, INDEXING) and getattr(operand, "dtype", None) == "bool"
        return is_mask or isinstance(op, Nonzero | Unique)
    return operand is moved_input(x) if isinstance(op, Second) else not isinstance(op, SHAPES)


def interpreter(inputs: Sequence[Variable], graphs: Sequence[Variable]) -> Callable[..., list]:
    """A function that is quick to make and slow to run."""
    function = pytensor.function(
        list(inputs), list(graphs), mode=Mode("py", None), on_unused_input="ignore"
    )
    return partial(_quietly, function)


def interpret(graph: Variable, values: dict[Variable, np.ndarray] | None = None) -> np.ndarray:
    """Evaluate a graph once."""
    values = values or {}
    return interpreter(list(values), [graph])(*values.values())[0]


def _quietly(function: Callable, *arguments: np.ndarray) -> list[np.ndarray]:
    with np.errstate(all="ignore"):
        return [np.asarray(output) for output in function(*arguments)]
