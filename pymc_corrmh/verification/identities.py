"""The score identities, as tests on arrays of draws.

Let x be the unconstrained values and g the gradient of the logp. Integration by parts gives, for
any fixed direction v and any function f,

    E[f(x) v·g] = -E[v·∇f].

With f = 1 this tests a mean. With a position f that grows at the rate 1 along v, it tests a spread.
With a position that stays the same along v, it tests a dependence. `directions` chooses v and f.

Arrays have the axes (chain, draw, test).
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, stats

from pymc_corrmh.diagnostics.comparison import FREEDOM_PER_EFFECTIVE_DRAW

# The tests whose statistics are in memory at once.
CHUNK = 256
# A value is far out if it lies this many widths of the central 90% beyond them.
FAR = 5.0


class Tests(NamedTuple):
    """Identities of one kind, on the last draws of each chain."""

    kind: Literal["mean", "spread", "dependence"]
    entries: np.ndarray
    """The entry of x that answers for each test."""
    positions: np.ndarray
    """f, centred. A test of a mean does not read it."""
    slopes: np.ndarray
    """v·g."""
    direction: Callable[[int], np.ndarray]
    """v for one test, as (entry,) or (draw, entry)."""


def scores(tests: Tests) -> np.ndarray:
    """Three rows: each test's z, its p value, and its p value without the far values.

    Far values can hide any fault. Leaving them out is biased, so the third row is only a hint.
    """
    found = np.empty((3, len(tests.entries)))
    for start in range(0, len(tests.entries), CHUNK):
        chunk = slice(start, start + CHUNK)
        values, least_variance = tests.slopes[..., chunk], 0.0
        if tests.kind != "mean":
            values = values * tests.positions[..., chunk]
        if tests.kind == "spread":
            # This one is skewed: draws that lack its rare large values would understate its sd.
            # A normal posterior gives it a variance of at least 2.
            values, least_variance = values + 1.0, 2.0
        z, p_value = _test_of_zero_mean(values, least_variance)
        found[:, chunk] = z, p_value, p_value
        trimmed = without_far_values(values)
        if (differ := np.flatnonzero((trimmed != values).any(axis=(0, 1)))).size:
            found[2, start + differ] = _test_of_zero_mean(trimmed[..., differ], least_variance)[1]
    found[1:] = np.nan_to_num(found[1:], nan=1.0)
    return found


def without_far_values(values: np.ndarray) -> np.ndarray:
    """The values, with the median in place of each that is far out."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=(0, 1))
    reach = FAR * (high - low)
    return np.where((low - reach <= values) & (values <= high + reach), values, middle)


def finite_step_p_value(
    tests: Tests, test: int, log_ratio: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Make one test again with steps in place of derivatives. That costs two logps for each draw.

    A Metropolis step leaves the posterior as it is, so it changes the mean of no function. This
    holds at walls and jumps too. The change is bounded, so that no draw can make it noisy.
    `log_ratio` gives the change in the logp when the draws are moved by its argument.
    """
    position, slope = tests.positions[..., test], tests.slopes[..., test]
    bound = 2.0 * np.quantile(abs(position), 0.9)
    # Twice the sd along the direction, for a normal posterior.
    spread, steepness = (stats.iqr(y, scale="normal") for y in (position, slope))
    step = 2.0 / (steepness if tests.kind == "dependence" else max(steepness, 1.0 / spread))
    change, bounded = np.zeros(slope.shape), position.clip(-bound, bound)
    for move in (step, -step):
        gain = {
            "mean": move,
            "spread": (position + move).clip(-bound, bound) ** 2 - bounded**2,
            "dependence": move * bounded,
        }[tests.kind]
        log_acceptance = np.minimum(log_ratio(move * tests.direction(test)), 0.0)
        change += np.nan_to_num(np.exp(log_acceptance)) * gain
    return float(_test_of_zero_mean(change[..., None])[1][0])


def farthest_draw(
    x: np.ndarray, gradient: np.ndarray, log_ratio: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, int]:
    """A p value for the draw that lies farthest out, and the entry in which it does.

    Pull each draw towards the centre. The ratio of the densities, times the Jacobian, has a mean of
    at most 1 under any posterior, so Markov's inequality bounds the chance of the largest.
    """
    size, centred = x.shape[-1], x - np.median(x, axis=(0, 1))
    pull = 0.5 / np.sqrt(size)
    gains = np.nan_to_num(log_ratio(-pull * centred), nan=-np.inf) + size * np.log1p(-pull)
    draw = np.unravel_index(gains.argmax(), gains.shape)
    p_value = np.exp(min(np.log(gains.size) - gains[draw], 0.0))
    return float(p_value), int((centred[draw] * gradient[draw]).argmin())


def least_effective_draws(x: np.ndarray) -> np.ndarray:
    """For each entry, the lesser of the effective draws for its centre and for its spread."""
    found = []
    for start in range(0, x.shape[-1], CHUNK):
        chunk = x[..., start : start + CHUNK]
        # Ranks, since the entry may have no variance.
        ranks = stats.rankdata(chunk.reshape(-1, chunk.shape[-1]), axis=0).reshape(chunk.shape)
        distances = abs(ranks - ranks.mean())
        found.append(np.minimum(_effective_draws(ranks), _effective_draws(distances)))
    return np.concatenate(found)


def _test_of_zero_mean(
    values: np.ndarray, least_variance: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The z and the p value of each entry."""
    ess = _effective_draws(values)
    variance = np.maximum(values.var(axis=(0, 1)), least_variance or np.finfo(float).tiny)
    z = values.mean(axis=(0, 1)) * np.sqrt(ess) / np.sqrt(variance)
    return z, 2 * stats.t.sf(abs(z), df=FREEDOM_PER_EFFECTIVE_DRAW * ess)


def _effective_draws(values: np.ndarray) -> np.ndarray:
    """Geyer's estimate from the halves of the chains, but at most the number of draws.

    ArviZ makes the same estimate one entry at a time, which takes too long for thousands.
    """
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]])
    means = halves.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(halves - means, size, axis=1)) ** 2).mean(axis=0)
    covariances = fft.irfft(power, size, axis=0)[: length - length % 2] / length
    covariances += means[:, 0].var(axis=0, ddof=1)
    is_constant = np.ptp(values, axis=(0, 1)) == 0
    correlations = covariances / np.where(covariances[0] > 0, covariances[0], 1.0)
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(min=0.0)
    time = np.maximum(2 * pairs.sum(axis=0) - 1, 1.0)
    return np.where(is_constant, 1.0, len(halves) * length / time)
