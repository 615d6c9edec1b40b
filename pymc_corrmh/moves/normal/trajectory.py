"""Move all rows at once, keeping the scales: Hamiltonian Monte Carlo (Duane et al. 1987).

With the scales fixed, rows moved one at a time hold each other back when variables are collinear.
This move works on X = inv(F) R inv(F).T, where F F.T is a typical R. There the posterior is nearly
spherical, and the unit diagonal of R is a set of linear constraints.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import (
    add_row,
    cholesky,
    dot,
    gram,
    gram_root,
    invert_lower,
    product,
    scale_row,
    solve_lower,
    split_lengths,
    transposed,
)
from pymc_corrmh.numerics.sphere import accepts

DURATION = 1.5
MOST_STEPS = 10
# A constraint this close to the span of the others cannot be kept to working precision.
SMALLEST_PIVOT = 1e-6
# A trajectory that gains more energy has diverged, as in Stan and PyMC.
DIVERGENCE = 1000.0


def starting_step(n: int) -> float:
    """The leapfrog step that suits a standard normal with as many dimensions."""
    return (0.5 * n * n) ** -0.25


def starting_frame(root: np.ndarray) -> np.ndarray:
    """The factor of the data's correlation matrix, shrunk towards the identity."""
    n = len(root)
    frame = gram_root(np.concatenate([root, np.eye(n)], axis=1))
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)


@kernel
def blend_frame(frame: np.ndarray, factor: np.ndarray, weight: float) -> None:
    """Move frame @ frame.T a share `weight` of the way to factor @ factor.T."""
    n = frame.shape[0]
    mixed = gram(solve_lower(frame, factor))
    for i in range(n):
        scale_row(mixed, i, weight)
        mixed[i, i] += 1.0 - weight
    lower = cholesky(mixed)
    if lower[-1, -1] > 0.0:
        split_lengths(product(frame, lower), frame, np.empty(n))


@kernel
def move(
    rng: np.random.Generator,
    factor: np.ndarray,
    root: np.ndarray,
    rows: int,
    eta: float,
    frame: np.ndarray,
    step: float,
) -> tuple[bool, bool]:
    """Follow one trajectory. Return whether it was accepted, and whether it diverged.

    `root` is that of the residuals divided by their scales. Only a momentum that explodes
    where the chain stands is a divergence. With few rows, many a trajectory passes too near a
    singular matrix; that is a plain rejection, since the row moves beside it mix there.
    """
    n = factor.shape[0]
    overlap = gram(frame)
    for i in range(n):
        for j in range(n):
            overlap[i, j] *= overlap[i, j]
    constraints = cholesky(overlap)
    for i in range(n):
        if not constraints[i, i] > SMALLEST_PIVOT:
            return False, False
    unmix, frame_t = invert_lower(constraints), transposed(frame)

    steps = min(MOST_STEPS, math.ceil(DURATION / step))
    step *= 0.8 + 0.4 * rng.random()
    power = eta - 1.0 - 0.5 * rows
    step /= math.sqrt(0.5 * (rows + n) + eta)
    data, lower = solve_lower(frame, root), solve_lower(frame, factor)
    position, momentum = gram(lower), np.empty((n, n))
    for i in range(n):
        momentum[i, i] = rng.standard_normal()
        for j in range(i):
            momentum[i, j] = momentum[j, i] = math.sqrt(0.5) * rng.standard_normal()
    log_ratio = first_kinetic = _constrain(momentum, frame, frame_t, unmix)
    log_ratio -= _kick(momentum, 0.5 * step, lower, data, power)
    diverged = False
    for taken in range(1, steps + 1):
        kinetic = _constrain(momentum, frame, frame_t, unmix)
        if taken == 1:
            diverged = not kinetic - first_kinetic < DIVERGENCE
        for i in range(n):
            add_row(position, i, step, momentum, i, n)
        lower = cholesky(position)
        if not lower[-1, -1] > 0.0:
            return False, diverged
        if taken < steps:
            _kick(momentum, step, lower, data, power)
    log_ratio += _kick(momentum, 0.5 * step, lower, data, power)
    log_ratio -= _constrain(momentum, frame, frame_t, unmix)
    if not accepts(rng, log_ratio):
        return False, diverged
    split_lengths(product(frame, lower), factor, np.empty(n))
    return True, False


@kernel
def _kick(
    momentum: np.ndarray, time: float, lower: np.ndarray, data: np.ndarray, power: float
) -> float:
    """Add `time` times the gradient of the log density at lower @ lower.T; return that density."""
    n = lower.shape[0]
    white, inverse = solve_lower(lower, data), invert_lower(lower)
    inner = gram(white)
    log_density = 0.0
    for i in range(n):
        log_density += 2.0 * power * math.log(lower[i, i]) - 0.5 * inner[i, i]
        inner[i, i] += 2.0 * power
    inverse_t = transposed(inverse)
    half = product(inverse_t, inner)
    for i in range(n):
        for j in range(i + 1):
            momentum[i, j] += 0.5 * time * dot(half, i, inverse_t, j, n)
            momentum[j, i] = momentum[i, j]
    return log_density


@kernel
def _constrain(
    momentum: np.ndarray, frame: np.ndarray, frame_t: np.ndarray, unmix: np.ndarray
) -> float:
    """Remove the part of `momentum` that changes the diagonal of R; return the kinetic energy."""
    n = frame.shape[0]
    moved = product(frame, momentum)
    work = np.zeros((3, n))
    drift, forces, weighted = 0, 1, 2
    for i in range(n):
        work[drift, i] = dot(moved, i, frame, i, n)
    for i in range(n):
        add_row(work, forces, dot(unmix, i, work, drift, n), unmix, i, n)
    energy = 0.0
    for i in range(n):
        for j in range(n):
            work[weighted, j] = frame_t[i, j] * work[forces, j]
        for j in range(i + 1):
            momentum[i, j] -= dot(work, weighted, frame_t, j, n)
            momentum[j, i] = momentum[i, j]
            energy += momentum[i, j] ** 2 * (0.5 if i == j else 1.0)
    return energy
