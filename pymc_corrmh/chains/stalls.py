"""Notice the rows of a chain that hardly move after tuning, and chains that hardly mix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_corrmh.chains import mixing
from pymc_corrmh.constraints.region import Region
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.plan.block import Outcome

# A chain is judged after this many draws, at each doubling, and at its end if that is known.
FIRST_CHECK = 100
RARELY = 0.03
ROUNDING = 1e-14
# Steps that are nearly all accepted, yet would add up to less than this, are far too short.
ALWAYS = 0.95
SHORT_WAY = 0.01


@dataclass
class Tally:
    sums: np.ndarray
    """For each row: the draws that moved it, its acceptance, and its squared travel."""
    previous: np.ndarray
    """The factors of the last draw."""
    history: mixing.History
    draws: int = 0
    warned: bool = False


class Watch(NamedTuple):
    """What the advice about one correlation variable depends on."""

    name: str
    obstacle: str | None
    last_draw: int | None
    in_sample: bool
    """Whether `pymc_corrmh.sample` runs the chain, whose caller has no step method to adjust."""
    region: Region | None = None


def new_tally(count: int, n: int) -> Tally:
    return Tally(np.zeros((3, count, n - 1)), np.zeros((count, n, n)), mixing.History(np.zeros(0)))


@kernel
def _add_draws(sums: np.ndarray, accept: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """`accept` and `after` hold the matrices of one draw after those of another."""
    for i in range(len(after)):
        b = i % len(before)
        for k in range(1, before.shape[1]):
            squared_travel = 0.0
            for j in range(k + 1):
                squared_travel += (after[i, k, j] - before[b, k, j]) ** 2
                before[b, k, j] = after[i, k, j]
            sums[0, b, k - 1] += squared_travel > ROUNDING**2
            sums[1, b, k - 1] += accept[i, k - 1]
            sums[2, b, k - 1] += squared_travel


def draws_until_check(tally: Tally) -> int:
    """The most that may be recorded at once."""
    return FIRST_CHECK - tally.draws % FIRST_CHECK


def record(tally: Tally, outcome: Outcome, stacks: Mapping[str, np.ndarray], watch: Watch) -> str:
    """Count the draws in `stacks`, the watched variables. Return advice at most once a chain."""
    count = len(stacks[watch.name])
    if tally.previous[0, 0, 0] == 0.0:
        tally.previous[...] = outcome.factors[: len(tally.previous)]
    _add_draws(tally.sums, outcome.report.accept, tally.previous, outcome.factors)
    mixing.record(tally.history, stacks, tally.draws, count)
    tally.draws = draws = tally.draws + count
    checks, rest = divmod(draws, FIRST_CHECK)
    is_last = draws == watch.last_draw and draws >= mixing.FEWEST
    if tally.warned or not (is_last or (rest == 0 and checks.bit_count() == 1)):
        return ""
    advice = _about_rows(tally, outcome, watch) or _about_mixing(tally, stacks, watch)
    tally.warned = bool(advice)
    return advice


def _about_rows(tally: Tally, outcome: Outcome, watch: Watch) -> str:
    (moves, accept, squared_travel), draws = tally.sums, tally.draws
    crawling = (accept > ALWAYS * draws) & (squared_travel < SHORT_WAY**2)
    crawling &= outcome.report.sigma[-len(moves) :] < SHORT_WAY
    stalled = crawling | (moves < RARELY * draws)
    if watch.region is not None:  # A row with no free entry need not move.
        stalled &= np.tril(~watch.region.is_known).any(axis=1)[1:]
    if not stalled.any():
        return ""
    rows = ", ".join(str(k + 1) for k in np.flatnonzero(stalled.any(axis=0)))
    change = "raise" if crawling.any() else "lower"
    cure = (
        "Try a longer `tune` or pm.sample()"
        if watch.in_sample
        else f"Use proposal='auto' and adapt=True with a longer `tune`, {change} `sigma`, raise "
        "`sweeps`"
    )
    return (
        f"Some rows of {watch.name!r} hardly moved in {draws} draws after tuning (rows {rows}, "
        f"counting from 0), so these draws are not reliable. {_cause(watch)}{cure}, and check that "
        "the model's logp is finite at the start."
    )


def _about_mixing(tally: Tally, stacks: Mapping[str, np.ndarray], watch: Watch) -> str:
    slow, size = mixing.too_slow(tally.history, stacks, tally.draws)
    if not slow:
        return ""
    others = f", and so {'do' if slow[2:] else 'does'} {', '.join(map(repr, slow[1:]))}"
    cure = (
        "pm.sample(), a longer `tune`"
        if watch.in_sample
        else "pymc_corrmh.sample() or pm.sample() without `step`, a larger `sweeps`"
    )
    return (
        f"{slow[0]!r} mixes very slowly{others if slow[1:] else ''}: {tally.draws} draws of one "
        f"chain are worth about {size:.0f} independent ones, so they are not reliable. "
        f"{_cause(watch) if watch.name in slow else ''}Try {cure}, a form of the model that "
        "docs/models.md lists, or far more draws."
    )


def _cause(watch: Watch) -> str:
    return f"{watch.name!r} gets no fast move, because {watch.obstacle}. " if watch.obstacle else ""
