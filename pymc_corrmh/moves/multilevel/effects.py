"""All groupings' effects as a function of the white noise v, one grouping after another."""

import numpy as np

from pymc_corrmh.moves.multilevel import whitening, zero_sums
from pymc_corrmh.moves.multilevel.arrays import (
    EFFECTS,
    GROUPS,
    PARTIALS,
    SCALES,
    SQUARES,
    WIDTH,
    DensityArrays,
    Quadratics,
    Work,
    blocks_of,
)
from pymc_corrmh.moves.multilevel.coordinates import add_partials_gradient, grouping_chol
from pymc_corrmh.numerics.jit import kernel

# The rows of `Work.vectors`, and of `Work.squares`.
LINEAR, SHIFT = range(2)
CURVED, ROOT = range(2)


@kernel
def precision_of(quadratics: Quadratics, parameters: np.ndarray) -> float:
    sigma = parameters[quadratics.sigma] if quadratics.sigma >= 0 else 1.0
    return 1.0 / (sigma * sigma)


@kernel
def _vectors(grouping: np.ndarray, flat: np.ndarray) -> np.ndarray:
    n, groups = grouping[WIDTH], grouping[GROUPS]
    return flat[grouping[EFFECTS] : grouping[EFFECTS] + n * groups].reshape(n, groups)


@kernel
def _squares(grouping: np.ndarray, flat: np.ndarray) -> np.ndarray:
    n, groups = grouping[WIDTH], grouping[GROUPS]
    return flat[grouping[SQUARES] : grouping[SQUARES] + n * n * groups].reshape(n, n, groups)


@kernel
def _stretch(stretches: np.ndarray, v: np.ndarray) -> None:
    for k in range(stretches.shape[0]):
        along = 0.0
        for e in range(v.size):
            along += stretches[k, e] * v[e]
        for e in range(v.size):
            v[e] += along * stretches[k, e]


@kernel
def _stretched(stretches: np.ndarray, v: np.ndarray) -> np.ndarray:
    if not stretches.shape[0]:
        return v
    copy = np.empty(v.size)
    for e in range(v.size):
        copy[e] = v[e]
    _stretch(stretches, copy)
    return copy


@kernel
def fill_effects(target: DensityArrays, v: np.ndarray, wanted: bool) -> float:
    """Fill in z and the effects. If `wanted`, return their log prior, as a density of v."""
    quadratics, work, place = target.quadratics, target.work, target.work.place
    linear, cross_curvature, total = work.vectors[LINEAR], quadratics.cross_curvature, 0.0
    starts, columns, entries = quadratics.nesting
    precision, v = precision_of(quadratics, place.parameters), _stretched(quadratics.stretches, v)
    for e in range(linear.size):
        linear[e] = quadratics.score[e]
    for c in range(target.rows.fixed.size):
        coefficient = place.parameters[target.rows.fixed[c]]
        for e in range(linear.size):
            linear[e] -= coefficient * cross_curvature[c, e]
    for k in target.groupings.order:
        grouping = target.groupings.table[k]
        first, count = grouping[EFFECTS], grouping[WIDTH] * grouping[GROUPS]
        for e in range(first, first + count * (entries.size > 0)):
            for at in range(np.uint64(starts[e]), np.uint64(starts[e + 1])):
                linear[e] -= entries[at] * place.effects[columns[at]]
        chol, out = grouping_chol(target.groupings, k, place)[1], _whitened(grouping, work)
        curvature, own = _squares(grouping, quadratics.curvature), _vectors(grouping, linear)
        total += whitening.forward(
            chol, precision, curvature, own, _vectors(grouping, v), out, wanted
        )
        for i in range(grouping[WIDTH]):
            if target.groupings.zero_sums[grouping[SCALES] + i]:
                scale = chol[i, i]
                place.sums[grouping[SCALES] + i], change = zero_sums.forward(
                    scale, precision * scale * scale, curvature[i, i], out.z[i], out.effects[i]
                )
                total += change
    return total


@kernel
def add_effects_gradient(
    target: DensityArrays, v: np.ndarray, by_v: np.ndarray, by_coordinates: np.ndarray
) -> None:
    """Carry the derivatives in `work` back through `fill_effects`, and add that of its result."""
    groupings, quadratics, work = target.groupings, target.quadratics, target.work
    place, by_parameters, by_linear = work.place, work.by_parameters, work.by_effects
    starts, columns, entries = quadratics.nesting
    precision, v = precision_of(quadratics, place.parameters), _stretched(quadratics.stretches, v)
    for k in groupings.order[::-1]:
        grouping = groupings.table[k]
        lower, chol = grouping_chol(groupings, k, place)
        by_chol, by_precision = np.zeros(chol.shape), 0.0
        by_effects, by_z = _vectors(grouping, work.by_effects), _vectors(grouping, work.by_z)
        for i in range(grouping[WIDTH]):
            if groupings.zero_sums[grouping[SCALES] + i]:
                weight = precision * chol[i, i] * chol[i, i]
                by_scale, by_weight = zero_sums.backward(
                    chol[i, i],
                    weight,
                    _squares(grouping, quadratics.curvature)[i, i],
                    _vectors(grouping, place.z)[i],
                    place.sums[grouping[SCALES] + i],
                    by_effects[i],
                    by_z[i],
                )
                by_chol[i, i] = by_scale + 2.0 * precision * chol[i, i] * by_weight
                by_precision += weight * by_weight
        by_precision += whitening.backward(
            chol,
            precision,
            _vectors(grouping, work.vectors[LINEAR]),
            _vectors(grouping, v),
            _whitened(grouping, work),
            by_effects,
            by_z,
            _vectors(grouping, by_v),
            by_chol,
        )
        for i in range(grouping[WIDTH]):
            if groupings.zero_sums[grouping[SCALES] + i]:
                for g in range(grouping[GROUPS]):
                    by_z[i, g] = 0.0  # As a family's likelihood expects to find it.
            scale = groupings.scales[grouping[SCALES] + i]
            for j in range(i + 1):
                by_parameters[scale] += by_chol[i, j] * lower[i, j]
                by_chol[i, j] *= place.parameters[scale]
        add_partials_gradient(place.coordinates, grouping[PARTIALS], lower, by_chol, by_coordinates)
        if quadratics.sigma >= 0:
            sigma = place.parameters[quadratics.sigma]
            by_parameters[quadratics.sigma] -= 2.0 * by_precision / sigma
        first, count = grouping[EFFECTS], grouping[WIDTH] * grouping[GROUPS]
        for e in range(first, first + count * (entries.size > 0)):
            for at in range(np.uint64(starts[e]), np.uint64(starts[e + 1])):
                work.by_effects[columns[at]] -= entries[at] * by_linear[e]

    _stretch(quadratics.stretches, by_v)
    cross_curvature = quadratics.cross_curvature
    for c in range(target.rows.fixed.size):
        derivative = 0.0
        for e in range(by_linear.size):
            derivative += cross_curvature[c, e] * by_linear[e]
        by_parameters[target.rows.fixed[c]] -= derivative


def row_of_effects(
    target: DensityArrays, curvature: np.ndarray, row: int
) -> tuple[slice, np.ndarray]:
    """The places of the effects that have the scale number `row`, and about their z's variances."""
    groupings, parameters = target.groupings, target.work.place.parameters
    grouping = groupings.table[np.searchsorted(groupings.table[:, SCALES], row, "right") - 1]
    i, groups = row - grouping[SCALES], grouping[GROUPS]
    weight = precision_of(target.quadratics, parameters) * parameters[groupings.scales[row]] ** 2
    first, own = grouping[EFFECTS] + i * groups, blocks_of(grouping, curvature)[:, i, i]
    return slice(first, first + groups), 1.0 / (1.0 + weight * own)


def white_noise(target: DensityArrays) -> np.ndarray:
    """The v that gives the z and the sums of `work.place`, at its parameters."""
    work, z, stretches = target.work, target.work.place.z.copy(), target.quadratics.stretches
    target = target._replace(quadratics=target.quadratics._replace(stretches=np.zeros((0, 0))))
    for row in np.flatnonzero(target.groupings.zero_sums).tolist():
        places, d = row_of_effects(target, target.quadratics.curvature, row)
        z[places] += work.place.sums[row] * d / np.sqrt(d.sum())
    v = np.zeros_like(z)
    for i, k in enumerate(target.groupings.order):
        if i == 0 or target.quadratics.nesting.entries.size:
            fill_effects(target, v, False)
        grouping = target.groupings.table[k]
        root, shift = _squares(grouping, work.squares[ROOT]), work.vectors[SHIFT]
        whitening.inverse(root, *(_vectors(grouping, x) for x in (shift, z, v)))
    for stretch in stretches:
        v -= stretch * (stretch @ v) / (1.0 + stretch @ stretch)
    return v


@kernel
def _whitened(grouping: np.ndarray, work: Work) -> whitening.Whitened:
    return whitening.Whitened(
        curved=_squares(grouping, work.squares[CURVED]),
        root=_squares(grouping, work.squares[ROOT]),
        shift=_vectors(grouping, work.vectors[SHIFT]),
        z=_vectors(grouping, work.place.z),
        effects=_vectors(grouping, work.place.effects),
    )
