"""Move a correlation variable, with its scales and means, against normal or Student-t data."""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.companions import Companion, find_companions
from pymc_corrmh.model.gaussian import GaussianTerm, gaussian_terms
from pymc_corrmh.model.observations import Use, cells_of
from pymc_corrmh.model.reader import Derived, ModelReader, Point
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.model.vectors import FreeVectors, has_closed_form, prior_table
from pymc_corrmh.moves.base import Memory
from pymc_corrmh.moves.informed.sampler import InformedSampler, Problem
from pymc_corrmh.moves.informed.surrogate import Vectors
from pymc_corrmh.numerics.priors import COLUMNS
from pymc_corrmh.plan.base import Outcome


class InformedUpdater:
    """Raises an Obstacle if any term that depends on the variable is not plainly Gaussian."""

    def __init__(
        self,
        reader: ModelReader,
        variable: CorrelationVariable,
        named: Collection[Variable] | None,
        sweeps: int | None,
    ) -> None:
        self.variable = variable
        terms = gaussian_terms(reader, variable)
        scales, means, self.refused = find_companions(reader, variable, terms, named)
        self.rvs = [variable.rv, *(companion.rv for companion in scales + means)]
        model = reader.model
        self._latent = [model.rvs_to_values[t.rv] for t in terms if t.rv in model.free_RVs]

        self._exact_scales, self._exact_means = (
            all(not c.other_terms and has_closed_form(reader, c.rv, self.rvs) for c in group)
            for group in (scales, means)
        )
        self._scales = [FreeVectors(reader, c, c.matrices, self._exact_scales) for c in scales]
        self._means, self._slots = [], 0
        for companion in means:
            slots = self._slots + np.arange(len(companion.vectors))
            self._means.append(FreeVectors(reader, companion, slots, self._exact_means))
            self._slots += len(slots)
        self._cells = [
            cells_of(reader, term, _use(term, scales, self._scales), _use(term, means, self._means))
            for term in terms
        ]
        self.inputs: list[Derived] = [variable.etas, *self._cells]
        self.inputs += [x for free in self._scales + self._means for x in free.inputs]
        if variable.holds_scales:
            prior = variable.scale_prior
            self._exact_scales = has_closed_form(reader, prior, self.rvs)
            n, positive = variable.n, [pt.constant(0.0), pt.constant(np.inf)]
            self._own_prior = prior_table(
                reader, prior, np.arange(n), (n,), self._exact_scales, positive
            )
            self.inputs.append(self._own_prior)
        self._exact = self._exact_scales and self._exact_means
        if not self._exact:
            inexact = ([] if self._exact_scales else scales) + ([] if self._exact_means else means)
            self._compile_priors(reader, inexact)

        free_scales = bool(scales) or variable.holds_scales
        rows = sum(cell.rows for derived in self._cells for cell in derived(reader.start))
        plenty = rows / (variable.count * variable.n)
        # With few observations for each variable, one sweep leaves the draws dependent.
        sweeps = sweeps or (1 if plenty > 15 else 2 if plenty > 5 else 3)
        self._sampler = InformedSampler(variable.count, variable.n, free_scales, sweeps)
        # Regression moves on plenty of data have next to nothing to learn.
        self.tune_steps = 100 if free_scales and self._exact and plenty > 15 else 300

    def _compile_priors(self, reader: ModelReader, inexact: Sequence[Companion]) -> None:
        """Compile the terms that no table gives, as a function of the scales and the means."""
        scales, means = pt.dmatrix("scales"), pt.dmatrix("means")
        given = {free.rv: free.natural_value(scales) for free in self._scales}
        given |= {free.rv: free.natural_value(means) for free in self._means}
        terms = list(dict.fromkeys(term for c in inexact for term in (c.rv, *c.other_terms)))
        own = self.variable.holds_scales and not self._exact_scales
        extra = self.variable.own_terms(scales) if own else []
        self._log_prior = reader.log_density(terms, [scales, means], given, extra)

    def new_memory(self) -> Memory:
        return self._sampler.new_memory()

    def warm_up(self, rng: np.random.Generator, point: Point) -> Outcome:
        # Latent values at their default start would only make the sampler wait.
        for value in self._latent:
            noise = rng.standard_normal(point[value.name].shape)
            point[value.name] = (point[value.name] + noise).astype(value.dtype)
        return self.update(rng, self.new_memory(), True, point)

    def update(
        self, rng: np.random.Generator, memory: Memory, tuning: bool, point: Point
    ) -> Outcome:
        variable = self.variable
        factors, scales = variable.read(point)
        before, means = factors.copy(), np.empty((self._slots, variable.n))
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
            [cell for derived in self._cells for cell in derived(point)],
        )
        report = self._sampler.sample(rng, memory, tuning, problem)
        point[variable.value.name] = variable.encode(factors, scales)
        for free, stack, codec in written:
            free.write(point, stack, codec)
        return Outcome(report, before, factors)


def _use(term: GaussianTerm, companions: Sequence[Companion], free: Sequence[FreeVectors]) -> Use:
    for companion, vectors in zip(companions, free, strict=True):
        if term.rv in companion.positions:
            return vectors, companion.positions[term.rv]
    return None
