"""Each row's probability, as the mean of its GHK weights over quasi-random points (Genz 1992)."""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import add_row, cholesky, gram
from pymc_corrmh.numerics.probit.ghk import fill_quantiles
from pymc_corrmh.numerics.probit.special import exp
from pymc_corrmh.numerics.probit.truncated import (
    FAR,
    edges_of,
    interval,
    levels_of,
    log_probability,
)

# Points are added until the standard error of a row's log probability is this, times its cells.
ERROR_PER_CELL = 1e-3
# The error is judged from this many shifted copies of one sequence of points.
COPIES = 8
BATCH = 64
FEWEST_POINTS, MOST_POINTS = 128, 2**15
# Fixed, so that a result can be repeated. Each row takes others, so that rows' errors cancel.
_SHIFTS = np.random.default_rng(0).random(8191)


@kernel
def log_probabilities(
    mean: np.ndarray, cutpoints: np.ndarray, factor: np.ndarray, table: np.ndarray
) -> np.ndarray:
    rows, n = table.shape
    edges, matrix, strides = edges_of(cutpoints), gram(factor), _roots_of_primes(n)
    levels, result = levels_of(table, edges), np.zeros(rows)
    lower, upper, alone, order = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.int64)
    for i in range(rows):
        # Missing cells drop out. The least probable go first, which evens out the weights.
        seen = 0
        for j in range(n):
            low, high = edges[j, levels[j, i]], edges[j, levels[j, i] + 1]
            if low > -FAR or high < FAR:
                lower[j], upper[j] = low - mean[i, j], high - mean[i, j]
                alone[j], place = log_probability(interval(lower[j], upper[j])), seen
                while place and alone[order[place - 1]] > alone[j]:
                    order[place] = order[place - 1]
                    place -= 1
                order[place] = j
                seen += 1
        if seen:
            result[i] = _integrate(lower, upper, matrix, order[:seen], strides, i * n * COPIES)
    return result


@kernel
def _roots_of_primes(count: int) -> np.ndarray:
    """Their multiples, modulo 1, fill a cube evenly (Richtmyer's sequence)."""
    roots, found, number = np.empty(count), 0, 2
    while found < count:
        divisor = 2
        while number % divisor:
            divisor += 1
        if divisor == number:
            roots[found] = math.sqrt(number)
            found += 1
        number += 1
    return roots


@kernel
def _integrate(
    lower: np.ndarray,
    upper: np.ndarray,
    matrix: np.ndarray,
    order: np.ndarray,
    strides: np.ndarray,
    first_shift: int,
) -> float:
    """The log probability that the entries `order` of a normal vector lie within their bounds."""
    n = len(order)
    part, shifts = np.empty((n, n)), np.empty((n, BATCH))
    for j in range(n):
        for k in range(n):
            part[j, k] = matrix[order[j], order[k]]
        for m in range(BATCH):
            shift = _SHIFTS[(first_shift + j * COPIES + m % COPIES) % len(_SHIFTS)]
            shifts[j, m] = shift + (m // COPIES) * strides[j]
    factor, noise, sums = cholesky(part), np.empty((n, BATCH)), np.zeros(COPIES)
    work = np.empty((6, BATCH))
    centre, low, high, shares, logp, total = work[0], work[1], work[2], work[3], work[4], work[5]
    largest, points, next_check, average = -math.inf, 0, FEWEST_POINTS, 0.0
    while points < MOST_POINTS:
        total[:] = 0.0
        for j in range(n):
            centre[:] = 0.0
            for k in range(j):
                add_row(work, 0, factor[j, k], noise, k, BATCH)
            inverse, start = 1.0 / factor[j, j], (points // COPIES) * strides[j]
            bottom, top = lower[order[j]], upper[order[j]]
            for m in range(BATCH):
                low[m], high[m] = (bottom - centre[m]) * inverse, (top - centre[m]) * inverse
                # Folding makes the integrand periodic.
                x = start + shifts[j, m]
                shares[m] = 2.0 * abs(x - np.rint(x))
            fill_quantiles(low, high, shares, noise[j], logp)
            add_row(work, 5, 1.0, work, 4, BATCH)
        before = largest
        for m in range(BATCH):
            largest = max(largest, total[m])
        for m in range(COPIES):
            sums[m] *= exp(before - largest)
        for m in range(BATCH):
            sums[m % COPIES] += exp(total[m] - largest)
        points += BATCH
        if points == next_check:
            average, squares, next_check = sums.sum() / COPIES, 0.0, 2 * points
            for m in range(COPIES):
                squares += (sums[m] - average) ** 2
            if not math.sqrt(squares / (COPIES * (COPIES - 1))) > ERROR_PER_CELL * n * average:
                break
    return largest + math.log(average * COPIES / points)
