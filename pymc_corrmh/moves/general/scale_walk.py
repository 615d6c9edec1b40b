"""A random walk on each log scale, for a variable that holds its scales as well as its rows."""

import numpy as np

from pymc_corrmh.moves.base import Memory, step_change
from pymc_corrmh.moves.general.target import Target


def empty_memory(shape: tuple[int, ...]) -> Memory:
    return {"scale_sigma": np.full(shape, 0.3), "scales_tuned": np.zeros((), int)}


def sweep(
    rng: np.random.Generator, memory: Memory, tuning: bool, scales: np.ndarray, target: Target
) -> None:
    """Offer each scale one proposal."""
    steps = memory["scale_sigma"] * rng.standard_normal(scales.shape)
    proposals = scales * np.exp(steps)
    # The step is also the log Jacobian ratio.
    margins = steps + rng.standard_exponential(scales.shape)
    accepted = np.zeros(scales.shape)
    for where in np.ndindex(scales.shape):
        accepted[where] = target.offer(scales, where, proposals[where], margins.item(where))
    if tuning:
        memory["scale_sigma"] *= np.exp(step_change(accepted, 0.44, int(memory["scales_tuned"])))
        memory["scales_tuned"] += 1
