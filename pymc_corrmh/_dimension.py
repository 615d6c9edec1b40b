"""Settles n from the arguments that imply it, and notices if one of them changes later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_corrmh._checks import whole_number

_UNCHANGED = CheckAndRaise(
    ValueError,
    "The `n` of a correlation variable is fixed when it is created, but the dimension or data "
    "that gave it has changed length. Build the model again.",
)


class Claim(NamedTuple):
    """What one argument says that n is."""

    argument: str
    length: Any


def current_value(variable: Variable) -> np.ndarray | None:
    """The value of `variable`, if constants and data decide it."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    for root in graph_inputs([variable]):
        if isinstance(root.type, RandomType) or not isinstance(root, Constant | SharedVariable):
            return None
    return np.asarray(variable.eval(mode=Mode("py", None)))


def is_constant(variable: Variable) -> bool:
    """Whether `variable` depends on no data and no random variable."""
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def last_two(argument: str, entries: Sequence[Any]) -> Sequence[Any]:
    """The entries of `dims` or `shape` that describe one matrix."""
    if len(entries) < 2:
        raise ValueError(
            f"`{argument}` must end with two entries, for the rows and the columns of the matrix, "
            f"got {tuple(entries)}. For a batch alone, use `size`."
        )
    return entries[-2:]


def settle_n(claims: Sequence[Claim]) -> tuple[int, list[Variable]]:
    """Return the n on which all `claims` agree, and those of their lengths that can change."""
    known: list[Claim] = []
    changeable = []
    for argument, length in claims:
        if isinstance(length, Variable) and length.owner is not None:
            [length] = constant_fold([length], raise_not_constant=False)
        if isinstance(length, Variable):
            if not is_constant(length):
                changeable.append(length)
            length = current_value(length)
            if length is None:
                raise TypeError(
                    f"`{argument}` gives a matrix size that is random or unknown. "
                    "Give a fixed whole number."
                )
        known.append(Claim(argument, whole_number(argument, length)))
    if not known:
        raise TypeError("Give the size of the matrix as `n`, or through `dims` or `shape`.")
    first = known[0]
    for other in known:
        if other.length != first.length:
            raise ValueError(
                f"`{first.argument}` gives n = {first.length}, but `{other.argument}` gives "
                f"n = {other.length}. The last two dimensions must both have length n."
            )
    return first.length, changeable


def guarded_size(size: Sequence[Any], n: int, lengths: Sequence[Variable]) -> TensorVariable:
    """`size` as a vector that raises an error when one of `lengths` is no longer n."""
    vector = pt.as_tensor_variable(size, ndim=1, dtype="int64").astype("int64")
    return _UNCHANGED(vector, *(pt.eq(length, n) for length in lengths))


def with_guard_of(size: Variable, result: TensorVariable) -> TensorVariable:
    """Make `result` raise the same error as `size`, if that came from `guarded_size`."""
    for variable in ancestors([size]):
        if variable.owner is not None and variable.owner.op == _UNCHANGED:
            return _UNCHANGED(result, *variable.owner.inputs[1:])
    return result
