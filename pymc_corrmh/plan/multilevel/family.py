"""A multilevel model whose likelihoods have kernels of their own."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from typing_extensions import override

from pymc_corrmh.model.multilevel.reading import Multilevel
from pymc_corrmh.model.multilevel.zero_sums import zero_sum_law
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.multilevel.arrays import (
    FAMILY,
    Groupings,
    Place,
    PredictorRows,
    Work,
)
from pymc_corrmh.moves.multilevel.coordinates import chols_at, unconstrain
from pymc_corrmh.moves.multilevel.density import Density, family_density
from pymc_corrmh.moves.multilevel.families import kernel_addresses
from pymc_corrmh.moves.multilevel.likelihood import log_likelihood, segments_of
from pymc_corrmh.moves.multilevel.sampler import Walker
from pymc_corrmh.moves.multilevel.tuning import MultilevelState
from pymc_corrmh.moves.multilevel.weights import WeightFitter, shared_sigma
from pymc_corrmh.numerics.priors import total_log_prior
from pymc_corrmh.plan.block import BlockDraws, Caveats, Options
from pymc_corrmh.plan.multilevel.block import MultilevelBlock, MultilevelPosition
from pymc_corrmh.plan.multilevel.effects import EffectsVariables
from pymc_corrmh.plan.multilevel.graph_coordinates import Scales
from pymc_corrmh.plan.multilevel.parameters import FamilyParameters
from pymc_corrmh.plan.multilevel.rows import make_rows


class _Extra(NamedTuple):
    codecs: list
    missing: PredictorRows | None
    """The rows whose response is imputed. They are integrated out, and drawn after each move."""


class FamilyBlock(MultilevelBlock):
    def __init__(
        self,
        reader: ModelReader,
        model: Multilevel,
        allowed: Collection[Variable],
        options: Options,
    ) -> None:
        self._parameters = parameters = FamilyParameters(reader, model, allowed)
        super().__init__(model.matrices, parameters.tabulated)
        observed = [term for term in model.likelihoods if term.rv in reader.model.observed_RVs]
        missing = [term for term in model.likelihoods if term.rv not in reader.model.observed_RVs]
        imputed = [term.rv for term in missing]
        standard = [part.rv for part in model.effects if part.rows is None]
        self.summed_terms = [*(term.rv for term in observed), *standard]
        self.caveats = Caveats(by_value=parameters.coordinates.rvs, integrated_out=imputed)
        moved = [*parameters.rvs, *imputed, *(part.rv for part in model.effects)]
        moved += [variable.rv for variable in model.matrices]
        self.rvs = [rv for rv in reader.model.free_RVs if rv in moved]

        shapes = [
            (*g.noise.shape, self._first_partial(g.variable, g.which)) for g in model.groupings
        ]
        scales = parameters.places(np.concatenate([g.scales for g in model.groupings]))
        summed = [part.rv for part in model.effects if zero_sum_law(reader, part.rv)]
        zero_sums = np.concatenate([model.holds(summed, g) for g in model.groupings])
        groupings = Groupings.of(shapes, scales, zero_sums)
        masks = [np.repeat(model.holds(standard, g), g.noise.shape[1]) for g in model.groupings]
        self._is_standard = np.concatenate(masks).astype(float)
        self._rows = rows = make_rows(model, observed, parameters.places, True)[0]
        self._imputed = {reader.model.rvs_to_values[term.rv]: term.units for term in missing}
        self._shapes = {value: np.shape(reader.start[value.name]) for value in self._imputed}
        if missing:
            self._missing, self._origins = make_rows(model, missing, parameters.places, False)
        self._fitter, self._sigma = WeightFitter(rows, groupings), shared_sigma(rows)
        self._variables = EffectsVariables(reader, model, groupings, rows.fixed)
        squares = sum(n * n * groups for n, groups, _ in shapes)
        self._settle(groupings, rows.z_entry.size + 2 * squares + 4 * len(rows.response), options)

    @override
    def _read(self, point: Point, partials: np.ndarray, scales: Scales) -> MultilevelPosition:
        parameters, rows = self._parameters, _with_kernels(self._rows)
        size = self._partials[-1] + parameters.coordinates.size
        work = Work.of(self._groupings, size, parameters.size, len(rows.response), 1)
        place = work.place
        table, graph, codecs = parameters.read(point, scales, place.parameters)
        unconstrain(table, place.parameters, place.coordinates)
        place.coordinates[len(table) :] = np.concatenate([partials, graph.argument[: graph.size]])
        self._variables.read(point, chols_at(self._groupings, place), place)
        density = Density(
            family_density, self._target(point, rows, table, graph, work, self._sigma)
        )

        missing = None
        if self._imputed:
            parts = [point[value.name].ravel() / units for value, units in self._imputed.items()]
            response = np.concatenate(parts)[self._origins]
            missing = _with_kernels(self._missing)._replace(response=response)
        walker = Walker(density, self._fitter, parameters.roles, self._settings)
        return MultilevelPosition(walker, _Extra(codecs, missing))

    @override
    def _write(self, point: Point, place: Place, position: MultilevelPosition) -> Scales:
        self._variables.write(point, place)
        return self._parameters.write(point, place, position.extra.codecs)

    @override
    def draws_in_batches(self, state: MultilevelState, position: MultilevelPosition) -> bool:
        return not self._imputed

    @override
    def suits_threads(self, point: Point, tune: int) -> bool:
        return not self._imputed

    @override
    def advance(
        self,
        rng: np.random.Generator,
        state: MultilevelState,
        tuning: bool,
        position: MultilevelPosition,
        most: int,
    ) -> BlockDraws:
        draws = super().advance(rng, state, tuning, position, most)
        if (missing := position.extra.missing) is not None:
            work = position.walker.density.target.work
            by_row = _predicted(missing, work)[1]
            for family, rows in segments_of(missing, by_row, work.place.parameters):
                rows.response[:] = family.draw(rng, rows)
            drawn, start = missing.response[np.argsort(self._origins)], 0
            for value, units in self._imputed.items():
                entries = units * drawn[start : (start := start + len(units))]
                draws.values[value.name] = entries.reshape(1, *self._shapes[value]).astype(
                    value.dtype
                )
        return draws

    @override
    def _summed_logp(self, places: Place) -> np.ndarray:
        """The priors of non-centred effects count too, since a graph is slow to sum them."""
        squares = (places.z**2 * self._is_standard).sum(axis=1)
        return super()._summed_logp(places) - 0.5 * squares

    @override
    def log_density(self, position: MultilevelPosition) -> float:
        target = position.walker.density.target
        rows, groupings, table, work = (
            target.rows,
            target.groupings,
            target.priors.table,
            target.work,
        )
        place, missing = work.place, position.extra.missing
        if not (np.isfinite(place.parameters).all() and place.parameters[rows.positive].min() > 0):
            return -np.inf
        total = log_likelihood(rows, work, True) - 0.5 * place.z @ place.z
        total += total_log_prior(table, place.parameters[: len(table)])
        total += 0.0 if missing is None else _predicted(missing, work)[0]
        total -= self._variables.log_determinant(chols_at(groupings, place))
        own_scales = self._parameters.coordinates.scales(place.coordinates).values()
        return total + target.graph.result[:1].sum() - sum(np.log(x).sum() for x in own_scales)


def _with_kernels(rows: PredictorRows) -> PredictorRows:
    return rows._replace(kernels=kernel_addresses(np.unique(rows.segments[:, FAMILY])))


def _predicted(rows: PredictorRows, work: Work) -> tuple[float, np.ndarray]:
    """The log likelihood of other rows at the place of `work`, and their `Work.by_row`."""
    work = work._replace(by_row=np.empty((3, len(rows.response))))
    return log_likelihood(rows, work, True), work.by_row
