"""Move the parameters in which the mean and the cutpoints are linear.

Given the latent values, a cutpoint could not pass the nearest of them. So each value keeps its
relative place in its interval, or its distance from the only finite end. The residuals are then
linear in the cutpoints too, and the Jacobian is each interval's width to the power of its count.
"""

from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.probit.graph_prior import GraphPrior
from pymc_corrmh.moves.probit.quadratic import (
    Conditional,
    corrected_update,
    newton_update,
    slice_entries,
)
from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.linalg import add_row, dot, product, transposed
from pymc_corrmh.numerics.probit.special import clip
from pymc_corrmh.numerics.probit.truncated import FAR

# The autocorrelation of an update is about minus this.
OVERRELAXATION = 0.5


class ProbitDesign(NamedTuple):
    """A term is one cutpoint of a column, or the coefficient of one predictor in a column.

    Parameters, terms and gaps are sorted into groups that move together.
    """

    predictors: np.ndarray
    """One to a row."""
    predictor_gram: np.ndarray
    columns: np.ndarray
    """Of each term. Within a group, in increasing order."""
    sources: np.ndarray
    """Each term's row of `predictors`, or minus its place in `edges`."""
    loadings: np.ndarray
    """The derivative of each term in each parameter."""
    gap_slopes: np.ndarray
    """That of each gap between two cutpoints, or between two entries of an ordered variable."""
    gap_counts: np.ndarray
    groups: np.ndarray
    """The first parameter, term and gap of each group, and then their totals."""
    separating: np.ndarray
    """Directions of the parameters that the table bounds on one side at most, one to a row."""
    separated_columns: np.ndarray
    """The columns that say next to nothing about their correlations."""


class ProbitArrays(NamedTuple):
    """Tables are transposed, and `residuals` are the latent values less their mean."""

    factor: np.ndarray
    residuals: np.ndarray
    mean: np.ndarray
    edges: np.ndarray
    parameters: np.ndarray
    gaps: np.ndarray
    priors: np.ndarray
    eta: float


@kernel
def update_group(
    rng: np.random.Generator,
    group: int,
    design: ProbitDesign,
    levels: np.ndarray,
    position: ProbitArrays,
    precision: np.ndarray,
    graph: GraphPrior | None,
    also_slices: bool,
) -> bool:
    """Move one group of parameters. Return whether the Newton proposal was accepted."""
    first, first_term, first_gap = design.groups[group]
    end, end_term, end_gap = design.groups[group + 1]
    columns, sources = design.columns[first_term:end_term], design.sources[first_term:end_term]
    loadings = design.loadings[first_term:end_term, first:end].copy()
    shares, places = _cutpoint_shares(columns, sources, levels, position)
    gradient, curvature = _quadratic(design, columns, sources, shares, places, position, precision)
    by_parameter = transposed(loadings)
    target = Conditional(
        position.parameters[first:end],
        product(gradient, loadings)[0],
        product(by_parameter, transposed(product(by_parameter, curvature))),
        position.priors[first:end],
        position.gaps[first_gap:end_gap],
        design.gap_slopes[first_gap:end_gap, first:end].copy(),
        design.gap_counts[first_gap:end_gap],
    )
    change, p, rows = np.zeros((1, end - first)), end - first, levels.shape[1]
    if graph is None:
        accepted = newton_update(rng, target, change, OVERRELAXATION)
    else:
        parameters = position.parameters
        accepted = corrected_update(rng, target, change, OVERRELAXATION, graph, parameters, first)
    if also_slices:
        slice_entries(rng, target, change, graph, first)

    for a in range(p):
        target.start[a] += change[0, a]
    for g in range(len(target.gaps)):
        target.gaps[g] += dot(target.gap_slopes, g, change, 0, p)
    for t in range(len(columns)):
        j, amount = columns[t], dot(loadings, t, change, 0, p)
        if sources[t] < 0:
            position.edges[j, -sources[t]] += amount
            add_row(position.residuals, j, amount, shares, places[t], rows)
        else:
            add_row(position.mean, j, amount, design.predictors, sources[t], rows)
            add_row(position.residuals, j, -amount, design.predictors, sources[t], rows)
    return accepted


@kernel
def _cutpoint_shares(
    columns: np.ndarray, sources: np.ndarray, levels: np.ndarray, position: ProbitArrays
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the latent values in each cutpoint term, and each term's row of those."""
    places, count = np.empty(len(columns), np.int64), 0
    for t in range(len(columns)):
        places[t] = count
        count += sources[t] < 0
    shares = np.empty((count, levels.shape[1]))
    for t in range(len(columns)):
        if sources[t] < 0:
            j, k = columns[t], -sources[t]
            cells = levels[j], position.mean[j], position.residuals[j]
            _fill_shares(k, position.edges[j], cells, shares[places[t]])
    return shares, places


@inlined
def _fill_shares(k: int, edges: np.ndarray, cells: tuple, out: np.ndarray) -> None:
    """A tent that is 1 at edges[k] and 0 at its neighbours, or flat where they are infinite."""
    levels, mean, residuals = cells
    edge = edges[k]
    rise = 1.0 / (edge - edges[k - 1]) if edges[k - 1] > -FAR else 0.0
    fall = 1.0 / (edge - edges[k + 1]) if edges[k + 1] < FAR else 0.0
    for i in range(len(out)):
        level = np.int64(levels[i])
        share = 1.0 + (mean[i] + residuals[i] - edge) * (fall if level == k else rise)
        out[i] = clip(share, 0.0, 1.0) if (level == k) | (level == k - 1) else 0.0


@kernel
def _quadratic(
    design: ProbitDesign,
    columns: np.ndarray,
    sources: np.ndarray,
    shares: np.ndarray,
    places: np.ndarray,
    position: ProbitArrays,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, as a row, and the curvature of the residuals' log density in the terms."""
    (n, rows), terms, X = position.residuals.shape, len(columns), design.predictors
    gradient, curvature = np.empty((1, terms)), np.empty((terms, terms))
    weighted = np.empty((1, rows))
    for t in range(terms):
        j, a = columns[t], sources[t]
        if t == 0 or j != columns[t - 1]:
            weighted[:] = 0.0
            for k in range(n):
                add_row(weighted, 0, precision[j, k], position.residuals, k, rows)
        if a < 0:
            gradient[0, t] = -dot(weighted, 0, shares, places[t], rows)
        else:
            gradient[0, t] = dot(weighted, 0, X, a, rows)
        for s in range(t + 1):
            b = sources[s]
            if a >= 0 and b >= 0:
                inner = design.predictor_gram[a, b]
            elif a >= 0:
                inner = -dot(X, a, shares, places[s], rows)
            elif b >= 0:
                inner = -dot(X, b, shares, places[t], rows)
            elif columns[s] == j and abs(a - b) > 1:
                inner = 0.0
            else:
                inner = dot(shares, places[s], shares, places[t], rows)
            curvature[t, s] = curvature[s, t] = precision[j, columns[s]] * inner
    return gradient, curvature
