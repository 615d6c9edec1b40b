"""A multilevel model under any likelihood, by the model's own compiled logp and gradient."""

import math

import numpy as np
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from typing_extensions import override

from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.multilevel.any_likelihood import AnyLikelihood
from pymc_corrmh.model.multilevel.zero_sums import with_zero_sum, zero_sum_value
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.moves.multilevel.arrays import (
    DensityGraph,
    Groupings,
    Place,
    PredictorRows,
    Work,
    split_columns,
)
from pymc_corrmh.moves.multilevel.density import Density, fill_argument, graph_density
from pymc_corrmh.moves.multilevel.probes import ProbeFitter
from pymc_corrmh.moves.multilevel.quadratics import NothingToFit
from pymc_corrmh.moves.multilevel.sampler import Walker
from pymc_corrmh.moves.multilevel.tuning import QUARTER_TURN, MultilevelState
from pymc_corrmh.numerics.priors import flat_priors
from pymc_corrmh.plan.block import BlockDraws, Caveats, Options
from pymc_corrmh.plan.multilevel.block import MultilevelBlock, MultilevelPosition
from pymc_corrmh.plan.multilevel.graph_coordinates import (
    GraphCoordinates,
    Scales,
    flat_function,
    with_gradient,
)
from pymc_corrmh.plan.multilevel.non_centred import NonCentred, non_centred, to_standard

# A graph's gradient costs about this many of a kernel's products for each number in the data.
COST_OF_A_ROW = 20
# Beyond this many effects in a group, whitening them costs more than it gains.
MOST_IN_A_GROUP = 66


class GradientBlock(MultilevelBlock):
    # Its posteriors are further from normal, and are crossed sooner by bolder trajectories.
    # Longer ones would only flip signs, which raises the bulk ESS and not the tails'.
    shortest, target_accept = 1.07 * QUARTER_TURN, 0.8
    sweeps_at_any_cost = 2  # One would leave the tails with under half the ESS of the bulk.

    def __init__(self, reader: ModelReader, model: AnyLikelihood, options: Options) -> None:
        super().__init__(model.matrices, 0)
        holders = [variable for variable in model.matrices if variable.holds_scales]
        self._coordinates = coordinates = GraphCoordinates(reader, model.others, holders)
        self.rvs = [rv for rv in reader.model.free_RVs if rv in model.rvs]
        self.caveats = Caveats(by_value=model.others, integrated_out=model.cells.rvs)
        self._cells = model.cells

        # The graph has z in the order of the user's variables, and the kernels by grouping.
        self._values = [reader.model.rvs_to_values[rv] for rv in model.effects]
        self._shapes = [x.shape for x in reader.at_start([*model.effects])]
        self._zero_sums = [law.has_zero_sum for law in model.effects.values()]
        self._sizes = [*map(math.prod, self._shapes)]
        self._effects = sum(self._sizes)
        numbers = split_columns(np.arange(self._effects), self._sizes)
        by_rv = dict(zip(model.effects, numbers, strict=True))
        places = [np.concatenate([by_rv[rv] for rv in g.rvs])[g.places] for g in model.groupings]
        self._order = np.concatenate([np.zeros(0, int), *places], axis=None)
        self._widest = max(
            (sum(len(x.places) for x in model.groupings if rv in x.rvs) for rv in model.effects),
            default=0,
        )
        self._all_values = reader.model.value_vars
        standard = [to_standard(law, rv) for rv, law in model.effects.items()]
        self._z_at = interpreter(self._all_values, reader.model.replace_rvs_by_values(standard))

        graphs = self._restated(non_centred(reader, model, coordinates))
        self.summed_terms = [*graphs.terms, *model.cells.rvs]
        try:
            total, gradient = with_gradient(graphs.log_density, graphs.inputs)
        except (NotImplementedError, NullTypeGradError) as error:
            raise Obstacle(f"its logp has no gradient ({error or 'an op defines none'})") from None
        self._inputs = sum(map(math.prod, graphs.inputs.values()))
        inputs, watched = graphs.inputs | graphs.held, self._watched(total)
        self._held_sizes = [*map(math.prod, graphs.held.values())]
        self._watched_sizes = [size for _, size in watched]
        outputs = [*gradient, *(graph for graph, _ in watched)]
        outputs += [total, total + graphs.to_logp, *graphs.values]
        size = self._inputs + sum(self._watched_sizes) + 2 + self._effects
        self._function = flat_function(reader, inputs, outputs, size)
        self._for_check = flat_function(reader, inputs, [total - graphs.log_determinant], 1)
        self._roles = coordinates.roles(graphs.direct)

        firsts = [self._first_partial(g.variable, g.which) for g in model.groupings]
        shapes = [(*x.shape, first) for x, first in zip(places, firsts, strict=True)]
        leaders = np.concatenate([np.zeros(0, int), *(x[:, 0] for x in places)])
        zero_sums = np.repeat(np.array(self._zero_sums, bool), self._sizes)[leaders]
        groupings = Groupings.of(shapes, coordinates.size + np.arange(len(leaders)), zero_sums)
        is_single = any(value.dtype == "float32" for value in self._all_values)
        step = 1e-3 if is_single else 1e-6
        self._fitter = (
            self._probe_fitter(groupings, coordinates.size, step) if places else NothingToFit()
        )
        rows = max(self._effects, sum(map(reader.size, reader.model.observed_RVs)))
        self._settle(groupings, COST_OF_A_ROW * rows, options)

    def _restated(self, graphs: NonCentred) -> NonCentred:
        """The graphs to compile. Their `held` inputs follow the others in the argument."""
        return graphs

    def _watched(self, total: Variable) -> list[tuple[Variable, int]]:
        """Parts of the log density that follow its gradient in the result, with their sizes."""
        return []

    def _probe_fitter(self, groupings: Groupings, coordinates: int, step: float) -> ProbeFitter:
        return ProbeFitter(groupings, coordinates, step)

    def _walker(self, density: Density, point: Point) -> Walker:
        return Walker(density, self._fitter, self._roles, self._settings)

    @override
    def _read(self, point: Point, partials: np.ndarray, scales: Scales) -> MultilevelPosition:
        size, function = self._coordinates.size, self._function
        sigma = size + len(self._groupings.scales)
        work = Work.of(self._groupings, len(partials) + size, sigma + 2, 0, 1 + self._effects)
        place = work.place
        place.coordinates[:] = np.concatenate([partials, self._coordinates.read(point, scales)])
        z = self._z_at(*(np.asarray(point[value.name], value.dtype) for value in self._all_values))
        place.z[:] = np.concatenate([[], *z], axis=None)[self._order]
        effects = [
            with_zero_sum(point[value.name]) if has_zero_sum else point[value.name]
            for value, has_zero_sum in zip(self._values, self._zero_sums, strict=True)
        ]
        place.values[1:] = np.concatenate([[], *effects], axis=None)

        matrices = [(v.n, self._first_partial(v, k)) for v in self._plain for k in range(v.count)]
        graph = DensityGraph(
            function.pointer,
            size,
            function.argument(point),
            np.zeros(function.size),
            np.array(matrices, np.int64).reshape(-1, 2),
            self._inputs - self._effects + self._order,
        )
        target = self._target(
            point, PredictorRows(np.arange(size)), flat_priors((0,)), graph, work, sigma
        )
        density, exponents = Density(graph_density, target), np.zeros((sigma - size + 1, 1 + size))
        density.whiten_by(target.quadratics._replace(exponents=exponents))
        return MultilevelPosition(self._walker(density, point), dict(point))

    @override
    def _write(self, point: Point, place: Place, position: MultilevelPosition) -> Scales:
        draws, parts = place.z.shape[:-1], split_columns(place.values[..., 1:], self._sizes)
        for i, (value, part) in enumerate(zip(self._values, parts, strict=True)):
            x = part.reshape(draws + self._shapes[i])
            point[value.name] = (zero_sum_value(x) if self._zero_sums[i] else x).astype(value.dtype)
        self._coordinates.write(point, place.coordinates)
        return self._coordinates.scales(place.coordinates)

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
        if not self._cells.rvs:
            return draws
        cells, logp = self._cells.draw(rng, position.extra, draws.values)
        return draws._replace(values=draws.values | cells, logp=draws.logp + logp)

    @override
    def drawback(self) -> str | None:
        is_wide = not self.matrices and self._widest > MOST_IN_A_GROUP
        return "each of its groups has very many effects" if is_wide else super().drawback()

    @override
    def _factors(self, place: Place, variable: CorrelationVariable) -> np.ndarray:
        if variable.region is None:
            return super()._factors(place, variable)
        values: Point = {}
        self._coordinates.write(values, np.atleast_2d(place.coordinates))
        return np.concatenate(
            [variable.codec.rows(x.astype(float)) for x in values[variable.value.name]]
        )

    @override
    def log_density(self, position: MultilevelPosition) -> float:
        graph, place = position.walker.density.target.graph, position.walker.density.place
        fill_argument(graph, place)
        argument = self._for_check.argument(position.extra)
        inputs = self._inputs + sum(self._held_sizes)
        argument[:inputs] = graph.argument[:inputs]
        own_scales = self._coordinates.scales(place.coordinates).values()
        total = self._for_check(argument)[0] - 0.5 * place.z @ place.z
        total += self._cells.logp(position.extra) if self._cells.rvs else 0.0
        return total - sum(np.log(x).sum() for x in own_scales)
