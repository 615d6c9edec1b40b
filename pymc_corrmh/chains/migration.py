"""Resume the sampling states that earlier releases stored."""

from typing import Any

import numpy as np

from pymc_corrmh.chains.log_density import LogDensity
from pymc_corrmh.chains.statistics import missing
from pymc_corrmh.moves.multilevel.warp import GROWTH
from pymc_corrmh.plan.block import Stored, stack_of_one
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.plan.states import OTHER_MOVES, all_fit, fill, kind_of

NO_MATRIX = ("HyperparameterState", "ScaleWalkState", "ForwardState")


def migrate(
    plan: Plan, states: list[Any], stored: list[Stored], version: int, has_grown: bool
) -> list[int]:
    """Fill the blocks' new `states` from those of an older version. Return the blocks' waits.

    A step with no `vars` `has_grown` if it took fewer variables then. Any version may have given
    the model other blocks. Version 1 held a flat dictionary for each matrix.
    """
    if version == 1:
        by_matrix = dict(zip(plan.matrices, stored, strict=True))
        for block, state in zip(plan.blocks, states, strict=True):
            _from_version_1(state, [by_matrix[variable] for variable in block.matrices])
        return [0] * len(states)
    stored = [*map(_from_version_3, stored)]
    if has_grown:
        stored = [*map(_for_more_parameters, stored)]
    if not all_fit(plan.blocks, stored):
        _into_other_blocks(plan, states, stored, has_grown)
        return [0] * len(states)
    for state, old in zip(states, stored, strict=True):
        fill(state, old)
    return [old["waits_left"] for old in stored]


def draws_ahead(stored: Stored | None, version: int, log_density: LogDensity | None) -> Stored:
    """The draws that a state has made ahead.

    Up to version 4 they can be wrong, so they go. In version 5 they lack the statistics of NUTS.
    """
    if not stored or version < 5:
        return {}
    if version > 5 or log_density is None:
        return stored
    waiting = [
        (point, log_density.completed(found | {"lp": missing("lp", 1)}, stack_of_one(point)), text)
        for point, found, text in stored["waiting"]
    ]
    return stored | {"waiting": waiting}


def _for_more_parameters(stored: Stored) -> Stored:
    """A probit state without what it has learned of each parameter."""
    if stored["kind"] != "ProbitState":
        return stored
    return {name: stored[name] for name in ("kind", "sweeps", "waits_left")}


def _into_other_blocks(
    plan: Plan, states: list[Any], stored: list[Stored], has_grown: bool
) -> None:
    """Each matrix keeps the tuning that suits its move, and all else starts afresh.

    States do not name their matrices, but their blocks are in the matrices' order.
    """
    holders = [old for old in stored if old["kind"] not in NO_MATRIX]
    pairs = [
        (block, state) for block, state in zip(plan.blocks, states, strict=True) if block.matrices
    ]
    if all_fit([block for block, _ in pairs], holders):
        for (_, state), old in zip(pairs, holders, strict=True):
            fill(state, old)
        return
    if len(holders) != len(plan.matrices):
        return
    by_matrix = dict(zip(plan.matrices, holders, strict=True))
    for block, state in pairs:
        parts = state.informed if kind_of(state) == "RegressionState" else [state]
        for part, variable in zip(parts, block.matrices, strict=False):
            old = by_matrix[variable]
            if old["kind"] == "RegressionState":
                old = old["informed"][0] | {"kind": "InformedState"}
            kinds = old["kind"], kind_of(part)
            if kinds[0] == kinds[1]:
                fill(part, old | {"mean_fit": None})
            elif kinds == ("GeneralState", "InformedState") and not has_grown:
                raise ValueError(OTHER_MOVES)


def _from_version_3(stored: Stored) -> Stored:
    """A multilevel state under today's names. Its window of tuning begins anew."""
    if stored["kind"] != "EffectsState":
        return stored
    return (
        {"growths": np.full(len(stored["centre"]), GROWTH)}
        | stored
        | {
            "kind": "MultilevelState",
            "score": stored["pull"],
            "cross_curvature": stored["drag"],
            "window": {"length": stored["window"]["length"]},
        }
    )


def _from_version_1(state: Any, memories: list[Stored]) -> None:
    """Keep what suits the block's move. A move that version 1 lacked starts afresh."""
    kind = kind_of(state)
    if kind == "RegressionState":
        for part, memory in zip(state.informed, memories, strict=True):
            _from_version_1(part, [memory | {"mean_fit": None}])
    elif kind == "CorrectedState":
        _from_version_1(state.general, memories)
    elif kind == "InformedState" and "frame" in memories[0]:
        fill(state, memories[0])
    elif kind == "GeneralState" and "sigma_updates" in memories[0]:
        [memory] = memories
        renamed = {"scale_sigma": "sigma", "scales_tuned": "sigma_updates"}
        walk = {new: memory[old] for old, new in renamed.items() if old in memory}
        fill(state, memory | {"perturb": memory, "independent": memory, "scale_walk": walk})
