"""Notice the rows of a chain that hardly move after tuning, and chains that hardly mix."""

from dataclasses import dataclass

import numpy as np

from pymc_corrmh.chains import mixing
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.plan.block import Outcome

# A chain is judged after this many draws, at each doubling, and at its end if that is known.
FIRST_CHECK = 100
FEWEST_DRAWS = 50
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


def record(
    tally: Tally,
    outcome: Outcome,
    count: int,
    name: str,
    last_draw: int | None,
    obstacle: str | None,
) -> str | None:
    """Count `count` draws. Return advice, at most once a chain, if it has stalled."""
    if tally.previous[0, 0, 0] == 0.0:
        tally.previous[...] = outcome.factors[: len(tally.previous)]
    _add_draws(tally.sums, outcome.report.accept, tally.previous, outcome.factors)
    mixing.record(tally.history, outcome, tally.draws, count)
    tally.draws = draws = tally.draws + count
    checks, rest = divmod(draws, FIRST_CHECK)
    due = (rest == 0 and checks.bit_count() == 1) or (draws == last_draw and draws >= FEWEST_DRAWS)
    if not due or tally.warned:
        return None

    moves, accept, squared_travel = tally.sums
    rejected = moves < RARELY * draws
    crawling = (accept > ALWAYS * draws) & (squared_travel < SHORT_WAY**2)
    crawling &= outcome.report.sigma[-len(moves) :] < SHORT_WAY
    if not (rejected | crawling).any():
        advice = mixing.advice(tally.history, name, draws, obstacle)
        tally.warned = advice is not None
        return advice
    tally.warned = True
    rows = ", ".join(str(k + 1) for k in np.flatnonzero((rejected | crawling).any(axis=0)))
    cure = "raise" if crawling.any() else "lower"
    cause = f" It gets no fast move, because {obstacle}." if obstacle else ""
    return (
        f"Some rows of {name!r} hardly moved in {draws} draws after tuning (rows {rows}, counting "
        f"from 0), so these draws are not reliable. Use proposal='auto' and adapt=True with a "
        f"longer `tune`, {cure} `sigma`, raise `sweeps`, and check that the model's logp is "
        f"finite at the start.{cause}"
    )
