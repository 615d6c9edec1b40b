"""Draw the variables that nothing reads from their priors."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from pymc_corrmh.model.reader import Point
from pymc_corrmh.plan.block import CheckedDensity, Outcome, PointBlock
from pymc_corrmh.plan.general.prior import ForwardPrior

logger = logging.getLogger("pymc.corrmh")


@dataclass
class ForwardState:
    """There is nothing to learn."""


class ForwardBlock(PointBlock):
    """`priors` have parents first. The block `follows` the others if they leave its terms out."""

    tune_steps = 0
    reports_logp = True

    def __init__(self, priors: Sequence[ForwardPrior], follows: bool, is_read: bool) -> None:
        """`is_read` if some sampler reads its logp, which a value that overflows would ruin."""
        self.rvs, self.follows, self._priors = [prior.rv for prior in priors], follows, priors
        self.account = f"draws of {', '.join(rv.name for rv in self.rvs)} from the prior"
        self._is_read, self._reported = is_read, set[str]()

    @override
    def new_state(self) -> ForwardState:
        return ForwardState()

    @override
    def warm_up(self, rng: np.random.Generator, point: Point) -> None:
        """It has no kernels."""

    @override
    def move(
        self, rng: np.random.Generator, state: object, tuning: bool, position: Point
    ) -> list[Outcome]:
        before = dict(position)
        for prior in self._priors:
            position[prior.value.name], overflows = prior.draw(rng, position)
            if overflows:
                self._report(prior.rv.name)
            if overflows and self._is_read:
                position.update(before)
                break
        return []

    @override
    def follow(self, rng: np.random.Generator, point: Point, stacks: Point, count: int) -> Point:
        drawn = Point()
        for prior in self._priors:
            drawn[prior.value.name], overflows = prior.draw_many(rng, point, stacks | drawn, count)
            if overflows:
                self._report(prior.rv.name)
        return drawn

    def _report(self, name: str) -> None:
        if name not in self._reported:
            self._reported.add(name)
            outcome = "are rejected" if self._is_read else "have the largest number in their place"
            logger.warning(
                "Some draws of %r are too large to hold, and %s. Give its parents narrower priors.",
                name,
                outcome,
            )

    @override
    def densities(self) -> list[CheckedDensity]:
        """None: its draws are PyMC's own, and no density decides them."""
        return []
