"""Normal variables that read the effects and that nothing reads: missing cells and forecasts."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI


class Unobserved(NamedTuple):
    """A reduction whose variable is drawn from its own law."""

    integrated: Variable
    mean: Variable
    """In the shape of the variable."""
    spread: Variable
    """The sd, or the lower Cholesky factor, with as many batch axes as the variable."""

    @property
    def seconds(self) -> float:
        return 0.0

    @property
    def account(self) -> str:
        return f"no {self.integrated.name}"

    @property
    def terms(self) -> list[Variable]:
        return [self.integrated]

    @property
    def stand_ins(self) -> dict[Variable, np.ndarray]:
        return {}

    @property
    def given(self) -> list[Variable]:
        if self.spread.ndim == self.mean.ndim:
            return [self.mean[..., None], self.spread[..., None, None]]
        return [self.mean, self.spread]

    def logp(self) -> Variable:
        """Zero wherever the variable has a law."""
        return pt.switch(pt.all(pt.diagonal(self.given[1], 0, -2, -1) > 0), 0.0, -np.inf)

    def draws(self, rng: np.random.Generator, *given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, root = given
        normals = rng.standard_normal(mean.shape)
        draws = mean + (root @ normals[..., None])[..., 0]
        logps = -0.5 * normals**2 - np.log(np.linalg.diagonal(root)) - LOG_ROOT_2_PI
        shape = draws.shape[: 1 + self.integrated.ndim]
        return draws.reshape(shape), logps.reshape(len(draws), -1).sum(axis=1)
