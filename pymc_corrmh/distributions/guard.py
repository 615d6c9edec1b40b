"""Raises an error once the dimension or data that gave n has changed length.

The lengths must not be inputs of the variable: PyMC 5 takes a variable from its prior, and not from
the trace, once any data above it are set anew. So they travel as a tag on the variable's generator,
and join only the graphs that are made from the variable.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_corrmh.distributions.dimension import current_value

_UNCHANGED = CheckAndRaise(
    ValueError,
    "The `n` of a correlation variable is fixed when it is created, but the dimension or data "
    "that gave it has changed length. Build the model again.",
)


def watch_lengths(rng: Variable, n: int, lengths: Sequence[Variable]) -> None:
    """Record that the variable which draws from `rng` needs all `lengths` to stay n."""
    if lengths and isinstance(rng, SharedVariable):
        rng.tag.correlation_guard = rng.container, [pt.eq(length, n) for length in lengths]


def guarded(result: TensorVariable, rng: Variable) -> TensorVariable:
    """`result`, raising an error when a length that `rng` watches has changed."""
    conditions = _conditions(rng)
    return _UNCHANGED(result, *conditions) if conditions else result


def guard_draws(op_type: type) -> None:
    """Make functions that are compiled after a change refuse to draw from `op_type`."""
    optdb.register(
        "corrmh_guard_draws",
        in2out(node_rewriter([op_type])(_refuse_if_changed), ignore_newtrees=True),
        *("fast_run", "fast_compile", "minimum_compile"),
        position=0.02,
        overwrite_existing=True,
    )


def _conditions(rng: Variable) -> list[Variable]:
    container, conditions = getattr(rng.tag, "correlation_guard", (None, []))
    # A copy of a model inherits the tag, but has data of its own, and a new container.
    return conditions if getattr(rng, "container", None) is container else []


def _refuse_if_changed(fgraph: Any, node: Apply) -> list[Variable] | None:
    # A rewrite can neither raise an error nor add inputs, so the verdict goes in as a constant.
    if all(current_value(condition) for condition in _conditions(node.inputs[0])):
        return None
    next_rng, draws = node.clone().outputs
    return [next_rng, _UNCHANGED(draws, False)]
