"""The GHK form of a row's probability (Geweke, Hajivassiliou and Keane), and its gradient.

A row's latent vector is mean + factor @ noise. Given the earlier entries, each entry of the noise
lies in an interval, and is a quantile of it. With uniform shares for those quantiles, the product
of the intervals' probabilities has the row's probability as its expectation.
"""

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot, transposed
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI, clip, exp
from pymc_corrmh.numerics.probit.truncated import (
    edges_of,
    interval,
    levels_of,
    log_probability,
    quantile,
    share_below,
    standard_bounds,
)


@inlined
def fill_quantiles(
    lower: np.ndarray, upper: np.ndarray, shares: np.ndarray, noise: np.ndarray, logp: np.ndarray
) -> None:
    """Write each interval's quantile, and its log probability."""
    for i in range(len(lower)):
        cut = interval(lower[i], upper[i])
        noise[i], logp[i] = quantile(cut, shares[i]), log_probability(cut)


@kernel
def from_uniforms(
    mean: np.ndarray, edges: np.ndarray, factor: np.ndarray, levels: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's noise, log probability and two bounds. All tables are transposed."""
    n, rows = mean.shape
    noise, logp = np.empty((n, rows)), np.empty((n, rows))
    lower, upper, centre = np.empty((n, rows)), np.empty((n, rows)), mean.copy()
    for j in range(n):
        for k in range(j):
            add_row(centre, j, factor[j, k], noise, k, rows)
        standard_bounds(edges[j], levels[j], centre[j], factor[j, j], lower[j], upper[j])
        fill_quantiles(lower[j], upper[j], shares[j], noise[j], logp[j])
    return noise, logp, lower, upper


@kernel
def to_uniforms(
    mean: np.ndarray, edges: np.ndarray, factor: np.ndarray, levels: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The shares from which `from_uniforms` makes this noise."""
    n, rows = mean.shape
    shares, centre, lower, upper = np.empty((n, rows)), mean.copy(), np.empty(rows), np.empty(rows)
    for j in range(n):
        for k in range(j):
            add_row(centre, j, factor[j, k], noise, k, rows)
        standard_bounds(edges[j], levels[j], centre[j], factor[j, j], lower, upper)
        for i in range(rows):
            shares[j, i] = share_below(interval(lower[i], upper[i]), noise[j, i])
    return shares


@kernel
def log_weights(
    mean: np.ndarray, cutpoints: np.ndarray, factor: np.ndarray, table: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """The log of each row's product. The tables are as the user has them."""
    edges = edges_of(cutpoints)
    cells = from_uniforms(transposed(mean), edges, factor, levels_of(table, edges), transposed(u))
    total = np.zeros((1, len(table)))
    for j in range(len(factor)):
        add_row(total, 0, 1.0, cells[1], j, len(table))
    return total[0]


@kernel
def gradients(
    mean: np.ndarray,
    cutpoints: np.ndarray,
    factor: np.ndarray,
    table: np.ndarray,
    u: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of weights @ log_weights, in the mean, the cutpoints, the factor and the uniforms."""
    rows, n = table.shape
    edges, shares = edges_of(cutpoints), transposed(u)
    levels = levels_of(table, edges)
    noise, logp, lower, upper = from_uniforms(transposed(mean), edges, factor, levels, shares)
    d_noise, d_mean, d_shares = np.zeros((n, rows)), np.empty((n, rows)), np.empty((n, rows))
    d_edges, d_factor = np.zeros(edges.shape), np.zeros((n, n))
    d_lower, d_upper = np.empty(rows), np.empty(rows)
    for j in range(n - 1, -1, -1):
        _through_quantiles(
            lower[j],
            upper[j],
            shares[j],
            noise[j],
            logp[j],
            weights,
            d_noise[j],
            d_lower,
            d_upper,
            d_shares[j],
        )
        inverse = 1.0 / factor[j, j]
        for i in range(rows):
            d_mean[j, i] = -inverse * (d_lower[i] + d_upper[i])
            d_factor[j, j] -= inverse * (d_lower[i] * lower[j, i] + d_upper[i] * upper[j, i])
            d_edges[j, levels[j, i]] += inverse * d_lower[i]
            d_edges[j, levels[j, i] + 1] += inverse * d_upper[i]
        for k in range(j):
            d_factor[j, k] = dot(d_mean, j, noise, k, rows)
            add_row(d_noise, k, factor[j, k], d_mean, j, rows)
    return transposed(d_mean), d_edges[:, 1:-3].copy(), d_factor, transposed(d_shares)


@inlined
def _through_quantiles(
    lower: np.ndarray,
    upper: np.ndarray,
    shares: np.ndarray,
    noise: np.ndarray,
    logp: np.ndarray,
    d_logp: np.ndarray,
    d_noise: np.ndarray,
    d_lower: np.ndarray,
    d_upper: np.ndarray,
    d_shares: np.ndarray,
) -> None:
    """Carry a gradient back through `fill_quantiles`."""
    for i in range(len(lower)):
        # Densities over the interval's probability.
        shift = -LOG_ROOT_2_PI - logp[i]
        at_lower, at_upper = exp(shift - 0.5 * lower[i] ** 2), exp(shift - 0.5 * upper[i] ** 2)
        slope = exp(0.5 * noise[i] ** 2 - shift)
        # A quantile never moves faster than a bound. Far out, rounding would have it do so.
        with_lower = clip((1.0 - shares[i]) * at_lower * slope, 0.0, 1.0)
        with_upper = clip(shares[i] * at_upper * slope, 0.0, 1.0)
        d_lower[i] = d_noise[i] * with_lower - d_logp[i] * at_lower
        d_upper[i] = d_noise[i] * with_upper + d_logp[i] * at_upper
        d_shares[i] = d_noise[i] * slope
