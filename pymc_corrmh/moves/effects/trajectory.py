"""Hamiltonian trajectories whose free motion is exact for a standard normal.

The whitened posterior is nearly standard normal, so the integrator rotates (Shahbaba et al. 2014),
and only the departure from that law limits its step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from pymc_corrmh.moves.effects.density import Density, evaluate
from pymc_corrmh.numerics.jit import kernel

MOST_STEPS = 200
# This share of trajectories takes steps a quarter as long, to get in and out of narrow places.
CAREFUL_SHARE = 0.1


class Place(NamedTuple):
    position: np.ndarray
    gradient: np.ndarray
    height: float


def follow(
    rng: np.random.Generator, density: Density, place: Place, durations: np.ndarray, step: float
) -> tuple[Place, int, float]:
    """Offer one trajectory of about each duration, and leave `density.work` where they end.

    Also returns how many were accepted, and the chance of the last, or NaN if that was careful.
    """
    count = len(durations)
    noise = rng.random((count, 3)), rng.standard_normal((count, len(place.position)))
    if density.rest is None:
        found = _follow_compiled(density.arrays, *place, durations, step, *noise)
    else:
        found = _follow(density, *place, durations, step, *noise)
    return Place(*found[:3]), found[3], found[4]


def _follow(
    density: Any,
    position: np.ndarray,
    gradient: np.ndarray,
    height: float,
    durations: np.ndarray,
    longest_step: float,
    uniforms: np.ndarray,
    momenta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, int, float]:
    accepted, chance, is_careful, has_moved = 0, 0.0, False, True
    for i in range(durations.size):
        duration, momentum = durations[i] * (0.85 + 0.5 * uniforms[i, 0]), momenta[i]
        is_careful = uniforms[i, 1] < CAREFUL_SHARE
        steps = min(MOST_STEPS, math.ceil(duration / longest_step) * (4 if is_careful else 1))
        step = min(duration / steps, longest_step)
        end, slope, new_height = position.copy(), gradient.copy(), -math.inf
        gain = _kinetic_energy(momentum) - height
        for taken in range(1, steps + 1):
            if not _kick_and_turn(end, momentum, slope, step / (2 if taken == 1 else 1), step):
                new_height = -math.inf
                break
            new_height = _height(density, end, slope, taken == steps)
        else:
            _kick_and_turn(end, momentum, slope, 0.5 * step, 0.0)
        gain += new_height - _kinetic_energy(momentum)
        is_valid = math.isfinite(new_height) and not math.isnan(gain)
        chance = math.exp(min(gain, 0.0)) if is_valid else 0.0
        has_moved = uniforms[i, 2] < chance
        if has_moved:
            position, gradient, height, accepted = end, slope, new_height, accepted + 1
    if not has_moved:
        _height(density, position, gradient.copy(), has_moved)
    return position, gradient, height, accepted, math.nan if is_careful else chance


_follow_compiled = kernel(_follow)


def _height(density: Any, position: Any, gradient: Any, wanted: Any) -> float:
    return density(position, gradient, wanted)


@overload(_height, inline="always", strict=False)
def _height_in_kernel(density: Any, position: Any, gradient: Any, wanted: Any) -> Callable:
    """There `density` is only its arrays."""
    return lambda density, position, gradient, wanted: evaluate(density, position, gradient, wanted)


@kernel
def _kinetic_energy(momentum: np.ndarray) -> float:
    total = 0.0
    for p in momentum:
        total += p * p
    return 0.5 * total


@kernel
def _kick_and_turn(
    position: np.ndarray, momentum: np.ndarray, gradient: np.ndarray, kick: float, angle: float
) -> bool:
    """Return whether the new position is finite."""
    cos, sin, total = math.cos(angle), math.sin(angle), 0.0
    for i in range(position.size):
        x, p = position[i], momentum[i] + kick * (gradient[i] + position[i])
        position[i], momentum[i] = cos * x + sin * p, cos * p - sin * x
        total += abs(position[i])
    return total < math.inf
