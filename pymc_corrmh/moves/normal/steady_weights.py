"""Steady sweeps on Student-t data. Each first moves nu, a multiplier of all scales, the weights."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_corrmh.moves.normal import steady
from pymc_corrmh.moves.normal.strata import (
    Stratum,
    Summary,
    shared_nu_log_likelihood,
    squared_lengths,
    summarise,
)
from pymc_corrmh.moves.normal.tails import Tails
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.overrelaxation import inverse_root_sampler
from pymc_corrmh.numerics.priors import COLUMNS, log_prior
from pymc_corrmh.numerics.slice_sampling import slice_sampler

# Where the search for the peak of nu starts, above the least that it can be.
USUAL_NU = 10.0


def sweeps(
    rng: np.random.Generator,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    stratum: Stratum,
    free_nus: Sequence[Tails],
    eta: float,
    sigma: np.ndarray,
    overrelaxation: float,
    gains: np.ndarray,
    series: steady.Series,
) -> int:
    """As `steady.sweeps`, whose first five `arrays` these are, with new weights for each sweep."""
    assert stratum.nu is not None
    [tails] = free_nus or [Tails(stratum.nu[:1].copy(), np.zeros((0, COLUMNS)), 0.0, ())]
    nu = tails.value[0], float(tails.shift), tails.table
    made = _sweeps(rng, *arrays, stratum.columns, *nu, eta, sigma, overrelaxation, gains, series)
    tails.value[0] = series.tails[made - 1]
    tails.share()
    return made


@kernel
def _log_density(log_stretch: float, nu: float, arguments: tuple) -> float:
    """Of the log of a multiplier of all scales, with the weights integrated out."""
    scales, priors, distances = arguments[:3]
    n, stretch = scales.size, math.exp(log_stretch)
    total = n * (1.0 - distances.size) * log_stretch
    for j in range(n):
        total += log_prior(priors, j, scales[j] * stretch)
    return total + shared_nu_log_likelihood(distances, 1.0 / (stretch * stretch), nu, n)


@inlined
def _log_stretch_density(log_stretch: float, arguments: tuple) -> float:
    return _log_density(log_stretch, arguments[3], arguments)


@inlined
def _ridge(n: int, old_nu: float, nu: float) -> float:
    """The log multiplier that makes the scales orthogonal to nu (Cox and Reid 1987)."""
    return (math.log1p(n / old_nu) - math.log1p(n / nu)) / n


@inlined
def _log_nu_density(change: float, arguments: tuple) -> float:
    """Of a change in log(nu - shift). The scales follow by a shear, which has no Jacobian."""
    scales, _, _, old_value, shift, prior, log_stretch = arguments
    value = old_value * math.exp(change)
    log_stretch += _ridge(scales.size, old_value + shift, value + shift)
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
    value: float,
    shift: float,
    nu_prior: np.ndarray,
    overrelaxation: float,
) -> tuple[Summary, float]:
    """Move `scales`, and `value`, which is nu - shift, unless its prior has no row.

    Returns the data under new weights, and the new value.
    """
    (n, rows), nu = columns.shape, value + shift
    standard = np.empty((n, rows))
    for j in range(n):
        unit = 1.0 / scales[j]
        for i in range(rows):
            standard[j, i] = unit * (columns[j, i] - mean[j])
    distances = squared_lengths(factor, standard)
    width = 3.0 / math.sqrt(rows + 1.0)
    log_stretch = _draw_log_stretch(rng, width, 20, (scales, scale_priors, distances, nu))
    if len(nu_prior):
        arguments = scales, scale_priors, distances, value, shift, nu_prior, log_stretch
        anchor = math.log(USUAL_NU / value)
        value *= math.exp(_draw_nu_change(rng, anchor, overrelaxation, arguments))
        log_stretch, nu = log_stretch + _ridge(n, nu, value + shift), value + shift
    stretch, weights = math.exp(log_stretch), np.empty(rows)
    for j in range(n):
        scales[j] *= stretch
    for i in range(rows):
        weights[i] = 2.0 * rng.standard_gamma(0.5 * (nu + n)) / (nu + distances[i] / stretch**2)
    return summarise(columns, weights), value


@kernel
def _sweeps(
    rng: np.random.Generator,
    factor: np.ndarray,
    scales: np.ndarray,
    scale_priors: np.ndarray,
    means: np.ndarray,
    mean_priors: np.ndarray,
    columns: np.ndarray,
    value: float,
    shift: float,
    nu_prior: np.ndarray,
    eta: float,
    sigma: np.ndarray,
    overrelaxation: float,
    gains: np.ndarray,
    series: steady.Series,
) -> int:
    n, rows = columns.shape
    mean = means[0] if len(means) else np.zeros(n)
    for draw in range(gains.size):
        summary, value = reweigh(
            rng, factor, scales, scale_priors, mean, columns, value, shift, nu_prior, overrelaxation
        )
        series.tails[draw] = value
        arrays = factor, scales, scale_priors, means, mean_priors
        gain = gains[draw : draw + 1]
        steady.sweeps(rng, *arrays, summary, rows, eta, sigma, overrelaxation, gain, series, draw)
        if steady.needs_help(sigma):
            return draw + 1
    return gains.size
