"""What a chain needs of a block: some variables that one sampler moves together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from typing_extensions import override

from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.moves.base import Report, Trajectories

Stored = dict[str, Any]
"""A state as a plain dictionary."""


class Options(NamedTuple):
    """The arguments of `CholRowMetropolis` and `sample` that shape the plan."""

    proposal: str = "auto"
    sigma: np.ndarray | None = None
    sweeps: int | None = None
    has_vars: bool = False
    """Whether the caller has named the variables."""
    target_accept: float | None = None
    max_treedepth: int | None = None
    """The caller's options of NUTS, for a block that makes trajectories."""
    reduces_rows: bool = True
    """Whether general moves may hold statistics of the data, so that new data need a new plan."""


class Outcome(NamedTuple):
    """What some draws did to one correlation variable. Its arrays hold one draw after another."""

    report: Report
    factors: np.ndarray


class BlockDraws(NamedTuple):
    values: Point
    """The block's variables, with the draws on a new first axis."""
    outcomes: list[Outcome]
    """One for each of the block's matrices."""
    trajectories: Trajectories | None = None
    logp: np.ndarray | None = None
    """The sum of the block's `summed_terms` at each draw, up to a constant."""


class Caveats(NamedTuple):
    """Where a block's `log_density` is not simply that of all its variables, for the self-check."""

    by_value: Sequence[Variable] = ()
    """The variables for which it is a density of the transformed value."""
    integrated_out: Sequence[Variable] = ()
    """The variables that the block draws afresh, and never accepts or rejects."""
    held_scales: Sequence[Variable] = ()
    """The correlation variables whose own scales the block leaves alone."""
    held_factors: Sequence[Variable] = ()
    """The correlation variables of which it moves only the scales."""


class CheckedDensity(NamedTuple):
    """A log density of `rvs` that some move accepts by. The last fields are as in `Caveats`."""

    rvs: Sequence[Variable]
    log_density: Callable[[Point], float]
    by_value: Sequence[Variable] = ()
    held_scales: Sequence[Variable] = ()
    held_factors: Sequence[Variable] = ()


class Block(ABC):
    """A chain has it `load` a position from the point, and `advance` that by one draw or more.

    The position holds the block's variables as its sampler likes them. The state is a dataclass of
    all that a chain has learned: blocks keep nothing else, so chains cannot leak into each other.
    A new block needs `rvs`, `tune_steps` and the first four methods. The rest is optional.
    """

    rvs: list[Variable]
    """Every variable that it moves."""
    matrices: Sequence[CorrelationVariable] = ()
    tune_steps: int
    """The tuning that it asks of `pm.sample`."""
    account: str
    """What it does and why, for the log."""
    obstacle: str | None = None
    """What keeps a faster move from applying."""
    caveats = Caveats()
    latent: Sequence[str] = ()
    """The value variables that others move, and whose spread sets its covariance."""
    summed_terms: Sequence[Variable] = ()
    """The terms of the model's logp whose sum it reports with each draw."""
    reports_logp = False
    """Whether `sample` computes `lp` for its draws. That would cost more than a Gibbs sweep."""
    keeps_constraints = False
    """Whether its moves suit known and bounded entries. Its `log_density` then has their prior."""
    follows_data = False
    """Whether it reads the data anew for each draw. If not, no new data may reach it."""
    keeps_position = False
    """Whether to skip `load` if the point is as the block left it, because that is costly."""
    follows = False
    """Whether no other block reads its variables, so that it can `follow` a batch of draws."""

    @abstractmethod
    def new_state(self) -> Any: ...

    @abstractmethod
    def load(self, point: Point) -> Any: ...

    @abstractmethod
    def advance(
        self, rng: np.random.Generator, state: Any, tuning: bool, position: Any, most: int
    ) -> BlockDraws:
        """Make from one to `most` draws, and leave `position` at the last.

        `most` is 1 unless the block `draws_in_batches`.
        """

    def log_density(self, position: Any) -> float:
        """What its moves accept by, up to a constant, and but for the LKJ prior."""
        raise NotImplementedError

    def densities(self) -> list[CheckedDensity]:
        """Each density that its moves accept by. Most blocks have only `log_density`."""

        def at(point: Point) -> float:
            return self.log_density(self.load(point))

        its = self.caveats
        rvs = [rv for rv in self.rvs if rv not in its.integrated_out]
        return [CheckedDensity(rvs, at, its.by_value, its.held_scales, its.held_factors)]

    def drawback(self) -> str | None:
        """Why nutpie on the whole model is expected to be faster, if it is."""
        return None

    def draws_in_batches(self, state: Any, position: Any) -> bool:
        """Whether it can now make several draws at once, if nothing else changes its inputs."""
        return False

    def suits_threads(self, point: Point, tune: int) -> bool:
        """Whether its batches are expected to leave the GIL free, and to share no arrays."""
        return False

    def follow(self, rng: np.random.Generator, point: Point, stacks: Point, count: int) -> Point:
        """Its variables for each of the `count` draws in `stacks`. `point` has all else."""
        raise NotImplementedError

    def start_summing(self) -> None:  # noqa: B027
        """Learn that `lp` is wanted, and add to `summed_terms` any that it can sum cheaply."""

    def produce_only(self, names: Collection[str]) -> None:  # noqa: B027
        """Learn that it runs alone, and that nothing reads its value variables but these."""

    def fits(self, stored: Stored) -> bool:
        """Whether a state from a block of the same kind has the sizes of its own."""
        return True

    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        """Run every kernel that a chain will need."""
        self.advance(rng, self.new_state(), True, self.load(point), 1)


class StepwiseBlock(Block):
    """A block whose sampler makes one draw at a time."""

    @abstractmethod
    def move(
        self, rng: np.random.Generator, state: Any, tuning: bool, position: Any
    ) -> list[Outcome]:
        """Make one draw, by changing `position` in place."""

    @abstractmethod
    def store(self, position: Any, point: Point) -> None:
        """Set its variables in `point`."""

    @override
    def advance(
        self, rng: np.random.Generator, state: Any, tuning: bool, position: Any, most: int
    ) -> BlockDraws:
        outcomes, values = self.move(rng, state, tuning, position), Point()
        self.store(position, values)
        return BlockDraws(stack_of_one(values), outcomes)


class PointBlock(StepwiseBlock):
    """A block whose position is a point."""

    @override
    def load(self, point: Point) -> Point:
        return dict(point)

    @override
    def store(self, position: Point, point: Point) -> None:
        point.update(position)


def stack_of_one(point: Point) -> Point:
    return {name: np.asarray(value)[None] for name, value in point.items()}


def last_of(stacks: Point) -> Point:
    return {name: stack[-1, ...] for name, stack in stacks.items()}
