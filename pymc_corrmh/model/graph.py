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
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_corrmh._compat import INDEXING

UNCHANGED = (ViewOp, Identity, SpecifyShape)
BROADCASTING = (Alloc, Second)
MOVEMENT = (*INDEXING, *UNCHANGED, *BROADCASTING, DimShuffle, Reshape)


def operation(x: Variable) -> Op | None:
    """The op that made `x`, without its Elemwise or Blockwise wrapper."""
    if x.owner is None:
        return None
    return getattr(x.owner.op, "scalar_op", None) or getattr(x.owner.op, "core_op", x.owner.op)


def moved_input(x: Variable) -> Variable:
    """The input whose entries a MOVEMENT op rearranges."""
    return x.owner.inputs[1 if isinstance(operation(x), Second) else 0]


def moved_alike(x: Variable, other: Variable) -> Variable:
    """Apply the MOVEMENT op that made `x` to `other`, which has the type of its input."""
    inputs = list(x.owner.inputs)
    inputs[1 if isinstance(operation(x), Second) else 0] = other
    return x.owner.op(*inputs)


def sources(graphs: Iterable[Variable], stop_at: Collection[Variable] = ()) -> set[Variable]:
    """The inputs, and members of `stop_at`, whose values the graphs read. Shapes do not count."""
    found, seen, stack = set(), set(), list(graphs)
    while stack:
        x = stack.pop()
        if x in seen or isinstance(x, Constant):
            continue
        seen.add(x)
        if x.owner is None or x in stop_at:
            found.add(x)
        elif isinstance(operation(x), Second):
            stack.append(moved_input(x))
        elif not isinstance(operation(x), Shape | Shape_i):
            stack.extend(x.owner.inputs)
    return found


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
