"""From the curvature of a likelihood in all effects to a quadratic for each group."""

from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_corrmh.moves.multilevel.arrays import (
    EFFECTS,
    GROUPS,
    WIDTH,
    DensityArrays,
    Groupings,
    Quadratics,
    Sparse,
    blocks_of,
    stretch_of,
)
from pymc_corrmh.moves.multilevel.coordinates import chols_at
from pymc_corrmh.moves.multilevel.effects import precision_of, row_of_effects

MOST_ITERATIONS = 200
TOLERANCE = 1e-3


class Fitter(Protocol):
    """Fits the quadratics to the likelihood at some places of a chain."""

    probes: int
    """The gradients in a summary, if it knows the likelihood only by their differences."""
    stride: int
    """The trajectories that it takes to outweigh the cost of a summary."""

    def first(self, target: DensityArrays) -> Quadratics:
        """What can be fitted before the density has been evaluated anywhere."""

    def summarise(self, rng: np.random.Generator, target: DensityArrays) -> np.ndarray:
        """What `fit` needs to know of the last evaluation of the density."""

    def fit(self, target: DensityArrays, mean: np.ndarray, count: int) -> Quadratics:
        """To the `mean` of `count` summaries, for parameters near those of the last evaluation."""


class NothingToFit:
    """The `Fitter` of a model without group effects."""

    probes, stride = 0, 1

    def first(self, target: DensityArrays) -> Quadratics:
        return target.quadratics

    def summarise(self, rng: np.random.Generator, target: DensityArrays) -> np.ndarray:
        return np.zeros(0)

    def fit(self, target: DensityArrays, mean: np.ndarray, count: int) -> Quadratics:
        return target.quadratics


class Blocks:
    """Block diagonal matrices, with a block for each group, as flat vectors and as sparse ones."""

    def __init__(self, groupings: Groupings) -> None:
        self.table, rows, columns = groupings.table, [], []
        for n, groups, start in self.table[:, [WIDTH, GROUPS, EFFECTS]]:
            places = start + np.arange(n * groups).reshape(n, groups)
            rows.append(np.broadcast_to(places[:, None], (n, n, groups)))
            columns.append(np.broadcast_to(places, (n, n, groups)))
        self._places = np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)
        self.effects, self.size = self.table[:, WIDTH] @ self.table[:, GROUPS], len(self._places[0])

    def of(self, matrix: sparse.csr_array) -> np.ndarray:
        return matrix[self._places]

    def as_sparse(self, flat: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((flat, self._places), (self.effects, self.effects))

    def repeated(self, matrices: list[np.ndarray]) -> sparse.csr_array:
        """With one matrix for all groups of each grouping."""
        pairs = zip(matrices, self.table[:, GROUPS], strict=True)
        return self.as_sparse(np.concatenate([np.repeat(m, groups) for m, groups in pairs]))


def clip_negative_curvature(blocks: np.ndarray) -> None:
    """Replace each of a stack of matrices by the nearest that is positive semidefinite."""
    values, vectors = np.linalg.eigh(np.nan_to_num(0.5 * (blocks + blocks.mT)))
    blocks[...] = vectors * np.maximum(values, 0.0)[:, None] @ vectors.mT


def by_group(
    target: DensityArrays,
    blocks: Blocks,
    curvature: sparse.csr_array,
    linear: np.ndarray,
    at: np.ndarray,
) -> Quadratics:
    """The quadratics under which v = 0 gives the joint conditional mean of all effects.

    The first column of `linear` is the score at zero effects, with the fixed effects `at` some
    values. The others are the curvature between the effects and each of those.
    """
    own, quadratics = blocks.of(curvature), target.quadratics
    rows = np.flatnonzero(target.groupings.zero_sums).tolist()
    sums = np.zeros((len(linear), len(rows)))
    for column, row in zip(sums.T, rows, strict=True):
        column[row_of_effects(target, own, row)[0]] = 1.0
    place, columns = target.work.place, np.hstack([linear, sums])
    unit = np.sqrt(precision_of(quadratics, place.parameters))
    chols = [unit * chol for chol in chols_at(target.groupings, place)]
    if np.count_nonzero(curvature.data) > np.count_nonzero(own):  # Some groups share rows.
        own, nesting, variances = _eliminate_nested(target.groupings, blocks, curvature, chols)
        means = _joint_means(curvature, columns, blocks.repeated(chols), nesting, variances, chols)
        linear, means = _with_zero_sums(linear, sums, means)
        linear = linear - curvature @ means + (blocks.as_sparse(own) + nesting) @ means
        quadratics = quadratics._replace(nesting=Sparse.of(nesting))
    elif rows:
        linear = _with_zero_sums(linear, sums, _separate_means(blocks, own, columns, chols))[0]
    cross = linear[:, 1:].T
    return quadratics._replace(
        curvature=own, score=linear[:, 0] + at @ cross, cross_curvature=cross
    )


def _with_zero_sums(
    linear: np.ndarray, sums: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`linear` and its means, with the Lagrange multipliers that make the `sums` of those zero.

    The given `means` are those for the columns of `linear`, and then for those of `sums`.
    """
    means, pulls = np.hsplit(means, [linear.shape[1]])
    multipliers = np.linalg.pinv(np.nan_to_num(sums.T @ pulls)) @ (sums.T @ means)
    return linear - sums @ multipliers, means - pulls @ multipliers


def _separate_means(
    blocks: Blocks, own: np.ndarray, linear: np.ndarray, chols: list[np.ndarray]
) -> np.ndarray:
    """The effects' mean for each column of `linear`, where no groups share rows."""
    means = np.empty(linear.shape)
    for grouping, chol in zip(blocks.table, chols, strict=True):
        precision = np.eye(len(chol)) + chol.T @ blocks_of(grouping, own) @ chol
        given = chol.T @ stretch_of(grouping, linear).swapaxes(0, 1)
        stretch_of(grouping, means)[...] = (chol @ np.linalg.solve(precision, given)).swapaxes(0, 1)
    return means


def _eliminate_nested(
    groupings: Groupings, blocks: Blocks, curvature: sparse.csr_array, chols: list[np.ndarray]
) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """Integrate each grouping out of those that it is nested in, innermost first, as lme4 does.

    Returns the curvature that each group is left with, that between it and the groups that hold it,
    and the covariance of its z given those.
    """
    table, colour = groupings.table, blocks.repeated(chols)
    owner = np.repeat(np.arange(len(table)), table[:, WIDTH] * table[:, GROUPS])
    group = (np.arange(blocks.effects) - table[owner, EFFECTS]) % table[owner, GROUPS]
    nesting, (own, variances) = sparse.csr_array(curvature.shape), np.zeros((2, blocks.size))
    for i, k in reversed(list(enumerate(groupings.order))):
        its = blocks_of(table[k], own)
        its[...] = blocks_of(table[k], blocks.of(curvature))
        clip_negative_curvature(its)
        precision = np.eye(len(chols[k])) + chols[k].T @ its @ chols[k]
        blocks_of(table[k], variances)[...] = np.linalg.inv(precision)
        entries, holder = curvature.tocoo(), np.zeros(table[k, GROUPS], int)
        is_kept = np.zeros(entries.nnz, bool)
        for outer in groupings.order[:i]:
            between = (
                (owner[entries.row] == k) & (owner[entries.col] == outer) & (entries.data != 0)
            )
            inner_groups, outer_groups = group[entries.row[between]], group[entries.col[between]]
            holder[inner_groups] = outer_groups
            is_kept |= between & np.array_equal(holder[inner_groups], outer_groups)
        if is_kept.any():
            places = entries.row[is_kept], entries.col[is_kept]
            tie = sparse.csr_array((entries.data[is_kept], places), curvature.shape)
            through = colour.T @ tie
            curvature = sparse.csr_array(
                curvature - through.T @ blocks.as_sparse(variances) @ through
            )
            nesting = nesting + tie
    return own, nesting, blocks.as_sparse(variances)


def _joint_means(
    curvature: sparse.csr_array,
    linear: np.ndarray,
    colour: sparse.csr_array,
    nesting: sparse.csr_array,
    variances: sparse.csr_array,
    chols: list[np.ndarray],
) -> np.ndarray:
    """The effects' mean for each column of `linear`, by conjugate gradients on z.

    The elimination is the preconditioner, so nested groupings take one iteration.
    """
    precision = colour.T @ curvature @ colour + sparse.eye_array(len(linear))
    inwards = variances @ colour.T @ nesting @ colour

    def preconditioned(residual: np.ndarray) -> np.ndarray:
        outer = residual
        for _ in chols[1:]:
            outer = residual - inwards.T @ outer
        z = means = variances @ outer
        for _ in chols[1:]:
            z = means - inwards @ z
        return z

    residual = colour.T @ linear
    z, direction = np.zeros_like(residual), preconditioned(residual)
    first = size = (residual * direction).sum(axis=0) + 1e-300
    for _ in range(MOST_ITERATIONS):
        image = precision @ direction
        along = (direction * image).sum(axis=0)
        step = np.divide(size, along, out=np.zeros_like(size), where=along > 0)
        z += step * direction
        residual -= step * image
        better = preconditioned(residual)
        last, size = size, (residual * better).sum(axis=0) + 1e-300
        if not np.any((size > TOLERANCE**2 * first + 1e-200) & (step > 0)):
            break
        direction = better + size / last * direction
    return colour @ z
