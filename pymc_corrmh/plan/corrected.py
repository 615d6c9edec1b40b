"""Informed moves for a stand-in, with general moves beside them where it proves a poor one."""

from dataclasses import dataclass

import numpy as np

from pymc_corrmh.model.points import disperse
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.general.sampler import GeneralState
from pymc_corrmh.moves.general.target import finite_log_density
from pymc_corrmh.moves.informed.sampler import InformedState
from pymc_corrmh.plan.block import Outcome, PointBlock
from pymc_corrmh.plan.general import GeneralBlock
from pymc_corrmh.plan.informed import InformedBlock

# The share of informed moves that must pass the correction, for them to be enough.
ENOUGH = 0.25


@dataclass
class CorrectedState:
    informed: InformedState
    general: GeneralState


class CorrectedBlock(PointBlock):
    def __init__(self, informed: InformedBlock, general: GeneralBlock) -> None:
        self._informed, self._general = informed, general
        self.matrices, self.rvs, self.latent = informed.matrices, informed.rvs, general.latent
        self.held_scales, self.tune_steps = informed.held_scales, general.tune_steps

    def new_state(self) -> CorrectedState:
        return CorrectedState(self._informed.new_state(), self._general.new_state())

    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        self._informed.warm_up(rng, point)
        self._general.warm_up(rng, point)

    def advance(
        self, rng: np.random.Generator, state: CorrectedState, tuning: bool, position: Point
    ) -> list[Outcome]:
        outcomes = self._informed.update(rng, state.informed, tuning, position)
        if state.informed.kept > ENOUGH and state.informed.sweeps_tuned:
            return outcomes
        [general] = self._general.update(rng, state.general, tuning, position)
        return [outcomes[0]._replace(report=general.report, factors=general.factors)]

    def is_close(self, reader: ModelReader) -> bool:
        """Whether the stand-in follows the likelihood, between the start and a point near it."""
        near, rng = reader.nudged(reader.start), np.random.default_rng(0)
        far = disperse(reader, self.matrices, rng, near, self.rvs, 0.5, lambda point: True)
        with reader.interpreting():
            ends = [self._informed.load(point) for point in (near, far)]
            true = [finite_log_density(end.true_likelihood or float) for end in ends]
        change, stand_in = (
            true[1] - true[0],
            np.diff([end.problem.log_likelihood() for end in ends]),
        )
        return bool(abs(change - stand_in[0]) < 0.1 + 0.02 * abs(change))

    def log_density(self, position: Point) -> float:
        return self._informed.log_density(self._informed.load(position))
