"""A chain's state as plain dictionaries, so that no pickle names an internal class.

Version 4 holds one nested dictionary for each block. So did version 3, with other names in a
multilevel block, and version 2, whose plans divided some regressions into other blocks. Version 1
held one flat dictionary of arrays for each correlation variable.
"""

from copy import deepcopy
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np

from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.moves.general.sampler import GeneralState
from pymc_corrmh.moves.multilevel.tuning import MultilevelState
from pymc_corrmh.moves.multilevel.warp import GROWTH
from pymc_corrmh.moves.normal.sampler import InformedState
from pymc_corrmh.moves.regression.sampler import RegressionState
from pymc_corrmh.plan.normal.corrected import CorrectedState
from pymc_corrmh.plan.regression.hyperparameters import HyperparameterState

VERSION = 4
Stored = dict[str, Any]
OTHER_MOVES = (
    "`sampling_state` comes from a step with other moves. "
    "Make the step with the model and arguments that the state was stored with."
)


def dump(chain: Chain) -> tuple[list[Stored], list[Stored]]:
    """Copies of the blocks' states, and of the tallies."""
    pairs = zip(chain.states, chain.waits_left, strict=True)
    states = [
        asdict(state) | {"kind": type(state).__name__, "waits_left": waits}
        for state, waits in pairs
    ]
    return states, [*map(asdict, chain.tallies.values())]


def restore(chain: Chain, states: list[Stored], tallies: list[Stored], version: int) -> None:
    if version > VERSION:
        raise ValueError("`sampling_state` comes from a later pymc-corrmh. Upgrade to resume it.")
    chain.states = [block.new_state() for block in chain.plan.blocks]
    if version in (2, 3):
        states = [*map(_from_version_3, states)]
    if version == 1:
        chain.waits_left = [0] * len(chain.states)
        by_matrix = dict(zip(chain.tallies, states, strict=True))
        for block, state in zip(chain.plan.blocks, chain.states, strict=True):
            _from_version_1(state, [by_matrix[variable.name] for variable in block.matrices])
    elif _all_fit(chain, states):
        chain.waits_left = [stored["waits_left"] for stored in states]
        for state, stored in zip(chain.states, states, strict=True):
            _fill(state, stored)
    elif version < VERSION:
        chain.waits_left = [0] * len(chain.states)
        _into_other_blocks(chain, states)
    else:
        raise ValueError(OTHER_MOVES)
    for tally, stored in zip(chain.tallies.values(), tallies, strict=True):
        _fill(tally, stored)


def carry_over(old: Chain, new: Chain) -> None:
    """Keep what `old` has learned, if `new` has the same blocks."""
    states, tallies = dump(old)
    if _all_fit(new, states):
        restore(new, states, tallies, VERSION)


def _all_fit(chain: Chain, states: list[Stored]) -> bool:
    return len(states) == len(chain.states) and all(map(_fits, chain.states, states))


def _fill(state: Any, stored: Stored) -> None:
    """Set those fields of the dataclass `state` that `stored` has."""
    for name in (field.name for field in fields(state) if field.name in stored):
        present, value = getattr(state, name), stored[name]
        if is_dataclass(present):
            _fill(present, value)
        elif isinstance(present, list) and any(map(is_dataclass, present)):
            for part, stored_part in zip(present, value, strict=True):
                _fill(part, stored_part)
        else:
            is_number = isinstance(value, np.ndarray) and value.ndim == 0
            setattr(state, name, value.item() if is_number else deepcopy(value))


def _fits(state: Any, stored: Stored) -> bool:
    """Whether `stored` is of the same kind of block, with as many variables."""
    if stored["kind"] != type(state).__name__:
        return False
    if isinstance(state, HyperparameterState):
        return [x.shape for x in stored["widths"]] == [x.shape for x in state.widths]
    return not isinstance(state, RegressionState) or (
        stored["fit"].shape == state.fit.shape and len(stored["informed"]) == len(state.informed)
    )


def _into_other_blocks(chain: Chain, states: list[Stored]) -> None:
    """Each matrix keeps the tuning that suits its move, and all else starts afresh.

    States do not name their matrices, so this needs each to have had a block of its own.
    """
    holders = [s for s in states if s["kind"] not in ("HyperparameterState", "ScaleWalkState")]
    if len(holders) != len(chain.tallies):
        return
    by_matrix = dict(zip(chain.tallies, holders, strict=True))
    for block, state in zip(chain.plan.blocks, chain.states, strict=True):
        parts = state.informed if isinstance(state, RegressionState) else [state]
        for part, variable in zip(parts, block.matrices, strict=False):
            stored = by_matrix[variable.name]
            if stored["kind"] == "RegressionState":
                stored = stored["informed"][0] | {"kind": "InformedState"}
            if _fits(part, stored):
                _fill(part, stored | {"mean_fit": None})
            elif not isinstance(part, MultilevelState):  # Only log-normal data have another move.
                raise ValueError(OTHER_MOVES)


def _from_version_3(stored: Stored) -> Stored:
    """A multilevel block keeps what it had learned, and begins its window of tuning anew."""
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
    if isinstance(state, RegressionState):
        for part, memory in zip(state.informed, memories, strict=True):
            _from_version_1(part, [memory | {"mean_fit": None}])
    elif isinstance(state, CorrectedState):
        _from_version_1(state.general, memories)
    elif isinstance(state, InformedState) and "frame" in memories[0]:
        _fill(state, memories[0])
    elif isinstance(state, GeneralState) and "sigma_updates" in memories[0]:
        [memory] = memories
        renamed = {"scale_sigma": "sigma", "scales_tuned": "sigma_updates"}
        walk = {new: memory[old] for old, new in renamed.items() if old in memory}
        _fill(state, memory | {"perturb": memory, "independent": memory, "scale_walk": walk})
