"""What precedes a steady sweep on Student-t data: nu, the scales' common factor, the weights."""

import math

import numpy as np

from pymc_corrmh.moves.informed.strata import Summary, squared_lengths, summarise
from pymc_corrmh.moves.informed.tails import log_likelihood
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.overrelaxation import inverse_root_sampler
from pymc_corrmh.numerics.priors import log_prior
from pymc_corrmh.numerics.slice_sampling import slice_sampler

# Where the search for the peak of nu starts, above the least that it can be.
USUAL_NU = 10.0


@kernel
def _log_density(log_stretch: float, nu: float, arguments: tuple) -> float:
    """Of the log of a factor on all scales, with the weights integrated out."""
    scales, priors, distances = arguments[:3]
    n, stretch = scales.size, math.exp(log_stretch)
    total = n * (1.0 - distances.size) * log_stretch
    for j in range(n):
        total += log_prior(priors, j, scales[j] * stretch)
    return total + log_likelihood(distances, 1.0 / (stretch * stretch), nu, n)


@inlined
def _log_stretch_density(log_stretch: float, arguments: tuple) -> float:
    return _log_density(log_stretch, arguments[3], arguments)


@inlined
def _ridge(n: int, old_nu: float, nu: float) -> float:
    """The log of the factor on the scales that makes them orthogonal to nu (Cox and Reid 1987)."""
    return (math.log1p(n / old_nu) - math.log1p(n / nu)) / n


@inlined
def _log_nu_density(change: float, arguments: tuple) -> float:
    """Of a change in log(nu - shift). The scales follow by a shear, which has no Jacobian."""
    scales, _, _, old_nu, shift, prior, log_stretch = arguments
    value = (old_nu - shift) * math.exp(change)
    log_stretch += _ridge(scales.size, old_nu, value + shift)
    return change + log_prior(prior, 0, value) + _log_density(log_stretch, value + shift, arguments)


_draw_log_stretch = slice_sampler(_log_stretch_density)
_draw_nu_change = inverse_root_sampler(_log_nu_density)


@kernel
def reweigh(
    rng: np.random.Generator,
    factor: np.ndarray,
    scales: np.ndarray,
    scale_priors: np.ndarray,
    mean: np.ndarray,
    columns: np.ndarray,
    nu: float,
    shift: float,
    nu_prior: np.ndarray,
    overrelaxation: float,
) -> tuple[Summary, float]:
    """Return the newly weighted data, and nu. That is fixed if `nu_prior` has no row."""
    n, rows = columns.shape
    standard = np.empty((n, rows))
    for j in range(n):
        unit = 1.0 / scales[j]
        for i in range(rows):
            standard[j, i] = unit * (columns[j, i] - mean[j])
    distances = squared_lengths(factor, standard)
    width = 3.0 / math.sqrt(rows + 1.0)
    log_stretch = _draw_log_stretch(rng, width, 20, (scales, scale_priors, distances, nu))
    if len(nu_prior):
        arguments = scales, scale_priors, distances, nu, shift, nu_prior, log_stretch
        anchor = math.log(USUAL_NU / (nu - shift))
        change = _draw_nu_change(rng, anchor, overrelaxation, arguments)
        old_nu, nu = nu, shift + (nu - shift) * math.exp(change)
        log_stretch += _ridge(n, old_nu, nu)
    stretch, weights = math.exp(log_stretch), np.empty(rows)
    for j in range(n):
        scales[j] *= stretch
    for i in range(rows):
        weights[i] = 2.0 * rng.standard_gamma(0.5 * (nu + n)) / (nu + distances[i] / stretch**2)
    return summarise(columns, weights), nu
