"""Move a correlation variable, with its scales and means, against normal or Student-t data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_corrmh.model.codecs import Bounded
from pymc_corrmh.model.description import NormalData
from pymc_corrmh.model.gaussian import GaussianTerm
from pymc_corrmh.model.observations import Use, strata_of
from pymc_corrmh.model.parameters import VectorParameter
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.vectors import FreeVectors, has_closed_form, prior_table
from pymc_corrmh.moves.informed.sampler import InformedSampler, InformedState, Problem
from pymc_corrmh.moves.informed.surrogate import Vectors
from pymc_corrmh.numerics.priors import COLUMNS
from pymc_corrmh.plan.block import Block, Outcome


class Position(NamedTuple):
    problem: Problem
    written: list[tuple[FreeVectors, np.ndarray, Bounded]]
    """Each free scale or mean, the stack that holds it, and its transform."""


class InformedBlock(Block):
    def __init__(
        self,
        reader: ModelReader,
        reading: NormalData,
        sweeps: int | None,
    ) -> None:
        variable, terms, (scales, means, _) = reading
        self.variable, self.matrices = variable, [variable]
        self.rvs = [variable.rv, *(parameter.rv for parameter in scales + means)]
        model = reader.model
        self._latent = [model.rvs_to_values[t.rv] for t in terms if t.rv in model.free_RVs]

        self._exact_scales, self._exact_means = (
            all(not c.other_terms and has_closed_form(reader, c.rv, self.rvs) for c in group)
            for group in (scales, means)
        )
        self._scales = [FreeVectors(reader, c, c.matrices, self._exact_scales) for c in scales]
        self._means, self._slots = [], 0
        for parameter in means:
            slots = self._slots + np.arange(len(parameter.vectors))
            self._means.append(FreeVectors(reader, parameter, slots, self._exact_means))
            self._slots += len(slots)
        self._strata = [
            strata_of(
                reader, term, _use(term, scales, self._scales), _use(term, means, self._means)
            )
            for term in terms
        ]
        if variable.holds_scales:
            prior = variable.scale_prior
            self._exact_scales = has_closed_form(reader, prior, self.rvs)
            n, positive = variable.n, [pt.constant(0.0), pt.constant(np.inf)]
            self._own_prior = prior_table(
                reader, prior, np.arange(n), (n,), self._exact_scales, positive
            )
        self._exact = self._exact_scales and self._exact_means
        if not self._exact:
            inexact = ([] if self._exact_scales else scales) + ([] if self._exact_means else means)
            self._compile_priors(reader, inexact)

        free_scales = bool(scales) or variable.holds_scales
        rows = sum(stratum.rows for cached in self._strata for stratum in cached(reader.start))
        plenty = rows / (variable.count * variable.n)
        # With few observations for each variable, one sweep leaves the draws dependent.
        sweeps = sweeps or (1 if plenty > 15 else 2 if plenty > 5 else 3)
        self._sampler = InformedSampler(variable.count, variable.n, free_scales, sweeps)
        # Regression moves on plenty of data have next to nothing to learn.
        self.tune_steps = 100 if free_scales and self._exact and plenty > 15 else 300

    def _compile_priors(self, reader: ModelReader, inexact: Sequence[VectorParameter]) -> None:
        """Compile the terms that no table gives, as a function of the scales and the means."""
        scales, means = pt.dmatrix("scales"), pt.dmatrix("means")
        given = {free.rv: free.natural_value(scales) for free in self._scales}
        given |= {free.rv: free.natural_value(means) for free in self._means}
        terms = list(dict.fromkeys(term for c in inexact for term in (c.rv, *c.other_terms)))
        own = self.variable.holds_scales and not self._exact_scales
        extra = self.variable.own_terms(scales) if own else []
        self._log_prior = reader.log_density(terms, [scales, means], given, extra)

    def new_state(self) -> InformedState:
        return self._sampler.new_state()

    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        point = dict(point)
        # Latent values at their default start would only make the sampler wait.
        for value in self._latent:
            noise = rng.standard_normal(point[value.name].shape)
            point[value.name] = (point[value.name] + noise).astype(value.dtype)
        super().warm_up(rng, point)

    def load(self, point: Point) -> Position:
        variable = self.variable
        factors, scales = variable.read(point)
        means = np.empty((self._slots, variable.n))
        scale_table, mean_table = (
            np.zeros((*scales.shape, COLUMNS)),
            np.zeros((*means.shape, COLUMNS)),
        )
        if variable.holds_scales:
            scale_table[0] = self._own_prior(point)
        written = [(free, scales, free.read(point, scales, scale_table)) for free in self._scales]
        written += [(free, means, free.read(point, means, mean_table)) for free in self._means]
        log_prior = None if self._exact else self._log_prior.bind(point, scales, means)
        problem = Problem(
            factors,
            Vectors(scales, scale_table, None if self._exact_scales else log_prior),
            Vectors(means, mean_table, None if self._exact_means else log_prior),
            variable.etas(point),
            [stratum for cached in self._strata for stratum in cached(point)],
        )
        return Position(problem, written)

    def advance(
        self, rng: np.random.Generator, state: InformedState, tuning: bool, position: Position
    ) -> list[Outcome]:
        problem = position.problem
        report = self._sampler.sample(rng, state, tuning, problem)
        return [Outcome(report, problem.factors, problem.scales.values)]

    def store(self, position: Position, point: Point) -> None:
        problem, variable = position.problem, self.variable
        point[variable.value.name] = variable.encode(problem.factors, problem.scales.values)
        for free, stack, codec in position.written:
            free.write(point, stack, codec)


def _use(
    term: GaussianTerm, parameters: Sequence[VectorParameter], free: Sequence[FreeVectors]
) -> Use:
    for parameter, vectors in zip(parameters, free, strict=True):
        if term.rv in parameter.positions:
            return vectors, parameter.positions[term.rv]
    return None
