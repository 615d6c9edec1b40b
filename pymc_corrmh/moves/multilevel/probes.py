"""Fit the quadratics to any likelihood, from differences of its gradient.

Write g for the derivative by the effects u, H for the curvature, and θ for the graph's coordinates.
Groups of one grouping seldom share rows, so one probe of effect i in all groups gives column i of
every H. The smaller groupings are probed one effect at a time, to see how they meet the others.

A probe of θ_j with z held tells what that coordinate does. A log scale of effect i changes the
gradient by g_i - H u_i, a log precision by g, and a fixed effect by a combination of H's columns.
A regression on those finds the `exponents`, and the rest is the cross curvature.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_corrmh.moves.multilevel.arrays import (
    EFFECTS,
    GROUPS,
    WIDTH,
    DensityArrays,
    DensityGraph,
    Groupings,
    Quadratics,
    blocks_of,
    stretch_of,
)
from pymc_corrmh.moves.multilevel.coordinates import chols_at
from pymc_corrmh.moves.multilevel.effects import precision_of
from pymc_corrmh.moves.multilevel.quadratics import Blocks, by_group, clip_negative_curvature
from pymc_corrmh.moves.multilevel.rotation import rotate
from pymc_corrmh.numerics.linalg import invert_lower
from pymc_corrmh.numerics.pointer import evaluate

# Probing may take this many gradients for each trajectory.
PROBES_PER_TRAJECTORY = 5
# A coordinate counts as a scale or precision if that explains this share of its probes' squares,
# with an F statistic this large.
LEAST_SHARE, LEAST_F = 0.05, 10.0


class ProbeSummary(NamedTuple):
    """Views of one flat array, so that summaries can be averaged. All is for a precision of 1."""

    theta: np.ndarray
    u: np.ndarray
    g: np.ndarray
    blocks: np.ndarray
    """Each group's H."""
    columns: np.ndarray
    """The columns of the whole curvature that belong to the smaller groupings."""
    by_theta: np.ndarray
    """The derivatives of g, with z held."""
    equations: list[np.ndarray]
    """The normal equations of each grouping's regression."""


class Probes:
    """Derivatives by the unrotated normals, about the graph's last evaluation."""

    def __init__(self, graph: DensityGraph, reflections: np.ndarray, step: float) -> None:
        self._graph, self._reflections, self._step = graph, reflections, step
        self._here, self._result = graph.result[graph.places], graph.result.copy()

    def gradient(self) -> np.ndarray:
        return self._unrotated(self._here.copy())

    def by_coordinate(self, j: int) -> np.ndarray:
        """The derivative of the gradient, with z held."""
        size = self._step * (1.0 + abs(self._graph.argument[j]))
        return self._change(j, size) / size

    def curvature(self, direction: np.ndarray) -> np.ndarray:
        """The curvature times `direction`, in the shape of that."""
        size = self._step / (abs(direction).max() or 1.0)
        rotate(self._reflections, steps := size * direction.ravel(), False)
        return self._change(self._graph.places, steps).reshape(direction.shape) / -size

    def _change(self, places: np.ndarray | int, steps: np.ndarray | float) -> np.ndarray:
        argument = self._graph.argument.copy()
        argument[places] += steps
        evaluate(self._graph.pointer, argument, self._result)
        return self._unrotated(self._result[self._graph.places] - self._here)

    def _unrotated(self, by_z: np.ndarray) -> np.ndarray:
        rotate(self._reflections, by_z, True)
        return by_z


class ProbeFitter:
    """The last grouping must be the largest. `step` is the size of a probe."""

    least_share: float | np.ndarray = LEAST_SHARE
    power = 0.5
    """The regression divides each effect's row by this power of its precision."""
    batches = 1
    """The groups of the largest grouping are probed in this many interleaved batches."""

    def __init__(self, groupings: Groupings, coordinates: int, step: float) -> None:
        self._table, self._blocks, self._step = groupings.table, Blocks(groupings), step
        effects, self._singly = self._blocks.effects, self._table[-1, EFFECTS]
        self.probes = int(self._singly + self.batches * self._table[-1, WIDTH] + coordinates)
        self.stride = int(np.ceil(self.probes / PROBES_PER_TRAJECTORY))
        self._shapes: list[tuple[int, ...]] = [(coordinates,), (effects,), (effects,)]
        self._shapes += [(self._blocks.size,), (effects, self._singly), (effects, coordinates)]
        self._shapes += [(3 * n + 1, 3 * n + coordinates) for n in self._table[:, WIDTH]]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])

    def _views(self, flat: np.ndarray) -> ProbeSummary:
        parts = [*map(np.reshape, np.split(flat, self._ends[:-1]), self._shapes)]
        return ProbeSummary._make([*parts[:6], parts[6:]])

    def first(self, target: DensityArrays) -> Quadratics:
        return target.quadratics

    def summarise(self, rng: np.random.Generator, target: DensityArrays) -> np.ndarray:
        graph, place, table = target.graph, target.work.place, self._table
        summary = self._views(flat := np.zeros(self._ends[-1]))
        theta, u, g, blocks, columns, by_theta, _ = summary
        precision = precision_of(target.quadratics, place.parameters)
        chols = chols_at(target.groupings, place)
        inverses = [invert_lower(chol) for chol in chols]
        probes = Probes(graph, target.quadratics.reflections, self._step)

        def by_effects(by_z: np.ndarray, groupings: int = len(table)) -> np.ndarray:
            """Turn derivatives by z, along the first axis, into those by the effects."""
            out = np.empty(by_z.shape)
            for grouping, inverse in zip(table[:groupings], inverses, strict=False):
                own = stretch_of(grouping, by_z)
                stretch_of(grouping, out)[...] = np.tensordot(inverse.T, own, 1)
            return out

        theta[:], u[:] = graph.argument[: graph.size], place.effects
        g[:] = by_effects(probes.gradient()) / precision
        for j in range(graph.size):
            by_theta[:, j] = probes.by_coordinate(j)
        by_theta[...] = by_effects(by_theta) / precision

        for e in range(self._singly):
            columns[:, e] = probes.curvature(np.eye(1, len(u), e)[0])
        columns[...] = by_effects(by_effects(columns).T, len(table) - 1).T / precision
        for grouping in table[:-1]:
            own = stretch_of(grouping, np.arange(self._singly)).T
            blocks_of(grouping, blocks)[...] = columns[own[:, :, None], own[:, None]]

        largest = blocks_of(table[-1], blocks)
        strengths, widths = target.quadratics.strengths, np.ones(len(largest))
        widths[: len(strengths)] = (1.0 + strengths) ** -0.5
        for i, batch in np.ndindex(table[-1, WIDTH], min(self.batches, len(widths))):
            # With random signs, whatever passes between groups averages out.
            direction, chosen = np.zeros(len(u)), slice(batch, None, self.batches)
            steps = widths[chosen] * rng.choice([-1.0, 1.0], len(widths[chosen]))
            stretch_of(table[-1], direction)[i, chosen] = steps
            images = stretch_of(table[-1], probes.curvature(direction))
            largest[chosen, i] = (images[:, chosen] / steps).T
        largest[...] = inverses[-1].T @ largest @ inverses[-1] / precision

        for grouping, chol, equations in zip(table, chols, summary.equations, strict=True):
            own, prior = blocks_of(grouping, blocks), 1.0 / (precision * (chol**2).sum(axis=1))
            effects, *given = (stretch_of(grouping, x).swapaxes(0, 1) for x in (u, g, by_theta))
            regressors = self._regressors(probes, chol, precision, effects, own)
            units = (abs(own.diagonal(axis1=1, axis2=2)) + prior) ** self.power
            equations[...] = _normal_equations(regressors, units, *given)
        return flat

    def _regressors(
        self, probes: Probes, chol: np.ndarray, precision: float, u: np.ndarray, own: np.ndarray
    ) -> list[np.ndarray]:
        """Each -H u_i, and the columns of H, as (groups, n, i). `own` is each group's H."""
        return [-own * u[:, None], own]

    def fit(self, target: DensityArrays, mean: np.ndarray, count: int) -> Quadratics:
        """The exponents are kept, unless there are several summaries."""
        theta, u, g, blocks, columns, by_theta, equations = self._views(mean.copy())
        exponents = target.quadratics.exponents
        if count > 1:
            exponents = self._exponents(equations, count, exponents, theta)
        curvature = self._whole_curvature(blocks, columns)

        # What the scales and the precision do not explain of `by_theta` is the cross curvature.
        groups = np.repeat(self._table[:, GROUPS], self._table[:, WIDTH])
        of_scales = np.repeat(exponents[:-1, 1:], groups, axis=0)
        explained = (of_scales - 2.0 * exponents[-1, 1:]) * g[:, None]
        explained -= curvature @ (of_scales * u[:, None])
        linear = np.column_stack([g + curvature @ u, explained - by_theta])
        quadratics = by_group(target, self._blocks, curvature, linear, theta)
        return quadratics._replace(exponents=exponents)

    def _whole_curvature(self, blocks: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        """Between all effects, with each group's own part clipped. Overwrites both arrays."""
        for grouping in self._table:
            clip_negative_curvature(blocks_of(grouping, blocks))
        if not self._singly:
            return self._blocks.as_sparse(blocks)
        columns[: self._singly] /= 2.0
        between = sparse.csr_array(columns)
        between.resize(len(columns), len(columns))
        between = between + between.T
        return between + self._blocks.as_sparse(blocks - self._blocks.of(between))

    def _exponents(
        self, equations: list[np.ndarray], count: int, old: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """New ones, which give the same scales and sigma at `theta` as the `old`."""
        rows = count * self._table[:, WIDTH] * self._table[:, GROUPS]
        fits = [_regress(*x, self.least_share) for x in zip(equations, rows, strict=True)]
        # Their sum is the change in the log curvature in z: twice a scale's, plus the precision's.
        of_g, of_hu = fits[-1]
        of_precision = (of_g - of_hu).mean(axis=0)
        slopes = np.vstack([*(0.5 * (a + b - of_precision) for a, b in fits), -0.5 * of_precision])
        return np.column_stack([old[:, 0] + (old[:, 1:] - slopes) @ theta, slopes])


def _normal_equations(
    regressors: list[np.ndarray], units: np.ndarray, g: np.ndarray, by_theta: np.ndarray
) -> np.ndarray:
    """XᵀX beside XᵀY, over a row of sums of squares. Groups are on the arrays' first axis."""
    n = g.shape[1]
    joined = np.concatenate([g[:, None] * np.eye(n), *regressors, by_theta], 2)
    joined = (joined / units[..., None]).reshape(g.size, -1)
    return np.vstack([joined[:, : 3 * n].T @ joined, (joined**2).sum(axis=0)])


def _regress(equations: np.ndarray, rows: int, least_share: float | np.ndarray) -> np.ndarray:
    """The coefficients of g_i and of -H u_i for each coordinate; zeros if they explain little."""
    n = len(equations) // 3
    units = np.sqrt(equations[-1, : 3 * n, None]) + 1e-150
    gram, moments = equations[:-1, : 3 * n] / units / units.T, equations[:-1, 3 * n :] / units
    total = equations[-1, 3 * n :]
    coefficients = np.linalg.pinv(gram, 1e-10, hermitian=True) @ moments
    fixed_only = np.linalg.pinv(gram[2 * n :, 2 * n :], 1e-10, hermitian=True) @ moments[2 * n :]
    explained = (coefficients * moments).sum(axis=0)
    gain = explained - (fixed_only * moments[2 * n :]).sum(axis=0)
    matters = gain > least_share * total + 1e-10 * equations[-1, :n].sum()
    is_clear = gain / (2 * n) * (rows - 3 * n) > LEAST_F * abs(total - explained)
    return np.where(matters & is_clear, coefficients / units, 0.0)[: 2 * n].reshape(2, n, -1)
