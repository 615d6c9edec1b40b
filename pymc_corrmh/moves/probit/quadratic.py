"""Move a vector whose log density is a quadratic, plus priors, plus multiples of logs of gaps."""

import math
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves import remainder
from pymc_corrmh.moves.probit.graph_prior import GraphPrior
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, cholesky, dot
from pymc_corrmh.numerics.priors import (
    ABSOLUTE,
    PRECISION,
    TAIL,
    TAIL_PRECISION,
    log_prior,
    log_prior_slope,
)
from pymc_corrmh.numerics.probit.triangular import solve, solve_transposed
from pymc_corrmh.numerics.slice_sampling import slice_sampler
from pymc_corrmh.numerics.sphere import accepts


class Conditional(NamedTuple):
    """The log density of a change d from `start` is

    gradient @ d - d @ curvature @ d / 2 + priors(start + d) + counts @ log(gaps + gap_slopes @ d).

    A gap must stay positive, also if its count is 0.
    """

    start: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    priors: np.ndarray
    gaps: np.ndarray
    gap_slopes: np.ndarray
    counts: np.ndarray


@kernel
def newton_update(
    rng: np.random.Generator, target: Conditional, change: np.ndarray, overrelaxation: float
) -> bool:
    """Overrelax about the normal law of a Newton step. `change` is a row, and zero on entry.

    Under normal priors and without gaps, that law is exact and nothing is rejected.
    """
    p, fresh = len(target.start), math.sqrt(1.0 - overrelaxation**2)
    x, noise = np.zeros((3, p)), np.empty((1, p))
    log_ratio, root = -_log_density(target, x, 0, 1), _information_root(target, x, 0)
    solve(root, x, 1)
    for a in range(p):
        noise[0, a] = rng.standard_normal()
        x[0, a] = (1.0 + overrelaxation) * x[1, a] + fresh * noise[0, a]
        log_ratio += 0.5 * noise[0, a] ** 2 - math.log(root[a, a])
    solve_transposed(root, x, 0)
    log_ratio += _log_density(target, x, 0, 2)
    if not log_ratio > -math.inf:
        return False
    if len(target.gaps):
        root = _information_root(target, x, 0)
    solve(root, x, 2)
    for a in range(p):
        back = (1.0 + overrelaxation) * x[2, a]
        for b in range(a, p):
            back += root[b, a] * x[0, b]
        log_ratio += math.log(root[a, a]) - 0.5 * (back / fresh) ** 2
    if not accepts(rng, log_ratio):
        return False
    add_row(change, 0, 1.0, x, 0, p)
    return True


@kernel
def corrected_update(
    rng: np.random.Generator,
    target: Conditional,
    change: np.ndarray,
    overrelaxation: float,
    graph: GraphPrior,
    parameters: np.ndarray,
    first: int,
) -> bool:
    """As `newton_update`, for `target` plus a graph's prior. It moves `parameters` from `first` on.

    The update is reversible under the graph's fit, so a second test against the graph makes it
    exact (Christen and Fox 2005). `graph.values` is left at the changed parameters.
    """
    p, x, places = len(target.start), graph.values, graph.places[first:]
    for a in range(len(parameters)):
        x[graph.places[a]] = parameters[a]
    gradient, curvature = np.empty(p), np.empty((p, p))
    for a in range(p):
        gradient[a] = target.gradient[a] + graph.slope[first + a]
        for b in range(len(parameters)):
            gradient[a] -= graph.curvature[first + a, b] * parameters[b]
        for b in range(p):
            curvature[a, b] = target.curvature[a, b] + graph.curvature[first + a, first + b]
    start, _, _, priors, gaps, gap_slopes, counts = target
    fitted = Conditional(start, gradient, curvature, priors, gaps, gap_slopes, counts)
    if not newton_update(rng, fitted, change, overrelaxation):
        return False
    log_ratio = -remainder.log_prior(x, graph.prior)
    for a in range(p):
        x[places[a]] += change[0, a]
        bent = dot(curvature, a, change, 0, p) - dot(target.curvature, a, change, 0, p)
        log_ratio -= (gradient[a] - target.gradient[a] - 0.5 * bent) * change[0, a]
    if accepts(rng, log_ratio + remainder.log_prior(x, graph.prior)):
        return True
    for a in range(p):
        x[places[a]], change[0, a] = start[a], 0.0
    return False


@inlined
def _log_density(target: Conditional, x: np.ndarray, at: int, out: int) -> float:
    """At the change x[at]. The gradient goes to x[out]."""
    p, total = len(target.start), 0.0
    for a in range(p):
        value, bent = target.start[a] + x[at, a], dot(target.curvature, a, x, at, p)
        total += (target.gradient[a] - 0.5 * bent) * x[at, a] + log_prior(target.priors, a, value)
        x[out, a] = target.gradient[a] - bent + log_prior_slope(target.priors, a, value)
    for g in range(len(target.gaps)):
        gap = target.gaps[g] + dot(target.gap_slopes, g, x, at, p)
        if not gap > 0.0:
            return -math.inf
        total += target.counts[g] * math.log(gap)
        add_row(x, out, target.counts[g] / gap, target.gap_slopes, g, p)
    return total


@inlined
def prior_precision(priors: np.ndarray, a: int) -> float:
    """A rough precision of prior a. Only proposals and the widths of slices use it."""
    heavy = priors[a, TAIL] * priors[a, TAIL_PRECISION] + 0.5 * priors[a, ABSOLUTE] ** 2
    return priors[a, PRECISION] + heavy


@kernel
def _information_root(target: Conditional, x: np.ndarray, at: int) -> np.ndarray:
    p, information, slopes = len(target.start), target.curvature.copy(), target.gap_slopes
    for a in range(p):
        information[a, a] += prior_precision(target.priors, a)
    for g in range(len(target.gaps)):
        weight = target.counts[g] / (target.gaps[g] + dot(slopes, g, x, at, p)) ** 2
        for a in range(p):
            if slopes[g, a] != 0.0:
                add_row(information, a, weight * slopes[g, a], slopes, g, p)
    return cholesky(information)


@inlined
def _log_density_of_entry(offset: float, arguments: tuple) -> float:
    target, a, value, gradient, gaps = arguments
    total = (gradient - 0.5 * target.curvature[a, a] * offset) * offset
    for g in range(len(gaps)):
        if target.gap_slopes[g, a] != 0.0:
            gap = gaps[g] + target.gap_slopes[g, a] * offset
            if not gap > 0.0:
                return -math.inf
            total += target.counts[g] * math.log(gap)
    return total + log_prior(target.priors, a, value + offset)


@inlined
def _log_density_with_graph(offset: float, arguments: tuple) -> float:
    of_entry, prior, values, place, value = arguments
    total, values[place] = _log_density_of_entry(offset, of_entry), value + offset
    return total + remainder.log_prior(values, prior) if total > -math.inf else total


_draw_entry = slice_sampler(_log_density_of_entry)
_draw_entry_with_graph = slice_sampler(_log_density_with_graph)


@kernel
def slice_entries(
    rng: np.random.Generator,
    target: Conditional,
    change: np.ndarray,
    graph: GraphPrior | None,
    first: int,
) -> None:
    """Slice sample each entry of the row `change`. This works under any prior, and far out.

    `graph` and `first` are as `corrected_update` has left them.
    """
    p, gaps = len(target.start), np.empty(len(target.gaps))
    for g in range(len(gaps)):
        gaps[g] = target.gaps[g] + dot(target.gap_slopes, g, change, 0, p)
    for a in range(p):
        precision = target.curvature[a, a] + prior_precision(target.priors, a)
        if graph is not None:
            precision += graph.curvature[first + a, first + a]
        width = 3.0 / math.sqrt(precision) if precision > 0.0 else 3.0
        gradient = target.gradient[a] - dot(target.curvature, a, change, 0, p)
        value = target.start[a] + change[0, a]
        arguments = target, a, value, gradient, gaps
        if graph is not None and graph.is_read[first + a]:
            place = graph.places[first + a]
            with_graph = arguments, graph.prior, graph.values, place, value
            offset = _draw_entry_with_graph(rng, width, 50, with_graph)
            graph.values[place] = value + offset
        else:
            offset = _draw_entry(rng, width, 50, arguments)
        change[0, a] += offset
        for g in range(len(gaps)):
            gaps[g] += target.gap_slopes[g, a] * offset
