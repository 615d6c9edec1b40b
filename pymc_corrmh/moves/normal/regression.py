"""Move a row of the factor together with the scales, as a regression on the earlier variables.

With C = diag(scales) @ factor, the rows of inv(C) @ root would be independent, and standard normal
left of the diagonal (Bartlett 1933), but for a tilt h on each variance. A row is proposed from
that normal law, shifted by the gradient of the tilt. Later rows keep their own regressions.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot, rank, scale_row, solve_lower, split_lengths
from pymc_corrmh.numerics.overrelaxation import variance_sampler
from pymc_corrmh.numerics.priors import log_prior, log_prior_slope
from pymc_corrmh.numerics.sphere import accepts

# The rows of the scratch array.
CHANGE, GRADIENT, CENTRE, PROPOSED, VARIANCE, NEW_VARIANCE = range(6)


@kernel
def sweep(
    rng: np.random.Generator,
    factor: np.ndarray,
    scales: np.ndarray,
    root: np.ndarray,
    rows: int,
    eta: float,
    priors: np.ndarray,
    sigma: np.ndarray,
    overrelaxation: float,
    backwards: bool,
) -> np.ndarray:
    """Update every row; return which proposals were accepted.

    Up to 1, `sigma[k - 1]` is the share of fresh noise in row k's proposal. From there to 2 the
    proposal is overrelaxed, by up to `overrelaxation`. Tossing a coin for `backwards` makes the
    sweep reversible.
    """
    n = scales.size
    chol, work = factor.copy(), np.zeros((6, n))
    full_rank = rows >= n and rank(root) == n
    for j in range(n):
        scale_row(chol, j, scales[j])
        work[VARIANCE, j] = scales[j] ** 2
    white = solve_lower(chol, root)
    inverse, spread = np.zeros((n, n)), np.zeros(n + 1)
    if backwards and full_rank:
        for k in range(n):
            _extend_inverse(white, k, inverse, spread)

    accepted = np.zeros(n - 1)
    for step in range(n):
        k = n - 1 - step if backwards else step
        if backwards:
            _move_residual_sd(rng, k, chol, white, priors, eta, work, rows, overrelaxation)
        if k > 0 and full_rank:
            size = sigma[k - 1]
            keep = math.sqrt(1.0 - size * size) if size < 1.0 else overrelaxation * (1.0 - size)
            accepted[k - 1] = _move_coefficients(
                rng, k, chol, white, inverse, spread[k] / k, priors, eta, work, keep
            )
        if not backwards:
            _move_residual_sd(rng, k, chol, white, priors, eta, work, rows, overrelaxation)
            if full_rank:
                _extend_inverse(white, k, inverse, spread)
    split_lengths(chol, factor, scales)
    return accepted


@inlined
def tune(sigma: np.ndarray, accepted: np.ndarray, gain: float) -> None:
    """Move each `sigma` towards accepting half of its row's proposals."""
    for i in range(sigma.size):
        sigma[i] = min(max(sigma[i] * math.exp(gain * (accepted[i] - 0.5)), 0.01), 2.0)


@inlined
def _extend_inverse(white: np.ndarray, k: int, inverse: np.ndarray, spread: np.ndarray) -> None:
    """Fill row k of inv(white), and the running sum of its squares."""
    for j in range(k):
        add_row(inverse, k, -white[k, j] / white[k, k], inverse, j, j + 1)
    inverse[k, k] = 1.0 / white[k, k]
    spread[k + 1] = spread[k] + dot(inverse, k, inverse, k, k + 1)


@inlined
def _tilt_power(n: int, eta: float) -> float:
    """h(s) = prior(s) / s ** power."""
    return n + 2.0 * eta - 2.0


@inlined
def _log_tilt(
    k: int,
    priors: np.ndarray,
    eta: float,
    work: np.ndarray,
    variances: int,
    chol: np.ndarray,
    stretch: float,
) -> float:
    """The sum of log h over rows j >= k, at work[variances, j] + stretch * chol[j, k]²."""
    n, total, log_product, product = chol.shape[0], 0.0, 0.0, 1.0
    for j in range(k, n):
        scale = math.sqrt(work[variances, j] + stretch * chol[j, k] ** 2)
        total += log_prior(priors, j, scale)
        # One logarithm for many scales: they would otherwise take most of a sweep's time.
        product *= scale
        if not 1e-100 < product < 1e100:
            log_product, product = log_product + math.log(product), 1.0
    return total - _tilt_power(n, eta) * (log_product + math.log(product))


@inlined
def _aim(
    k: int,
    chol: np.ndarray,
    inverse: np.ndarray,
    spread: float,
    priors: np.ndarray,
    eta: float,
    work: np.ndarray,
    variances: int,
) -> tuple[float, float]:
    """Linearise the tilt where row k has changed by work[CHANGE].

    Writes its gradient to work[CENTRE]. Returns its log, and the precision that it adds.
    """
    n, curvature = chol.shape[0], 0.0
    for i in range(k):
        work[GRADIENT, i] = 0.0
    for j in range(k, n):
        scale, follow = math.sqrt(work[variances, j]), chol[j, k] / chol[k, k]
        weight = follow * (log_prior_slope(priors, j, scale) - _tilt_power(n, eta) / scale) / scale
        add_row(work, GRADIENT, weight, chol, j, k)
        curvature += weight * follow
    for i in range(k):
        work[GRADIENT, i] += curvature * work[CHANGE, i]
    for i in range(k):
        work[CENTRE, i] = -chol[k, k] * dot(inverse, i, work, GRADIENT, i + 1)
    return _log_tilt(k, priors, eta, work, variances, chol, 0.0), max(
        0.0, -curvature * spread * chol[k, k] ** 2
    )


@inlined
def _move_coefficients(
    rng: np.random.Generator,
    k: int,
    chol: np.ndarray,
    white: np.ndarray,
    inverse: np.ndarray,
    spread: float,
    priors: np.ndarray,
    eta: float,
    work: np.ndarray,
    keep: float,
) -> bool:
    n, residual_sd, sigma = chol.shape[0], chol[k, k], math.sqrt(1.0 - keep * keep)
    for i in range(k):
        work[CHANGE, i] = 0.0
    old_tilt, added = _aim(k, chol, inverse, spread, priors, eta, work, VARIANCE)
    log_ratio = -old_tilt - 0.5 * k * math.log1p(added)
    for i in range(k):
        old, noise = white[k, i], rng.standard_normal()
        centre = (work[CENTRE, i] + added * old) / (1.0 + added)
        new = centre + keep * (old - centre) + sigma * noise / math.sqrt(1.0 + added)
        work[PROPOSED, i] = new
        add_row(work, CHANGE, -residual_sd * (new - old), inverse, i, i + 1)
        log_ratio += 0.5 * (noise * noise + old * old - new * new)

    change_squared = dot(work, CHANGE, work, CHANGE, k)
    for j in range(k, n):
        follow = chol[j, k] / residual_sd
        growth = 2.0 * dot(chol, j, work, CHANGE, k) + follow * change_squared
        work[NEW_VARIANCE, j] = work[VARIANCE, j] + follow * growth
    new_tilt, added = _aim(k, chol, inverse, spread, priors, eta, work, NEW_VARIANCE)
    log_ratio += new_tilt + 0.5 * k * math.log1p(added)
    for i in range(k):
        new = work[PROPOSED, i]
        centre = (work[CENTRE, i] + added * new) / (1.0 + added)
        way_back = (white[k, i] - centre - keep * (new - centre)) / sigma
        log_ratio -= 0.5 * (1.0 + added) * way_back * way_back

    if not accepts(rng, log_ratio):
        return False
    for i in range(k):
        white[k, i] = work[PROPOSED, i]
    for j in range(k, n):
        add_row(chol, j, chol[j, k] / residual_sd, work, CHANGE, k)
        work[VARIANCE, j] = work[NEW_VARIANCE, j]
    return True


@inlined
def _log_stretch_density(log_stretch: float, arguments: tuple) -> float:
    """The density of the log of a multiplier of the residual variance of row k."""
    k, chol, priors, eta, work, power, misfit = arguments
    stretch = math.exp(log_stretch)
    log_tilt = _log_tilt(k, priors, eta, work, NEW_VARIANCE, chol, stretch)
    return power * log_stretch - 0.5 * misfit / stretch + log_tilt


_draw_log_stretch = variance_sampler(_log_stretch_density)


@inlined
def _move_residual_sd(
    rng: np.random.Generator,
    k: int,
    chol: np.ndarray,
    white: np.ndarray,
    priors: np.ndarray,
    eta: float,
    work: np.ndarray,
    rows: int,
    overrelaxation: float,
) -> None:
    n = chol.shape[0]
    for j in range(k, n):
        work[NEW_VARIANCE, j] = max(0.0, work[VARIANCE, j] - chol[j, k] ** 2)
    power, misfit = eta - 0.5 * rows + (n - 1 - k), dot(white, k, white, k, k + 1)
    arguments = (k, chol, priors, eta, work, power, misfit)
    stretch = math.exp(0.5 * _draw_log_stretch(rng, rows, misfit, overrelaxation, arguments))
    scale_row(white, k, 1.0 / stretch)
    for j in range(k, n):
        chol[j, k] *= stretch
        work[VARIANCE, j] = work[NEW_VARIANCE, j] + chol[j, k] ** 2
