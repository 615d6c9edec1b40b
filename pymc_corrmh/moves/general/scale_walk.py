"""A random walk on each log scale, for a variable that holds its scales as well as its rows."""

from dataclasses import dataclass

import numpy as np

from pymc_corrmh.moves.base import step_change
from pymc_corrmh.moves.general.target import Target


@dataclass
class ScaleWalkState:
    sigma: np.ndarray
    """The standard deviation of each log scale's steps."""
    sigma_updates: int = 0


def new_state(shape: tuple[int, ...]) -> ScaleWalkState:
    return ScaleWalkState(np.full(shape, 0.3))


def sweep(
    rng: np.random.Generator,
    state: ScaleWalkState,
    tuning: bool,
    scales: np.ndarray,
    target: Target,
) -> None:
    """Offer each scale one proposal."""
    steps = state.sigma * rng.standard_normal(scales.shape)
    proposals = scales * np.exp(steps)
    # The step is also the log Jacobian ratio.
    margins = steps + rng.standard_exponential(scales.shape)
    accepted = np.zeros(scales.shape)
    for where in np.ndindex(scales.shape):
        accepted[where] = target.offer(scales, where, proposals[where], margins.item(where))
    if tuning:
        state.sigma *= np.exp(step_change(accepted, 0.44, state.sigma_updates))
        state.sigma_updates += 1
