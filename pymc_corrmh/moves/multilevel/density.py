"""The log posterior in whitened coordinates, and its gradient."""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgesv

from pymc_corrmh.moves.multilevel import whitening
from pymc_corrmh.moves.multilevel.coordinates import add_chol_gradient, constrain, factor_chol
from pymc_corrmh.moves.multilevel.design import (
    EFFECTS,
    GROUPS,
    SQUARES,
    WIDTH,
    Factors,
    Metric,
    Priors,
    Rows,
    StandIn,
    Work,
)
from pymc_corrmh.moves.multilevel.likelihood import PREDICTOR, SCORE, log_likelihood
from pymc_corrmh.moves.multilevel.products import log_likelihood_by_products
from pymc_corrmh.moves.multilevel.warp import unwarp, warp
from pymc_corrmh.numerics.jit import kernel

# The rows of `Work.vectors`, and of `Work.squares`.
PULL, SHIFT, BY_EFFECTS = range(3)
BENT, ROOT = range(2)

Arrays = tuple[Rows, Factors, Priors, StandIn, Metric, Work]


class Untabulated(Protocol):
    """The last coordinates, whose prior and parameters come from the model's own graph."""

    size: int
    remote: np.ndarray
    """Which of them reach the likelihood only through the priors of others."""
    linear: np.ndarray
    """Which of them are not logarithms or the like, and so are in the units of the data."""

    def parameters(self, coordinates: np.ndarray) -> np.ndarray:
        """The parameters that follow the tabulated ones."""

    def log_prior(self, coordinates: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray]:
        """Their log prior, and the gradient of that plus `slopes` @ their parameters."""


class Density:
    """A position is the x of `metric`, followed by the white noise v behind the effects."""

    stand_in: StandIn
    metric: Metric

    def __init__(
        self, rows: Rows, factors: Factors, priors: Priors, work: Work, rest: Untabulated | None
    ) -> None:
        self.rows, self.factors, self.priors = rows, factors, priors
        self.work, self.rest = work, rest
        self.size = len(work.coordinates)

    @property
    def arrays(self) -> Arrays:
        return self.rows, self.factors, self.priors, self.stand_in, self.metric, self.work

    def __call__(self, position: np.ndarray, gradient: np.ndarray, wanted: bool = True) -> float:
        """Fill `gradient` and `work`. The value is right only if it is `wanted`."""
        work, rest, size, metric = self.work, self.rest, self.size, self.metric
        if rest is None:
            return evaluate(self.arrays, position, gradient, wanted)
        coordinates, (stretches, bends) = (
            metric.centre + metric.root @ position[:size],
            np.empty((2, size)),
        )
        warp(metric, coordinates, stretches, bends)
        own, untabulated = slice(size - rest.size, size), slice(len(self.priors.table), -1)
        work.parameters[untabulated] = rest.parameters(coordinates[own])
        total = evaluate(self.arrays, position, gradient, wanted)
        log_prior, slope = rest.log_prior(coordinates[own], work.slopes[untabulated])
        gradient[:size] += (slope * stretches[own]) @ metric.root[own]
        return total + log_prior

    def position(self) -> np.ndarray:
        """That of the coordinates, parameters and z in `work`."""
        work, metric = self.work, self.metric
        position, unwarped = np.zeros(self.size + len(work.z)), work.coordinates.copy()
        unwarp(metric, unwarped)
        position[: self.size] = dgesv(metric.root, unwarped - metric.centre)[2]
        _whiten(self.rows.fixed, self.factors, self.stand_in, work, position[self.size :], False)
        return position


@kernel
def _precision(stand_in: StandIn, parameters: np.ndarray) -> float:
    sigma = parameters[stand_in.sigma] if stand_in.sigma >= 0 else 1.0
    return 1.0 / (sigma * sigma)


@kernel
def _vectors(factor: np.ndarray, flat: np.ndarray) -> np.ndarray:
    n, groups = factor[WIDTH], factor[GROUPS]
    return flat[factor[EFFECTS] : factor[EFFECTS] + n * groups].reshape(n, groups)


@kernel
def _squares(factor: np.ndarray, flat: np.ndarray) -> np.ndarray:
    n, groups = factor[WIDTH], factor[GROUPS]
    return flat[factor[SQUARES] : factor[SQUARES] + n * n * groups].reshape(n, n, groups)


@kernel
def _colour(
    fixed: np.ndarray,
    factors: Factors,
    stand_in: StandIn,
    work: Work,
    v: np.ndarray,
    wanted: bool,
) -> float:
    """Fill in the effects for the white noise v; return their log prior, as a density of v."""
    pull, total = work.vectors[PULL], 0.0
    for e in range(pull.size):
        pull[e] = stand_in.pull[e]
    for c in range(fixed.size):
        weight = work.parameters[fixed[c]]
        for e in range(pull.size):
            pull[e] -= weight * stand_in.drag[c, e]
    for k in range(factors.table.shape[0]):
        factor = factors.table[k]
        total += whitening.forward(
            factor_chol(factors, k, work.coordinates, work.parameters)[1],
            _precision(stand_in, work.parameters),
            _squares(factor, stand_in.curvature),
            _vectors(factor, pull),
            _vectors(factor, v),
            _squares(factor, work.squares[BENT]),
            _squares(factor, work.squares[ROOT]),
            _vectors(factor, work.vectors[SHIFT]),
            _vectors(factor, work.z),
            _vectors(factor, work.effects),
            wanted,
        )
    return total


@kernel
def _whiten(
    fixed: np.ndarray, factors: Factors, stand_in: StandIn, work: Work, v: np.ndarray, never: bool
) -> None:
    """Fill in the v behind `work.z`, which is lost. `never` is False, but no literal."""
    z = work.z.copy()
    _colour(fixed, factors, stand_in, work, v, never)
    for k in range(factors.table.shape[0]):
        factor = factors.table[k]
        root, shift = _squares(factor, work.squares[ROOT]), _vectors(factor, work.vectors[SHIFT])
        whitening.inverse(root, shift, _vectors(factor, z), _vectors(factor, v))


@kernel
def observe(rows: Rows, work: Work, wanted: bool) -> float:
    """The log likelihood of `work.effects`. Fills in its derivatives by them and the parameters."""
    predictor, score, by_effects = (
        work.by_row[PREDICTOR],
        work.by_row[SCORE],
        work.vectors[BY_EFFECTS],
    )
    x, row, column, entry, effects = rows.x, rows.z_row, rows.z_column, rows.z_entry, work.effects
    for j in range(work.slopes.size):
        work.slopes[j] = 0.0
    if rows.products.starts.size:
        return log_likelihood_by_products(rows, work.parameters, effects, work.slopes, by_effects)
    for r in range(predictor.size):
        predictor[r] = rows.offset[r]
    for c in range(x.shape[0]):
        weight = work.parameters[rows.fixed[c]]
        for r in range(predictor.size):
            predictor[r] += weight * x[c, r]
    for e in range(entry.size):
        predictor[row[e]] += entry[e] * effects[column[e]]
    total = log_likelihood(rows, work.parameters, work.by_row, work.slopes, wanted)
    for c in range(x.shape[0]):
        slope = 0.0
        for r in range(score.size):
            slope += x[c, r] * score[r]
        work.slopes[rows.fixed[c]] += slope
    for e in range(by_effects.size):
        by_effects[e] = 0.0
    for e in range(entry.size):
        by_effects[column[e]] += entry[e] * score[row[e]]
    return total


@kernel
def evaluate(arrays: Arrays, position: np.ndarray, gradient: np.ndarray, wanted: bool) -> float:
    """A `Density` without its untabulated part."""
    rows, factors, priors, stand_in, metric, work = arrays
    centre, root, size = metric.centre, metric.root, metric.centre.size
    coordinates, parameters, slopes = work.coordinates, work.parameters, work.slopes
    for i in range(size):
        coordinate = centre[i]
        for j in range(size):
            coordinate += root[i, j] * position[j]
        coordinates[i] = coordinate
    v, by_v, by_pull = position[size:], gradient[size:], work.vectors[BY_EFFECTS]
    stretches, by_coordinates = np.empty(priors.table.shape[0]), np.zeros(size)
    warp_slopes, warp_bends = np.empty(size), np.empty(size)
    total = warp(metric, coordinates, warp_slopes, warp_bends)
    total += constrain(priors, coordinates, parameters, stretches, by_coordinates)
    total += _colour(rows.fixed, factors, stand_in, work, v, wanted)
    total += observe(rows, work, wanted)

    for k in range(factors.table.shape[0]):
        factor = factors.table[k]
        lower, chol = factor_chol(factors, k, coordinates, parameters)
        by_chol = np.zeros(chol.shape)
        by_precision = whitening.backward(
            chol,
            _precision(stand_in, parameters),
            _vectors(factor, work.vectors[PULL]),
            _vectors(factor, v),
            _squares(factor, work.squares[BENT]),
            _squares(factor, work.squares[ROOT]),
            _vectors(factor, work.vectors[SHIFT]),
            _vectors(factor, work.z),
            _vectors(factor, by_pull),
            _vectors(factor, by_v),
            by_chol,
        )
        add_chol_gradient(
            factors, k, lower, by_chol, coordinates, parameters, slopes, by_coordinates
        )
        if stand_in.sigma >= 0:
            slopes[stand_in.sigma] -= 2.0 * by_precision / parameters[stand_in.sigma]
    for c in range(rows.fixed.size):
        slope = 0.0
        for e in range(by_pull.size):
            slope += stand_in.drag[c, e] * by_pull[e]
        slopes[rows.fixed[c]] -= slope
    for j in range(stretches.size):
        by_coordinates[j] += slopes[j] * stretches[j]
    for j in range(size):
        gradient[j] = 0.0
    for i in range(size):
        for j in range(size):
            gradient[j] += root[i, j] * (by_coordinates[i] * warp_slopes[i] + warp_bends[i])
    return total
