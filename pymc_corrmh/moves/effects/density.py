"""The log posterior in whitened coordinates, and its gradient."""

from typing import Protocol

import numpy as np

from pymc_corrmh.moves.effects import whitening
from pymc_corrmh.moves.effects.coordinates import add_chol_gradient, constrain, factor_chol
from pymc_corrmh.moves.effects.design import (
    EFFECTS,
    GROUPS,
    SQUARES,
    WIDTH,
    Factors,
    Priors,
    Rows,
    StandIn,
    Work,
)
from pymc_corrmh.moves.effects.likelihood import PREDICTOR, SCORE, log_likelihood
from pymc_corrmh.numerics.jit import kernel

# The rows of `Work.vectors`, and of `Work.squares`.
PULL, SHIFT, BY_EFFECTS = range(3)
BENT, ROOT = range(2)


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
    """A position is x followed by v. The coordinates are centre + root @ x."""

    def __init__(
        self, rows: Rows, factors: Factors, priors: Priors, work: Work, rest: Untabulated | None
    ) -> None:
        self.rows, self.factors, self.priors = rows, factors, priors
        self.work, self.rest = work, rest
        self.size = len(work.coordinates)

    def whiten_by(self, stand_in: StandIn, centre: np.ndarray, root: np.ndarray) -> None:
        self.stand_in, self.centre, self.root = stand_in, centre, np.ascontiguousarray(root)

    def __call__(self, position: np.ndarray, gradient: np.ndarray, wanted: bool = True) -> float:
        """Fill `gradient` and `work`. The value is right only if it is `wanted`."""
        work, rest, size = self.work, self.rest, self.size
        model = self.rows, self.factors, self.priors, self.stand_in, self.centre, self.root, work
        if rest is None:
            return _evaluate(*model, position, gradient, wanted)
        first, root = len(self.priors.table), self.root[size - rest.size :]
        coordinates = self.centre[size - rest.size :] + root @ position[:size]
        parameters = rest.parameters(coordinates)
        work.parameters[first : first + len(parameters)] = parameters
        total = _evaluate(*model, position, gradient, wanted)
        log_prior, slope = rest.log_prior(coordinates, work.slopes[first : first + len(parameters)])
        gradient[:size] += slope @ root
        return total + log_prior

    def position_of(self, coordinates: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`work.parameters` must be those of `coordinates`."""
        position = np.zeros(self.size + len(z))
        position[: self.size] = np.linalg.solve(self.root, coordinates - self.centre)
        given = self.rows.fixed, self.factors, self.stand_in, coordinates, self.work
        _whiten(*given, z.copy(), position[self.size :])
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
    coordinates: np.ndarray,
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
            factor_chol(factors, k, coordinates, work.parameters)[1],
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
    fixed: np.ndarray,
    factors: Factors,
    stand_in: StandIn,
    coordinates: np.ndarray,
    work: Work,
    z: np.ndarray,
    v: np.ndarray,
) -> None:
    """Change v from zero to the white noise that gives z."""
    _colour(fixed, factors, stand_in, coordinates, work, v, np.bool_(False))
    for k in range(factors.table.shape[0]):
        factor = factors.table[k]
        root, shift = _squares(factor, work.squares[ROOT]), _vectors(factor, work.vectors[SHIFT])
        given, out = _vectors(factor, z), _vectors(factor, v)
        for i in range(out.shape[0]):
            for g in range(out.shape[1]):
                out[i, g] = given[i, g] / root[i, i, g] - shift[i, g]
                for j in range(i + 1, out.shape[0]):
                    out[i, g] += root[j, i, g] * given[j, g]


@kernel
def observe(rows: Rows, work: Work, wanted: bool) -> float:
    """The log likelihood of `work.effects`. Fills in its derivatives by them and the parameters."""
    predictor, score, by_effects = (
        work.by_row[PREDICTOR],
        work.by_row[SCORE],
        work.vectors[BY_EFFECTS],
    )
    x, row, column, entry, effects = rows.x, rows.z_row, rows.z_column, rows.z_entry, work.effects
    for r in range(predictor.size):
        predictor[r] = rows.offset[r]
    for c in range(x.shape[0]):
        weight = work.parameters[rows.fixed[c]]
        for r in range(predictor.size):
            predictor[r] += weight * x[c, r]
    for e in range(entry.size):
        predictor[row[e]] += entry[e] * effects[column[e]]
    for j in range(work.slopes.size):
        work.slopes[j] = 0.0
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
def _evaluate(
    rows: Rows,
    factors: Factors,
    priors: Priors,
    stand_in: StandIn,
    centre: np.ndarray,
    root: np.ndarray,
    work: Work,
    position: np.ndarray,
    gradient: np.ndarray,
    wanted: bool,
) -> float:
    size, coordinates, parameters, slopes = (
        centre.size,
        work.coordinates,
        work.parameters,
        work.slopes,
    )
    for i in range(size):
        coordinate = centre[i]
        for j in range(size):
            coordinate += root[i, j] * position[j]
        coordinates[i] = coordinate
    v, by_v, by_pull = position[size:], gradient[size:], work.vectors[BY_EFFECTS]
    stretches, by_coordinates = np.empty(priors.table.shape[0]), np.zeros(size)
    total = constrain(priors, coordinates, parameters, stretches, by_coordinates)
    total += _colour(rows.fixed, factors, stand_in, coordinates, work, v, wanted)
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
            gradient[j] += root[i, j] * by_coordinates[i]
    return total
