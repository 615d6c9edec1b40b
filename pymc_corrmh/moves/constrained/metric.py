"""The mass matrix of the trajectories, and a way to the posterior from a far start."""

import numpy as np

from pymc_corrmh.constraints.centre import log_det_curvature
from pymc_corrmh.moves.constrained.trajectory import Posterior, log_density
from pymc_corrmh.numerics.linalg import cholesky, inverse_from_factor, solve_lower
from pymc_corrmh.numerics.priors import log_prior_slope

MOST_SCORING_STEPS = 40
# A step of scoring goes at most this share of the way to a bound.
TOWARDS_BOUND = 0.9


def as_matrix(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    matrix, i, j = posterior.template.copy(), posterior.i, posterior.j
    matrix[i, j] = matrix[j, i] = x[: i.size]
    return matrix


def mass_root(posterior: Posterior, x: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
    """The factor of the Fisher information at `x`, with the curvature of the priors.

    A bound adds that of a logarithmic barrier, and `extra` is added to the diagonal too.
    """
    i, j, rows, size = posterior.i, posterior.j, posterior.rows, posterior.i.size
    matrix = as_matrix(posterior, x)
    n, precision = len(matrix), inverse_from_factor(cholesky(matrix))
    mass = np.zeros((x.size, x.size))
    # The prior is about as informative as n + 2 eta observations.
    mass[:size, :size] = (rows + n + 2.0 * posterior.eta) * log_det_curvature(precision, i, j)
    if posterior.beliefs is not None:
        mass[:size, :size] += np.diag(posterior.beliefs.weights[i, j] ** 2)
    if len(posterior.priors):
        curvature = [_prior_curvature(posterior.priors, k, x[size + k]) for k in range(n)]
        mass[size:, size:] = rows * (np.eye(n) + precision * matrix) + np.diag(curvature)
        mass[size + i, np.arange(size)] = mass[size + j, np.arange(size)] = rows * precision[i, j]
    below, above = _room(posterior, x)
    return cholesky(mass + np.diag(below**-2.0 + above**-2.0 + extra))


def _room(posterior: Posterior, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(x - posterior.lower, 1e-12), np.maximum(posterior.upper - x, 1e-12)


def _prior_curvature(priors: np.ndarray, k: int, log_scale: float) -> float:
    """In the log scale, and at least 1."""
    low, high = (s * log_prior_slope(priors, k, s) for s in np.exp(log_scale + np.r_[-0.01, 0.01]))
    return max((low - high) / 0.02, 1.0)


def leap(posterior: Posterior, x: np.ndarray) -> None:
    """Replace `x` by a point near the mode, if it is far from that. For tuning only.

    Fisher scoring finds the point, with a logarithmic barrier at each bound.
    """

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, (below, above) = np.zeros(point.size), _room(posterior, point)
        barrier = np.log(np.minimum(below, 2.0) * np.minimum(above, 2.0)).sum()
        return log_density(posterior, point, gradient) + barrier, gradient

    point = x.copy()
    start, gradient = objective(point)
    value = start
    for _ in range(MOST_SCORING_STEPS):
        below, above = _room(posterior, point)
        # The second term keeps a coordinate that is driven against its bound from passing it.
        root = mass_root(posterior, point, np.maximum(-gradient / below, gradient / above))
        white = solve_lower(root, (gradient + 1.0 / below - 1.0 / above)[:, None].copy())
        if not (white**2).sum() > 1.0:
            break
        # Reversing both axes makes the transposed factor a lower one.
        change = solve_lower(root.T[::-1, ::-1].copy(), white[::-1].copy())[::-1, 0]
        for length in 0.5 ** np.arange(30):
            trial = point + np.clip(length * change, -TOWARDS_BOUND * below, TOWARDS_BOUND * above)
            if (found := objective(trial))[0] > value:
                point, (value, gradient) = trial, found
                break
        else:
            break
    # The bulk of the posterior lies about half its dimension below the mode.
    if value > start + 2.0 * x.size + 10.0:
        x[:] = point
