"""Move a probit table's matrix, linear parameters and uniforms, by way of its latent values."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from typing_extensions import override

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.probit.reading import Probit
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.variables.vectors import Codecs
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.constrained.normal import log_prior
from pymc_corrmh.moves.probit.graph_prior import GraphPrior
from pymc_corrmh.moves.probit.linear import ProbitArrays
from pymc_corrmh.moves.probit.sampler import MOST_SWEEPS, WINDOWS, ProbitSampler, ProbitState
from pymc_corrmh.moves.probit.start import towards_cutpoints
from pymc_corrmh.numerics.linalg import product, solve_lower, transposed
from pymc_corrmh.numerics.priors import total_log_prior
from pymc_corrmh.numerics.probit import ghk
from pymc_corrmh.numerics.probit.truncated import edges_of, levels_of
from pymc_corrmh.plan.block import Block, BlockDraws, Outcome
from pymc_corrmh.plan.coefficients import FreeCoefficients
from pymc_corrmh.plan.probit.design import make_design

# Uniforms stay this far inside (0, 1), so that PyMC's transform of them is finite.
MARGIN = 1e-15


class Loaded(NamedTuple):
    position: ProbitArrays
    graph: GraphPrior | None
    codecs: Codecs
    log_weight: float
    """The table's term in the model's logp, where it was loaded."""


def _has_rare_outcome(levels: np.ndarray, share: float = 0.03) -> bool:
    """Whether a column is nearly constant. Tuning misses the slow tails of its correlations."""
    commonest = np.array([np.bincount(column).max() for column in levels]) / levels.shape[1]
    return bool(np.any((commonest > 1.0 - share) & (commonest < 1.0)))


class ProbitBlock(Block):
    tune_steps = WINDOWS[-1]
    keeps_constraints = True

    def __init__(self, reader: ModelReader, probit: Probit, sweeps: int | None) -> None:
        self.variable, self.matrices = probit.variable, [probit.variable]
        self.rvs = [probit.variable.rv, *probit.linear, probit.uniforms]
        self._uniforms = reader.model.rvs_to_values[probit.uniforms]
        transform = reader.model.rvs_to_transforms[probit.uniforms]
        if getattr(transform, "name", None) != "interval":
            raise Obstacle(f"{probit.uniforms.name!r} has lost its transform")
        self._stores_uniforms = True
        """If not, the uniforms that it hands over are no draws, and nothing may read them."""
        tables = reader.terms_reading(probit.uniforms)
        self._terms = [*tables, probit.uniforms]
        self._coefficients = FreeCoefficients(reader, probit.linear, self.rvs, tables)
        self._packing, self._size = self._coefficients.packing, self._coefficients.size
        units = np.vstack([np.zeros(self._size), np.eye(self._size)])
        own_gaps = np.stack([self._own_gaps(x) for x in units], axis=1)
        rises = own_gaps[:, 1:] - own_gaps[:, :1]
        [cutpoints] = reader.at_start([probit.cutpoints])
        design, self._order, self._gaps = make_design(probit, cutpoints, rises)
        levels = levels_of(np.array(probit.table, order="C"), edges_of(_floats(cutpoints)))
        rows = None if self.variable.region is None else self.variable.region.rows
        sweeps = sweeps or (MOST_SWEEPS if _has_rare_outcome(levels) else None)
        self._sampler = ProbitSampler(design, levels, sweeps, rows)
        graphs = [probit.mean, probit.cutpoints]
        self._slopes = probit.mean_slopes, probit.cutpoint_slopes
        # With nothing else in them, the graphs need no compiling: their offsets are fixed.
        self._compiled = Cached(reader, graphs, _listed) if probit.refused else None
        self._packing.read(reader.start, start := np.empty(self._size))
        self._offsets = [
            x - (slopes @ start).reshape(x.shape)
            for x, slopes in zip(reader.at_start(graphs), self._slopes, strict=True)
        ]

    @override
    def new_state(self) -> ProbitState:
        return self._sampler.new_state()

    def _own_gaps(self, parameters: np.ndarray) -> np.ndarray:
        """What the transforms keep positive, such as the differences of ordered entries."""
        parts = (x.entries.gaps(parameters[x.places]) for x in self._packing.variables.values())
        return np.concatenate([np.zeros(0), *parts])

    @override
    def load(self, point: Point) -> Loaded:
        prior, codecs = self._coefficients.read(point, parameters := np.empty(self._size))
        if self._compiled is None:
            pairs = zip(self._offsets, self._slopes, strict=True)
            mean, cutpoints = (x + (slopes @ parameters).reshape(x.shape) for x, slopes in pairs)
        else:
            mean, cutpoints = self._compiled(point)
        with np.errstate(invalid="ignore"):
            widths = np.diff(cutpoints).ravel()
        gaps = np.concatenate([widths, self._own_gaps(parameters)])
        [factor], _ = self.variable.read(point)
        mean, edges = _floats(mean.T), edges_of(_floats(cutpoints))
        shares = _floats(expit(point[self._uniforms.name]).T)
        if not shares.shape == mean.shape == self._sampler.levels.shape:
            raise ValueError("The shape of a probit table has changed. Make a new step method.")
        noise, logps, _, _ = ghk.from_uniforms(mean, edges, factor, self._sampler.levels, shares)
        position = ProbitArrays(
            factor,
            product(factor, noise),
            mean,
            edges,
            parameters[self._order],
            gaps[self._gaps],
            prior.table[self._order],
            float(self.variable.etas(point)[0]),
        )
        is_read = self._coefficients.untabulated[self._order]
        graph = GraphPrior.of(prior, self._order, is_read) if is_read.any() else None
        return Loaded(position, graph, codecs, logps.sum())

    @override
    def draws_in_batches(self, state: ProbitState, position: Loaded) -> bool:
        return not self._stores_uniforms

    @override
    def suits_threads(self, point: Point, tune: int) -> bool:
        return not self._stores_uniforms

    @override
    def produce_only(self, names: Collection[str]) -> None:
        self._stores_uniforms = self._uniforms.name in names

    @override
    def advance(
        self,
        rng: np.random.Generator,
        state: ProbitState,
        tuning: bool,
        position: Loaded,
        most: int,
    ) -> BlockDraws:
        if tuning and not state.draws_tuned:
            towards_cutpoints(self._sampler.design, position.position, position.graph)
        draws = self._sampler.sample(rng, state, tuning, position.position, position.graph, most)
        accept = np.ascontiguousarray(draws.row_acceptance[:, 1:]).clip(max=1.0)
        report = Report(accept, np.full(accept.shape, np.nan))
        count, name = len(accept), self.variable.value.name
        values = {name: self.variable.encode(draws.factors, None, (count,))}
        self._packing.write(values, draws.parameters[:, np.argsort(self._order)], position.codecs)
        values[self._uniforms.name] = np.broadcast_to(0.0, (count, *self._sampler.levels.T.shape))
        at, logp = position.position, None
        if self._stores_uniforms:
            shares = self._shares(at).clip(MARGIN, 1 - MARGIN)
            below, above = np.log(shares), np.log1p(-shares)
            values[self._uniforms.name] = transposed(below - above)[None]
            if self.summed_terms:
                cells = ghk.from_uniforms(
                    at.mean, at.edges, at.factor, self._sampler.levels, shares
                )
                logp = np.array([cells[1].sum() + below.sum() + above.sum()])
        return BlockDraws(values, [Outcome(report, draws.factors)], logp=logp)

    @override
    def start_summing(self) -> None:
        self.summed_terms = self._terms

    def _shares(self, at: ProbitArrays) -> np.ndarray:
        noise = solve_lower(at.factor, at.residuals)
        return ghk.to_uniforms(at.mean, at.edges, at.factor, self._sampler.levels, noise)

    @override
    def log_density(self, position: Loaded) -> float:
        """That of the model, whose variables are the uniforms and not the latent values."""
        at, region = position.position, self.variable.region
        of_matrix = log_prior(region, at.factor[None], np.array([at.eta])) if region else 0.0
        of_graph = position.graph.log_density(at.parameters) if position.graph else 0.0
        of_table = total_log_prior(at.priors, at.parameters)
        return position.log_weight + of_table + of_graph + of_matrix


def _floats(x: np.ndarray) -> np.ndarray:
    return np.array(x, np.float64, order="C")


def _listed(*arrays: np.ndarray) -> list[np.ndarray]:
    return list(arrays)
