"""One chain's way through a plan."""

from typing import Any

import numpy as np

from pymc_corrmh.chains import stalls
from pymc_corrmh.model.reader import Point
from pymc_corrmh.moves.base import Report
from pymc_corrmh.plan.block import Outcome
from pymc_corrmh.plan.planner import Plan


def statistic_shapes(plan: Plan) -> dict[str, tuple[int, ...]]:
    """Saved traces hold these names, so they never change."""
    shapes: dict[str, tuple[int, ...]] = {"row_acceptance": ()}
    for variable in (variable for variable in plan.matrices if variable.n > 1):
        for statistic in Report._fields:
            shapes[f"{variable.name}_{statistic}"] = (*variable.batch, variable.n - 1)
    return shapes


def warm_up(plan: Plan) -> None:
    """Compile the kernels once, and not again in every chain's process."""
    rng = np.random.default_rng(0)
    for block in plan.blocks:
        block.warm_up(rng, plan.reader.start)
    outcome = Outcome(Report(np.ones((1, 1)), np.ones((1, 1))), np.eye(2)[None], np.ones((1, 2)))
    stalls.record(stalls.new_tally(1, 2), outcome, "", None)


class Chain:
    """`draws` is the number after tuning, if that is known."""

    def __init__(self, plan: Plan, adapt: bool, draws: int | None) -> None:
        self.plan, self._adapt, self._draws = plan, adapt, draws
        self.states = [block.new_state() for block in plan.blocks]
        self.tallies = {v.name: stalls.new_tally(v.count, v.n) for v in plan.matrices}

    def draw(
        self, rng: np.random.Generator, tuning: bool, point: Point
    ) -> tuple[dict[str, Any], str]:
        """Replace entries of `point` by a new draw. Return its statistics, and any advice."""
        statistics: dict[str, Any] = {}
        accepted, rows, advice = 0.0, 0, []
        for block, state in zip(self.plan.blocks, self.states, strict=True):
            position = block.load(point)
            outcomes = block.advance(rng, state, tuning and self._adapt, position)
            block.store(position, point)
            for variable, outcome in zip(block.matrices, outcomes, strict=True):
                if variable.n == 1:
                    continue
                name, report = variable.name, outcome.report
                for field, values in zip(report._fields, report, strict=True):
                    statistics[f"{name}_{field}"] = values.reshape(*variable.batch, -1).copy()
                accepted += report.accept.sum()
                rows += report.accept.size
                if not tuning and (
                    text := stalls.record(self.tallies[name], outcome, name, self._draws)
                ):
                    advice.append(text)
        statistics["row_acceptance"] = float(accepted / rows) if rows else 1.0
        return statistics, " ".join(advice)
