"""The log posterior in whitened coordinates, and its gradient.

A position is the x of the `Metric`, followed by the white noise v behind the effects. Both kernels
fill `gradient` and `work`. Their value is right only if it is `wanted`. Where a parameter is
invalid the gradient is NaN, which ends a trajectory.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from pymc_corrmh.moves.multilevel.arrays import (
    DensityArrays,
    DensityGraph,
    Metric,
    Place,
    Quadratics,
)
from pymc_corrmh.moves.multilevel.coordinates import (
    add_partials_gradient,
    constrain,
    correlation_factor,
)
from pymc_corrmh.moves.multilevel.effects import add_effects_gradient, fill_effects, white_noise
from pymc_corrmh.moves.multilevel.likelihood import log_likelihood
from pymc_corrmh.moves.multilevel.rotation import rotate
from pymc_corrmh.moves.multilevel.warp import unwarp, warp
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.pointer import address_of, evaluate

# The rows of a kernel's scratch array, which has a column for each coordinate.
BY_COORDINATES, OF_PARAMETERS, OF_WARP, BY_WARP = range(4)

Kernel = Callable[[DensityArrays, np.ndarray, np.ndarray, bool], float]


class Density:
    """One of the kernels below, with its arrays. Tuning replaces their metric and quadratics."""

    def __init__(self, function: Kernel, target: DensityArrays) -> None:
        self._function, self.target = function, target
        self.place = target.work.place
        self.size = len(self.place.coordinates)

    def __call__(self, position: np.ndarray, gradient: np.ndarray, wanted: bool = True) -> float:
        return self._function(self.target, position, gradient, wanted)

    @cached_property
    def address(self) -> int:
        """That of the kernel. `whiten_by` keeps the types that it was compiled for."""
        return address_of(self._function, self.target, np.zeros(0), np.zeros(0), True)

    def whiten_by(self, quadratics: Quadratics | None = None, metric: Metric | None = None) -> None:
        given = quadratics or self.target.quadratics, metric or self.target.metric
        self.target = DensityArrays._make([*self.target[:-2], *map(_in_c_order, given)])

    def position(self) -> np.ndarray:
        """That of the coordinates, parameters and z of `place`, which this leaves stale."""
        metric, unwarped = self.target.metric, self.place.coordinates.copy()
        unwarp(metric, unwarped)
        if self.target.quadratics.exponents.size:
            _fill_parameters(self.target)
            rotate(self.target.quadratics.reflections, self.place.z, True)
        x = dgesv(metric.root, unwarped - metric.centre)[2]
        return np.concatenate([x, white_noise(self.target)])


def _in_c_order(fields: Any) -> Any:
    """The named tuple, with arrays of the one layout that the kernels are compiled for."""
    return fields._make(np.ascontiguousarray(x) if np.ndarray is type(x) else x for x in fields)


@kernel
def family_density(
    target: DensityArrays, position: np.ndarray, gradient: np.ndarray, wanted: bool
) -> float:
    """For a likelihood in `PredictorRows`.

    Any graph takes its coordinates, and a derivative by each parameter that follows the tabulated
    ones. It gives their log prior, the gradient of the whole density by them, and those parameters.
    """
    graph, work, size = target.graph, target.work, target.metric.centre.size
    parameters, tabulated = work.place.parameters, target.priors.table.shape[0]
    scratch, derived = np.zeros((4, size)), graph.result.size - 1 - graph.size
    total = _fill_coordinates(target, position, scratch)
    if graph.size:
        fill_argument(graph, work.place)
        evaluate(graph.pointer, graph.argument, graph.result)
        for j in range(derived):
            parameters[tabulated + j] = graph.result[1 + graph.size + j]
    is_valid = True
    for parameter in parameters:
        is_valid &= math.isfinite(parameter)
    for j in target.rows.positive:
        is_valid &= parameters[j] > 0.0
    if not is_valid:
        gradient[0] = math.nan
        return -math.inf

    total += fill_effects(target, position[size:], wanted)
    work.place.values[0] = log_likelihood(target.rows, work, wanted)
    total += work.place.values[0]
    add_effects_gradient(target, position[size:], gradient[size:], scratch[BY_COORDINATES])
    if graph.size:
        for j in range(derived):
            graph.argument[graph.size + j] = work.by_parameters[tabulated + j]
        evaluate(graph.pointer, graph.argument, graph.result)
        total += graph.result[0]
        for j in range(graph.size):
            scratch[BY_COORDINATES, size - graph.size + j] += graph.result[1 + j]
    _fill_gradient(target, scratch, gradient)
    return total


@kernel
def graph_density(
    target: DensityArrays, position: np.ndarray, gradient: np.ndarray, wanted: bool
) -> float:
    """For a likelihood in the `DensityGraph`.

    That takes its coordinates, the entries of each correlation factor, and z. It gives its gradient
    by all of those; its log density, without the priors of z and the factors; and `Place.values`.
    """
    graph, work, size = target.graph, target.work, target.metric.centre.size
    place, exponents, scratch = work.place, target.quadratics.exponents, np.zeros((4, size))
    total = _fill_coordinates(target, position, scratch)
    _fill_parameters(target)
    total += fill_effects(target, position[size:], wanted)
    for e in range(place.z.size):
        work.by_z[e] = place.z[e]  # The way back needs the unrotated normals.
    rotate(target.quadratics.reflections, place.z, False)
    fill_argument(graph, place)
    evaluate(graph.pointer, graph.argument, graph.result)
    first_value = graph.result.size - place.values.size
    total += graph.result[first_value - 1]
    for j in range(place.values.size):
        place.values[j] = graph.result[first_value + j]

    by_coordinates, at = scratch[BY_COORDINATES], graph.size
    for k in range(graph.matrices.shape[0]):
        n, start = graph.matrices[k, 0], graph.matrices[k, 1]
        lower, by_lower = graph.argument[at : at + n * n], graph.result[at : at + n * n]
        add_partials_gradient(
            place.coordinates, start, lower.reshape(n, n), by_lower.reshape(n, n), by_coordinates
        )
        at += n * n
    for e in range(place.z.size):
        place.z[e] = work.by_z[e]
        work.by_z[e], work.by_effects[e] = graph.result[graph.places[e]], 0.0
    rotate(target.quadratics.reflections, work.by_z, True)
    for j in range(place.parameters.size):
        work.by_parameters[j] = 0.0
    add_effects_gradient(target, position[size:], gradient[size:], by_coordinates)
    for e in range(place.z.size):
        place.z[e] = graph.argument[graph.places[e]]
    for j in range(graph.size):
        derivative = graph.result[j] + work.by_parameters[j]
        for i in range(graph.size, graph.size + exponents.shape[0]):
            by_log = work.by_parameters[i] * place.parameters[i]
            derivative += by_log * exponents[i - graph.size, 1 + j]
        by_coordinates[size - graph.size + j] += derivative
    _fill_gradient(target, scratch, gradient)
    return total


@kernel
def fill_argument(graph: DensityGraph, place: Place) -> None:
    """Give the graph its coordinates, and any factors and z that it takes."""
    for j in range(graph.size):
        graph.argument[j] = place.coordinates[place.coordinates.size - graph.size + j]
    at = graph.size
    for k in range(graph.matrices.shape[0]):
        n, start = graph.matrices[k, 0], graph.matrices[k, 1]
        for entry in correlation_factor(place.coordinates, start, n).flat:
            graph.argument[at], at = entry, at + 1
    for e in range(graph.places.size):
        graph.argument[graph.places[e]] = place.z[e]


@kernel
def _fill_parameters(target: DensityArrays) -> None:
    """For `graph_density` they are the graph's coordinates, then the scales, and then sigma."""
    place, exponents, size = target.work.place, target.quadratics.exponents, target.graph.size
    for j in range(size):
        place.parameters[j] = place.coordinates[place.coordinates.size - size + j]
    for i in range(exponents.shape[0]):
        log = exponents[i, 0]
        for j in range(size):
            log += exponents[i, 1 + j] * place.parameters[j]
        place.parameters[size + i] = math.exp(log)


@kernel
def _fill_coordinates(target: DensityArrays, position: np.ndarray, scratch: np.ndarray) -> float:
    """Also the tabulated parameters. Returns their log prior and that of the matrices, for x."""
    metric, place = target.metric, target.work.place
    root, coordinates, size = metric.root, place.coordinates, metric.centre.size
    for i in range(size):
        coordinate = metric.centre[i]
        for j in range(size):
            coordinate += root[i, j] * position[j]
        coordinates[i] = coordinate
    total = warp(metric, coordinates, scratch[OF_WARP], scratch[BY_WARP])
    return total + constrain(
        target.priors,
        coordinates,
        place.parameters,
        scratch[OF_PARAMETERS],
        scratch[BY_COORDINATES],
    )


@kernel
def _fill_gradient(target: DensityArrays, scratch: np.ndarray, gradient: np.ndarray) -> None:
    """Carry the derivatives by the parameters and coordinates back to x."""
    root, size = target.metric.root, target.metric.centre.size
    for j in range(target.priors.table.shape[0]):
        scratch[BY_COORDINATES, j] += target.work.by_parameters[j] * scratch[OF_PARAMETERS, j]
    for j in range(size):
        gradient[j] = 0.0
    for i in range(size):
        derivative = scratch[BY_COORDINATES, i] * scratch[OF_WARP, i] + scratch[BY_WARP, i]
        for j in range(size):
            gradient[j] += root[i, j] * derivative
