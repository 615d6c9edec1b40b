"""Move a whole multilevel model: its matrices, scales, group effects, fixed effects and noise."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.multilevel import Multilevel
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.effects import design
from pymc_corrmh.moves.effects.coordinates import factor_chol, lkj_powers, unconstrain
from pymc_corrmh.moves.effects.density import Density, observe
from pymc_corrmh.moves.effects.likelihood import PREDICTOR, draw_response
from pymc_corrmh.moves.effects.sampler import EffectsState, Walker
from pymc_corrmh.moves.effects.stand_in import StandInFitter
from pymc_corrmh.numerics.partials import factors_to_partials, partials_to_factors
from pymc_corrmh.numerics.priors import total_log_prior
from pymc_corrmh.plan.block import Block, Outcome
from pymc_corrmh.plan.effects_parameters import Parameters
from pymc_corrmh.plan.effects_rows import make_rows
from pymc_corrmh.plan.effects_variables import EffectsVariables

FEW_GROUPS = 10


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
        # More trajectories in a draw pay where they cost less than recording it.
        cost = self._rows.z_entry.size + self._work.squares.size + 4 * len(self._rows.response)
        usual = (
            (2, 6)
            if cost < 5000
            else (2, 4)
            if cost < 20_000
            else (1, 2)
            if cost < 100_000
            else (1, 1)
        )
        # Few groups leave a scale with tails that tuning is too short to see.
        if self._factors.table[:, design.GROUPS].min() < FEW_GROUPS:
            usual = usual[1], usual[1]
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
        sweeps = min(max(state.sweeps, self._least_sweeps), self._most_sweeps)
        accepted, work = position.walker.draw(rng, state, tuning, sweeps), self._work
        if self._missing:
            predictor = self._observe_missing(position)[1][PREDICTOR]
            drawn = draw_response(rng, self._missing_rows, predictor, work.parameters)
            position.imputed[self._origins] = drawn
            position.imputed[:] *= np.concatenate([units for _, units in self._missing])
        outcomes = []
        for i, variable in enumerate(self.matrices):
            shape = variable.count, variable.n - 1
            report = Report(np.full(shape, accepted), np.full(shape, state.step))
            outcomes.append(Outcome(report, self._factor_stack(i), work.coordinates))
        return outcomes

    def _factor_stack(self, i: int) -> np.ndarray:
        partials = self._work.coordinates[self._partials[i] : self._partials[i + 1]]
        return partials_to_factors(partials.reshape(self.matrices[i].count, -1), self.matrices[i].n)

    def _observe_missing(self, position: Position) -> tuple[float, np.ndarray]:
        units = np.concatenate([units for _, units in self._missing])
        rows = self._missing_rows._replace(response=(position.imputed / units)[self._origins])
        work = self._work._replace(by_row=np.empty((3, len(units))))
        return observe(rows, work, True), work.by_row

    def store(self, position: Position, point: Point) -> None:
        work, start = self._work, 0
        scales = self._parameters.own_scales(work.parameters, work.coordinates)
        for i, variable in enumerate(self.matrices):
            point[variable.value.name] = variable.encode(
                self._factor_stack(i), scales.get(variable)
            )
        self._parameters.write(point, work.parameters, work.coordinates, position.codecs)
        self._variables.write(point, work)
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
