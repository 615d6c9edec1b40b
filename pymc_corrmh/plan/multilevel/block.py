"""Move a whole multilevel model: its matrices, scales, group effects and other parameters."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.moves.base import Report, Trajectories
from pymc_corrmh.moves.multilevel.arrays import (
    GROUPS,
    DensityArrays,
    DensityGraph,
    Groupings,
    Metric,
    Place,
    PredictorRows,
    Priors,
    Quadratics,
    Work,
)
from pymc_corrmh.moves.multilevel.coordinates import NO_PARTIALS, lkj_powers
from pymc_corrmh.moves.multilevel.sampler import Settings, Walker, WalkerDraws
from pymc_corrmh.moves.multilevel.tuning import QUARTER_TURN, MultilevelState
from pymc_corrmh.numerics.partials import factors_to_partials, partials_to_factors
from pymc_corrmh.plan.block import Block, BlockDraws, Options, Outcome
from pymc_corrmh.plan.multilevel.graph_coordinates import Scales

FEW_GROUPS = 10
# Up to each cost of a gradient, the least and the most trajectories in a draw. More of them pay
# where they cost less than recording it.
SWEEPS_BY_COST = ((5000, (2, 6)), (20_000, (2, 4)), (100_000, (1, 2)), (np.inf, (1, 1)))
# A batch of draws costs about this much at most, so that a chain soon notices Ctrl-C.
BATCH_COST = 100_000_000
# The search for the mode costs about this much at most, but may always take so many gradients.
SEARCH_COST, SEARCH_GRADIENTS = 450_000_000, 3000


class MultilevelPosition(NamedTuple):
    walker: Walker
    extra: Any
    """What else the block needs in order to write it."""


class MultilevelBlock(Block):
    """A subclass gives the likelihood, and translates the variables other than the matrices."""

    tune_steps = 150
    keeps_position = reports_logp = True
    shortest = QUARTER_TURN
    target_accept = 0.88
    """The caller's can only raise it."""
    sweeps_at_any_cost = 1
    """Tuning may always choose this many trajectories for a draw."""

    is_tiny = False
    """Whether NUTS has an easy posterior, and would be done before this move has tuned."""

    def __init__(self, matrices: Sequence[CorrelationVariable], tabulated: int) -> None:
        self.matrices = matrices
        self._plain = [variable for variable in matrices if variable.region is None]
        """Those that move by their partial correlations. A subclass must move any others."""
        pairs = [v.count * v.n * (v.n - 1) // 2 for v in self._plain]
        self._partials = tabulated + np.cumsum([0, *pairs])

    def _first_partial(self, variable: CorrelationVariable | None, which: int) -> int:
        """The first coordinate of one matrix of the variable."""
        if variable is None or variable not in self._plain:
            return NO_PARTIALS
        first = self._partials[self._plain.index(variable)]
        return first + which * variable.n * (variable.n - 1) // 2

    def _settle(self, groupings: Groupings, cost: int, options: Options) -> None:
        """`cost` is about the number of products in a gradient."""
        self._groupings, self._cost = groupings, cost
        least, most = next(sweeps for limit, sweeps in SWEEPS_BY_COST if cost < limit)
        most = max(most, self.sweeps_at_any_cost)
        # Few groups leave a scale with tails that tuning is too short to see. So do crossed ones.
        if np.any(groupings.table[:, GROUPS] < FEW_GROUPS):
            least = most
        elif len(groupings.table) > 1:
            least = min(2, most)
        sweeps = (options.sweeps,) * 2 if options.sweeps else (least, most)
        wanted, depth = max(options.target_accept or 0.0, self.target_accept), options.max_treedepth
        effort = max(SEARCH_COST / max(cost, 1), SEARCH_GRADIENTS)
        self._settings = Settings(*sweeps, self.shortest, wanted, depth or 10, effort)

    @abstractmethod
    def _read(self, point: Point, partials: np.ndarray, scales: Scales) -> MultilevelPosition:
        """A position with arrays of its own, given the matrices' coordinates and own scales."""

    @abstractmethod
    def _write(self, point: Point, place: Place, position: MultilevelPosition) -> Scales:
        """Write the draws in `place` of all but the matrices, and return their own scales."""

    def _target(
        self,
        point: Point,
        rows: PredictorRows,
        table: np.ndarray,
        graph: DensityGraph,
        work: Work,
        sigma: int,
    ) -> DensityArrays:
        """With no whitening yet."""
        size, effects = len(work.place.coordinates), len(work.place.z)
        powers = [lkj_powers(v.n, eta) for v in self._plain for eta in v.etas(point)]
        curvature = np.zeros(work.squares.shape[1])
        cross_curvature = np.zeros((len(rows.fixed), effects))
        quadratics = Quadratics(curvature, np.zeros(effects), cross_curvature, sigma)
        metric = Metric(np.zeros(size), np.eye(size), *np.full((2, size), np.nan))
        priors = Priors(table, np.concatenate([[], *powers]))
        return DensityArrays(rows, self._groupings, priors, graph, work, quadratics, metric)

    @override
    def drawback(self) -> str | None:
        return "it has few data, and non-centred effects with no matrix" if self.is_tiny else None

    @override
    def new_state(self) -> MultilevelState:
        return MultilevelState()

    @override
    def load(self, point: Point) -> MultilevelPosition:
        read = {variable: variable.read(point) for variable in self._plain}
        partials = [factors_to_partials(factors) for factors, _ in read.values()]
        scales = {variable: its for variable, (_, its) in read.items()}
        return self._read(point, np.concatenate([[], *partials], axis=None), scales)

    def _model_values(self, place: Place, position: MultilevelPosition) -> Point:
        """The model's values at the draws in `place`."""
        values, count = Point(), len(place.z)
        scales = self._write(values, place, position)
        for variable in self._plain:
            factors, name = self._factors(place, variable), variable.value.name
            if variable.count > 1:
                stacks = factors.reshape(count, variable.count, variable.n, variable.n)
                values[name] = np.stack([variable.encode(stack, None) for stack in stacks])
            else:
                values[name] = variable.encode(factors, scales.get(variable), (count,))
        return values

    def _factors(self, place: Place, variable: CorrelationVariable) -> np.ndarray:
        """Those of the variable, one draw after another."""
        i = self._plain.index(variable)
        partials = place.coordinates[..., self._partials[i] : self._partials[i + 1]].copy()
        count = variable.count * math.prod(partials.shape[:-1])
        return partials_to_factors(partials.reshape(count, -1), variable.n)

    @override
    def draws_in_batches(self, state: MultilevelState, position: MultilevelPosition) -> bool:
        return True

    @override
    def suits_threads(self, point: Point, tune: int) -> bool:
        return True

    @override
    def advance(
        self,
        rng: np.random.Generator,
        state: MultilevelState,
        tuning: bool,
        position: MultilevelPosition,
        most: int,
    ) -> BlockDraws:
        cost = self._cost * self._settings.most_sweeps * 2.0 * state.duration / state.step
        draws = position.walker.draw(rng, state, tuning, min(most, math.ceil(BATCH_COST / cost)))
        values, logp = self._model_values(draws.places, position), self._summed_logp(draws.places)
        return BlockDraws(values, self._outcomes(draws), self._trajectories(draws), logp)

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        position = self.load(point)
        position.walker.skip_search()
        self.advance(rng, self.new_state(), True, position, 1)

    def _summed_logp(self, places: Place) -> np.ndarray:
        """The sum of `summed_terms` at each draw, up to a constant."""
        return places.values[:, 0]

    def _trajectories(self, draws: WalkerDraws) -> Trajectories:
        statistics = draws.statistics
        return Trajectories(
            diverging=statistics.diverging > 0,
            energy=statistics.energy,
            step_size=draws.step_sizes,
            n_steps=statistics.steps.astype(int),
            tree_depth=statistics.depth.astype(int),
            reached_max_treedepth=statistics.depth >= self._settings.max_depth,
            acceptance_rate=statistics.acceptance / statistics.trajectories,
        )

    def _outcomes(self, draws: WalkerDraws) -> list[Outcome]:
        places, statistics, count = draws.places, draws.statistics, len(draws.step_sizes)
        outcomes = []
        for variable in self.matrices:
            rows = np.ones((count * variable.count, variable.n - 1))
            accepted, steps = (
                rows * np.repeat(x, variable.count)[:, None]
                for x in (statistics.accepted / statistics.trajectories, draws.step_sizes)
            )
            factors = self._factors(places, variable)
            outcomes.append(Outcome(Report(accepted, steps), factors))
        return outcomes
