"""Informed moves for a surrogate, with general moves beside them as far as it needs them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.reading import is_normal_data
from pymc_corrmh.model.variables.points import disperse
from pymc_corrmh.moves.general import scale_walk
from pymc_corrmh.moves.general.sampler import GeneralState
from pymc_corrmh.moves.general.target import RowTarget, finite_log_density
from pymc_corrmh.moves.normal.sampler import InformedState
from pymc_corrmh.plan.block import Outcome, PointBlock, StepwiseBlock
from pymc_corrmh.plan.general.block import GeneralBlock
from pymc_corrmh.plan.normal.block import InformedBlock

# A surrogate's tails may be too light, and a chain that gets there is stuck. So at least this share
# of draws also walks against the model's own logp, and more the more often the correction objects.
LEAST_SHARE = 0.01


@dataclass
class CorrectedState:
    informed: InformedState
    general: GeneralState
    scales: scale_walk.ScaleWalkState
    means: scale_walk.ScaleWalkState


class CorrectedBlock(PointBlock):
    def __init__(self, reader: ModelReader, informed: InformedBlock, general: GeneralBlock) -> None:
        self._reader, self._informed, self._general = reader, informed, general
        self.matrices, self.rvs, self.latent = informed.matrices, informed.rvs, general.latent
        self.caveats, self.tune_steps = informed.caveats, general.tune_steps
        self.follows_data = informed.follows_data and general.follows_data

    @override
    def new_state(self) -> CorrectedState:
        variable, slots = self._informed.variable, self._informed.slots
        walks = (scale_walk.new_state((rows, variable.n)) for rows in (variable.count, slots))
        return CorrectedState(self._informed.new_state(), self._general.new_state(), *walks)

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        self._informed.warm_up(rng, point)
        self._general.warm_up(rng, point)

    @override
    def move(
        self, rng: np.random.Generator, state: CorrectedState, tuning: bool, position: Point
    ) -> list[Outcome]:
        informed = self._informed
        outcome = _update(informed, rng, state.informed, tuning, position)
        objections = 1.0 - state.informed.kept if state.informed.sweeps_tuned else 1.0
        if rng.random() > max(LEAST_SHARE, (2.0 * objections) ** 2):
            return [outcome]
        general = _update(self._general, rng, state.general, tuning, position)
        loaded = informed.load(position)
        problem, target = loaded.problem, RowTarget(partial(informed.log_density, loaded))
        # The general block has moved any scales that are part of the variable.
        if informed.reading.parameters.scales:
            scale_walk.sweep(rng, state.scales, tuning, problem.scales.values, target)
        scale_walk.sweep_means(rng, state.means, tuning, problem.means.values, target)
        informed.store(loaded, position)
        report = general.report if objections > 0.5 else outcome.report
        report = report._replace(diverging=outcome.report.diverging)
        return [Outcome(report, problem.factors)]

    @override
    def drawback(self) -> str | None:
        reading, model = self._informed.reading, self._reader.model
        if all(is_normal_data(model, term.rv) for term in reading.terms):
            return f"NUTS on reduced rows is as fast as a corrected move for {self.rvs[0].name}"
        if self._is_close():
            return None
        unread = reading.unread
        return (
            f"the likelihood of {self.rvs[0].name} is too far from that of plain multivariate "
            f"normal data for a corrected move{f' ({unread})' if unread else ''}"
        )

    def _is_close(self) -> bool:
        """Whether the surrogate follows the likelihood, between the start and a point near it."""
        reader = self._reader
        near, rng = reader.nudged(reader.start), np.random.default_rng(0)
        far = disperse(reader, self.matrices, rng, near, self.rvs, 0.5, lambda point: True)
        with reader.interpreting():
            ends = [self._informed.load(point) for point in (near, far)]
            true = [finite_log_density(end.true_likelihood or float) for end in ends]
        change, surrogate = (
            true[1] - true[0],
            np.diff([end.problem.log_likelihood() for end in ends]),
        )
        return bool(abs(change - surrogate[0]) < 0.1 + 0.02 * abs(change))

    @override
    def log_density(self, position: Point) -> float:
        return self._informed.log_density(self._informed.load(position))


def _update(
    block: StepwiseBlock, rng: np.random.Generator, state: Any, tuning: bool, point: Point
) -> Outcome:
    """Make one draw of a block with one matrix, from `point` and into it."""
    [outcome] = block.move(rng, state, tuning, position := block.load(point))
    block.store(position, point)
    return outcome
