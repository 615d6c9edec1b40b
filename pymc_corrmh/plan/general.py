"""Move a correlation variable against whatever depends on it."""

import numpy as np
import pytensor.tensor as pt

from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.moves.base import Memory
from pymc_corrmh.moves.general import perturb, scale_walk
from pymc_corrmh.moves.general.sampler import GeneralSampler, warm_up_learning
from pymc_corrmh.moves.general.target import Target
from pymc_corrmh.plan.base import Outcome

# By default a draw makes about this many row proposals, to outweigh the cost of recording it.
PROPOSALS_PER_DRAW = 64
MOST_SWEEPS = 10


class GeneralUpdater:
    tune_steps = 1000

    def __init__(
        self,
        reader: ModelReader,
        variable: CorrelationVariable,
        proposal: str,
        sigma: np.ndarray | None,
        sweeps: int | None,
    ) -> None:
        self.variable, self.rvs, self.inputs = variable, [variable.rv], [variable.etas]
        count, n = variable.count, variable.n
        sigma = perturb.starting_sigma(n) if sigma is None else sigma
        if sweeps is None:
            sweeps = int(np.clip(PROPOSALS_PER_DRAW // max(count * (n - 1), 1), 1, MOST_SWEEPS))
        sigma = np.broadcast_to(sigma, (*variable.batch, n - 1)).reshape(count, n - 1).copy()
        self._sampler = GeneralSampler(proposal, sweeps, sigma)

        terms = reader.terms_reading(variable.rv)
        self._has_likelihood = bool(terms)
        factors = pt.tensor("factors", dtype="float64", shape=(count, n, n))
        scales = pt.tensor("scales", dtype="float64", shape=(count, n))
        extra = variable.own_terms(scales)
        if terms or extra:
            given = {variable.rv: variable.natural_value(factors, scales)}
            self._log_density = reader.log_density(terms, [factors, scales], given, extra)

    def new_memory(self) -> Memory:
        memory = self._sampler.new_memory()
        if self.variable.holds_scales:
            memory |= scale_walk.empty_memory((self.variable.count, self.variable.n))
        return memory

    def warm_up(self, rng: np.random.Generator, point: Point) -> Outcome:
        if self._has_likelihood and self._sampler.proposal != "perturb":
            warm_up_learning(rng)
        return self.update(rng, self.new_memory(), True, point)

    def update(
        self, rng: np.random.Generator, memory: Memory, tuning: bool, point: Point
    ) -> Outcome:
        variable = self.variable
        factors, scales = variable.read(point)
        before, unmoved = factors.copy(), variable.encode(factors, scales)
        given = rng, memory, tuning, factors, variable.etas(point)
        if self._has_likelihood:
            report = self._sampler.sample(*given, self._log_density.bind(point, factors, scales))
        else:
            report = self._sampler.sample_prior(*given)
        if variable.holds_scales:
            target = Target(self._log_density.bind(point, factors, scales))
            for _ in range(self._sampler.sweeps):
                scale_walk.sweep(rng, memory, tuning, scales, target)
        # A rejected row keeps its very bits, without the rounding of a trip through the factor.
        name, moved = variable.value.name, variable.encode(factors, scales)
        point[name] = np.where(moved == unmoved, point[name], moved)
        return Outcome(report, before, factors)
