"""Move a correlation variable against whatever depends on it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from typing_extensions import override

from pymc_corrmh.model.reader import ModelReader, Point, PointFunction
from pymc_corrmh.model.reduction.reading import is_normal_data, with_rows_reduced
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.moves.general import perturb, scale_walk
from pymc_corrmh.moves.general.sampler import GeneralSampler, GeneralState, warm_up_learning
from pymc_corrmh.moves.general.target import RowTarget
from pymc_corrmh.plan.block import Options, Outcome, StepwiseBlock

# By default a draw makes about this many row proposals, to outweigh the cost of recording it.
PROPOSALS_PER_DRAW = 64
MOST_SWEEPS = 10


class GeneralPosition(NamedTuple):
    factors: np.ndarray
    scales: np.ndarray
    etas: np.ndarray
    log_density: Callable[[], float]
    loaded: np.ndarray
    round_trip: np.ndarray
    """The value as it was loaded, and as `store` would write it if nothing moved."""


class GeneralBlock(StepwiseBlock):
    tune_steps = 1000

    def __init__(
        self,
        reader: ModelReader,
        variable: CorrelationVariable,
        options: Options,
        every_term: bool = False,
    ) -> None:
        self.variable, self.matrices, self.rvs = variable, [variable], [variable.rv]
        count, n = variable.count, variable.n
        sigma = perturb.starting_sigma(n) if options.sigma is None else options.sigma
        if (sweeps := options.sweeps) is None:
            sweeps = int(np.clip(PROPOSALS_PER_DRAW // max(count * (n - 1), 1), 1, MOST_SWEEPS))
        sigma = np.broadcast_to(sigma, (*variable.batch, n - 1)).reshape(count, n - 1).copy()
        self._sampler = GeneralSampler(options.proposal, sweeps, sigma)

        terms = reader.terms_reading(variable.rv)
        if every_term:
            terms = [term for term in reader.logps if term is not variable.rv]
        self.has_likelihood = bool(terms)
        self.latent = [reader.model.rvs_to_values[rv].name for rv in _latent(reader, variable)]
        self._reader, self._terms = reader, terms
        has_rows = any(is_normal_data(reader.model, term) for term in terms)
        self.follows_data = every_term or not (options.reduces_rows and has_rows)

    @cached_property
    def target(self) -> PointFunction | None:
        """Of the factors and scales. It is made on first use, which may never come in `sample`."""
        variable = self.variable
        factors = pt.tensor("factors", dtype="float64", shape=(variable.count, *[variable.n] * 2))
        scales = pt.tensor("scales", dtype="float64", shape=(variable.count, variable.n))
        if not (extra := variable.own_terms(scales)) and not self._terms:
            return None
        given = {variable.rv: variable.natural_value(factors, scales)}
        terms = self._terms if self.follows_data else with_rows_reduced(self._reader, self._terms)
        return self._reader.log_density(terms, [factors, scales], given, extra)

    @override
    def drawback(self) -> str | None:
        why = f": {self.obstacle}" if self.obstacle else ""
        reason = f"no fast move applies to {self.variable.name}{why}"
        return reason if self.has_likelihood else None

    @override
    def new_state(self) -> GeneralState:
        return self._sampler.new_state()

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        if self.has_likelihood and self._sampler.proposal != "perturb":
            warm_up_learning(rng)
        super().warm_up(rng, point)

    @override
    def load(self, point: Point) -> GeneralPosition:
        factors, scales = self.variable.read(point)
        log_density = self.target.bind(point, factors, scales) if self.target else float
        unmoved = point[self.variable.value.name], self.variable.encode(factors, scales)
        return GeneralPosition(factors, scales, self.variable.etas(point), log_density, *unmoved)

    @override
    def move(
        self, rng: np.random.Generator, state: GeneralState, tuning: bool, position: GeneralPosition
    ) -> list[Outcome]:
        given = rng, state, tuning, position.factors, position.etas
        if self.has_likelihood:
            report = self._sampler.sample(*given, position.log_density)
        else:
            report = self._sampler.sample_prior(*given)
        if self.variable.holds_scales:
            target = RowTarget(position.log_density)
            for _ in range(self._sampler.sweeps):
                scale_walk.sweep(rng, state.scale_walk, tuning, position.scales, target)
        return [Outcome(report, position.factors)]

    @override
    def log_density(self, position: GeneralPosition) -> float:
        return float(position.log_density())

    @override
    def store(self, position: GeneralPosition, point: Point) -> None:
        # A rejected row keeps its very bits, without the rounding of a trip through the factor.
        moved = self.variable.encode(position.factors, position.scales)
        kept = moved == position.round_trip
        point[self.variable.value.name] = np.where(kept, position.loaded, moved)


def _latent(reader: ModelReader, variable: CorrelationVariable) -> list[Variable]:
    """The free variables that may be the residuals which the matrix describes, or set them."""
    found = []
    for term in reader.terms_reading(variable.rv):
        found += [rv for rv in reader.read_by(term) if reader.size(rv) > variable.n]
        if term not in reader.model.potentials:
            found += [rv for rv in term.owner.outputs if rv in reader.model.free_RVs]
    is_smooth = [rv.dtype.startswith("float") and not is_correlation(rv) for rv in found]
    return [rv for rv, smooth in zip(found, is_smooth, strict=True) if smooth]
