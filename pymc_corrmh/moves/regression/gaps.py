"""The patterns of missing cells, and the columns on which they leave little information."""

import numpy as np

# Turns between imputing and updating forget their start at about the rate at which a pair of
# columns is seen together. Under these shares of the rows, the cells are integrated out instead:
# the first if that costs no more than a few turns, and the second in any case.
SCARCE_IF_CHEAP, SCARCE = 0.5, 0.125
# In units of one pattern of one column: what a column costs besides, and what is cheap.
COST_OF_A_COLUMN, CHEAP = 30, 300
# For the coefficients each pattern costs a likelihood of its own, so only so many are heeded.
MOST_PATTERNS = 16


class Gaps:
    """The cells `seen` in rows with the predictors `x`. Equal patterns must be adjacent."""

    def __init__(self, seen: np.ndarray, x: np.ndarray) -> None:
        rows, n = seen.shape
        firsts = np.flatnonzero(np.append(True, (seen[1:] != seen[:-1]).any(axis=1))[:rows])
        self.patterns, self.counts = seen[firsts], np.diff(firsts, append=rows)
        self._shares = (self.patterns.T * self.counts) @ self.patterns / max(rows, 1)
        self.scarce = np.zeros(n, bool)
        """Each column that is seldom seen, or seldom with one that is seen at least as often."""
        if not self.patterns.all():
            # A column may also be scarce in one predictor's rows, such as a group's.
            is_hidden = x.T**2 @ seen < SCARCE * (x**2).sum(axis=0)[:, None]
            self.scarce |= self._seen_less_than(SCARCE_IF_CHEAP) | is_hidden.any(axis=0)
            if np.sum(COST_OF_A_COLUMN + self.patterns[:, self.scarce].sum(axis=0)) > CHEAP:
                self.scarce &= self._seen_less_than(SCARCE)

    def _seen_less_than(self, share: float) -> np.ndarray:
        alone = self._shares.diagonal()
        return ((self._shares < share) & (alone[:, None] <= alone)).any(axis=1)

    @property
    def lost_share(self) -> float:
        """The largest share of the rows that lack one of a pair of columns which are not scarce."""
        shares = self._shares[np.ix_(~self.scarce, ~self.scarce)]
        return 1.0 - shares.min(initial=1.0)

    def kept_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """A few sets of columns, and each pattern's. A set leaves out only missing cells."""
        kept = self.patterns | ~self.scarce
        sets, which = np.unique(kept, axis=0, return_inverse=True)
        rare = np.argsort(-np.bincount(which.ravel(), self.counts), kind="stable")[MOST_PATTERNS:]
        sets[rare] = True
        sets, merged = np.unique(sets, axis=0, return_inverse=True)
        return sets, merged.ravel()[which.ravel()]
