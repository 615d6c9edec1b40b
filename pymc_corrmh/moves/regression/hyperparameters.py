"""Slice sample a hyperparameter: given the coefficients that it governs, and carrying them along.

Given the coefficients it hardly moves where the data say little about them. So a second move holds
them fixed in units of their normal prior (Yu and Meng 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.regression.equations import Likelihood
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import dot, product
from pymc_corrmh.numerics.pointer import Pointer, evaluate
from pymc_corrmh.numerics.priors import LOWER, UPPER
from pymc_corrmh.numerics.slice_sampling import allocating_kernel, slice_sampler

# The entries of a graph's result. The centres and then the sds of the carried coefficients follow.
CONDITIONAL, PRIOR, CENTRES = range(3)


class Graph(NamedTuple):
    """A compiled function of a hyperparameter, whose entries come first in `argument`."""

    pointer: Pointer
    argument: np.ndarray
    result: np.ndarray


class Quadratic(NamedTuple):
    """A `Likelihood` for kernels. Each of `coefficients` is added to one of the `entries` of B."""

    coefficients: np.ndarray
    entries: np.ndarray
    root: np.ndarray
    whitener: np.ndarray
    gradient: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Quadratic":
        placement = likelihood.equations.placement
        entries = np.repeat(np.arange(placement.shape[0]), np.diff(placement.indptr))
        arrays = map(np.ascontiguousarray, likelihood[1:])
        return cls(placement.indices.astype(np.int64), entries, *arrays)


class Carried(NamedTuple):
    """The coefficients of a regression, of which those at `places` follow the hyperparameter."""

    values: np.ndarray
    places: np.ndarray
    table: np.ndarray
    """Their priors, for the bounds."""
    origin: np.ndarray
    likelihoods: tuple[Quadratic, ...]
    """Of the change in `values` from `origin`."""


@allocating_kernel
def _log_conditional(offset: float, arguments: tuple) -> float:
    """Put the entry at `start` + `offset`, and return its log density given all else."""
    entry, start, (graph,) = arguments
    graph.argument[entry] = start + offset
    evaluate(graph.pointer, graph.argument, graph.result)
    return graph.result[CONDITIONAL] if math.isfinite(graph.result[CONDITIONAL]) else -math.inf


@allocating_kernel
def _log_carried(offset: float, arguments: tuple) -> float:
    """As `_log_conditional`, but given the `standard` scores of the coefficients, which it sets."""
    entry, start, (graph, carried, standard) = arguments
    # Only the model knows what the hyperparameter must not do, such as make an sd negative.
    if _log_conditional(offset, (entry, start, (graph,))) == -math.inf:
        return -math.inf
    for i, j in enumerate(carried.places):
        centre, sd = graph.result[CENTRES + i], graph.result[CENTRES + standard.size + i]
        carried.values[j] = centre + sd * standard[i]
        if not carried.table[j, LOWER] < carried.values[j] < carried.table[j, UPPER]:
            return -math.inf
    total = graph.result[PRIOR]
    for part in carried.likelihoods:
        n, change = len(part.whitener), np.zeros(part.gradient.shape)
        for i, j in enumerate(part.coefficients):
            row, column = divmod(part.entries[i], n)
            change[row, column] += carried.values[j] - carried.origin[j]
        rotated = product(part.root, change)
        for row in range(len(change)):
            total += dot(change, row, part.gradient, row, n)
        for row in range(len(rotated)):
            for column in range(n):
                total -= 0.5 * dot(rotated, row, part.whitener, column, n) ** 2
    return total


_draw_offset, _draw_carrying_offset = slice_sampler(_log_conditional), slice_sampler(_log_carried)


@kernel
def move(rng: np.random.Generator, graph: Graph, widths: np.ndarray, rate: float) -> None:
    """Update each entry in the graph's argument, and tune its slice's width at this `rate`."""
    for entry in range(widths.size):
        start = graph.argument[entry]
        offset = _draw_offset(rng, widths[entry], 20, (entry, start, (graph,)))
        graph.argument[entry] = start + offset
        widths[entry] += rate * (3.0 * abs(offset) - widths[entry])


@kernel
def carry(
    rng: np.random.Generator, graph: Graph, carried: Carried, widths: np.ndarray, rate: float
) -> None:
    """As `move`, and the carried coefficients follow."""
    count, before = carried.places.size, carried.values.copy()
    evaluate(graph.pointer, graph.argument, graph.result)
    standard = np.empty(count)
    for i, j in enumerate(carried.places):
        standard[i] = (before[j] - graph.result[CENTRES + i]) / graph.result[CENTRES + count + i]
    for entry in range(widths.size):
        arguments = entry, graph.argument[entry], (graph, carried, standard)
        offset = _draw_carrying_offset(rng, widths[entry], 20, arguments)
        is_valid = math.isfinite(_log_carried(offset, arguments))
        # A slice that finds no point leaves all as it was, even one within rounding of a bound.
        for j in carried.places:
            carried.values[j] = before[j] = carried.values[j] if is_valid else before[j]
        widths[entry] += rate * (3.0 * abs(offset) - widths[entry])
