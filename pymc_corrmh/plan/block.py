"""What a chain needs of a block: some variables that one sampler moves together."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.moves.base import Report


class Options(NamedTuple):
    """The arguments of `CholRowMetropolis` that shape the plan."""

    proposal: str = "auto"
    sigma: np.ndarray | None = None
    sweeps: int | None = None


class Outcome(NamedTuple):
    """What one draw did to one correlation variable."""

    report: Report
    factors: np.ndarray
    scales: np.ndarray


class Block(ABC):
    """A draw is `load`, `advance`, `store`. A block that is alone need load only once.

    The position holds the block's variables as its sampler likes them. The state is a dataclass of
    all that a chain has learned: blocks keep nothing else, so chains cannot leak into each other.
    """

    matrices: Sequence[CorrelationVariable] = ()
    rvs: list[Variable]
    """Every variable that it moves."""
    tune_steps: int
    """The tuning that it asks of `pm.sample`."""
    account: str
    """What it does and why, for the log."""

    @abstractmethod
    def new_state(self) -> Any: ...

    @abstractmethod
    def load(self, point: Point) -> Any: ...

    @abstractmethod
    def advance(
        self, rng: np.random.Generator, state: Any, tuning: bool, position: Any
    ) -> list[Outcome]:
        """Change `position` in place. Return an outcome for each of `matrices`."""

    @abstractmethod
    def store(self, position: Any, point: Point) -> None:
        """Replace its variables' entries in `point`."""

    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        """Run every kernel that a chain will need."""
        position = self.load(point)
        self.advance(rng, self.new_state(), True, position)
        self.store(position, dict(point))
