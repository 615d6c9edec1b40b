"""Climb from any start to a mode of the Laplace approximation. For tuning only.

Newton's method finds the posterior's place and shape in a few steps, whatever the data's units.
"""

import numpy as np

from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.design import GROUPS, WIDTH, Metric, StandIn
from pymc_corrmh.moves.multilevel.likelihood import SCORE, WEIGHT, fit_to_response
from pymc_corrmh.moves.multilevel.stand_in import StandInFitter
from pymc_corrmh.moves.multilevel.warp import suited_to, unwarp, warp
from pymc_corrmh.numerics.priors import LOWER, UPPER

MOST_STEPS = 60
# No log scale or partial correlation is taken to be vaguer than this, nor moves further in a step.
WIDEST = 2.0
DIFFERENCE = 1e-4
# A Hessian costs a gradient for each coordinate, so beyond this many it serves several steps.
FEW_COORDINATES = 40


def arrive(density: Density, fitter: StandInFitter, start: np.ndarray) -> bool:
    """Whiten `density` about a mode near the coordinates `start`; return whether it is finite."""
    work, size, rows = density.work, density.size, density.rows
    is_linear = _linear_coordinates(density)
    is_held = np.zeros(size, bool)
    if density.rest is not None:
        # The mode of a hyperparameter may lie at the end of a funnel.
        is_held[size - density.rest.size :] = density.rest.remote
    by_row = fit_to_response(rows, 1.0)
    stand_in = fitter.fit(by_row, start, work.parameters)
    spread = np.ones(size)
    tabulated = rows.fixed < len(density.priors.table)
    spread[rows.fixed[tabulated]] = (1.0 + rows.x[tabulated] ** 2 @ by_row[WEIGHT]) ** -0.5
    position, gradient = np.zeros((2, size + len(work.z)))

    def whiten_by(stand_in: StandIn, centre: np.ndarray, root: np.ndarray) -> None:
        density.stand_in, density.metric = (
            stand_in,
            Metric(centre, root, *np.full((2, size), np.nan)),
        )

    candidates = []
    for centre in (start, np.where(is_linear, 0.0, start)):
        whiten_by(stand_in, centre, np.diag(spread))
        candidates.append((np.nan_to_num(density(position, gradient), nan=-np.inf), centre))
    centre = max(candidates, key=lambda candidate: candidate[0])[1]
    whiten_by(stand_in, centre, np.diag(spread))

    for taken in range(MOST_STEPS):
        height = density(position, gradient)
        if not np.isfinite(height + gradient.sum()):
            return False
        root, slope = density.metric.root, gradient[:size].copy()
        if size <= FEW_COORDINATES or taken % 4 == 0:
            change = _unit_curvature(density, slope, ~is_linear)
            root, slope = root @ change, change.T @ slope
        held = np.linalg.qr(root[is_held].T)[0]
        slope -= held @ (held.T @ slope)
        step = root @ slope
        step /= max(1.0, abs(step[~is_linear]).max(initial=0.0) / WIDEST)
        stand_in = density.stand_in
        for _ in range(30):
            whiten_by(stand_in, centre + step, root)
            if density(position, gradient) > height - 1e-6:
                break
            step /= 2.0
        else:
            whiten_by(stand_in, centre, root)
            break
        centre, before = density.metric.centre, work.by_row.copy()
        before[SCORE:] /= fitter.precision(work.parameters)
        height = density(position, gradient)
        whiten_by(fitter.fit(before, centre, work.parameters), centre, root)
        gain = density(position, gradient) - height
        if not gain > -10.0 - 0.01 * abs(height):
            whiten_by(stand_in, centre, root)
        if slope @ slope < 0.5 and not gain > 1.0:
            break
    density.metric = _with_warped_scales(density)
    return True


def _with_warped_scales(density: Density) -> Metric:
    (centre, root, *_), table, factors = density.metric, density.priors.table, density.factors
    is_log, groups = np.zeros(density.size, bool), np.zeros(len(density.work.parameters))
    is_log[: len(table)] = np.isfinite(table[:, LOWER])
    if density.rest is not None:
        is_log[density.size - density.rest.size :] = ~density.rest.linear
    groups[factors.scales] = np.repeat(factors.table[:, GROUPS], factors.table[:, WIDTH])
    groups = np.pad(groups[: len(table)], (0, density.size - len(table)))
    knees, growths = suited_to(np.linalg.norm(root, axis=1), groups)
    metric = Metric(centre.copy(), root, np.where(is_log, centre + np.log(knees), np.nan), growths)
    slopes, bends = np.empty((2, density.size))
    unwarp(metric, metric.centre)
    warp(metric, metric.centre.copy(), slopes, bends)
    return metric._replace(root=root / slopes[:, None])


def _linear_coordinates(density: Density) -> np.ndarray:
    """Those that are in the units of the data, and so may have to move by any amount."""
    is_linear = np.zeros(density.size, bool)
    table = density.priors.table
    is_linear[: len(table)] = np.isinf(table[:, [LOWER, UPPER]]).all(axis=1)
    if density.rest is not None:
        is_linear[density.size - density.rest.size :] = density.rest.linear
    return is_linear


def _unit_curvature(density: Density, slope: np.ndarray, is_capped: np.ndarray) -> np.ndarray:
    """A change of basis for x that makes the curvature at the centre the identity."""
    size, (position, gradient) = density.size, np.zeros((2, density.size + len(density.work.z)))
    hessian = np.empty((size, size))
    for j in range(size):
        position[j] = DIFFERENCE
        density(position, gradient, False)
        hessian[j], position[j] = (slope - gradient[:size]) / DIFFERENCE, 0.0
    if not np.isfinite(hessian).all():
        return np.eye(size)
    values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.T))
    capped = density.metric.root[is_capped] / WIDEST
    values, vectors = np.linalg.eigh(vectors * abs(values) @ vectors.T + capped.T @ capped)
    return vectors / np.sqrt(np.maximum(values, 1e-6 + 1e-12 * values[-1]))
