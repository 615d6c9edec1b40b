"""What is known exactly about LKJ(eta), as scores: functions of a draw with mean 0, variance 1."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_corrmh.diagnostics.pairs import distinct_pairs
from pymc_corrmh.diagnostics.reading import Draws

# What the Legendre polynomials of degree 1, 2, ... see in a uniform variable.
FEATURES = ("location", "spread", "skew", "tails")


class Scores(NamedTuple):
    """A family of scores."""

    values: np.ndarray  # (chain, draw, score)
    names: list[str]


def correlation_shape(n: int, eta: float) -> float:
    """Each (r + 1) / 2 is Beta with both shapes equal to this."""
    return eta + (n - 2) / 2


def residual_shapes(n: int, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor's squared diagonal, after the first entry, is independent Beta with these."""
    k = np.arange(1, n)
    return eta + (n - 1 - k) / 2, k / 2


def log_determinant_moments(n: int, eta: float) -> tuple[float, float]:
    """Mean and standard deviation of a sum of the logarithms of independent Beta variables."""
    a, b = residual_shapes(n, eta)
    mean = np.sum(special.digamma(a) - special.digamma(a + b))
    variance = np.sum(special.polygamma(1, a) - special.polygamma(1, a + b))
    return float(mean), float(np.sqrt(variance))


def closed_form_scores(
    draws: Draws, residuals: np.ndarray, eta: float, resolution: float, rng: np.random.Generator
) -> dict[str, Scores]:
    """Score the correlations, the residual variances and the log determinant."""
    n = len(draws.labels)
    pairs, pair_labels = distinct_pairs(draws)
    shape = correlation_shape(n, eta)
    pair_levels = _beta_levels((pairs + 1) / 2, shape, shape, resolution, rng)
    # Any two correlations are independent, so the variance of such a sum is their number.
    pooled = [_legendre(degree, pair_levels).sum(axis=-1) for degree in (1, 2, 3, 4)]

    a, b = residual_shapes(n, eta)
    residual_levels = _beta_levels(residuals, a, b, resolution, rng)
    lost = residuals < resolution
    logs = np.log(np.where(lost, 1.0, residuals))
    # So near zero the distribution function is a power law, whose logarithm inverts by hand.
    logs[lost] = ((np.log(residual_levels * a) + special.betaln(a, b)) / a)[lost]
    mean, sd = log_determinant_moments(n, eta)

    return {
        "all correlations": Scores(
            np.stack(pooled, axis=-1) / np.sqrt(len(pair_labels)), list(FEATURES)
        ),
        "each correlation": _location_and_spread(pair_levels, pair_labels),
        "each residual variance": _location_and_spread(residual_levels, draws.labels[1:]),
        "log determinant": Scores((logs.sum(axis=-1, keepdims=True) - mean) / sd, ["location"]),
    }


def _beta_levels(
    values: np.ndarray,
    a: float | np.ndarray,
    b: float | np.ndarray,
    resolution: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The Beta distribution function of `values`, which is uniform if they follow that law.

    Within `resolution` of 0 or 1, where small eta puts much of the mass, a value is mostly
    rounding error. There its level is drawn from those of that whole stretch.
    """
    levels = special.betainc(a, b, np.clip(values, resolution, 1 - resolution))
    low, high = values < resolution, values > 1 - resolution
    levels[low] *= rng.random(low.sum())
    levels[high] += (1 - levels[high]) * rng.random(high.sum())
    return np.maximum(levels, 1e-300)


def _legendre(degree: int, levels: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * degree + 1) * special.eval_sh_legendre(degree, levels)


def _location_and_spread(levels: np.ndarray, labels: list[str]) -> Scores:
    return Scores(
        np.concatenate([_legendre(1, levels), _legendre(2, levels)], axis=-1),
        [f"{feature} of {label}" for feature in FEATURES[:2] for label in labels],
    )
