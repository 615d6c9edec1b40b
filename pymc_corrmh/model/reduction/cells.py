"""Missing cells that a move integrates out of its density, and draws after each of its draws."""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.reading import reductions, refittable_logp
from pymc_corrmh.model.stacked import StackedFunction


class MissingCells:
    """The variables among `allowed` that hold the missing cells of rows which can be reduced."""

    def __init__(self, reader: ModelReader, allowed: Collection[Variable]) -> None:
        self._reader, model = reader, reader.model
        terms = [x for x in model.observed_RVs if {*x.owner.outputs} & {*allowed}]
        found = reductions(reader, terms, integrates=True) if terms else []
        self._found = {x.imputed: x for x in found if x.imputed is not None}
        self.rvs = [*self._found]
        parts = [y for x in self._found.values() for y in x.given]
        graphs = model.replace_rvs_by_values(parts) if parts else []
        self._parts_at = StackedFunction(model, graphs, reader.start, reader.compile_kwargs)

    def integrated_out(self, terms: Sequence[Variable]) -> list[Variable]:
        """The terms, with the log likelihood of the observed cells alone for each such table."""
        logps = {x.rv: refittable_logp(self._reader, x) for x in self._found.values()}
        return [logps.get(term, term) for term in terms]

    def logp(self, point: Point) -> float:
        """The log density of the cells of `point`, given all else."""
        joint, evaluate = self._reader.all_logps, self._reader.evaluation(point)
        return sum(evaluate(joint[x.rv]).sum() - evaluate(x.logp()) for x in self._found.values())

    def draw(
        self, rng: np.random.Generator, point: Point, stacks: Point
    ) -> tuple[Point, np.ndarray]:
        """The cells for each of the draws in `stacks`, and their logp. `point` has all else."""
        count = len(next(iter(stacks.values())))
        held = {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in point.items()}
        parts, cells, total = iter(self._parts_at(held | stacks)), Point(), np.zeros(count)
        for rv, reduction in self._found.items():
            drawn, logps = reduction.draws(rng, *(next(parts) for _ in reduction.given))
            value = self._reader.model.rvs_to_values[rv]
            cells[value.name], total = drawn.astype(value.dtype), total + logps
        return cells, total
