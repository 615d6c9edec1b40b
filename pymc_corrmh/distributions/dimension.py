"""Settles the shape from the arguments that imply it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import constant_fold
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_corrmh.checks.arguments import whole_number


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


def batch_shape(size: Variable, eta: TensorVariable) -> tuple:
    """The symbolic shape of the batch of a random variable with these inputs."""
    return tuple(pt.as_tensor_variable(eta.shape if rv_size_is_none(size) else size))


def check_fits_batch(argument: str, shape: Sequence[int | None], batch: Sequence[Any]) -> None:
    """Raise unless `shape` broadcasts to `batch`, as far as their lengths are known."""
    lengths = current_lengths(batch)
    pairs = zip(reversed(shape), reversed(lengths), strict=False)
    if len(shape) > len(lengths) or any(
        have not in (None, 1) and want not in (None, have) for have, want in pairs
    ):
        raise ValueError(
            f"`{argument}` is for a batch of shape {tuple(shape)}, but the batch of matrices has "
            f"shape {lengths}. Give one `{argument}` for all, or one for each matrix."
        )


def current_lengths(shape: Sequence[Any]) -> tuple[int | None, ...]:
    """The entries of `shape`, with None for those that constants and data do not decide."""
    values = (current_value(entry) if isinstance(entry, Variable) else entry for entry in shape)
    return tuple(None if value is None else int(value) for value in values)
