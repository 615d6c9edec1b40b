"""Notice a chain that mixes too slowly for its draws to mean anything."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# The chain is thinned to at most this many draws, of at most this many entries of each variable.
KEPT = 128
WATCHED = 24
# Fewer draws than this tell nothing.
FEWEST = 50


@dataclass
class History:
    values: np.ndarray
    count: int = 0
    thinning: int = 1


def _watched(stack: np.ndarray) -> np.ndarray:
    """Some entries of each draw, spread over the variable."""
    entries = stack.reshape(len(stack), -1)
    return entries[:, :: -max(1, math.ceil(entries.shape[1] / WATCHED))]


def record(history: History, stacks: Mapping[str, np.ndarray], before: int, count: int) -> None:
    """Keep what the thinning lets through of `count` draws, which follow `before` others."""
    if before // history.thinning == (before + count) // history.thinning:
        return
    rows = np.concatenate([*map(_watched, stacks.values())], axis=1)
    if history.values.shape != (KEPT, rows.shape[1]):
        history.values, history.count = np.zeros((KEPT, rows.shape[1])), 0
    for i in (i for i in range(count) if (before + i + 1) % history.thinning == 0):
        history.values[history.count] = rows[i]
        history.count += 1
        if history.count == KEPT:
            history.values[: KEPT // 2] = history.values[1::2]
            history.count, history.thinning = KEPT // 2, 2 * history.thinning


def _effective_sizes(x: np.ndarray) -> np.ndarray:
    """Of each column, by the initial positive sequence (Geyer 1992). Infinite if it is constant."""
    sizes, varies = np.full(x.shape[1], np.inf), np.ptp(x, axis=0) > 1e-12 * abs(x).max(axis=0)
    spectrum = abs(np.fft.rfft((x - x.mean(axis=0))[:, varies], 2 * KEPT, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[:KEPT]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2.0 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1.0
    sizes[varies] = len(x) / np.maximum(times, 1e-3)
    return sizes


def too_slow(
    history: History, stacks: Mapping[str, np.ndarray], draws: int
) -> tuple[list[str], float]:
    """The variables that mix too slowly, the slowest first, and the least effective size."""
    if history.count < FEWEST:
        return [], np.inf
    names = [name for name, stack in stacks.items() for _ in _watched(stack)[0]]
    sizes = _effective_sizes(history.values[: history.count])
    # A chain that has not crossed its posterior even once shows a size of 3 to 6.
    slow = [names[i] for i in np.argsort(sizes) if sizes[i] < min(4.0 + draws / 80.0, 20.0)]
    return list(dict.fromkeys(slow)), sizes.min()
