"""A plan in the making, and what a kind of model must do to add blocks to it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.plan.block import Block, Options

Reading = TypeVar("Reading")


class Draft:
    """What the kinds know when they make their offers."""

    def __init__(self, reader: ModelReader, allowed: Sequence[Variable], options: Options) -> None:
        self.reader, self.options, self.allowed = reader, options, allowed
        """The free variables that the plan may move."""
        self.named = allowed if options.has_vars else None
        """The user's `vars`, which are to move even where NUTS would be faster."""
        self.matrices = [CorrelationVariable(reader, rv) for rv in allowed if is_correlation(rv)]
        self.claimed: dict[Variable, str] = {}
        """For each variable that a block moves, the name of that block's kind."""
        self.unread: list[Variable] = []
        """The variables that will be drawn from their priors, unless another block takes them."""
        self.blocks: list[Block] = []
        self.obstacles: dict[CorrelationVariable, Obstacle] = {}
        """For each matrix, the obstacle of the last kind that it belongs to but cannot have."""
        self.refusals: dict[Variable, str] = {}
        """Why a kind that moves a matrix leaves out some variable that goes with it."""
        self._readings: dict[Hashable, Any] = {}

    @property
    def unclaimed(self) -> list[Variable]:
        """The variables that a new block may take, in the model's order."""
        return [rv for rv in self.allowed if rv not in self.claimed and rv in self.reader.logps]

    def unclaimed_matrices(self) -> Iterator[CorrelationVariable]:
        """Each matrix that is still unclaimed when its turn comes."""
        return (variable for variable in self.matrices if variable.rv not in self.claimed)

    def read_once(self, key: Hashable, read: Callable[[], Reading]) -> Reading:
        """The result of `read`, or its Obstacle, for a reading that several kinds need."""
        if key not in self._readings:
            try:
                with failure_as_obstacle():
                    self._readings[key] = read()
            except Obstacle as obstacle:
                self._readings[key] = obstacle
        if isinstance(self._readings[key], Obstacle):
            raise self._readings[key]
        return self._readings[key]


class Offer(NamedTuple):
    """Blocks that the planner takes or refuses together."""

    build: Callable[[], Sequence[Block]]
    """It returns no blocks if the model is not of this kind.

    It raises an Obstacle if the model is of this kind, but has something that the move cannot take.
    Any other error counts as an obstacle too.
    """
    matrices: Sequence[CorrelationVariable] = ()
    """Those for which such an obstacle is the reason to give."""
    rvs: Sequence[Variable] = ()
    """Likewise the variables, for an offer that starts from no matrix."""
    may_share: bool = False
    """Whether the blocks mean to move some variables that earlier ones have claimed."""
    needs_check: bool = True


Kind = Callable[[Draft], Iterable[Offer]]
"""The planner settles each offer, and updates the draft, before it asks for the next."""


def for_each_matrix(build: Callable[[Draft, CorrelationVariable], Sequence[Block]]) -> Kind:
    """Make a kind of a function that builds the blocks for one unclaimed matrix."""

    @wraps(build)
    def offers(draft: Draft) -> Iterator[Offer]:
        for variable in draft.unclaimed_matrices():
            yield Offer(partial(build, draft, variable), [variable])

    return offers


def describe(block: Block, move: str, options: Options, remarks: str = "") -> None:
    """Set the `account` of a block that has a fast move."""
    unused = "" if options.sigma is None else " (`sigma` is not used)"
    block.account = f"{move} moves for {', '.join(rv.name for rv in block.rvs)}{unused}{remarks}"
