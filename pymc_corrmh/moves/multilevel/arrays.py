"""A multilevel model as arrays.

A grouping is one way to divide the data into groups. Each group's effects are diag(scales) @ L @ z
for standard normals z. A grouping's effects fill a stretch of a flat vector, as (n, groups).

The coordinates are the unconstrained form of all else: first the parameters with tabulated priors,
then the partial correlations, and last the inputs of the `DensityGraph`. The parameters are the
numbers that the kernels read, such as fixed effects and scales. The last of them is always 1.
"""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_corrmh.numerics.pointer import Pointer

# The columns of `PredictorRows.segments`. SIGMA and SHAPE (nu or alpha) are places among the
# parameters. COUNT is the number of observations, which compression makes larger than STOP - START.
START, STOP, FAMILY, SIGMA, SHAPE, COUNT = range(6)

# The columns of `Groupings.table`: a grouping's size, and where it starts in the vector of effects,
# in that of their n by n matrices, among the coordinates, and in `Groupings.scales`.
WIDTH, GROUPS, EFFECTS, SQUARES, PARTIALS, SCALES = range(6)


class Sparse(NamedTuple):
    """A matrix as compressed sparse rows. It may have no rows at all, and is then zero."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Sparse":
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)


NO_ENTRIES = Sparse(np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0))


class Products(NamedTuple):
    """Cross-products of the rows, where [X, offset - response] = basis @ upper."""

    half_ztz: Sparse = NO_ENTRIES
    """The lower triangle of Z.T @ Z, with half its diagonal."""
    z_basis: np.ndarray = np.zeros((0, 0))
    """basis.T @ Z."""
    upper: np.ndarray = np.zeros((0, 0))


class PredictorRows(NamedTuple):
    """Observations with the predictor offset + X @ parameters[fixed] + Z @ effects.

    There are none if the `DensityGraph` holds the likelihood.
    """

    fixed: np.ndarray
    """The place among the parameters of each fixed effect."""
    segments: np.ndarray = np.zeros((0, 6), np.int64)
    """The runs of rows that share a family and its parameters."""
    response: np.ndarray = np.zeros(0)
    trials: np.ndarray = np.zeros(0)
    offset: np.ndarray = np.zeros(0)
    x: np.ndarray = np.zeros((0, 0))
    """The transpose of X."""
    z_row: np.ndarray = np.zeros(0, np.uint32)
    z_column: np.ndarray = np.zeros(0, np.uint32)
    z_entry: np.ndarray = np.zeros(0)
    """The entries of Z that are not zero, in the order of their rows."""
    products: Products = Products()
    """If these are not empty, the density uses them in place of the rows."""
    positive: np.ndarray = np.zeros(0, np.int64)
    """The parameters that must be positive: each sigma and shape, also those of missing rows."""
    kernels: np.ndarray = np.zeros(0, np.int64)
    """The address of each family's kernel in this process."""


class Groupings(NamedTuple):
    table: np.ndarray
    scales: np.ndarray
    """The place among the parameters of each scale."""
    order: np.ndarray
    """From the fewest groups to the most, so that each follows those that it may be nested in."""
    zero_sums: np.ndarray
    """For each scale, whether its effects sum to zero. Their grouping then has a diagonal root."""

    @classmethod
    def of(
        cls, shapes: list[tuple[int, ...]], scales: np.ndarray, zero_sums: np.ndarray
    ) -> "Groupings":
        """`shapes` has each one's number of effects and of groups, and its first coordinate."""
        n, groups, partials = np.array(shapes, np.int64).reshape(-1, 3).T
        effects, squares, first_scales = (np.cumsum(x) - x for x in (n * groups, n**2 * groups, n))
        table = np.column_stack([n, groups, effects, squares, partials, first_scales])
        order = np.argsort(groups, kind="stable")
        return cls(np.ascontiguousarray(table), scales, order, zero_sums)


class Priors(NamedTuple):
    table: np.ndarray
    """`numerics.priors` coefficients for the first parameters."""
    powers: np.ndarray
    """For the atanh of each partial correlation, the power of its sech in the LKJ density."""


class DensityGraph(NamedTuple):
    """What PyTensor has compiled of the density. `density` says what it takes and gives."""

    pointer: Pointer = Pointer(0, False)
    size: int = 0
    """The number of its coordinates."""
    argument: np.ndarray = np.zeros(0)
    result: np.ndarray = np.zeros(0)
    matrices: np.ndarray = np.zeros((0, 2), np.int64)
    """The size and the first coordinate of each correlation matrix whose factor it takes."""
    places: np.ndarray = np.zeros(0, np.int64)
    """The place in `argument` of each z that it takes."""


class Quadratics(NamedTuple):
    """A normal approximation to the likelihood of each group's effects u. It need not be right.

    Its log is precision * (u @ linear - u @ curvature @ u / 2), with

        linear = score - parameters[fixed] @ cross_curvature - nesting @ effects.
    """

    curvature: np.ndarray
    score: np.ndarray
    cross_curvature: np.ndarray
    sigma: int
    """The precision is 1 / parameters[sigma]², or 1 if this is negative."""
    nesting: Sparse = NO_ENTRIES
    """The curvature between a group and those that it is nested in."""
    exponents: np.ndarray = np.zeros((0, 0))
    """Where the graph holds the likelihood, the scales and sigma are approximations too: their
    logs are exponents @ (1, its coordinates)."""
    stretches: np.ndarray = np.zeros((0, 0))
    """Orthogonal rows S. The noise that `whitening` gets is v + S.T @ S @ v."""
    reflections: np.ndarray = np.zeros((0, 0))
    """Those of a `rotation` z = V w. The groups and their effects are then the rows of w."""
    strengths: np.ndarray = np.zeros(0)
    """The curvature along each chosen column of V, when that was found."""


class Metric(NamedTuple):
    """The coordinates are the warp of centre + root @ x, where x is about standard normal."""

    centre: np.ndarray
    root: np.ndarray
    log_knees: np.ndarray
    """NaN for a coordinate that is not warped."""
    growths: np.ndarray


class Place(NamedTuple):
    """Where a chain is. For a batch of draws, each array has a first axis more."""

    coordinates: np.ndarray
    parameters: np.ndarray
    z: np.ndarray
    effects: np.ndarray
    sums: np.ndarray
    """For each scale, the auxiliary variable of `zero_sums` in its sds, or 0."""
    values: np.ndarray
    """`Trajectories.logp`. Where the graph holds the likelihood, the user's effects follow."""


class Work(NamedTuple):
    """What the last evaluation of the density found."""

    record: np.ndarray
    place: Place
    """Views of `record`."""
    by_parameters: np.ndarray
    by_effects: np.ndarray
    by_z: np.ndarray
    """The derivatives of the log likelihood."""
    by_row: np.ndarray
    """For each observation: the linear predictor, the score and the weight."""
    vectors: np.ndarray
    squares: np.ndarray
    """What `whitening` passes from its forward kernel to its backward one."""

    @classmethod
    def of(
        cls, groupings: Groupings, coordinates: int, parameters: int, rows: int, values: int
    ) -> "Work":
        n, groups = groupings.table[:, WIDTH], groupings.table[:, GROUPS]
        effects, squares = n @ groups, n**2 @ groups
        ends = np.cumsum([coordinates, parameters, effects, effects, n.sum(), values], dtype=int)
        record = np.zeros(ends[-1])
        place = Place(*np.split(record, ends[:-1]))
        place.parameters[-1] = 1.0
        shapes = parameters, effects, effects, (3, rows), (2, effects), (2, squares)
        return cls(record, place, *map(np.zeros, shapes))

    def places(self, records: np.ndarray) -> Place:
        """Divide copies of `record`."""
        return Place(*split_columns(records, map(len, self.place)))


def split_columns(x: np.ndarray, sizes: Iterable[int]) -> list[np.ndarray]:
    """Views of these sizes along the last axis. `np.split` would cost as much as a small draw."""
    return [x[..., start:end] for start, end in pairwise(accumulate(sizes, initial=0))]


class DensityArrays(NamedTuple):
    """All that a density reads and writes."""

    rows: PredictorRows
    groupings: Groupings
    priors: Priors
    graph: DensityGraph
    work: Work
    quadratics: Quadratics
    metric: Metric


def stretch_of(grouping: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A view (n, groups, ...) of the effects of one row of `Groupings.table`."""
    n, groups, start = grouping[WIDTH], grouping[GROUPS], grouping[EFFECTS]
    return vector[start : start + n * groups].reshape(n, groups, *vector.shape[1:])


def blocks_of(grouping: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A view (groups, n, n) of the symmetric matrices of one row of `Groupings.table`."""
    n, groups, start = grouping[WIDTH], grouping[GROUPS], grouping[SQUARES]
    return squares[start : start + n * n * groups].reshape(n, n, groups).T
