"""Priors of any form, by the surrogate transition method (Liu 2001, section 9.4).

A kernel makes a reversible move under a table of priors. If the table only approximates the model,
one more Metropolis test against the model's own log density makes the move exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_corrmh.numerics import priors
from pymc_corrmh.numerics.sphere import accepts


class Vectors(NamedTuple):
    """A stack of free scale vectors or mean vectors, with their prior."""

    values: np.ndarray
    table: np.ndarray
    """One row of `numerics.priors` coefficients for each entry of `values`."""
    log_density: Callable[[], float] | None
    """The true log prior at the current `values`, or None if the table is exact."""

    def corrected(
        self, rng: np.random.Generator, row: int, move: Callable[[], object], *also: np.ndarray
    ) -> bool:
        """Run `move`, which changes values[row] and `also`; undo it if the true prior objects."""
        if self.log_density is None:
            move()
            return True
        changed = [self.values[row], *also]
        saved = [array.copy() for array in changed]
        before = self._excess(row)
        move()
        if accepts(rng, self._excess(row) - before):
            return True
        for array, old in zip(changed, saved, strict=True):
            array[...] = old
        return False

    def column_batches(self) -> np.ndarray:
        """The entries to move between tests: all of them at once, or else one at a time."""
        columns = np.arange(self.values.shape[1])
        return columns[None, :] if self.log_density is None else columns[:, None].copy()

    def _excess(self, row: int) -> float:
        assert self.log_density is not None
        exact = float(self.log_density())
        if not math.isfinite(exact):
            return -math.inf
        return exact - priors.total_log_prior(self.table[row], self.values[row])

    def fit(self, steps: np.ndarray, logarithmic: bool) -> None:
        """Match the table to the true prior's slope and curvature in each entry, or in its log."""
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
        slope = (sides[1] - sides[0]) / (2.0 * steps)
        precision = np.maximum(0.0, -(sides[1] + sides[0]) / steps**2)
        if logarithmic:
            self.table[..., priors.LOG_CENTRE] = np.log(self.values)
            self.table[..., priors.LOG_PRECISION] = precision
            self.table[..., priors.POWER] = slope
        else:
            # The mean's move draws from the normal part exactly, so that part takes the slope.
            precision = np.maximum(precision, 1e-6 / steps**2)
            self.table[..., priors.CENTRE] = self.values + slope / precision
            self.table[..., priors.PRECISION] = precision
