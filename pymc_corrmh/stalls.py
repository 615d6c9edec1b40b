"""Notice the rows of a chain that hardly move after tuning."""

import numpy as np

from pymc_corrmh.moves.base import Memory
from pymc_corrmh.updaters.base import Outcome

# A chain is judged after this many draws, at each doubling, and at its end if that is known.
FIRST_CHECK = 100
FEWEST_DRAWS = 50
RARELY = 0.03
# Steps that are nearly all accepted, yet would add up to less than this, are far too short.
ALWAYS = 0.95
SHORT_WAY = 0.01


def empty_tally(count: int, n: int) -> Memory:
    sums = {name: np.zeros((count, n - 1)) for name in ("moves", "accept", "squared_travel")}
    return sums | {"draws": np.zeros((), int), "warned": np.zeros((), bool)}


def record(tally: Memory, outcome: Outcome, name: str, last_draw: int | None) -> str | None:
    """Count one draw. Return advice, at most once a chain, if some row has stalled."""
    tally["draws"] += 1
    # Below this, a row has only been rounded.
    tally["moves"] += outcome.travel > 1e-14
    tally["accept"] += outcome.report.accept
    tally["squared_travel"] += outcome.travel**2
    draws = int(tally["draws"])
    checks, rest = divmod(draws, FIRST_CHECK)
    due = (rest == 0 and checks.bit_count() == 1) or (draws == last_draw and draws >= FEWEST_DRAWS)
    if not due or tally["warned"]:
        return None

    rejected = tally["moves"] < RARELY * draws
    crawling = (tally["accept"] > ALWAYS * draws) & (tally["squared_travel"] < SHORT_WAY**2)
    crawling &= outcome.report.sigma < SHORT_WAY
    if not (rejected | crawling).any():
        return None
    tally["warned"][...] = True
    rows = ", ".join(str(k + 1) for k in np.flatnonzero((rejected | crawling).any(axis=0)))
    cure = "raise" if crawling.any() else "lower"
    return (
        f"Some rows of {name!r} hardly moved in {draws} draws after tuning (rows {rows}, counting "
        f"from 0), so these draws are not reliable. Use proposal='auto' and adapt=True with a "
        f"longer `tune`, {cure} `sigma`, raise `sweeps`, and check that the model's logp is "
        "finite at the start."
    )
