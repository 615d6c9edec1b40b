"""Slice sample small variables that only set priors, or nu, against the model's own logp."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from typing_extensions import override

from pymc_corrmh.model.graph.native import NativeFunction
from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.model.variables.vectors import Codecs, Packing
from pymc_corrmh.moves.regression import hyperparameters
from pymc_corrmh.moves.regression.hyperparameters import CENTRES, CONDITIONAL, PRIOR
from pymc_corrmh.numerics.pointer import evaluate
from pymc_corrmh.numerics.priors import LOWER, UPPER
from pymc_corrmh.plan.block import Block, CheckedDensity, Outcome, PointBlock, Stored
from pymc_corrmh.plan.regression.block import RegressionBlock

# Each entry costs several evaluations of the priors that it sets.
MOST_ENTRIES = 200
# Carrying the coefficients along is the dearer move. Where tuning finds its steps this much the
# shorter, it is made in only this share of draws.
SELDOM = 0.2
NORMAL = pm.Normal.rv_type


def find_hyperparameters(
    reader: ModelReader,
    moved: Collection[Variable],
    allowed: Sequence[Variable],
    readings: Sequence[NormalData],
) -> list[Variable]:
    """The `allowed` variables that only set nu, or the priors of `moved` and of one another."""
    terms = [term for reading in readings if reading.exact for term in reading.terms]
    others = reader.free_variables_in(
        [x for t in terms for part, x in t.parts.items() if part != "nu"]
    )
    found: list[Variable] = []
    for rv in reversed(allowed):  # Children come first.
        is_smooth = rv.dtype.startswith("float") and not is_correlation(rv)
        priors = {*moved, *found, *(() if rv in others else (term.rv for term in terms))}
        readers = set(reader.terms_reading(rv))
        is_small = sum(map(reader.size, [*found, rv])) <= MOST_ENTRIES
        if rv not in moved and is_smooth and is_small and readers <= priors:
            found.append(rv)
    return found[::-1]


@dataclass
class HyperparameterState:
    widths: list[np.ndarray]
    """For each variable, those of its entries' slices: given the coefficients, and with them."""
    draws_tuned: int = 0


class _Hyperparameter:
    """`regression` is the block, if any, that has all its readers as normal coefficients."""

    def __init__(self, reader: ModelReader, rv: Variable, blocks: Sequence[Block]) -> None:
        self.rv, self.readers = rv, reader.terms_reading(rv)
        self._packing = Packing.in_order(reader, [rv], by_value=True)
        self.size, packed = self._packing.size, self._packing.variables[rv]
        logps = [reader.logps[term].sum() for term in (rv, *self.readers)]
        self.regression, self.places, parameters = None, np.zeros(0, int), list[list[Variable]]()
        for block in (b for b in blocks if isinstance(b, RegressionBlock) and self.readers):
            normal = {x for x in block.coefficients.tabulated if type(x.owner.op) is NORMAL}
            if set(self.readers) <= normal:
                self.regression, free = block, block.coefficients.packing.variables
                self.places = np.concatenate([free[child].places for child in self.readers])
                parameters = [_centre_and_sd(reader, child) for child in self.readers]
        centres, sds = ([pair[i] for pair in parameters] for i in (0, 1))
        result = pt.concatenate([pt.stack([pt.add(0.0, *logps), logps[0]]), *centres, *sds])
        x = pt.vector(dtype="float64", shape=(self.size,))
        value = packed.value
        given = value.type.filter_variable(x.reshape(packed.entries.shape).astype(value.dtype))
        result = graph_replace(result, {value: given}, strict=False)
        self._function = NativeFunction(reader, x, result, CENTRES + 2 * self.places.size)

    def load(self, point: Point) -> hyperparameters.Graph:
        function, argument = self._function, self._function.argument(point)
        self._packing.read(point, argument)
        return hyperparameters.Graph(function.pointer, argument, np.empty(function.size))

    def store(self, graph: hyperparameters.Graph, point: Point) -> None:
        self._packing.write(point, graph.argument)

    def log_density(self, carries: bool, point: Point) -> float:
        """What a move accepts by. If it `carries`, as a density of the coefficients too."""
        evaluate(*(graph := self.load(point)))
        if not (carries and self.regression and np.isfinite(graph.result[CONDITIONAL])):
            return graph.result[CONDITIONAL]
        problem = self.regression.load(point).problem
        x, table = problem.coefficients.values[self.places], problem.coefficients.prior.table
        if np.any((x <= table[self.places, LOWER]) | (x >= table[self.places, UPPER])):
            return -np.inf
        centres, sds = graph.result[CENTRES:].reshape(2, -1)
        log_prior = -np.sum(0.5 * ((x - centres) / sds) ** 2 + np.log(sds))
        return graph.result[PRIOR] + log_prior + problem.log_likelihood()


def _centre_and_sd(reader: ModelReader, normal: Variable) -> list[Variable]:
    """Those of each entry of the variable, as graphs of the value variables."""
    shape = reader.at_start([normal])[0].shape
    parameters = reader.model.replace_rvs_by_values(normal.owner.op.dist_params(normal.owner))
    return [pt.broadcast_to(x, shape).ravel() for x in parameters]


class HyperparameterBlock(PointBlock):
    tune_steps = 100

    def __init__(self, reader: ModelReader, rvs: list[Variable], blocks: Sequence[Block]) -> None:
        self.rvs, self._parts = rvs, [_Hyperparameter(reader, rv, blocks) for rv in rvs]
        self.account = f"slice sampling for {', '.join(rv.name for rv in rvs)}"

    @override
    def new_state(self) -> HyperparameterState:
        return HyperparameterState([np.ones((2, part.size)) for part in self._parts])

    @override
    def fits(self, stored: Stored) -> bool:
        return [x.shape[1] for x in stored["widths"]] == [part.size for part in self._parts]

    @override
    def move(
        self, rng: np.random.Generator, state: HyperparameterState, tuning: bool, position: Point
    ) -> list[Outcome]:
        rate = 1.0 / (2.0 + 0.2 * state.draws_tuned) if tuning else 0.0
        # A regression's likelihood is found once for a run of variables that carry coefficients.
        block, carried, codecs = None, None, Codecs()
        for part, widths in zip(self._parts, state.widths, strict=True):
            graph = part.load(position)
            hyperparameters.move(rng, graph, widths[0], rate)
            pays = state.draws_tuned < 30 or np.any(widths[1] > SELDOM * widths[0])
            if part.regression is None:
                block = None
            elif pays or rng.random() < SELDOM:
                if block is not part.regression or carried is None:
                    block = part.regression
                    carried, codecs = _coefficients_of(rng, block, position)
                its_own = carried._replace(places=part.places)
                hyperparameters.carry(rng, graph, its_own, widths[1], rate)
                block.coefficients.packing.write(position, carried.values, codecs)
            part.store(graph, position)
        state.draws_tuned += tuning
        return []

    @override
    def densities(self) -> list[CheckedDensity]:
        found = []
        for part in self._parts:
            found.append(CheckedDensity([part.rv], partial(part.log_density, False), [part.rv]))
            if part.regression is not None:
                rvs = [part.rv, *part.readers]
                found.append(CheckedDensity(rvs, partial(part.log_density, True), [part.rv]))
        return found


def _coefficients_of(
    rng: np.random.Generator, block: RegressionBlock, point: Point
) -> tuple[hyperparameters.Carried, Codecs]:
    """The block's coefficients with their likelihood, and the codecs that write them."""
    problem, _, codecs = block.load(point)
    values, prior, _ = problem.coefficients
    parts = tuple(map(hyperparameters.Quadratic.of, problem.completed_likelihoods(rng)))
    carried = hyperparameters.Carried(values, np.zeros(0, int), prior.table, values.copy(), parts)
    return carried, codecs
