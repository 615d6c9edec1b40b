"""Hamiltonian trajectories whose free motion is exact for a standard normal.

The whitened posterior is nearly standard normal, so the integrator rotates (Shahbaba et al. 2014),
and only the departure from that law limits its step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from pymc_corrmh.moves.multilevel.density import Density, evaluate
from pymc_corrmh.numerics.jit import kernel

MOST_STEPS = 200
# A trajectory with less chance than this has met a narrow place. If rejected, it is tried again
# with steps this many times shorter (delayed rejection: Modi, Barnett and Carpenter 2024).
POOR_CHANCE = 0.4
FINER = 3


class Place(NamedTuple):
    position: np.ndarray
    gradient: np.ndarray
    height: float


def follow(
    rng: np.random.Generator, density: Density, place: Place, durations: np.ndarray, step: float
) -> tuple[Place, int, float]:
    """Offer one trajectory of about each duration, and leave `density.work` where they end.

    Also returns how many were accepted, and the chance that the last had at its first try.
    """
    count = len(durations)
    noise = rng.random((count, 3)), rng.standard_normal((count, len(place.position)))
    if density.rest is None:
        return _follow_compiled(density.arrays, place, durations, step, *noise)
    return _follow(density, place, durations, step, *noise)


def _follow(
    density: Any,
    place: Place,
    durations: np.ndarray,
    longest_step: float,
    uniforms: np.ndarray,
    momenta: np.ndarray,
) -> tuple[Place, int, float]:
    accepted, chance, is_described = 0, 0.0, True
    for i in range(durations.size):
        duration = durations[i] * (0.85 + 0.5 * uniforms[i, 0])
        steps = min(MOST_STEPS, math.ceil(duration / longest_step))
        step = min(duration / steps, longest_step)
        end, _, gain = _glide(density, place, momenta[i], step, steps)
        chance = math.exp(min(gain, 0.0))
        is_described = is_accepted = uniforms[i, 1] < chance
        if not is_accepted and chance < POOR_CHANCE:
            end, momentum, gain = _glide(density, place, momenta[i], step / FINER, steps * FINER)
            needed = uniforms[i, 2] * (1.0 - chance)
            if needed < math.exp(min(gain, 0.0)):
                # From the end, a first try on the way back must fail in the same manner.
                back = math.exp(min(_glide(density, end, momentum, -step, steps)[2], 0.0))
                is_accepted = back < POOR_CHANCE and needed < math.exp(min(gain, 9.0)) * (1 - back)
        if is_accepted:
            place, accepted = end, accepted + 1
    if not is_described:
        # A literal False would make Numba compile the density a second time.
        _height(density, place.position, place.gradient.copy(), is_described)
    return place, accepted, chance


_follow_compiled = kernel(_follow)


@register_jitable
def _glide(
    density: Any, start: Place, push: np.ndarray, step: float, steps: int
) -> tuple[Place, np.ndarray, float]:
    """The end of a trajectory, its momentum, and the fall in energy."""
    position, gradient, momentum = start.position.copy(), start.gradient.copy(), push.copy()
    height = -math.inf
    for taken in range(1, steps + 1):
        if not _kick_and_turn(position, momentum, gradient, step / (2 if taken == 1 else 1), step):
            height = -math.inf
            break
        height = _height(density, position, gradient, taken == steps)
    _kick_and_turn(position, momentum, gradient, 0.5 * step, 0.0)
    gain = height - start.height + _kinetic_energy(push) - _kinetic_energy(momentum)
    is_valid = math.isfinite(height) and not math.isnan(gain)
    return Place(position, gradient, height), momentum, gain if is_valid else -math.inf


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
