"""Arrange the derivatives of a table's mean and cutpoints for the kernels."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.probit.reading import Probit
from pymc_corrmh.moves.probit.linear import ProbitDesign
from pymc_corrmh.numerics.linalg import gram
from pymc_corrmh.plan.probit.separation import separation

# Parameters of different columns move together too, within these numbers of them and of
# cutpoints. Each pair of cutpoints costs a pass over the rows.
GROUP_PARAMETERS, GROUP_CUTPOINTS = 40, 12
MOST_TERMS = 3000


def make_design(
    probit: Probit, cutpoints: np.ndarray, rises: np.ndarray
) -> tuple[ProbitDesign, np.ndarray, np.ndarray]:
    """The design, the order of its parameters, and that of its gaps.

    The gaps are the differences of `cutpoints`, flattened, and then `rises` @ parameters.
    """
    n, count = cutpoints.shape
    predictors, columns, sources, loadings = _predictor_terms(probit)
    slopes = probit.cutpoint_slopes.toarray()
    p, moving = slopes.shape[1], np.flatnonzero(slopes.any(axis=1))
    columns = np.concatenate([columns, moving // count])
    sources = np.concatenate([sources, -1 - moving % count])
    loadings = np.vstack([loadings, slopes[moving]])

    widths = np.diff(slopes.reshape(n, count, p), axis=1) * (cutpoints[:, 1:, None] < np.inf)
    gap_slopes = np.vstack([widths.reshape(n * (count - 1), p), rises])
    counts = [np.bincount(x + 1, minlength=count + 1)[2 : count + 1] for x in probit.table.T]
    gap_counts = np.concatenate([*counts, np.zeros(len(rises))])
    gaps = np.flatnonzero(gap_slopes.any(axis=1))

    by_column = (columns == np.arange(n)[:, None]) @ (loadings != 0)
    groups = _groups(np.vstack([by_column, rises != 0]), loadings[sources < 0] != 0)
    term_groups, gap_groups = (_group_of_rows(x, groups) for x in (loadings, gap_slopes[gaps]))
    order, terms = np.argsort(groups, kind="stable"), np.lexsort((columns, term_groups))
    gaps = gaps[np.argsort(gap_groups, kind="stable")]
    firsts = np.arange(groups.max(initial=-1) + 2)
    starts = [np.searchsorted(np.sort(x), firsts) for x in (groups, term_groups, gap_groups)]
    design = ProbitDesign(
        predictors,
        gram(predictors),
        columns[terms].astype(np.int64),
        sources[terms].astype(np.int64),
        np.ascontiguousarray(loadings[terms][:, order]),
        np.ascontiguousarray(gap_slopes[gaps][:, order]),
        gap_counts[gaps],
        np.stack(starts, axis=1).astype(np.int64),
        *separation(probit, cutpoints, gap_slopes, order, starts[0]),
    )
    return design, order, gaps


def _predictor_terms(probit: Probit) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct predictors, and each term's column, predictor and loadings."""
    (rows, n), p = probit.table.shape, probit.mean_slopes.shape[1]
    numbers: dict[bytes, int] = {}
    terms: dict[tuple[int, int], np.ndarray] = {}
    for j in range(n):
        slopes = sparse.csc_array(probit.mean_slopes[j::n])
        slopes.sum_duplicates()
        slopes.eliminate_zeros()
        for a, (first, end) in enumerate(pairwise(slopes.indptr)):
            if end > first:
                vector, unit = np.zeros(rows), slopes.data[first]
                vector[slopes.indices[first:end]] = slopes.data[first:end] / unit
                number = numbers.setdefault(vector.tobytes(), len(numbers))
                terms.setdefault((j, number), np.zeros(p))[a] = unit
        if len(terms) > MOST_TERMS:
            raise Obstacle(f"its columns have more than {MOST_TERMS} predictors in all")
    predictors = np.frombuffer(b"".join(numbers)).reshape(len(numbers), rows).copy()
    columns, sources = np.array([*terms], int).reshape(-1, 2).T
    return predictors, columns, sources, np.array([*terms.values()]).reshape(len(terms), p)


def _groups(ties: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """Each parameter's group. Those marked in one row of `ties` are in the same."""
    links = sparse.csr_array(ties.astype(float))
    count, parts = connected_components(links.T @ links) if ties.size else (0, np.zeros(0, int))
    groups, group, sizes = np.zeros(len(parts), int), 0, np.zeros(2, int)
    for part in range(count):
        members = parts == part
        own = np.array([members.sum(), cutpoints[:, members].any(axis=1).sum()])
        if part and (sizes + own > [GROUP_PARAMETERS, GROUP_CUTPOINTS]).any():
            group, sizes = group + 1, np.zeros(2, int)
        groups[members], sizes = group, sizes + own
    return groups


def _group_of_rows(slopes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.where(slopes != 0, groups, 0).max(axis=1, initial=0)
