"""The patterns of missing cells, and the columns on which they leave little information."""

import numpy as np

# Turns between imputing and updating forget their start at about the rate at which a pair of
# columns is seen together. Under these shares of the rows, the cells are integrated out instead:
# if that costs about as much as a turn, and however many patterns there are.
SCARCE_IF_CHEAP, SCARCE = 0.5, 0.125
# A pattern costs about as much as n² over this many rows of n cells.
CHEAP = 20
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
            is_cheap, alone = len(firsts) * n * n < CHEAP * rows, self._shares.diagonal()
            is_seldom = self._shares < (SCARCE_IF_CHEAP if is_cheap else SCARCE)
            self.scarce |= (is_seldom & (alone[:, None] <= alone)).any(axis=1)
            if is_cheap:  # A column may also be scarce in one predictor's rows, such as a group's.
                self.scarce |= (x.T**2 @ seen < SCARCE * (x**2).sum(axis=0)[:, None]).any(axis=0)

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
