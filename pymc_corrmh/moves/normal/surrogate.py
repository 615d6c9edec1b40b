"""Priors and likelihoods of any form, by the surrogate transition method (Liu 2001, section 9.4).

A kernel makes a reversible move under a table of priors and a normal likelihood. Where either only
approximates the model, one more Metropolis test against the model's own density makes it exact.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.general.target import finite_log_density
from pymc_corrmh.numerics import priors
from pymc_corrmh.numerics.sphere import accepts

# This share of draws uses a flat table, in case the fitted one has lighter tails than the truth.
FLAT_SHARE = 0.25


class Correction:
    """Makes moves for one log density exact for another. Both read the arrays that are moved."""

    def __init__(self, true: Callable[[], float], surrogate: Callable[[], float]) -> None:
        self._true, self._surrogate = true, surrogate
        self.arriving = False
        """Whether tuning is still far from the posterior, where any gain is worth taking."""
        self._current: tuple[float, float] | None = None

    def offer(
        self, rng: np.random.Generator, move: Callable[[], bool], changed: Sequence[np.ndarray]
    ) -> bool:
        """Run `move`, which must be reversible for the surrogate, and undo it unless it passes."""
        true, surrogate = self._current or self._evaluate()
        saved = [array.copy() for array in changed]
        moved = move()
        self._current = new_true, new_surrogate = self._evaluate()
        is_gain = new_true > true and (self.arriving or true == -math.inf)
        if is_gain or accepts(rng, (new_true - new_surrogate) - (true - surrogate)):
            return moved
        for array, old in zip(changed, saved, strict=True):
            array[...] = old
        self._current = true, surrogate
        return False

    def _evaluate(self) -> tuple[float, float]:
        return finite_log_density(self._true), self._surrogate()


class Vectors(NamedTuple):
    """A stack of free scale vectors or mean vectors, with their prior."""

    values: np.ndarray
    table: np.ndarray
    """One row of `numerics.priors` coefficients for each entry of `values`."""
    log_density: Callable[[], float] | None
    """The true log prior at the current `values`, or None if the table is exact."""
    correction: Correction | None = None
    """What corrects the likelihood, if that is only a surrogate."""

    @property
    def is_exact(self) -> bool:
        return self.log_density is None and self.correction is None

    def corrected(
        self, rng: np.random.Generator, row: int, move: Callable[[], object], *also: np.ndarray
    ) -> bool:
        """Run `move`, which changes values[row] and `also`; undo it if the true model objects."""

        def offer() -> bool:
            move()
            return True

        changed = [self.values[row], *also]
        if self.log_density is not None:
            tabulated = partial(priors.total_log_prior, self.table[row], self.values[row])
            offer = partial(Correction(self.log_density, tabulated).offer, rng, offer, changed)
        return offer() if self.correction is None else self.correction.offer(rng, offer, changed)

    def column_batches(self) -> np.ndarray:
        """The entries to move between tests: all of them at once, or else one at a time."""
        columns = np.arange(self.values.shape[1])
        return columns[None, :] if self.is_exact else columns[:, None].copy()

    def approximate(
        self,
        rng: np.random.Generator,
        fit: np.ndarray,
        weight: float,
        steps: np.ndarray,
        logarithmic: bool,
    ) -> None:
        """Tabulate a normal prior on each entry, or on its log, from `fit`.

        `fit` holds the precisions, and their products with the centres. It first moves a share
        `weight` of the way to the true prior's local shape, measured over `steps`.
        """
        if weight > 0.0:
            slope, precision = self._local_shape(steps, logarithmic)
            here = np.log(self.values) if logarithmic else self.values
            fit += weight * (np.stack([precision, precision * here + slope]) - fit)
        precision, centre = fit[0] * (rng.random() > FLAT_SHARE), fit[1] / fit[0]
        if logarithmic:
            self.table[..., priors.LOG_CENTRE] = centre
            self.table[..., priors.LOG_PRECISION] = precision
        else:
            self.table[..., priors.CENTRE] = centre
            self.table[..., priors.PRECISION] = precision

    def _local_shape(self, steps: np.ndarray, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
        """The slope and minus the second derivative of the true prior along each entry."""
        assert self.log_density is not None
        here = float(self.log_density())
        sides = np.empty((2, *self.values.shape))
        for where in np.ndindex(self.values.shape):
            value = self.values[where]
            for side, step in enumerate((-steps[where], steps[where])):
                self.values[where] = value * math.exp(step) if logarithmic else value + step
                sides[(side, *where)] = float(self.log_density()) - here
            self.values[where] = value
        sides[:, ~np.isfinite(sides).all(axis=0)] = 0.0
        # A little curvature lets a distant centre stand for a slope.
        curvature = np.maximum(-(sides[1] + sides[0]), 1e-6)
        return (sides[1] - sides[0]) / (2.0 * steps), curvature / steps**2
