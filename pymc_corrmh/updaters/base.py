"""What the step method needs of an updater."""

from typing import NamedTuple, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import Derived, Point
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.moves.base import Memory, Report


class Outcome(NamedTuple):
    report: Report
    travel: np.ndarray
    """How far each row went in this draw, of shape (count, n - 1)."""


class Updater(Protocol):
    variable: CorrelationVariable
    rvs: list[Variable]
    """Every variable that it moves."""
    inputs: list[Derived]
    """All that it caches of the model's data."""
    tune_steps: int
    """The tuning that it asks of `pm.sample`."""

    def new_memory(self) -> Memory: ...

    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        """Run every kernel that a chain will need."""

    def update(
        self, rng: np.random.Generator, memory: Memory, tuning: bool, point: Point
    ) -> Outcome:
        """Replace its variables' entries in `point`."""


def travel(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The distance between matching rows of two stacks of factors, less their first rows."""
    change = (after - before)[:, 1:]
    return np.sqrt((change * change).sum(axis=-1))
