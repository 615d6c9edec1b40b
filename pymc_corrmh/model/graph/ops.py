"""Which op made a value, and which ops only move entries about."""

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.scalar.basic import Identity, Mul, Pow, Real, Second, Sqr
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_corrmh._compat import INDEXING

UNCHANGED = (ViewOp, Identity, SpecifyShape)
BROADCASTING = (Alloc, Second)
SHAPES = (Shape, Shape_i)
MOVEMENT = (*INDEXING, *UNCHANGED, *BROADCASTING, DimShuffle, Reshape)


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


def squared_operand(x: Variable) -> Variable | None:
    """The y of which `x` is the elementwise square."""
    op = operation(x)
    if isinstance(op, Real):
        return squared_operand(x.owner.inputs[0])
    if isinstance(op, Mul) and len(x.owner.inputs) == 2 and len(set(x.owner.inputs)) == 1:
        return x.owner.inputs[0]
    is_second_power = isinstance(op, Pow) and is_number(x.owner.inputs[1], 2)
    return x.owner.inputs[0] if is_second_power or isinstance(op, Sqr) else None


def is_number(x: Variable, number: float) -> bool:
    x = unwrapped(x)
    return isinstance(x, Constant) and x.data.size == 1 and x.data.item() == number


def is_sparse_product(node: Apply) -> bool:
    """Whether it is sparse @ dense. Importing the classes would load all of `pytensor.sparse`."""
    is_product = type(node.op).__name__ in ("StructuredDot", "Dot")
    return is_product and hasattr(node.inputs[0].type, "format")


def is_recursion(node: Apply) -> bool:
    """Whether it is a scan with a set number of steps, and one output that each step carries on."""
    if type(node.op).__name__ != "Scan":
        return False
    return len(node.outputs) == node.op.info.n_sit_sot == 1 and not node.op.info.as_while


def is_convolution(node: Apply) -> bool:
    return type(operation(node.outputs[0])).__name__ == "Convolve1d"
