"""Propose a fresh row (Tierney 1994), from the prior or from a law learned in tuning.

The learned law is a Student-t on the row's unconstrained coordinates, mixed with the prior. The
mixture keeps the weights bounded whenever the likelihood is (Hesterberg 1995).
"""

import math

import numpy as np

from pymc_corrmh.moves.base import Memory
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import cholesky
from pymc_corrmh.numerics.partials import partials_to_row, row_to_partials
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL, draw_row, surface_exponent

DEGREES = 10.0
PRIOR_SHARE = 0.05


def empty_memory(count: int, n: int) -> Memory:
    """Moments of the current window, and the law fitted to the window before it."""
    return {
        "seen": np.zeros((), int),
        "mean": np.zeros((count, n, n)),
        "squares": np.zeros((count, n, n, n)),
        "fitted": np.zeros((count, n), bool),
        "centre": np.zeros((count, n, n)),
        "root": np.zeros((count, n, n, n)),
    }


def observe(memory: Memory, factors: np.ndarray) -> None:
    """Add the current rows to the window."""
    memory["seen"] += 1
    _update_moments(factors, int(memory["seen"]), memory["mean"], memory["squares"])


def refit(memory: Memory) -> None:
    """Fit the law to the window, and open a new window."""
    seen = int(memory["seen"])
    for b, k in np.ndindex(memory["fitted"].shape):
        if k == 0:
            continue
        covariance = memory["squares"][b, k, :k, :k] / seen
        # A random walk needs some k² steps to see the correlations among k coordinates.
        trust = seen / (seen + 5.0 * k * k)
        root = cholesky(trust * covariance + (1.0 - trust) * np.diag(np.diag(covariance)))
        if np.isfinite(root[-1, -1]):
            memory["fitted"][b, k] = True
            memory["centre"][b, k] = memory["mean"][b, k]
            memory["root"][b, k, :k, :k] = root
    for name in ("seen", "mean", "squares"):
        memory[name] = np.zeros_like(memory[name])


@kernel
def _update_moments(factors: np.ndarray, seen: int, mean: np.ndarray, squares: np.ndarray) -> None:
    count, n, _ = factors.shape
    gap = np.empty(n)
    for b in range(count):
        for k in range(1, n):
            row_to_partials(factors[b, k, : k + 1], gap)
            for i in range(k):
                gap[i] -= mean[b, k, i]
                mean[b, k, i] += gap[i] / seen
            for i in range(k):
                for j in range(k):
                    squares[b, k, i, j] += gap[i] * gap[j] * (seen - 1) / seen


@kernel
def _draw_student(
    rng: np.random.Generator, centre: np.ndarray, root: np.ndarray, out: np.ndarray
) -> None:
    k = out.size - 1
    partials = centre.copy()
    stretch = math.sqrt(0.5 * DEGREES / rng.standard_gamma(0.5 * DEGREES))
    for j in range(k):
        noise = stretch * rng.standard_normal()
        for i in range(j, k):
            partials[i] += root[i, j] * noise
    partials_to_row(partials, out)


@kernel
def _log_weight(row: np.ndarray, exponent: float, centre: np.ndarray, root: np.ndarray) -> float:
    """log(prior / proposal) at `row`."""
    k = row.size - 1
    white = np.empty(k)
    log_student = -row_to_partials(row, white)
    distance = 0.0
    for i in range(k):
        white[i] -= centre[i]
        for j in range(i):
            white[i] -= root[i, j] * white[j]
        white[i] /= root[i, i]
        distance += white[i] ** 2
        log_student -= math.log(root[i, i])
    # Both densities are normalised, but for the factor π^(-k/2) that they share.
    log_student += math.lgamma(0.5 * (DEGREES + k)) - math.lgamma(0.5 * DEGREES)
    log_student -= 0.5 * (k * math.log(DEGREES) + (DEGREES + k) * math.log1p(distance / DEGREES))
    log_prior = math.lgamma(0.5 * (exponent + k + 1.0)) - math.lgamma(0.5 * (exponent + 1.0))
    log_prior += exponent * math.log(row[-1])
    return -np.logaddexp(math.log(PRIOR_SHARE), math.log1p(-PRIOR_SHARE) + log_student - log_prior)


@kernel
def propose(
    rng: np.random.Generator,
    factors: np.ndarray,
    etas: np.ndarray,
    fitted: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw every row afresh: from its learned law if it has one, or else from the prior."""
    count, n, _ = factors.shape
    rows, log_ratios = factors.copy(), np.zeros((count, n))
    for b in range(count):
        for k in range(1, n):
            exponent = surface_exponent(n, k, etas[b])
            old, new = factors[b, k, : k + 1], rows[b, k, : k + 1]
            if fitted[b, k] and rng.random() > PRIOR_SHARE:
                _draw_student(rng, centre[b, k], root[b, k], new)
            else:
                draw_row(rng, exponent, new)
            if not new[-1] > SMALLEST_DIAGONAL:
                log_ratios[b, k] = -math.inf
            elif fitted[b, k]:
                log_ratios[b, k] = _log_weight(new, exponent, centre[b, k], root[b, k])
                log_ratios[b, k] -= _log_weight(old, exponent, centre[b, k], root[b, k])
    return rows, log_ratios


@kernel
def draw_prior(rng: np.random.Generator, factors: np.ndarray, etas: np.ndarray) -> None:
    """Replace every row when there is no likelihood, so that every proposal is accepted."""
    count, n, _ = factors.shape
    for b in range(count):
        for k in range(1, n):
            draw_row(rng, surface_exponent(n, k, etas[b]), factors[b, k, : k + 1])
