"""Make moves for a normal surrogate exact for the model's own likelihood."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_corrmh.moves.general.target import finite_log_density
from pymc_corrmh.numerics.sphere import accepts


class Correction:
    """Both log likelihoods read the arrays that the moves change in place."""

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
