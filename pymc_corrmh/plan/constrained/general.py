"""Move a constrained matrix against whatever depends on it."""

from typing import Any

import numpy as np
from typing_extensions import override

from pymc_corrmh.constraints.rows import sweep
from pymc_corrmh.generators.row_chain import LEAST_ETA
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.constrained import walk
from pymc_corrmh.moves.constrained.normal import log_prior, set_factor
from pymc_corrmh.plan.block import Block, Outcome
from pymc_corrmh.plan.general.block import GeneralBlock, GeneralPosition


class RowWalkBlock(GeneralBlock):
    """The row walk on a constrained matrix, which is its one move whatever the `proposal`."""

    keeps_constraints = True

    def __init__(
        self, reader: ModelReader, variable: CorrelationVariable, *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(reader, variable, *args, **kwargs)
        assert variable.region is not None
        self._region = variable.region
        if not self.has_likelihood and (eta := variable.etas(reader.start).min()) < LEAST_ETA:
            raise ValueError(
                f"With constraints and no data, a chain would miss the nearly singular draws of "
                f"{variable.name!r} at `eta`={eta:g}. Raise `eta` to {LEAST_ETA} or more."
            )

    @override
    def new_state(self) -> Any:
        sigma = self._sampler.sigma
        return walk.RowWalkState(np.hstack([sigma[:, :1], sigma]))

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        Block.warm_up(self, rng, point)

    @override
    def move(
        self, rng: np.random.Generator, state: Any, tuning: bool, position: GeneralPosition
    ) -> list[Outcome]:
        region, factors, sweeps = self._region, position.factors, self._sampler.sweeps
        if self.has_likelihood:
            given = region, factors, position.etas, position.log_density, sweeps
            return [Outcome(walk.sample(rng, state, tuning, *given), factors)]
        for factor, eta in zip(factors, position.etas, strict=True):
            matrix = region.matrices(factor)
            sweep(rng, matrix, region.rows, eta, np.empty((region.n, 0)), 0, sweeps)
            set_factor(factor, matrix)
        ones = np.ones_like(self._sampler.sigma)
        return [Outcome(Report(ones, np.nan * ones), factors)]

    @override
    def log_density(self, position: GeneralPosition) -> float:
        return super().log_density(position) + log_prior(
            self._region, position.factors, position.etas
        )

    @override
    def store(self, position: GeneralPosition, point: Point) -> None:
        # The entries of the value depend on each other, so all of them change or none.
        moved = self.variable.encode(position.factors, position.scales)
        is_unmoved = np.array_equal(moved, position.round_trip)
        point[self.variable.value.name] = position.loaded if is_unmoved else moved
