"""Fit the stand-in: a quadratic in the predictor for each observation, summed up by group."""

import numpy as np
from scipy import sparse

from pymc_corrmh.moves.multilevel.coordinates import factor_chol
from pymc_corrmh.moves.multilevel.design import (
    EFFECTS,
    FAMILY,
    GROUPS,
    SIGMA,
    SQUARES,
    STUDENT,
    WIDTH,
    Factors,
    Rows,
    StandIn,
    stretch_of,
)
from pymc_corrmh.moves.multilevel.likelihood import fit_to_response
from pymc_corrmh.moves.multilevel.products import has_one_variance

MOST_ITERATIONS = 200
TOLERANCE = 1e-3


class StandInFitter:
    def __init__(self, rows: Rows, factors: Factors) -> None:
        self._rows, self._factors = rows, factors
        shape = len(rows.response), factors.table[:, WIDTH] @ factors.table[:, GROUPS]
        self._z = sparse.csr_array((rows.z_entry, (rows.z_row, rows.z_column)), shape)
        self._z_t = by_effect = self._z.T.tocsr()
        blocks, touched = [], np.zeros(shape[0])
        for n, groups, start in factors.table[:, [WIDTH, GROUPS, EFFECTS]]:
            parts = [by_effect[start + i * groups : start + (i + 1) * groups] for i in range(n)]
            blocks += [first * second for first in parts for second in parts]
            touched += sparse.csr_array(sum(map(abs, parts)) != 0).sum(axis=0)
        self._weights_to_curvature = sparse.vstack(blocks, "csr")
        self._groups_share_rows = touched.max() > 1
        sigmas = np.unique(rows.segments[:, SIGMA])
        is_scaled = len(sigmas) == 1 and rows.segments[:, FAMILY].max() <= STUDENT
        self.sigma = int(sigmas[0]) if is_scaled else -1
        self.fixed_by_row = fit_to_response(rows, 1.0) if has_one_variance(rows) else None
        """For a likelihood that is quadratic already, what to fit it to wherever the chain is."""

    def precision(self, parameters: np.ndarray) -> float:
        return 1.0 if self.sigma < 0 else parameters[self.sigma] ** -2.0

    def fit(self, by_row: np.ndarray, coordinates: np.ndarray, parameters: np.ndarray) -> StandIn:
        """`by_row` is as in `Work`, but with scores and weights for a precision of 1."""
        rows = self._rows
        predictor, score, weight = by_row if self.fixed_by_row is None else self.fixed_by_row
        curvature = self._weights_to_curvature @ weight
        fitted = parameters[rows.fixed]
        pull = score + weight * (predictor - rows.offset - fitted @ rows.x)
        pulls = self._z_t @ np.column_stack([pull, (weight * rows.x).T])
        if self._groups_share_rows:
            pulls = self._allow_for_other_groups(pulls, weight, curvature, coordinates, parameters)
        drag = np.ascontiguousarray(pulls[:, 1:].T)
        return StandIn(curvature, pulls[:, 0] + fitted @ drag, drag, self.sigma)

    def _allow_for_other_groups(
        self,
        pulls: np.ndarray,
        weight: np.ndarray,
        curvature: np.ndarray,
        coordinates: np.ndarray,
        parameters: np.ndarray,
    ) -> np.ndarray:
        """The pulls on each group with the others at their joint mean, by conjugate gradients."""
        table, root = self._factors.table, np.sqrt(self.precision(parameters))
        chols, bends, inverses = [], [], []
        for k, (n, groups, start) in enumerate(table[:, [WIDTH, GROUPS, SQUARES]]):
            chols.append(root * factor_chol(self._factors, k, coordinates, parameters)[1])
            bends.append(curvature[start : start + n * n * groups].reshape(n, n, groups).T)
            inverses.append(np.linalg.inv(np.eye(n) + chols[k].T @ bends[k] @ chols[k]))

        def each(matrices: list[np.ndarray], x: np.ndarray) -> np.ndarray:
            parts = [
                m @ stretch_of(f, x).swapaxes(0, 1) for m, f in zip(matrices, table, strict=True)
            ]
            return np.concatenate([part.swapaxes(0, 1).reshape(-1, x.shape[1]) for part in parts])

        def bend(effects: np.ndarray) -> np.ndarray:
            return self._z_t @ (weight[:, None] * (self._z @ effects))

        uppers = [chol.T for chol in chols]
        residual = each(uppers, pulls)
        z, direction = np.zeros_like(residual), each(inverses, residual)
        first = size = (residual * direction).sum(axis=0) + 1e-300
        for _ in range(MOST_ITERATIONS):
            image = direction + each(uppers, bend(each(chols, direction)))
            step = size / ((direction * image).sum(axis=0) + 1e-300)
            z += step * direction
            residual -= step * image
            better = each(inverses, residual)
            last, size = size, (residual * better).sum(axis=0) + 1e-300
            if not np.any(size > TOLERANCE**2 * first + 1e-200):
                break
            direction = better + size / last * direction
        effects = each(chols, z)
        return pulls - bend(effects) + each(bends, effects)
