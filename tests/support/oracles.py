"""Posterior answers that owe nothing to the package, and how a chain is held to them."""

import arviz as az
import numpy as np
import xarray as xr
from scipy.special import gammaln

# With some 2000 comparisons in the suite, a right sampler fails any of them about once in 70 seeds.
Z_LIMIT = 4.5
PROPOSALS = 400_000

# Four observations of three variables, so that the prior and every Jacobian matter.
Y = np.array([[0.9, 1.3, -0.4], [-0.6, -0.2, 1.1], [1.4, 0.7, 0.3], [-0.3, -1.2, 0.8]])


def lkj_by_rejection(rng, n, size, eta=1.0):
    """Matrices from the cube of entries, thinned by det ** (eta - 1); eta is at least 1."""
    kept = []
    while sum(map(len, kept)) < size:
        below = np.tril(rng.uniform(-1, 1, (size, n, n)), -1)
        matrices = below + below.mT + np.eye(n)
        # Up to n = 3, a positive determinant is enough for positive definiteness.
        determinant = np.linalg.det(matrices)
        keep = (determinant > 1e-12) & (rng.random(size) < abs(determinant) ** (eta - 1))
        kept.append(matrices[keep])
    return np.concatenate(kept)[:size]


def covariance(matrices, sd):
    return matrices * sd[..., :, None] * sd[..., None, :]


def log_density(y, mean, cov, nu=None):
    """For each of a stack of parameters, the normal or Student-t log likelihood of the rows y."""
    n = cov.shape[-1]
    residuals = np.broadcast_to(y - np.asarray(mean)[..., None, :], (len(cov), y.shape[-2], n))
    # Each column given those before it. With the stack last, that is far quicker than LAPACK.
    rest, cov = (np.array(x.T, float, order="C") for x in (residuals, cov))
    total = distances = 0.0
    for _ in range(n):
        total -= 0.5 * y.shape[-2] * np.log(cov[0, 0])
        distances += rest[0] ** 2 / cov[0, 0]
        slopes = cov[1:, :1] / cov[0, 0]
        rest, cov = rest[1:] - slopes * rest[0], cov[1:, 1:] - slopes * cov[0, 1:]
    distances = distances.T
    if nu is None:
        return total - 0.5 * distances.sum(axis=-1)
    nu = np.asarray(nu, float)[..., None]
    constant = gammaln((nu + n) / 2) - gammaln(nu / 2) - n / 2 * np.log(nu)
    return total + (constant - (nu + n) / 2 * np.log1p(distances / nu)).sum(axis=-1)


def features(draws, leading):
    """Each correlation, log scale and other entry, then their squares, along the last axis."""
    columns = []
    for name in sorted(draws):
        x = np.asarray(draws[name], float)
        if name.startswith("R"):
            x = x[(..., *np.tril_indices(x.shape[-1], -1))]
        elif name.startswith("sd"):
            x = np.log(x)
        columns.append(x.reshape(*x.shape[:leading], -1))
    x = np.concatenate(columns, axis=-1)
    return np.concatenate([x, x**2], axis=-1)


def effective_size(x):
    """The effective sample size of the mean of each column of (chain, draw, column)."""
    # ArviZ 0.23 misjudges columns with a tiny spread.
    x = (x - x.mean(axis=(0, 1))) / x.std(axis=(0, 1))
    return az.ess(xr.Dataset({"x": (("chain", "draw", "column"), x)}), method="mean")["x"].values


def mean_and_error(x, least_ess=100):
    ess = effective_size(x)
    assert ess.min() > least_ess, "too few effective draws to judge"
    return x.mean(axis=(0, 1)), x.std(axis=(0, 1)) / np.sqrt(ess)


def assert_close(first, second):
    """Compare two pairs of estimates and standard errors."""
    z = (first[0] - second[0]) / np.hypot(first[1], second[1])
    assert abs(z).max() < Z_LIMIT, f"z scores: {z.round(1)}"


def assert_matches_weighted(chain, proposals, log_weights):
    """Compare chains, as (chain, draw, ...), with importance sampling from `proposals`."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    assert 1 / (weights**2).sum() > 500, "too few effective proposals to judge"
    x = features({name: proposals[name] for name in chain}, 1)
    mean = weights @ x
    error = np.sqrt(weights**2 @ (x - mean) ** 2)
    assert_close(mean_and_error(features(chain, 2)), (mean, error))


def assert_same_posterior(first, second):
    assert_close(mean_and_error(features(first, 2)), mean_and_error(features(second, 2)))
