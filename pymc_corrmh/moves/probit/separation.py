"""Move what the table bounds on one side at most, or not at all.

Given the latent values such a move would be short, although the posterior follows the prior. So
these moves hold the noise instead (interweaving: Yu and Meng 2011). Their law is then the prior,
cut to where each latent value stays in its interval.
"""

import math

import numpy as np

from pymc_corrmh.constraints.rows import LEAST_VARIANCE, reordered_factor
from pymc_corrmh.moves import remainder
from pymc_corrmh.moves.probit.graph_prior import GraphPrior
from pymc_corrmh.moves.probit.linear import ProbitArrays, ProbitDesign
from pymc_corrmh.moves.probit.quadratic import prior_precision
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot, solve_lower
from pymc_corrmh.numerics.priors import log_prior
from pymc_corrmh.numerics.slice_sampling import slice_sampler
from pymc_corrmh.numerics.sphere import surface_exponent


@kernel
def slide(
    rng: np.random.Generator,
    d: int,
    design: ProbitDesign,
    levels: np.ndarray,
    position: ProbitArrays,
    graph: GraphPrior | None,
) -> None:
    """Slice sample along design.separating[d], with the residuals held."""
    (n, rows), p, directions = levels.shape, len(position.parameters), design.separating
    mean_slopes, edge_slopes = np.zeros((n, rows)), np.zeros(position.edges.shape)
    gap_slopes, is_moved = np.zeros((1, len(position.gaps))), np.zeros(n, np.bool_)
    for t in range(len(design.columns)):
        j, source = design.columns[t], design.sources[t]
        amount = dot(design.loadings, t, directions, d, p)
        if amount != 0.0:
            is_moved[j] = True
            if source < 0:
                edge_slopes[j, -source] += amount
            else:
                add_row(mean_slopes, j, amount, design.predictors, source, rows)

    limits = -math.inf, math.inf
    for g in range(len(position.gaps)):
        gap_slopes[0, g] = dot(design.gap_slopes, g, directions, d, p)
        limits = _narrowed(limits, position.gaps[g], gap_slopes[0, g])
    for j in range(n):
        for i in range(rows if is_moved[j] else 0):
            k, slope = np.int64(levels[j, i]), mean_slopes[j, i]
            latent = position.mean[j, i] + position.residuals[j, i]
            below, above = latent - position.edges[j, k], position.edges[j, k + 1] - latent
            limits = _narrowed(limits, below, slope - edge_slopes[j, k])
            limits = _narrowed(limits, above, edge_slopes[j, k + 1] - slope)

    precision = 0.0
    for a in range(p):
        precision += directions[d, a] ** 2 * prior_precision(position.priors, a)
        if graph is not None:
            precision += directions[d, a] ** 2 * graph.curvature[a, a]
    # A prior with no known scale is taken to span a few sds of the latent values.
    fastest = max(np.abs(mean_slopes).max(), np.abs(edge_slopes).max(), 1e-100)
    width = 3.0 / math.sqrt(precision) if precision > 0.0 else 10.0 / fastest
    arguments = limits, position.parameters, directions[d], position.priors
    if graph is None:
        offset = _draw(rng, width, 50, arguments)
    else:
        offset = _draw_with_graph(rng, width, 50, (arguments, graph))

    for a in range(p):
        position.parameters[a] += offset * directions[d, a]
    for g in range(len(position.gaps)):
        position.gaps[g] += offset * gap_slopes[0, g]
    for j in range(n):
        add_row(position.mean, j, offset, mean_slopes, j, rows)
        add_row(position.edges, j, offset, edge_slopes, j, edge_slopes.shape[1])


@inlined
def _narrowed(limits: tuple[float, float], room: float, slope: float) -> tuple[float, float]:
    """The limits of an offset that must also keep room + slope * offset positive."""
    low, high = limits
    if slope > 0.0:
        low = max(low, -max(room, 0.0) / slope)
    elif slope < 0.0:
        high = min(high, -max(room, 0.0) / slope)
    return low, high


@inlined
def _log_prior_along(offset: float, arguments: tuple) -> float:
    (low, high), parameters, direction, priors = arguments
    total = 0.0 if low <= offset <= high else -math.inf
    for a in range(len(direction)):
        if direction[a] != 0.0:
            total += log_prior(priors, a, parameters[a] + offset * direction[a])
    return total


@inlined
def _log_prior_with_graph(offset: float, arguments: tuple) -> float:
    of_table, graph = arguments
    total, (_, parameters, direction, _) = _log_prior_along(offset, of_table), of_table
    for a in range(len(direction)):
        graph.values[graph.places[a]] = parameters[a] + offset * direction[a]
    return total + remainder.log_prior(graph.values, graph.prior) if total > -math.inf else total


_draw = slice_sampler(_log_prior_along)
_draw_with_graph = slice_sampler(_log_prior_with_graph)


@kernel
def turn_row(
    rng: np.random.Generator, j: int, matrix: np.ndarray, levels: np.ndarray, position: ProbitArrays
) -> None:
    """Move row j of `matrix`, and that column's residuals with it.

    With j ordered last, its row of the factor is a unit vector. Each entry turns against the last.
    """
    (n, rows), last = levels.shape, len(levels) - 1
    order, residuals = np.empty(n, np.int64), np.zeros((n, rows))
    for k in range(n):
        order[k] = j if k == last else k + (k >= j)
        add_row(residuals, k, 1.0, position.residuals, order[k], rows)
    factor = reordered_factor(matrix, order)
    if not factor[last, last] ** 2 > LEAST_VARIANCE:
        return
    noise, power = solve_lower(factor, residuals), surface_exponent(n, last, position.eta)
    cells = position.mean[j], position.residuals[j], position.edges[j], levels[j]
    for k in range(last):
        w, d = factor[last, k], factor[last, last]
        angle = _draw_angle(rng, 2.0 * math.pi, 1, (w, d, power, noise[k], noise[last], cells))
        factor[last, k], factor[last, last] = _turned(w, d, angle)
        add_row(position.residuals, j, factor[last, k] - w, noise, k, rows)
        add_row(position.residuals, j, factor[last, last] - d, noise, last, rows)
    for k in range(last):
        matrix[j, order[k]] = matrix[order[k], j] = dot(factor, last, factor, k, k + 1)


@inlined
def _turned(w: float, d: float, angle: float) -> tuple[float, float]:
    return w * math.cos(angle) - d * math.sin(angle), d * math.cos(angle) + w * math.sin(angle)


@inlined
def _log_density_of_angle(angle: float, arguments: tuple) -> float:
    w, d, power, of_w, of_d, (mean, residuals, edges, levels) = arguments
    new_w, new_d = _turned(w, d, angle)
    if not new_d > math.sqrt(LEAST_VARIANCE):
        return -math.inf
    # The present point counts as valid, though rounding may have put a value just outside.
    for i in range(len(levels) if angle else 0):
        latent = mean[i] + residuals[i] + (new_w - w) * of_w[i] + (new_d - d) * of_d[i]
        if not edges[levels[i]] < latent < edges[np.int64(levels[i]) + 1]:
            return -math.inf
    return power * math.log(new_d)


_draw_angle = slice_sampler(_log_density_of_angle)
