"""Notice a chain that mixes too slowly for its draws to mean anything."""

from dataclasses import dataclass

import numpy as np

from pymc_corrmh.plan.block import Outcome

# The chain is thinned to at most this many draws, of about twice this many quantities.
KEPT = 128
WATCHED = 24


@dataclass
class History:
    values: np.ndarray
    count: int = 0
    thinning: int = 1


def record(history: History, outcome: Outcome, before: int, count: int) -> None:
    """Keep what the thinning lets through of `count` draws, which follow `before` others."""
    if before // history.thinning == (before + count) // history.thinning:
        return
    below = outcome.factors[:, np.tri(outcome.factors.shape[-1], k=-1, dtype=bool)]
    parts = below.reshape(count, -1), outcome.scales.reshape(count, -1)
    rows = np.concatenate([x[:, :: -max(1, x.shape[1] // WATCHED)] for x in parts], axis=1)
    if history.values.shape != (KEPT, rows.shape[1]):
        history.values, history.count = np.zeros((KEPT, rows.shape[1])), 0
    for i in (i for i in range(count) if (before + i + 1) % history.thinning == 0):
        history.values[history.count] = rows[i]
        history.count += 1
        if history.count == KEPT:
            history.values[: KEPT // 2] = history.values[1::2]
            history.count, history.thinning = KEPT // 2, 2 * history.thinning


def least_effective_size(history: History) -> float:
    """By the initial positive sequence (Geyer 1992). Constant quantities do not count."""
    x = history.values[: history.count]
    x = x[:, np.ptp(x, axis=0) > 1e-12 * abs(x).max(axis=0)]
    if not x.size:
        return np.inf
    spectrum = abs(np.fft.rfft(x - x.mean(axis=0), 2 * KEPT, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[:KEPT]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2.0 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1.0
    return len(x) / max(times.max(), 1e-3)


def advice(history: History, name: str, draws: int, obstacle: str | None) -> str | None:
    """Any warning that is due after `draws` draws."""
    # A chain that has not crossed its posterior even once shows a size of 3 to 6.
    if (size := least_effective_size(history)) >= min(4.0 + draws / 80.0, 20.0):
        return None
    cause = f"It gets no fast move, because {obstacle}. " if obstacle else ""
    return (
        f"{name!r} mixes very slowly: {draws} draws of one chain are worth about {size:.0f} "
        f"independent ones, so they are not reliable. {cause}Try pymc_corrmh.sample() or "
        "pm.sample() without `step`, a form of the model that docs/models.md lists, a larger "
        "`sweeps`, or far more draws."
    )
