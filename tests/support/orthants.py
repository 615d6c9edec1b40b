"""Probabilities of boxes under two or three correlated normals, by quadrature."""

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def bivariate_cdf(h, k, r):
    """By Owen's T function."""
    h, k = (np.where(x == 0, 1e-12, np.clip(x, -30, 30)) for x in (h, k))
    s = np.sqrt(1 - r**2)
    corners = owens_t(h, (k / h - r) / s) + owens_t(k, (h / k - r) / s)
    return (ndtr(h) + ndtr(k)) / 2 - corners - (h * k < 0) / 2


def box_probability(lower, upper, R):
    """Bounds are (..., n), and R is (..., n, n)."""
    if R.shape[-1] == 2:
        (a, b), (c, d), r = np.moveaxis(lower, -1, 0), np.moveaxis(upper, -1, 0), R[..., 0, 1]
        parts = [bivariate_cdf(h, k, r) for h, k in [(c, d), (a, b), (a, d), (c, b)]]
        return (parts[0] + parts[1] - parts[2] - parts[3]).clip(min=1e-300)
    # Integrate over the first entry. The sine gathers the nodes where the integrand is steep.
    low, high, slopes = ndtr(lower[..., 0]), ndtr(upper[..., 0]), R[..., 0, 1:]
    sds = np.sqrt(1 - slopes**2)
    outer = slopes[..., :, None] * slopes[..., None, :]
    rest, total = (R[..., 1:, 1:] - outer) / (sds[..., :, None] * sds[..., None, :]), 0.0
    for node, weight in zip(NODES * np.pi / 2, WEIGHTS * np.pi / 4, strict=True):
        first = ndtri((low + (high - low) * (1 + np.sin(node)) / 2).clip(1e-300, 1 - 1e-16))
        bounds = [(x[..., 1:] - slopes * first[..., None]) / sds for x in (lower, upper)]
        total = total + weight * np.cos(node) * box_probability(*bounds, rest)
    return (total * (high - low)).clip(min=1e-300)


def row_logps(y, mean, cutpoints, R):
    """(draws, rows), from `mean` (draws, rows, n), `R` (draws, n, n), and a list of `cutpoints`."""
    edges = [np.pad(x, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)) for x in cutpoints]
    found = []
    for i, row in enumerate(y):
        seen = np.flatnonzero(~np.isnan(row))
        lower, upper = (
            np.stack([edges[j][:, int(row[j]) + side] - mean[:, i, j] for j in seen], axis=-1)
            for side in (0, 1)
        )
        if len(seen) == 1:
            found.append((ndtr(upper) - ndtr(lower))[:, 0].clip(min=1e-300))
        else:
            found.append(box_probability(lower, upper, R[:, seen][:, :, seen]))
    return np.log(np.stack(found, axis=-1))
