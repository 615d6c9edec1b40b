"""Move a table's latent values and its matrix, and go between the values and their shares."""

import numpy as np

from pymc_corrmh.moves.latent.weight import BoundedRows, reordered, restored
from pymc_corrmh.moves.probit import latents as column
from pymc_corrmh.moves.probit import matrix
from pymc_corrmh.moves.probit.sampler import ROW_OVERRELAXATION
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import (
    add_row,
    cholesky,
    dot,
    gram,
    inverse_from_factor,
    product,
    solve_lower,
)
from pymc_corrmh.numerics.probit import ghk
from pymc_corrmh.numerics.probit.special import clip, log
from pymc_corrmh.numerics.probit.truncated import FAR

# The model's uniforms stay this far inside (0, 1), so that PyMC's transform of them is finite.
MARGIN = 1e-15


@kernel
def move_latents(
    rng: np.random.Generator,
    table: BoundedRows,
    shares: np.ndarray,
    order: np.ndarray,
    new_order: np.ndarray,
    sweeps: int,
    eta: float,
) -> np.ndarray:
    """Overrelax each column given the others, and return their shares in `new_order`.

    If `eta` is positive, it is that of the matrix's LKJ prior, and `table.factor` moves too.
    """
    latents, (n, rows) = _latents(table, shares, order)[0], shares.shape
    R, scatter, work = gram(table.factor), gram(latents), column.new_workspace(rows)
    precision = inverse_from_factor(table.factor)
    for _ in range(sweeps):
        for j in range(n):
            _update_column(rng, j, latents, table, precision, work)
            if eta > 0.0:
                for k in range(n):
                    scatter[j, k] = scatter[k, j] = dot(latents, j, latents, k, rows)
                matrix.update_row(rng, j, R, precision, scatter, rows, eta, ROW_OVERRELAXATION)
    moved = cholesky(R)
    if eta > 0.0 and moved[-1, -1] > 0.0:  # Only rounding can make it otherwise.
        for j in range(n):
            for k in range(n):
                table.factor[j, k] = moved[j, k]
    return _shares(table, latents, new_order)


@kernel
def _update_column(
    rng: np.random.Generator,
    j: int,
    latents: np.ndarray,
    table: BoundedRows,
    precision: np.ndarray,
    work: np.ndarray,
) -> None:
    rows, is_open, is_bounded = latents.shape[1], 0, False
    for i in range(rows):
        is_open |= table.is_open[j, i]
        is_bounded |= (table.lower[j, i] > -0.5 * FAR) & (table.upper[j, i] < 0.5 * FAR)
    if is_open:
        root, expected = column.condition(j, latents, precision, work), work[column.EXPECTED]
        for i in range(rows):
            work[column.LOWER, i] = (clip(table.lower[j, i], -FAR, FAR) - expected[i]) * root
            work[column.UPPER, i] = (clip(table.upper[j, i], -FAR, FAR) - expected[i]) * root
        column.overrelax(rng, latents[j], root, is_bounded, work)


@kernel
def model_uniforms(
    table: BoundedRows, shares: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, float]:
    """The logits of the shares in the table's own order.

    Also what their log density, with the Jacobian, exceeds the log weight in this `order` by.
    """
    (n, rows), natural = shares.shape, np.arange(len(shares))
    logits, change, is_natural = shares.copy(), 0.0, True
    for j in range(n):
        is_natural &= order[j] == j
    if not is_natural:
        latents, before = _latents(table, shares, order)
        logits = _shares(table, latents, natural)
        change = _latents(table, logits, natural)[1] - before
    for j in range(n):
        for i in range(rows):
            share = clip(logits[j, i], MARGIN, 1.0 - MARGIN)
            below, above = log(share), log(1.0 - share)
            logits[j, i] = below - above
            change += table.is_open[j, i] * (below + above)
    return logits, change


@kernel
def _latents(table: BoundedRows, shares: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
    """The latent values whose shares in this `order` are given, and their log weight."""
    lower, upper, is_open, factor = reordered(table, order)
    log_weights, noise = ghk.log_weights(lower, upper, is_open, factor, shares)
    return restored(product(factor, noise), order), log_weights.sum()


@kernel
def _shares(table: BoundedRows, latents: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The inverse of `_latents`."""
    (lower, upper, _, factor), ordered = reordered(table, order), np.zeros(latents.shape)
    for j in range(len(order)):
        add_row(ordered, j, 1.0, latents, order[j], latents.shape[1])
    return ghk.to_shares(lower, upper, factor, solve_lower(factor, ordered))
