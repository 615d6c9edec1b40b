"""Move a whole multilevel model: its matrices, scales, group effects, fixed effects and noise."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.multilevel.reading import Multilevel
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.multilevel import design
from pymc_corrmh.moves.multilevel.coordinates import factor_chol, lkj_powers, unconstrain
from pymc_corrmh.moves.multilevel.density import Density, observe
from pymc_corrmh.moves.multilevel.likelihood import PREDICTOR, draw_response
from pymc_corrmh.moves.multilevel.sampler import EffectsState, Walker
from pymc_corrmh.moves.multilevel.stand_in import StandInFitter
from pymc_corrmh.numerics.partials import factors_to_partials, partials_to_factors
from pymc_corrmh.numerics.priors import total_log_prior
from pymc_corrmh.plan.block import Block, Outcome
from pymc_corrmh.plan.multilevel.effects import EffectsVariables
from pymc_corrmh.plan.multilevel.parameters import Parameters
from pymc_corrmh.plan.multilevel.rows import make_rows

FEW_GROUPS = 10
# Up to each cost of a gradient, the least and the most trajectories in a draw. More of them pay
# where they cost less than recording it.
CHEAP = 20_000
SWEEPS_BY_COST = ((5000, (2, 6)), (CHEAP, (2, 4)), (100_000, (1, 2)), (np.inf, (1, 1)))


class Position(NamedTuple):
    """The place itself is in the block's work arrays, so only the latest position is valid."""

    walker: Walker
    codecs: list
    imputed: np.ndarray


class EffectsBlock(Block):
    tune_steps = 150
    holds_data = True

    def __init__(
        self,
        reader: ModelReader,
        model: Multilevel,
        allowed: Collection[Variable],
        sweeps: int | None,
    ) -> None:
        self.matrices = model.matrices
        self._parameters = parameters = Parameters(reader, model, allowed)
        observed = [term for term in model.likelihoods if term.rv in reader.model.observed_RVs]
        missing = [term for term in model.likelihoods if term.rv not in reader.model.observed_RVs]
        self.integrated_out, self.by_value = [term.rv for term in missing], parameters.by_value
        moved = [*parameters.rvs, *self.integrated_out, *(part.rv for part in model.effects)]
        moved += [variable.rv for variable in model.matrices]
        self.rvs = [rv for rv in reader.model.free_RVs if rv in moved]

        pairs = [v.count * v.n * (v.n - 1) // 2 for v in model.matrices]
        self._partials = parameters.tabulated + np.cumsum([0, *pairs])
        self._factors = self._factor_table(model)
        self._rows, _ = make_rows(model, observed, parameters.places, True)
        size = int(self._partials[-1]) + (parameters.rest.size if parameters.rest else 0)
        self._work = design.new_work(self._rows, self._factors, parameters.size, size)
        self.effects = len(self._work.z)
        self._fitter = StandInFitter(self._rows, self._factors)
        self._variables = EffectsVariables(reader, model, self._factors.table, self._rows.fixed)
        self._missing = [(reader.model.rvs_to_values[term.rv], term.units) for term in missing]
        if missing:
            self._missing_rows, self._origins = make_rows(model, missing, parameters.places, False)
        self._last: tuple[list[bytes], Position | None] = [], None
        cost = self._rows.z_entry.size + self._work.squares.size + 4 * len(self._rows.response)
        usual = next(sweeps for limit, sweeps in SWEEPS_BY_COST if cost < limit)
        self._is_cheap = cost < CHEAP
        # Few groups leave a scale with tails that tuning is too short to see. So do crossed ones.
        if self._factors.table[:, design.GROUPS].min() < FEW_GROUPS:
            usual = usual[1], usual[1]
        elif len(model.factors) > 1:
            usual = min(2, usual[1]), usual[1]
        self._least_sweeps, self._most_sweeps = (sweeps, sweeps) if sweeps else usual

    def _factor_table(self, model: Multilevel) -> design.Factors:
        table, effects, squares, scales = [], 0, 0, 0
        for factor in model.factors:
            n, groups, partials = *factor.noise.shape, 0
            if factor.variable is not None:
                partials = self._partials[model.matrices.index(factor.variable)]
                partials += factor.which * n * (n - 1) // 2
            table.append([n, groups, effects, squares, partials, scales])
            effects, squares, scales = effects + n * groups, squares + n * n * groups, scales + n
        symbols = np.concatenate([factor.scales for factor in model.factors])
        return design.Factors(np.array(table, np.int64), self._parameters.places(symbols))

    def new_state(self) -> EffectsState:
        return EffectsState()

    def load(self, point: Point) -> Position:
        # Where no other step has touched the point, the chain stands where it did.
        stored, position = self._last
        if position is None or stored != _as_bytes(point):
            position = self._read(point)
        self._last = [], None
        return position

    def _read(self, point: Point) -> Position:
        work, factors = self._work, self._factors
        read = {variable: variable.read(point) for variable in self.matrices}
        scales = {variable: its for variable, (_, its) in read.items()}
        table, others, codecs = self._parameters.read(point, scales, work.parameters)
        partials = [factors_to_partials(its).ravel() for its, _ in read.values()]
        unconstrain(table, work.parameters, work.coordinates)
        np.concatenate([*partials, others], out=work.coordinates[len(table) :])
        self._variables.read(point, self._chols(), work)
        powers = np.concatenate(
            [lkj_powers(v.n, eta) for v in self.matrices for eta in v.etas(point)]
        )
        density = Density(
            self._rows, factors, design.Priors(table, powers), work, self._parameters.rest
        )
        imputed = np.concatenate(
            [[], *(point[value.name] for value, _ in self._missing)], axis=None
        )
        return Position(Walker(density, self._fitter), codecs, imputed)

    def _chols(self) -> list[np.ndarray]:
        work, factors = self._work, self._factors
        return [
            factor_chol(factors, k, work.coordinates, work.parameters)[1]
            for k in range(len(factors.table))
        ]

    def advance(
        self, rng: np.random.Generator, state: EffectsState, tuning: bool, position: Position
    ) -> list[Outcome]:
        accepted, work = self._walk(rng, state, tuning, position), self._work
        if self._missing:
            predictor = self._observe_missing(position)[1][PREDICTOR]
            drawn = draw_response(rng, self._missing_rows, predictor, work.parameters)
            position.imputed[self._origins] = drawn
            position.imputed[:] *= np.concatenate([units for _, units in self._missing])
        return self._outcomes(work, np.array([accepted]), np.array([state.step]))

    def _walk(
        self, rng: np.random.Generator, state: EffectsState, tuning: bool, position: Position
    ) -> float:
        sweeps = min(max(state.sweeps, self._least_sweeps), self._most_sweeps)
        return position.walker.draw(rng, state, tuning, sweeps)

    def draws_in_batches(self, state: EffectsState, position: Position) -> bool:
        is_plain = not (self._missing or self._parameters.rest)
        return self._is_cheap and is_plain and all(v.count == 1 for v in self.matrices)

    def advance_many(
        self,
        rng: np.random.Generator,
        state: EffectsState,
        tuning: bool,
        position: Position,
        count: int,
    ) -> tuple[Point, list[Outcome]]:
        """Turning a place into the user's variables costs as much as a small model's draw."""
        places = {name: getattr(self._work, name) for name in design.PLACE}
        stacks = {name: np.empty((count, len(array))) for name, array in places.items()}
        (accepted, steps), values = np.empty((2, count)), dict[str, np.ndarray]()
        for draw in range(count):
            accepted[draw], steps[draw] = self._walk(rng, state, tuning, position), state.step
            for name, array in places.items():
                stacks[name][draw] = array
        work = self._work._replace(**stacks)
        self._write(work, position.codecs, values)
        return values, self._outcomes(work, accepted, steps)

    def _outcomes(
        self, work: design.Work, accepted: np.ndarray, steps: np.ndarray
    ) -> list[Outcome]:
        """`accepted` and `steps` have an entry for each draw in `work`."""
        outcomes = []
        for i, variable in enumerate(self.matrices):
            shape = len(steps) * variable.count, variable.n - 1
            report = Report(*(np.full(shape, x[:, None]) for x in (accepted, steps)))
            outcomes.append(Outcome(report, self._factor_stack(work, i), work.coordinates))
        return outcomes

    def _factor_stack(self, work: design.Work, i: int) -> np.ndarray:
        partials = work.coordinates[..., self._partials[i] : self._partials[i + 1]].copy()
        count = self.matrices[i].count * math.prod(partials.shape[:-1])
        return partials_to_factors(partials.reshape(count, -1), self.matrices[i].n)

    def _observe_missing(self, position: Position) -> tuple[float, np.ndarray]:
        units = np.concatenate([units for _, units in self._missing])
        rows = self._missing_rows._replace(response=(position.imputed / units)[self._origins])
        work = self._work._replace(by_row=np.empty((3, len(units))))
        return observe(rows, work, True), work.by_row

    def _write(self, work: design.Work, codecs: list, point: Point) -> None:
        scales, draws = self._parameters.own_scales(work), work.z.shape[:-1]
        for i, variable in enumerate(self.matrices):
            factors = self._factor_stack(work, i)
            point[variable.value.name] = variable.encode(factors, scales.get(variable), draws)
        self._parameters.write(point, work, codecs)
        self._variables.write(point, work)

    def store(self, position: Position, point: Point) -> None:
        self._write(self._work, position.codecs, point)
        start = 0
        for value, units in self._missing:
            drawn = position.imputed[start : (start := start + len(units))]
            point[value.name] = drawn.reshape(point[value.name].shape).astype(value.dtype)
        self._last = _as_bytes(point), position

    def log_density(self, position: Position) -> float:
        work, table, rest = self._work, position.walker.density.priors.table, self._parameters.rest
        total = observe(self._rows, work, True) - 0.5 * work.z @ work.z
        total += total_log_prior(table, work.parameters[: len(table)])
        total += self._observe_missing(position)[0] if self._missing else 0.0
        for k, chol in enumerate(self._chols()):
            if k in self._variables.centred:
                total -= self._factors.table[k, design.GROUPS] * np.log(abs(chol.diagonal())).sum()
        if rest is not None:
            total += rest.log_prior(work.coordinates[-rest.size :], work.slopes[len(table) : -1])[0]
            total -= sum(
                np.log(scales).sum() for scales in rest.own_scales(work.coordinates).values()
            )
        return total


def _as_bytes(point: Point) -> list[bytes]:
    return [np.asarray(value).tobytes() for value in point.values()]
