"""A chain's state as plain dictionaries, one for each block, so no pickle names our classes."""

from dataclasses import asdict

from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.chains.migration import migrate
from pymc_corrmh.plan.block import Stored
from pymc_corrmh.plan.states import OTHER_MOVES, all_fit, fill, kind_of

VERSION = 6


def dump(chain: Chain) -> tuple[list[Stored], list[Stored]]:
    """Copies of the blocks' states, and of the tallies."""
    pairs = zip(chain.states, chain.waits_left, strict=True)
    states = [asdict(state) | {"kind": kind_of(state), "waits_left": x} for state, x in pairs]
    return states, [*map(asdict, chain.tallies.values())]


def restore(
    chain: Chain, states: list[Stored], tallies: list[Stored], version: int, has_grown: bool = False
) -> None:
    if version > VERSION:
        raise ValueError("`sampling_state` comes from a later pymc-corrmh. Upgrade to resume it.")
    chain.states = [block.new_state() for block in chain.plan.blocks]
    if version < VERSION:
        chain.waits_left = migrate(chain.plan, chain.states, states, version, has_grown)
    elif all_fit(chain.plan.blocks, states):
        chain.waits_left = [stored["waits_left"] for stored in states]
        for state, stored in zip(chain.states, states, strict=True):
            fill(state, stored)
    else:
        raise ValueError(OTHER_MOVES)
    for tally, stored in zip(chain.tallies.values(), tallies, strict=True):
        fill(tally, stored)


def carry_over(old: Chain, new: Chain) -> None:
    """Keep what `old` has learned, if `new` has the same blocks."""
    states, tallies = dump(old)
    if all_fit(new.plan.blocks, states):
        restore(new, states, tallies, VERSION)
