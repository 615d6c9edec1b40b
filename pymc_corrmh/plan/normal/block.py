"""Move a correlation variable, with its scales, means and nu, against normal or Student-t data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from typing_extensions import override

from pymc_corrmh.model.covariance.terms import GaussianTerm
from pymc_corrmh.model.normal.observations import Use, strata_of
from pymc_corrmh.model.normal.parameters import VectorParameter
from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader, Point, PointFunction, bound
from pymc_corrmh.model.variables.entries import entries_of
from pymc_corrmh.model.variables.vectors import (
    Codecs,
    PackedVariable,
    Packing,
    has_closed_form,
    own_scale_table,
)
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.normal.sampler import (
    LATENT_OVERRELAXATION,
    OVERRELAXATION,
    InformedSampler,
    InformedState,
    Problem,
)
from pymc_corrmh.moves.normal.steady import Series
from pymc_corrmh.moves.normal.strata import Stratum
from pymc_corrmh.moves.normal.surrogate import Correction, Vectors
from pymc_corrmh.moves.normal.tails import ShiftedNu, Tails
from pymc_corrmh.numerics.priors import COLUMNS, total_log_prior
from pymc_corrmh.plan.block import BlockDraws, Caveats, Outcome, StepwiseBlock

Strata = Mapping[GaussianTerm, Sequence[Stratum]]


class NormalPosition(NamedTuple):
    problem: Problem
    own_scales: np.ndarray
    """Those inside the variable. They are the problem's too, if its terms use them."""
    codecs: list[Codecs]
    """Of the free scales, the free means, and the variables in nu."""
    log_prior: Callable[[], float] | None
    true_likelihood: Callable[[], float] | None
    """The priors that have no table, and the likelihood if the terms are only a surrogate."""


class InformedBlock(StepwiseBlock):
    """Given the number of `rows`, it leaves the data and the means to its owner."""

    follows_data = True

    def __init__(
        self, reader: ModelReader, reading: NormalData, sweeps: int | None, rows: int | None = None
    ) -> None:
        self.reading = reading
        variable, terms, (scales, means, _), nus, _ = reading
        self.variable, self.matrices, means = variable, [variable], means if rows is None else []
        self.rvs = [variable.rv, *(p.rv for p in scales + means), *(nu.rv for nu in nus)]
        latent = reader.free_variables_in([term.value for term in terms])

        self._exact_scales, self._exact_means = (
            all(not p.other_terms and has_closed_form(reader, p.rv, self.rvs) for p in group)
            for group in (scales, means)
        )
        self._scales = Packing(
            [_in_rows(reader, p, p.matrices, self._exact_scales) for p in scales]
        )
        firsts = np.cumsum([0, *(len(p.vectors) for p in means)])
        slots, self.slots = map(np.arange, firsts, firsts[1:]), int(firsts[-1])
        self._means = Packing(
            [_in_rows(reader, *x, self._exact_means) for x in zip(means, slots, strict=True)]
        )
        self._nus = Packing.in_order(reader, in_nus := [nu.rv for nu in nus], in_nus)
        self._strata = {
            term: strata_of(
                reader,
                term,
                _use(term, scales, self._scales),
                _use(term, means, self._means),
                any(term in nu.terms for nu in nus),
            )
            for term in (terms if rows is None else ())
        }
        if reading.own_scales:
            self._exact_scales = has_closed_form(reader, variable.scale_prior, self.rvs)
            self._own_prior = own_scale_table(reader, variable, self._exact_scales)
        inexact = ([] if self._exact_scales else scales) + ([] if self._exact_means else means)
        prior_terms = [term for p in inexact for term in (p.rv, *p.other_terms)]
        exact = self._exact_scales and self._exact_means
        self._log_prior = None if exact else self._compile(reader, prior_terms, True)
        all_terms = reader.terms_reading(variable.rv)
        self._likelihood = None if reading.exact else self._compile(reader, all_terms, False)

        if variable.holds_scales and not reading.own_scales:
            self.caveats = Caveats(held_scales=[variable.rv])
        self._ranks: list[int] = []
        if latent and rows is None:
            generic = self.load(reader.nudged(reader.start)).problem
            self._ranks = [generic.rank(matrix) for matrix in range(variable.count)]
        in_means = reader.free_variables_in([term.mean for term in self._strata])
        in_means = [rv for rv in in_means if rv not in self.rvs]
        unknowns = sum(map(reader.size, in_means))
        if rows is None:
            rows = sum(s.rows for cached in self._strata.values() for s in cached(reader.start))
        # With an unknown for each row, the means can make the residuals as small as they like.
        if unknowns >= rows:
            latent = [*latent, *(rv for rv in in_means if rv.dtype.startswith("float"))]
        self.latent = [reader.model.rvs_to_values[rv].name for rv in latent]
        self.free_scales = free_scales = bool(scales) or reading.own_scales
        plenty = rows / (variable.count * variable.n)
        # With few observations for each variable, one sweep leaves the draws dependent. But a mean
        # for each cell holds the covariance back more, and only one overrelaxed sweep undoes that.
        is_held_back = plenty > 5 and 2 * unknowns >= rows * variable.n and reading.exact
        sweeps = sweeps or (1 if plenty > 15 or is_held_back else 2 if plenty > 5 else 3)
        lean = LATENT_OVERRELAXATION if is_held_back and not means else OVERRELAXATION
        given = variable.count, variable.n, free_scales, sweeps
        self._sampler = InformedSampler(*given, overrelaxation=lean)
        # Regression moves on plenty of data have next to nothing to learn.
        self.tune_steps = 100 if free_scales and exact and reading.exact and plenty > 15 else 300

    def _compile(
        self, reader: ModelReader, terms: Sequence[Variable], are_priors: bool
    ) -> PointFunction:
        """The sum of `terms`, as a function of the factors, scales, means and own scales."""
        variable, factors = self.variable, pt.dtensor3("factors")
        scales, means, own = pt.dmatrices("scales", "means", "own_scales")
        given = self._scales.natural_values(scales) | self._means.natural_values(means)
        if not are_priors:
            given[variable.rv] = variable.natural_value(factors, own)
        has_own = are_priors and self.reading.own_scales and not self._exact_scales
        extra = variable.own_terms(own) if has_own else []
        inputs = [factors, scales, means, own]
        return reader.log_density(list(dict.fromkeys(terms)), inputs, given, extra)

    @property
    def sampler(self) -> InformedSampler:
        return self._sampler

    @override
    def new_state(self) -> InformedState:
        return self._sampler.new_state()

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        super().warm_up(rng, point)
        self._sampler.warm_up(rng, self.load(point).problem)

    @override
    def load(self, point: Point) -> NormalPosition:
        factors, own = self.variable.read(point)
        scales, means = (
            np.ones_like(own) if self.caveats.held_scales else own,
            np.empty((self.slots, self.variable.n)),
        )
        scale_table, mean_table = (
            np.zeros((*scales.shape, COLUMNS)),
            np.zeros((*means.shape, COLUMNS)),
        )
        if self.reading.own_scales:
            scale_table[0] = self._own_prior(point)
        nus, nu_table = np.empty((self._nus.size, 1)), np.empty((self._nus.size, 1, COLUMNS))
        codecs = [
            self._scales.read(point, scales, scale_table),
            self._means.read(point, means, mean_table),
            self._nus.read(point, nus, nu_table),
        ]
        tails = [
            Tails(ShiftedNu(nus[i], nu_table[i], float(nu.shift)), ())
            for i, nu in enumerate(self.reading.nus)
        ]
        arrays = point, factors, scales, means, own
        log_prior = bound(self._log_prior, *arrays)
        problem = Problem(
            factors,
            Vectors(scales, scale_table, None if self._exact_scales else log_prior),
            Vectors(means, mean_table, None if self._exact_means else log_prior),
            self.variable.etas(point),
            (),
            tails,
            self._ranks,
        )
        if self._strata:
            strata = {term: cached(point) for term, cached in self._strata.items()}
            for term in (term for nu in self.reading.nus for term in nu.terms):
                strata[term] = [stratum.with_own_nu() for stratum in strata[term]]
            problem = self.given(problem, strata)
        true = bound(self._likelihood, *arrays)
        if true is not None:
            correction = Correction(true, problem.log_likelihood)
            problem = problem._replace(
                scales=problem.scales._replace(correction=correction),
                means=problem.means._replace(correction=correction),
            )
        return NormalPosition(problem, own, codecs, log_prior, true)

    def given(self, problem: Problem, strata: Strata) -> Problem:
        """The problem with these data."""
        tails = [
            its._replace(strata=[s for term in nu.terms for s in strata.get(term, ())])
            for nu, its in zip(self.reading.nus, problem.tails, strict=True)
        ]
        for its in tails:
            its.share()
        return problem._replace(strata=[s for group in strata.values() for s in group], tails=tails)

    @override
    def move(
        self, rng: np.random.Generator, state: InformedState, tuning: bool, position: NormalPosition
    ) -> list[Outcome]:
        problem = position.problem
        report = self._sampler.sample(rng, state, tuning, problem)
        return [Outcome(report, problem.factors)]

    @override
    def store(self, position: NormalPosition, point: Point) -> None:
        problem, variable = position.problem, self.variable
        point[variable.value.name] = variable.encode(problem.factors, position.own_scales)
        self._write(point, position, self._flat_arrays(problem))

    def _flat_arrays(self, problem: Problem) -> list[np.ndarray]:
        """Copies of the scales, the means and the variables in nu."""
        nus = np.array([tails.nu.value[0] for tails in problem.tails])
        return [problem.scales.values.flatten(), problem.means.values.flatten(), nus]

    def _write(self, point: Point, position: NormalPosition, arrays: Sequence[np.ndarray]) -> None:
        """`arrays` are as from `_flat_arrays`, or have such a row for each draw."""
        packings = self._scales, self._means, self._nus
        for packing, array, codecs in zip(packings, arrays, position.codecs, strict=True):
            packing.write(point, array, codecs)

    @override
    def draws_in_batches(self, state: InformedState, position: NormalPosition) -> bool:
        return self._sampler.is_steady(state, position.problem)

    @override
    def suits_threads(self, point: Point, tune: int) -> bool:
        state = replace(self.new_state(), sweeps_tuned=tune)
        return self.draws_in_batches(state, self.load(point))

    @override
    def advance(
        self,
        rng: np.random.Generator,
        state: InformedState,
        tuning: bool,
        position: NormalPosition,
        most: int,
    ) -> BlockDraws:
        problem, variable = position.problem, self.variable
        if most == 1:
            draws = super().advance(rng, state, tuning, position, most)
            logp = np.array([problem.log_likelihood()]) if self.summed_terms else None
            return draws._replace(logp=logp)
        series = self._sampler.sample_many(rng, state, tuning, problem, most)
        count = len(series.factors)
        own = series.scales if self.reading.own_scales else position.own_scales
        values = {variable.value.name: variable.encode(series.factors, own, (count,))}
        self._write(values, position, [series.scales, series.means, series.tails[:, None]])
        outcome = Outcome(Report(series.accepted, series.sigma), series.factors)
        logp = _log_likelihoods(problem, series) if self.summed_terms else None
        return BlockDraws(values, [outcome], logp=logp)

    @override
    def start_summing(self) -> None:
        if self.reading.exact and self.variable.region is None:
            self.summed_terms = [term.rv for term in self.reading.terms]

    @override
    def log_density(self, position: NormalPosition) -> float:
        problem = position.problem
        total = float((position.true_likelihood or problem.log_likelihood)())
        total += float(position.log_prior()) if position.log_prior else 0.0
        tabulated = [problem.means, *[problem.scales] * self.free_scales]
        pairs = [pair for v in tabulated for pair in zip(v.table, v.values, strict=True)]
        pairs += [(tails.nu.table, tails.nu.value) for tails in problem.tails]
        return total + sum(total_log_prior(table, values) for table, values in pairs)


def _log_likelihoods(problem: Problem, series: Series) -> np.ndarray:
    """The likelihood at each draw of a steady problem, which ends at the last one as it was."""
    [stratum], found = problem.strata, []
    for factor, scales, mean, _, _, nu in zip(*series, strict=True):
        for tails in problem.tails:
            tails.nu.value[0] = nu
            tails.share()
        found.append(stratum.log_likelihood(factor[None], scales[None], mean[None]))
    return np.array(found)


def _in_rows(
    reader: ModelReader, parameter: VectorParameter, rows: np.ndarray, exact: bool
) -> PackedVariable:
    """The parameter, with its vectors in these `rows` of an array."""
    n, places = parameter.vectors.shape[1], np.empty(parameter.vectors.size, int)
    places[parameter.vectors] = rows[:, None] * n + np.arange(n)
    return PackedVariable(reader, parameter.rv, entries_of(reader, parameter.rv), places, exact)


def _use(term: GaussianTerm, parameters: Sequence[VectorParameter], packing: Packing) -> Use:
    """The one of `parameters` that the term uses, with the positions of its entries there."""
    for parameter in parameters:
        if term in parameter.positions:
            return packing.variables[parameter.rv], parameter.positions[term]
    return None
