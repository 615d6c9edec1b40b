"""The block on the model's own gradient, with each table's weight as a function of held shares."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.special import expit
from typing_extensions import override

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.latent.reading import LatentModel
from pymc_corrmh.model.latent.tables import cells_in
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.moves.latent.sampler import Latents, LatentState, LatentWalker, OwnMatrix
from pymc_corrmh.moves.latent.weight import BoundedRows
from pymc_corrmh.moves.multilevel.arrays import Place, split_columns
from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.tuning import QUARTER_TURN
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.latent.weight_op import LogWeight
from pymc_corrmh.plan.multilevel.block import MultilevelPosition
from pymc_corrmh.plan.multilevel.gradient import GradientBlock
from pymc_corrmh.plan.multilevel.graph_coordinates import Scales
from pymc_corrmh.plan.multilevel.non_centred import NonCentred

# With fewer cells, the Python between two trajectories holds the GIL for much of the time.
MANY_CELLS = 3000
# With fewer, and no matrix or effects to whiten, nutpie is faster in spite of the uniforms.
FEW_CELLS = 200
# nutpie is as fast on this many Student-t effects, and five times faster on 200.
MOST_UNWHITENED = 60


class _Inputs(NamedTuple):
    """A table's uniforms, as the model's value variable, and what stands for them in the graph."""

    uniforms: Variable
    shares: Variable
    order: Variable


class LatentBlock(GradientBlock):
    sweeps_at_any_cost = 4

    def __init__(self, reader: ModelReader, model: LatentModel, options: Options) -> None:
        self._tables, uniforms = model.tables, [table.uniforms for table in model.tables]
        self._of_tables = [
            _Inputs(
                reader.model.rvs_to_values[table.uniforms],
                pt.tensor(dtype="float64", shape=table.is_open.shape),
                pt.tensor(dtype="float64", shape=table.is_open.shape[:1]),
            )
            for table in model.tables
        ]
        if uniforms and not (model.rest.groupings or any(x.own_matrix for x in model.tables)):
            # Only trajectories move the matrices. One that is longer does the work of two.
            self.shortest, self.target_accept = 1.24 * QUARTER_TURN, 0.88
        super().__init__(reader, model.rest, options)
        self._cell_count = sum(table.is_open.size for table in model.tables)
        self._unwhitened = model.unwhitened
        is_plain = not (model.rest.matrices or model.rest.groupings)
        self.is_tiny = is_plain and 0 < self._cell_count < FEW_CELLS
        self.rvs = [rv for rv in reader.model.free_RVs if rv in (*self.rvs, *uniforms)]
        self.summed_terms = [*self.summed_terms, *uniforms]

    @override
    def _restated(self, graphs: NonCentred) -> NonCentred:
        """Each table's weights are added to the logp, so one op can add their sum instead."""
        total, held = graphs.log_density, dict(graphs.held)
        for uniforms, shares, order in self._of_tables:
            cells = cells_in(total, uniforms)
            table = cells.lower, cells.upper, cells.is_open, cells.factor
            zeros = cells.log_weights.type.filter_variable(pt.zeros(shares.shape[1], "float64"))
            total = graph_replace(total, {cells.log_weights: zeros})
            total += LogWeight()(*table, shares, order)[0]
            held |= {x: x.type.shape for x in (shares, order)}
        return graphs._replace(log_density=total, held=held)

    @override
    def _watched(self, total: Variable) -> list[tuple[Variable, int]]:
        """The very bounds and factors that the weights read, which rewrites may have changed."""
        nodes = {x.owner for x in ancestors([total]) if x.owner and type(x.owner.op) is LogWeight}
        watched = []
        for shares in (inputs.shares for inputs in self._of_tables):
            [node] = (node for node in nodes if shares in sources(node.inputs))
            (lower, upper, _, factor, *_), (n, rows) = node.inputs, shares.type.shape
            watched += [(lower, n * rows), (upper, n * rows), (factor, n * n)]
        return watched

    @override
    def drawback(self) -> str | None:
        if self._unwhitened > MOST_UNWHITENED:
            return "it has many entries with a free scale that are no normal effects"
        return f"its tables have fewer than {FEW_CELLS} cells" if self.is_tiny else None

    @override
    def new_state(self) -> LatentState:
        return LatentState()

    @override
    def suits_threads(self, point: Point, tune: int) -> bool:
        return not self._tables or self._cell_count >= MANY_CELLS

    @override
    def _walker(self, density: Density, point: Point) -> LatentWalker:
        graph, latents = density.target.graph, []
        held = iter(split_columns(graph.argument[self._inputs :], self._held_sizes))
        watched = iter(split_columns(graph.result[self._inputs :], self._watched_sizes))
        for table, inputs in zip(self._tables, self._of_tables, strict=True):
            is_open, matrix = table.is_open, self._own_matrix(table.own_matrix, point)
            n, logits = len(is_open), point[inputs.uniforms.name]
            if logits.size != is_open.sum():
                raise ValueError("The shape of a table has changed. Make a new step method.")
            lower, upper, factor = (next(watched).reshape(n, -1) for _ in range(3))
            shares, order = next(held).reshape(n, -1), next(held)
            shares.T[is_open.T > 0], order[:] = expit(logits).ravel(), np.arange(n)
            rows = BoundedRows(lower, upper, is_open, factor)
            latents.append(Latents(rows, shares, order, matrix))
        return LatentWalker(density, self._fitter, self._roles, self._settings, latents)

    def _own_matrix(self, variable: CorrelationVariable | None, point: Point) -> OwnMatrix | None:
        if variable is None:
            return None
        return OwnMatrix(float(variable.etas(point)[0]), self._first_partial(variable, 0))

    @override
    def _write(self, point: Point, place: Place, position: MultilevelPosition) -> Scales:
        assert isinstance(position.walker, LatentWalker)
        drawn, position.walker.uniforms = position.walker.uniforms, []
        for inputs, logits in zip(self._of_tables, zip(*drawn, strict=True), strict=True):
            name = inputs.uniforms.name
            point[name] = np.reshape(logits, (len(drawn), *position.extra[name].shape))
        return super()._write(point, place, position)
