"""Exact draws given known entries that form a chordal graph. Bounds are ignored.

Such variables have an order in which the earlier ones that each has a known correlation with also
have known correlations among themselves. A row of the factor is then a fixed combination of their
rows, plus an independent draw on a hemisphere that is orthogonal to them.
"""

import numpy as np

from pymc_corrmh.constraints.region import Region
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL


def perfect_order(is_known: np.ndarray) -> list[int] | None:
    """That order, by maximum cardinality search; or None if the graph is not chordal."""
    order: list[int] = []
    for _ in is_known:
        counts = is_known[order].sum(axis=0)
        counts[order] = -1
        variable = int(counts.argmax())
        partners = [other for other in order if is_known[variable, other]]
        if not is_known[np.ix_(partners, partners)].all():
            return None
        order.append(variable)
    return order


def draw_roots(
    rng: np.random.Generator, region: Region, order: list[int], eta: float, count: int
) -> np.ndarray:
    """A stack of square roots V of the matrices V Vᵀ. They are triangular only in `order`."""
    n = region.n
    roots = np.zeros((count, n, n))
    for k, variable in enumerate(order):
        partners = [other for other in order[:k] if region.is_known[variable, other]]
        inverse = np.linalg.inv(region.lower[np.ix_(partners, partners)])
        values, basis = region.lower[variable, partners], roots[:, partners]
        row = np.zeros((count, 1, n))
        if len(partners) < k:
            row[:, 0, :k] = rng.standard_normal((count, k))
            row -= row @ basis.mT @ inverse @ basis
        chi = np.sqrt(rng.chisquare(2.0 * eta + (n - 1 - k), count))
        row[:, 0, k] = np.maximum(chi, SMALLEST_DIAGONAL)
        row *= np.sqrt(1.0 - values @ inverse @ values) / np.linalg.norm(row, axis=-1)[..., None]
        roots[:, variable] = row[:, 0] + values @ inverse @ basis
    return roots


def triangular(roots: np.ndarray) -> np.ndarray:
    """The lower factors of V Vᵀ. Forming that product would lose a nearly singular matrix."""
    factors = np.linalg.qr(roots.mT, mode="r").mT
    factors = factors * np.where(np.linalg.diagonal(factors) < 0.0, -1.0, 1.0)[:, None, :] + 0.0
    diagonal = np.einsum("...ii->...i", factors)
    np.maximum(diagonal, SMALLEST_DIAGONAL, out=diagonal)
    return factors
