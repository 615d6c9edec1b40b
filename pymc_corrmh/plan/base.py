"""What the step method needs of an updater."""

from typing import NamedTuple, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import Derived, Point
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.moves.base import Memory, Report


class Outcome(NamedTuple):
    report: Report
    before: np.ndarray
    after: np.ndarray
    """The factors at the start of the draw, and at its end."""


class Updater(Protocol):
    variable: CorrelationVariable
    rvs: list[Variable]
    """Every variable that it moves."""
    inputs: list[Derived]
    """All that it caches of the model's data."""
    tune_steps: int
    """The tuning that it asks of `pm.sample`."""

    def new_memory(self) -> Memory: ...

    def warm_up(self, rng: np.random.Generator, point: Point) -> Outcome:
        """Run every kernel that a chain will need."""

    def update(
        self, rng: np.random.Generator, memory: Memory, tuning: bool, point: Point
    ) -> Outcome:
        """Replace its variables' entries in `point`."""
