"""Fit the quadratics to `PredictorRows`, from each one's score and weight, as a GLM is fitted."""

import numpy as np
from scipy import sparse

from pymc_corrmh.moves.multilevel.arrays import (
    FAMILY,
    SIGMA,
    DensityArrays,
    Groupings,
    PredictorRows,
    Quadratics,
)
from pymc_corrmh.moves.multilevel.effects import precision_of
from pymc_corrmh.moves.multilevel.families import FAMILIES
from pymc_corrmh.moves.multilevel.likelihood import SCORE, segments_of
from pymc_corrmh.moves.multilevel.products import has_one_variance
from pymc_corrmh.moves.multilevel.quadratics import Blocks, by_group


def shared_sigma(rows: PredictorRows) -> int:
    """For `Quadratics.sigma`."""
    sigmas = np.unique(rows.segments[:, SIGMA])
    is_scaled = all(FAMILIES[family].has_sigma for family in rows.segments[:, FAMILY])
    return int(sigmas[0]) if is_scaled and len(sigmas) == 1 else -1


def starting_rows(rows: PredictorRows) -> np.ndarray:
    """As `Work.by_row`, for a predictor that follows the data."""
    by_row = np.zeros((3, len(rows.response)))
    for family, its in segments_of(rows, by_row, np.ones(rows.positive.max() + 1)):
        its.predictor[:], its.weight[:] = family.start(its.response, its.trials)
    return by_row


class WeightFitter:
    """A summary is `Work.by_row` for a precision of 1. Normal rows need none: it never changes."""

    probes, stride = 0, 1

    def __init__(self, rows: PredictorRows, groupings: Groupings) -> None:
        self._rows, self._blocks, self._start = rows, Blocks(groupings), starting_rows(rows)
        shape = len(rows.response), self._blocks.effects
        self._z = sparse.csr_array((rows.z_entry, (rows.z_row, rows.z_column)), shape)
        self._z_t = self._z.T.tocsr()
        self._exact = self._products(self._start) if has_one_variance(rows) else None

    def first(self, target: DensityArrays) -> Quadratics:
        return self.fit(target, self._start, 1)

    def summarise(self, rng: np.random.Generator, target: DensityArrays) -> np.ndarray:
        by_row = target.work.by_row[:, : 0 if self._exact else None].copy()
        by_row[SCORE:] /= precision_of(target.quadratics, target.work.place.parameters)
        return by_row

    def fit(self, target: DensityArrays, mean: np.ndarray, count: int) -> Quadratics:
        curvature, ztwy, ztwx = self._exact or self._products(mean)
        fixed = target.work.place.parameters[self._rows.fixed]
        linear = np.column_stack([ztwy - ztwx @ fixed, ztwx])
        return by_group(target, self._blocks, curvature, linear, fixed)

    def _products(self, by_row: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """ZᵀWZ, ZᵀWy for the working response y, and ZᵀWX."""
        (predictor, score, weight), rows, z = by_row, self._rows, self._z
        entries = z.data * np.repeat(weight, np.diff(z.indptr))
        weighted = sparse.csr_array((entries, z.indices, z.indptr), z.shape)
        ztwy = self._z_t @ (score + weight * (predictor - rows.offset))
        return self._z_t @ weighted, ztwy, weighted.T @ rows.x.T
