"""Move one variable's covariances under the likelihood of the observed cells alone.

Ordered last, the variable has the row (b, d) of the covariance's factor, and the variance
s² = |b|² + d². A row of data that has it and some others gives it the mean w · b and the variance
s² - |G b|², where the rows of G are an orthonormal basis for those others' rows of the factor, and
w is their whitened residuals in that basis. The prior of (b, s²) is d^(2 eta - 2) h(s), with
h(s) = prior(s) / s^(n + 2 eta - 2). Each update is a slice along a line in b.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.normal.sampler import Problem
from pymc_corrmh.moves.normal.surrogate import Correction
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import (
    add_row,
    cholesky,
    dot,
    gram,
    gram_root,
    invert_lower,
    solve_lower,
    transposed,
)
from pymc_corrmh.numerics.priors import log_prior
from pymc_corrmh.numerics.slice_sampling import slice_sampler
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL

# Coefficients follow b in this share of the updates. A tight prior of theirs would reject them all.
FOLLOWING = 0.7


class ObservedRows(NamedTuple):
    """Residuals by pattern. Pattern p has `lengths[p]` rows, with the scatter of `counts[p]`.

    Beyond its n residuals, a row has the predictor of each of the `Followers`.
    """

    residuals: np.ndarray
    patterns: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray


class Followers(NamedTuple):
    """Coefficients that each enter the mean of one column only, and follow its b.

    Where a column is seen in selected rows, its slopes and its intercept hold each other back.
    """

    columns: np.ndarray
    values: np.ndarray
    log_prior: Callable[[], float]
    """Their prior, at the current `values`."""


class _Regressions(NamedTuple):
    """The w of each row, and the rows of each G. Pattern p ends at the rows `ends[p]` of these."""

    scores: np.ndarray
    bases: np.ndarray
    ends: np.ndarray
    responses: np.ndarray
    counts: np.ndarray


def move(
    rng: np.random.Generator,
    errors: Problem,
    matrix: int,
    columns: np.ndarray,
    parts: Sequence[ObservedRows],
    followers: Followers,
    is_free: bool,
) -> None:
    """Update the correlations and free scales of `columns`. All missing cells are then stale."""
    rows = ObservedRows(*map(np.concatenate, zip(*parts, strict=True)))
    factor, scales = errors.factors[matrix], errors.scales.values[matrix]
    n, changed = len(factor), [factor, followers.values, rows.residuals]

    def update(column: int, follows: np.ndarray) -> bool:
        order = np.argsort(np.arange(n) == column, kind="stable")
        has, scale, lower = rows.patterns[:, column], scales[column], gram_root(factor[order])
        own, start = rows.residuals[np.repeat(has, rows.lengths)], lower[-1, :-1].copy()
        given = own.take(order, axis=1) / scales[order], rows.patterns[has].take(order, axis=1)
        fit = _regressions(lower, ObservedRows(*given, rows.lengths[has], rows.counts[has]))
        x = own[:, n + follows]
        if x.size and np.isfinite(fit.scores).all():
            slopes = np.linalg.lstsq(x, fit.scores)[0]
            fit.scores[...] -= x @ slopes
            fit.responses[...] -= x @ (slopes @ start)
        else:
            slopes = np.zeros((len(follows), n - 1))
        table = errors.scales.table[matrix, column : column + 1]
        _move_last_row(rng, lower, fit, errors.etas[matrix], table, scale, is_free)
        if np.isfinite(length := np.linalg.norm(lower[-1])):
            followers.values[follows] += (change := scale * slopes @ (start - lower[-1, :-1]))
            rows.residuals[:, column] -= rows.residuals[:, n + follows] @ change
            lower[-1] /= length
            factor[...] = gram_root(lower[np.argsort(order)])
            scales[column] *= length if is_free else 1.0
        return True

    for column in np.flatnonzero(columns):
        follows = np.flatnonzero((followers.columns == column) & (rng.random() < FOLLOWING))
        offer = partial(update, int(column), follows)
        if follows.size:
            offer = partial(
                Correction(followers.log_prior, float).offer, rng, offer, [scales, *changed]
            )
        errors.scales.corrected(rng, matrix, offer, *changed)


@kernel
def _regressions(lower: np.ndarray, rows: ObservedRows) -> _Regressions:
    m, residuals, count = len(lower) - 1, rows.residuals, len(rows.patterns)
    ends, places = np.zeros((count + 1, 2), np.int64), np.empty(m, np.int64)
    scores, bases = np.zeros((len(residuals), m)), np.empty((count * m, m))
    for p in range(count):
        first, base, length, k = ends[p, 0], ends[p, 1], rows.lengths[p], 0
        for j in range(m):
            if rows.patterns[p, j]:
                places[k], k = j, k + 1
        basis, values = np.zeros((k, m)), np.empty((k, length))
        for a in range(k):
            add_row(basis, a, 1.0, lower, places[a], m)
            for i in range(length):
                values[a, i] = residuals[first + i, places[a]]
        white = solve_lower(gram_root(basis), values)  # This makes `basis` orthonormal.
        for a in range(k):
            for j in range(m):
                bases[base + a, j] = basis[a, j]
            for i in range(length):
                add_row(scores, first + i, white[a, i], basis, a, m)
        ends[p + 1, 0], ends[p + 1, 1] = first + length, base + k
    return _Regressions(scores, bases, ends, residuals[:, m], rows.counts)


@kernel
def _log_line_density(offset: float, arguments: tuple) -> float:
    """At b + t e, with t = expm1(offset) if the Jacobian has a `power`, and else t = offset.

    The `terms` and `variances` are coefficients of quadratics in t.
    """
    terms, counts, variances, power, eta, scale_power, table, scale, is_free = arguments
    t = math.expm1(offset) if power > 0.0 else offset
    d2 = variances[0] + t * (variances[1] + t * variances[2])
    b2 = max(variances[3] + t * (variances[4] + t * variances[5]), 0.0)
    if not d2 > SMALLEST_DIAGONAL**2 * (d2 + b2):
        return -math.inf
    total = power * offset + (eta - 1.0) * math.log(d2)
    if is_free:
        total += log_prior(table, 0, scale * math.sqrt(d2 + b2))
        total -= 0.5 * scale_power * math.log(d2 + b2)
    for p in range(len(terms)):
        misfit = terms[p, 0] + t * (terms[p, 1] + t * terms[p, 2])
        variance = d2 + max(b2 - terms[p, 3] - t * (terms[p, 4] + t * terms[p, 5]), 0.0)
        total -= 0.5 * (counts[p] * math.log(variance) + misfit / variance)
    return total


_draw_offset = slice_sampler(_log_line_density)


@kernel
def _move_last_row(
    rng: np.random.Generator,
    lower: np.ndarray,
    fit: _Regressions,
    eta: float,
    table: np.ndarray,
    scale: float,
    is_free: bool,
) -> None:
    """A reversible update of the last row of `lower`, which is in units of `scale`.

    The first lines are conjugate for the information on b. Along them a free s follows b, so as to
    keep the rows' mean variance u, on which the data are nearly independent of b. One more line
    changes u alone, and the last stretches the whole row.
    """
    m, count = len(lower) - 1, 0.0
    for rows in fit.counts:
        count += rows
    information = gram(transposed(fit.scores))
    for j in range(m):
        information[j, j] += m + 2.0 * eta
    lines = np.zeros((m + 2, m))
    directions = invert_lower(cholesky(information))
    for j in range(m):
        add_row(lines, j, 1.0, directions, j, m)

    d2, steps, backwards = lower[m, m] ** 2, m + 2 if is_free else m, rng.random() < 0.5
    terms, variances = np.empty((len(fit.counts), 6)), np.empty(6)
    for step in range(steps):
        e = steps - 1 - step if backwards else step
        if e == m + 1:
            add_row(lines, e, 1.0, lower, m, m)
        _fill_terms(fit, lower, lines, e, terms)
        variances[0], variances[3] = d2, dot(lower, m, lower, m, m)
        variances[4], variances[5] = 2.0 * dot(lower, m, lines, e, m), dot(lines, e, lines, e, m)
        u, variances[1], variances[2] = d2 + variances[3], -variances[4], -variances[5]
        for p in range(len(terms) if is_free else 0):
            u -= terms[p, 3] * fit.counts[p] / count
            variances[1] += terms[p, 4] * fit.counts[p] / count
            variances[2] += terms[p, 5] * fit.counts[p] / count
        u, power, width = max(u, d2), 0.0, 4.0 / math.sqrt(count + 1.0)
        if e < m:
            width = 4.0 * math.sqrt(u)
        elif e == m:
            power, variances[1] = 1.0, u
        else:
            power, variances[1], variances[2] = m + 2.0, 2.0 * d2, d2
        given = terms, fit.counts, variances, power, eta, m + 2.0 * eta - 1.0, table, scale, is_free
        offset = _draw_offset(rng, width, 20, given)
        t = math.expm1(offset) if power > 0.0 else offset
        d2 += t * (variances[1] + t * variances[2])
        add_row(lower, m, t, lines, e, m)
    lower[m, m] = math.sqrt(d2)


@kernel
def _fill_terms(
    fit: _Regressions, lower: np.ndarray, lines: np.ndarray, e: int, terms: np.ndarray
) -> None:
    """Each pattern's squared residuals and |G b|² at b + t lines[e], as quadratics in t."""
    m = len(lower) - 1
    for p in range(len(terms)):
        for column in range(6):
            terms[p, column] = 0.0
        for i in range(fit.ends[p, 0], fit.ends[p + 1, 0]):
            residual = dot(fit.scores, i, lower, m, m) - fit.responses[i]
            slope = dot(fit.scores, i, lines, e, m)
            terms[p, 0] += residual * residual
            terms[p, 1] += 2.0 * residual * slope
            terms[p, 2] += slope * slope
        for a in range(fit.ends[p, 1], fit.ends[p + 1, 1]):
            value, slope = dot(fit.bases, a, lower, m, m), dot(fit.bases, a, lines, e, m)
            terms[p, 3] += value * value
            terms[p, 4] += 2.0 * value * slope
            terms[p, 5] += slope * slope
