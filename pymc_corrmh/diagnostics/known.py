"""Tell the known entries of a matrix from its draws: a trace does not record them."""

import numpy as np

from pymc_corrmh.diagnostics.reading import Draws


def with_known_entries(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The matrices, and which entries are the same in all draws, with shape (..., n, n).

    A product of factors has such an entry only to rounding, and that noise is removed.
    """
    matrices, rounding = draws.matrices, 4 * len(draws.labels) * draws.precision
    spread = np.ptp(matrices, axis=(0, 1))
    # One draw, or a matrix that never moved at all, says nothing about what is known.
    is_known = (spread <= rounding) & (spread.max(axis=(-2, -1), keepdims=True) > 100 * rounding)
    is_known &= ~np.eye(len(draws.labels), dtype=bool)
    if (is_noisy := is_known & (spread > 0)).any():
        values = np.median(matrices, axis=(0, 1))
        short = values.round(int(-np.log10(rounding)))
        is_short = abs(short - values) <= draws.precision
        matrices = np.where(is_noisy, np.where(is_short, short + 0.0, values), matrices)
    return matrices, is_known
