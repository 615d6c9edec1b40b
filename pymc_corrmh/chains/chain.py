"""One chain's way through a plan."""

from typing import Any

import numpy as np

from pymc_corrmh.chains import stalls
from pymc_corrmh.model.reader import Point
from pymc_corrmh.moves.base import Report
from pymc_corrmh.plan.block import Block, Outcome
from pymc_corrmh.plan.planner import Plan

# A block waits at most this many draws for other samplers to move its latent variables.
MOST_WAITS = 100


def statistic_shapes(plan: Plan) -> dict[str, tuple[int, ...]]:
    """Saved traces hold these names, so they never change."""
    shapes: dict[str, tuple[int, ...]] = {"row_acceptance": ()}
    for variable in (variable for variable in plan.matrices if variable.n > 1):
        for statistic in Report._fields:
            shapes[f"{variable.name}_{statistic}"] = (*variable.batch, variable.n - 1)
    return shapes


def warm_up(plan: Plan) -> None:
    """Compile the kernels once, and not again in every chain's process."""
    rng, start = np.random.default_rng(0), plan.reader.start
    for block in plan.blocks:
        # Latent values at their default start would only make the sampler wait.
        nudged = plan.reader.nudged({name: start[name] for name in block.latent})
        block.warm_up(rng, start | nudged)
    outcome = Outcome(Report(np.ones((1, 1)), np.ones((1, 1))), np.eye(2)[None], np.ones((1, 2)))
    stalls.record(stalls.new_tally(1, 2), outcome, 1, "", None, None)


class Chain:
    """`draws` is the number after tuning, if that is known.

    A chain that is `alone` has the point to itself, so a plan's only block need not reload it.
    """

    def __init__(self, plan: Plan, adapt: bool, draws: int | None, alone: bool = False) -> None:
        self.plan, self._adapt, self._draws = plan, adapt, draws
        self.states = [block.new_state() for block in plan.blocks]
        self.waits_left = [MOST_WAITS if block.latent else 0 for block in plan.blocks]
        self.tallies = {v.name: stalls.new_tally(v.count, v.n) for v in plan.matrices}
        self._keeps_position = alone and len(plan.blocks) == 1
        self._position: Any = None

    def draw(
        self, rng: np.random.Generator, tuning: bool, point: Point
    ) -> tuple[dict[str, Report], str]:
        """Replace entries of `point` by a new draw. Return each matrix's report, and any advice."""
        reports, advice = dict[str, Report](), list[str]()
        for i, block in enumerate(self.plan.blocks):
            if self.waits_left[i]:
                self.waits_left[i] = self.waits_left[i] - 1 if self._is_unmoved(block, point) else 0
            if self.waits_left[i]:
                outcomes = _standing_still(block, point)
            else:
                if self._position is None or not self._keeps_position:
                    self._position = block.load(point)
                outcomes = block.advance(
                    rng, self.states[i], tuning and self._adapt, self._position
                )
                block.store(self._position, point)
            advice += self._tally(block, outcomes, reports, 0 if tuning else 1)
        self._position = self._position if self._keeps_position else None
        return reports, " ".join(advice)

    def draw_many(
        self, rng: np.random.Generator, tuning: bool, most: int
    ) -> tuple[Point, dict[str, Report], str] | None:
        """Up to `most` draws, stacked; or None if they must be made one by one."""
        block, state, reports = self.plan.blocks[0], self.states[0], dict[str, Report]()
        if self._position is None or not block.draws_in_batches(state, self._position):
            return None
        count = min(most, *map(stalls.draws_until_check, self.tallies.values()))
        learns = tuning and self._adapt
        values, outcomes = block.advance_many(rng, state, learns, self._position, count)
        advice = self._tally(block, outcomes, reports, 0 if tuning else count)
        return values, reports, " ".join(advice)

    def _tally(
        self, block: Block, outcomes: list[Outcome], reports: dict[str, Report], count: int
    ) -> list[str]:
        """Fill in `reports`, watch `count` draws, and return any advice."""
        advice = []
        for variable, outcome in zip(block.matrices, outcomes, strict=True):
            if variable.n > 1:
                reports[name := variable.name] = outcome.report
                given = self.tallies[name], outcome, count, name, self._draws, block.obstacle
                if count and (text := stalls.record(*given)):
                    advice.append(text)
        return advice

    def _is_unmoved(self, block: Block, point: Point) -> bool:
        """Whether a latent variable is at PyMC's start, or has the ties that only a start has.

        Given such values the covariance would collapse, before another sampler has moved them.
        """
        for name in block.latent:
            x = np.asarray(point[name])
            # In single precision, some of many values are equal by chance.
            has_ties = len(np.unique(x)) < (x.size if x.dtype == np.float64 else 0.99 * x.size)
            if has_ties or np.array_equal(x, self.plan.reader.start[name]):
                return True
        return False


def _standing_still(block: Block, point: Point) -> list[Outcome]:
    shapes = [(variable.count, variable.n - 1) for variable in block.matrices]
    reports = [Report(np.zeros(shape), np.full(shape, np.nan)) for shape in shapes]
    return [
        Outcome(r, *variable.read(point))
        for r, variable in zip(reports, block.matrices, strict=True)
    ]
