"""Find the directions in which a table does not bound its parameters.

A group that always gives the top answer makes one, and so does a level that no one gives. Each end
of a cell's interval gives a row of A, and these directions are the cone A d ≥ 0.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from pymc_corrmh.model.probit.reading import Probit

# For each group of parameters, beside the directions of single ones.
MOST_SEARCHES = 20
ROUNDING = 1e-9


def separation(
    probit: Probit, cutpoints: np.ndarray, gaps: np.ndarray, order: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span the cone, and the columns that it leaves with few cells near a cutpoint.

    `gaps` are the slopes of what else must stay positive. The result has the parameters in this
    `order`, in which their groups start at `firsts`.
    """
    (rows, n), (cells, ends) = probit.table.shape, _cell_ends(probit, cutpoints)
    ends = sparse.csc_array(sparse.vstack([ends, sparse.csr_array(gaps)]))[:, order]
    found, is_freed = [np.zeros((0, len(order)))], np.zeros(ends.shape[0], bool)
    for first, end in pairwise(firsts):
        own = sparse.csr_array(ends[:, first:end])
        units = np.sqrt((own**2).sum(axis=0))
        units[units == 0.0] = 1.0
        own = own @ sparse.diags_array(1.0 / units)
        directions = _spanning(_distinct(own))
        for direction in directions:
            is_freed |= abs(own @ direction) > ROUNDING
        found.append(np.pad(directions / units, [(0, 0), (first, len(order) - end)]))
    held = np.bincount(np.unique(cells[~is_freed[: len(cells)]]) % n, minlength=n)
    # A step given the latent values spans about 1 / √rows, and one given their noise 1 / held.
    return np.vstack(found), np.flatnonzero(held <= 2.0 * np.sqrt(rows))


def _cell_ends(probit: Probit, cutpoints: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """For each finite end of an interval: its cell, and the slopes of its distance to the mean."""
    (n, count), levels = cutpoints.shape, probit.table.ravel()
    firsts, cells, ends = np.arange(levels.size) % n * count, [], []
    for sign, k in [(1.0, levels - 1), (-1.0, levels)]:
        own = np.flatnonzero((k >= 0) & (k < count))
        cells.append(own := own[np.isfinite(cutpoints.ravel()[(firsts + k)[own]])])
        ends.append(sign * (probit.mean_slopes[own] - probit.cutpoint_slopes[(firsts + k)[own]]))
    return np.concatenate(cells), sparse.vstack(ends, "csr")


def _distinct(rows: sparse.csr_array) -> sparse.csr_array:
    """The rows at unit length, without zeros and repeats."""
    lengths = np.sqrt((rows**2).sum(axis=1))
    rows = sparse.diags_array(1.0 / lengths[lengths > 0]) @ rows[lengths > 0]
    keys = rows @ np.random.default_rng(0).random(rows.shape[1])
    return rows[np.unique(keys, return_index=True)[1]]


def _spanning(ends: sparse.csr_array) -> np.ndarray:
    p, rng = ends.shape[1], np.random.default_rng(0)
    axes = np.eye(p)
    found = axes[((ends > 0).sum(axis=0) == 0) | ((ends < 0).sum(axis=0) == 0)]
    with suppress(RuntimeError):  # If nnls gives up, only speed is lost.
        for _ in range(min(MOST_SEARCHES, p - len(found))):
            basis = np.linalg.qr(found.T).Q
            across = axes - basis @ basis.T
            # Any part of the cone that is still missing leans towards this vector, or away from it.
            probe = across @ rng.standard_normal(p)
            some = max((_nearest(ends, x) for x in (probe, -probe)), key=np.linalg.norm)
            if abs(new := across @ some).max() < ROUNDING**0.5:
                break
            # A direction near an axis disturbs fewer parameters.
            a = abs(new).argmax()
            plain = _nearest(ends, np.sign(new[a]) * axes[a])
            found = np.vstack([found, plain if abs(across @ plain).max() > ROUNDING**0.5 else some])
    return found


def _nearest(ends: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """The projection of `vector` on the cone. Only the ends that it breaks are made dense."""
    point, taken = vector, np.zeros(0, int)
    while (broken := np.setdiff1d(np.flatnonzero((room := ends @ point) < -ROUNDING), taken)).size:
        taken = np.concatenate([taken, broken[room[broken].argsort()[: 2 * len(vector)]]])
        normals = ends[taken].toarray().T
        point = vector + normals @ nnls(normals, -vector)[0]
    return np.where(abs(point) > ROUNDING * abs(point).max(), point, 0.0)
