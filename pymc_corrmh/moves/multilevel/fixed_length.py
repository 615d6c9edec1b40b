"""A trajectory of about a given duration, with a second try where it meets a narrow place."""

import math

import numpy as np

from pymc_corrmh.moves.multilevel.integrator import (
    DIVERGENCE,
    PhasePoint,
    Transition,
    energy,
    integrate,
)
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.pointer import Reference

MOST_STEPS = 200
# Each duration is multiplied by a random factor in this range.
LEAST_STRETCH, MOST_STRETCH = 0.85, 1.35
# A trajectory that is rejected with an acceptance probability below this is tried again, with steps
# this many times shorter (delayed rejection: Modi, Barnett and Carpenter 2024).
POOR_ACCEPTANCE = 0.4
FINER = 3


@kernel
def transition(
    rng: np.random.Generator,
    address: int,
    target: Reference,
    start: PhasePoint,
    longest_step: float,
    duration: float,
) -> tuple[PhasePoint, Transition]:
    """The next point of the chain. It has diverged only if the second try does."""
    duration *= LEAST_STRETCH + (MOST_STRETCH - LEAST_STRETCH) * rng.random()
    steps = min(MOST_STEPS, math.ceil(duration / longest_step))
    step, before = min(duration / steps, longest_step), energy(start)
    end = integrate(address, target, start, step, steps)
    acceptance = _acceptance(before, energy(end))
    is_accepted, is_divergent, taken = rng.random() < acceptance, False, steps
    if not is_accepted and acceptance < POOR_ACCEPTANCE:
        end = integrate(address, target, start, step / FINER, steps * FINER)
        after, needed = energy(end), rng.random() * (1.0 - acceptance)
        is_divergent = not after - before < DIVERGENCE
        taken += steps * FINER
        if needed < _acceptance(before, after):
            # From the end, a first try on the way back must fail in the same manner.
            back = _acceptance(after, energy(integrate(address, target, end, -step, steps)))
            ratio = math.exp(min(before - after, 9.0)) * (1.0 - back)
            is_accepted = back < POOR_ACCEPTANCE and needed < ratio
            taken += steps
    depth = math.ceil(math.log2(steps + 1))
    report = Transition(is_accepted, acceptance, is_divergent, taken, depth)
    return (end if is_accepted else start), report


@kernel
def _acceptance(before: float, after: float) -> float:
    """The Metropolis probability for these two energies."""
    return math.exp(min(before - after, 0.0)) if after < math.inf else 0.0
