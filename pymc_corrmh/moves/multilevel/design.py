"""A multilevel model as arrays.

The linear predictor is offset + X @ parameters[fixed] + Z @ effects. Each group's effects are
diag(scales) @ L @ z for standard normals z, where scales are parameters too. A factor's effects
fill a stretch of the flat vector as an array of shape (n, groups).
"""

from typing import NamedTuple

import numpy as np

NORMAL, STUDENT, BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(5)

# The columns of `Rows.segments`. SIGMA and SHAPE (nu or alpha) are places among the parameters.
# COUNT is the number of observations, which compression makes larger than STOP - START.
START, STOP, FAMILY, SIGMA, SHAPE, COUNT = range(6)

# The columns of `Factors.table`: a factor's size, and where it starts in the vector of effects, in
# that of their n by n matrices, among the coordinates, and in `Factors.scales`.
WIDTH, GROUPS, EFFECTS, SQUARES, PARTIALS, SCALES = range(6)


class Products(NamedTuple):
    """Cross-products of the rows, where [X, offset - response] = basis @ upper."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    """The lower triangle of Z.T @ Z with half its diagonal, as compressed sparse rows."""
    z_basis: np.ndarray
    """basis.T @ Z."""
    upper: np.ndarray


class Rows(NamedTuple):
    """The observations, in segments that share a family and its parameters."""

    segments: np.ndarray
    response: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray
    """The place among the parameters of each fixed effect."""
    x: np.ndarray
    """The transpose of X."""
    z_row: np.ndarray
    z_column: np.ndarray
    z_entry: np.ndarray
    """The entries of Z that are not zero, in the order of their rows."""
    products: Products
    """If these are not empty, the density uses them in place of the rows."""


class Factors(NamedTuple):
    """The grouping factors."""

    table: np.ndarray
    scales: np.ndarray
    """The place among the parameters of each scale."""


class Priors(NamedTuple):
    """The coordinates are the tabulated parameters, then the partial correlations, then others."""

    table: np.ndarray
    """`numerics.priors` coefficients for the first parameters."""
    powers: np.ndarray
    """For the atanh of each partial correlation, the power of its sech in the LKJ density."""


class StandIn(NamedTuple):
    """A normal approximation to the likelihood of each group's effects u.

    Its log is precision * (u @ (pull - parameters[fixed] @ drag) - u @ curvature @ u / 2).
    """

    curvature: np.ndarray
    pull: np.ndarray
    drag: np.ndarray
    sigma: int
    """The precision is 1 / parameters[sigma]², or 1 if this is negative."""


class Metric(NamedTuple):
    """The coordinates are the warp of centre + root @ x, where x is about standard normal."""

    centre: np.ndarray
    root: np.ndarray
    log_knees: np.ndarray
    """NaN for a coordinate that is not warped."""
    growths: np.ndarray


class Work(NamedTuple):
    """What the last evaluation of the density found."""

    coordinates: np.ndarray
    parameters: np.ndarray
    slopes: np.ndarray
    """The derivative of the log density by each parameter."""
    z: np.ndarray
    effects: np.ndarray
    by_row: np.ndarray
    """For each observation: the linear predictor, the score and the weight."""
    vectors: np.ndarray
    squares: np.ndarray
    """What `whitening` passes from its forward kernel to its backward one."""


# The fields of `Work` that say where a chain is. A batch of draws stacks them on a first axis.
PLACE = ("coordinates", "parameters", "z", "effects")


def new_work(rows: Rows, factors: Factors, parameters: int, coordinates: int) -> Work:
    n, groups = factors.table[:, WIDTH], factors.table[:, GROUPS]
    effects, squares = n @ groups, n**2 @ groups
    shapes = [coordinates, parameters, parameters, effects, effects]
    return Work(*map(np.zeros, [*shapes, (3, len(rows.response)), (3, effects), (2, squares)]))


def stretch_of(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A view (n, groups, ...) of the effects of one row of `Factors.table`."""
    n, groups, start = factor[WIDTH], factor[GROUPS], factor[EFFECTS]
    return vector[start : start + n * groups].reshape(n, groups, *vector.shape[1:])
