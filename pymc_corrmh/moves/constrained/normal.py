"""Move one constrained matrix, and its scales if they are free, given normal residuals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_corrmh.constraints.region import Region
from pymc_corrmh.constraints.rows import sweep
from pymc_corrmh.moves.base import step_change
from pymc_corrmh.moves.constrained import metric
from pymc_corrmh.moves.constrained.trajectory import Posterior, follow, log_density
from pymc_corrmh.numerics.linalg import cholesky, inverse_from_factor, rank
from pymc_corrmh.numerics.priors import COLUMNS, LOWER, UPPER

# The mass matrix is dense, so beyond this many coordinates only the rows move.
MOST_COORDINATES = 1400
# The tuning sweeps that may leap to the posterior, and those that renew the mass matrix.
LEAPS = (2, 8, 20)
RENEWALS = (*LEAPS, 40, 80, 160, 320, 640, 1280)
# In a normal posterior, a quarter turn gives an independent draw, and more an antithetic one.
TURNS = (0.2, 0.35)
MOST_STEPS = 32
WANTED_ACCEPTANCE = 0.8

# Runs a reversible move of the scales and the factor, which it may then undo.
Offer = Callable[[Callable[[], object]], object]


@dataclass
class TrajectoryState:
    step: float = 0.3
    sweeps_tuned: int = 0
    typical: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """A running mean of the coordinates."""
    mass_root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


def update(
    rng: np.random.Generator,
    state: TrajectoryState,
    tuning: bool,
    region: Region,
    eta: float,
    factor: np.ndarray,
    root: np.ndarray,
    rows: int,
    scales: np.ndarray | None = None,
    priors: np.ndarray | None = None,
    offer: Offer = lambda move: move(),
) -> tuple[float, float]:
    """Sweep the rows, then follow a trajectory. Return its acceptance and its step size.

    `root` is the lower factor of the scatter matrix of `rows` residuals. Without `scales` and
    their `priors`, those are standardised.
    """
    matrix = region.matrices(factor)
    sweep(
        rng, matrix, region.rows, eta, root if scales is None else root / scales[:, None], rows, 1
    )
    set_factor(factor, matrix)
    log_scales = np.zeros(0) if scales is None else np.log(scales)
    x = np.concatenate([matrix[region.free], log_scales])
    if x.size > MOST_COORDINATES:
        return 1.0, math.nan
    posterior = posterior_of(region, eta, root, rows, None if scales is None else priors)

    def write() -> None:
        set_factor(factor, metric.as_matrix(posterior, x))
        if scales is not None:
            scales[:] = np.exp(x[region.size :])

    tuned, step, accepted = state.sweeps_tuned, state.step, 0.0
    if tuning and tuned in LEAPS and rows > 2 * region.n and rank(root) == region.n:
        metric.leap(posterior, x)
        offer(write)
        _renew(state, posterior, x, 1.0)
        state.sweeps_tuned += 1
        return 1.0, step
    if tuning or not state.typical.size:
        _renew(state, posterior, x, min(1.0, 5.0 / (tuned + 1)))

    if state.mass_root.size:
        steps = min(math.ceil(2.0 * math.pi * rng.uniform(*TURNS) / step), MOST_STEPS)
        jittered = step * rng.uniform(0.8, 1.0)
        accepted = follow(rng, posterior, x, state.mass_root, state.covariance, jittered, steps)
        offer(write)
    if tuning:
        change = 0.5 * step_change(accepted, WANTED_ACCEPTANCE, tuned)
        state.step, state.sweeps_tuned = min(max(step * math.exp(change), 1e-2), 1.0), tuned + 1
    return accepted, step


def posterior_of(
    region: Region, eta: float, root: np.ndarray, rows: int, priors: np.ndarray | None
) -> Posterior:
    priors = np.zeros((0, COLUMNS)) if priors is None else priors
    with np.errstate(divide="ignore"):
        ends = np.log(np.maximum(priors[:, [LOWER, UPPER]], 0.0))
    lower = np.concatenate([region.lower[region.free], ends[:, 0]])
    upper = np.concatenate([region.upper[region.free], ends[:, 1]])
    i, j = region.free
    return Posterior(
        template=region.centre,
        i=i,
        j=j,
        lower=lower,
        upper=upper,
        eta=eta,
        root=root,
        rows=rows,
        priors=priors,
        beliefs=region.beliefs,
    )


def log_prior(region: Region, factors: np.ndarray, etas: np.ndarray) -> float:
    """The density of the free entries of a stack, as the trajectories have it."""
    root, total = np.zeros((region.n, region.n)), 0.0
    for matrix, eta in zip(region.matrices(factors), etas, strict=True):
        prior = posterior_of(region, eta, root, 0, None)
        total += log_density(prior, matrix[region.free], np.empty(region.size))
    return total


def set_factor(factor: np.ndarray, matrix: np.ndarray) -> None:
    """Leaves `factor` alone if rounding has made `matrix` singular."""
    if (new := cholesky(matrix))[-1, -1] > 0.0:
        factor[...] = new


def _renew(state: TrajectoryState, posterior: Posterior, x: np.ndarray, weight: float) -> None:
    """Blend `x` into the typical point, and if it is time, take the mass matrix there."""
    is_first = not state.typical.size
    state.typical = x.copy() if is_first else state.typical + weight * (x - state.typical)
    if is_first or state.sweeps_tuned in RENEWALS:
        root = metric.mass_root(posterior, state.typical)
        if root[-1, -1] > 0.0:
            state.mass_root, state.covariance = root, inverse_from_factor(root)
