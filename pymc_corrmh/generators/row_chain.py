"""Draws in any region, each from a Markov chain of its own whose length a pilot run has set."""

import math

import numpy as np

from pymc_corrmh.constraints.region import Region
from pymc_corrmh.constraints.rows import sweep
from pymc_corrmh.numerics.linalg import cholesky

# The pilot keeps this many states, and thins them more and more until they span enough
# autocorrelation times, or until it has made the most sweeps.
PILOT_STATES = 500
PILOT_TIMES = 50
MOST_THINNING = 64
# Each draw's chain runs for this many autocorrelation times, and at least this many sweeps.
TIMES_A_DRAW = 2.0
FEWEST_SWEEPS = 10
WATCHED_ENTRIES = 300
# The chain cannot reach matrices that are singular to rounding. They hold about 1e-14 ** eta of
# the law.
LEAST_ETA = 0.25


class RowChain:
    """Chains of row moves. The pilot's seed is fixed, so a draw depends only on its generator."""

    def __init__(self, region: Region, eta: float) -> None:
        self._region, self._eta = region, eta
        rng, matrix, thinning = np.random.default_rng(0), region.centre.copy(), 1
        self.pilot = np.empty((PILOT_STATES, region.n, region.n))
        while True:
            self._advance(rng, matrix, thinning * PILOT_STATES // 2)
            for start in self.pilot:
                self._advance(rng, matrix, thinning)
                start[...] = matrix
            time = _autocorrelation_time(self._watched(self.pilot))
            if PILOT_TIMES * time <= PILOT_STATES or thinning == MOST_THINNING:
                break
            thinning *= 2
        self.sweeps = max(math.ceil(TIMES_A_DRAW * time * thinning), FEWEST_SWEEPS)
        self._has_mixed = PILOT_TIMES * time <= PILOT_STATES

    def draw(self, rng: np.random.Generator, count: int, factors: bool) -> np.ndarray:
        need = "Under these constraints, random correlation matrices come from a Markov chain"
        if self._eta < LEAST_ETA:
            raise ValueError(
                f"{need}, which at `eta`={self._eta:g} would miss the nearly singular ones. "
                f"Raise `eta` to {LEAST_ETA} or more."
            )
        if not self._has_mixed:
            raise ValueError(
                f"{need}, and it has not mixed in {MOST_THINNING * PILOT_STATES} sweeps. Raise "
                "`eta` or `prior_sd`, or loosen `known`, `lower` or `upper`."
            )
        matrices = self.pilot[rng.integers(PILOT_STATES, size=count)]
        for matrix in matrices:
            self._advance(rng, matrix, self.sweeps)
        return np.stack([*map(cholesky, matrices)]) if factors else matrices

    def _advance(self, rng: np.random.Generator, matrix: np.ndarray, sweeps: int) -> None:
        sweep(rng, matrix, self._region.rows, self._eta, np.empty((len(matrix), 0)), 0, sweeps)

    def _watched(self, matrices: np.ndarray) -> np.ndarray:
        """Free entries, and the summaries of a whole matrix that tend to change most slowly."""
        entries = matrices[:, *self._region.free]
        summaries = [
            entries.mean(axis=1),
            (entries**2).mean(axis=1),
            np.linalg.slogdet(matrices)[1],
        ]
        return np.column_stack([entries[:, :: 1 + entries.shape[1] // WATCHED_ENTRIES], *summaries])


def _autocorrelation_time(x: np.ndarray) -> float:
    """The longest of any column, by the initial positive sequence (Geyer 1992)."""
    x = x[:, np.ptp(x, axis=0) > 0.0]
    spectrum = abs(np.fft.rfft(x - x.mean(axis=0), 2 * len(x), axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: len(x)]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return float((2.0 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1.0).max(initial=1.0))
