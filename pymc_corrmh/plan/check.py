"""Check each block's log density against the model's own at a few points, to back the proofs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import ModelReader, Point, PointFunction
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import disperse, term_logps
from pymc_corrmh.plan.block import Block

BASE_POINTS = 2
SPREAD = 0.5


class SelfCheck:
    def __init__(self, reader: ModelReader, matrices: Sequence[CorrelationVariable]) -> None:
        self._reader, self._matrices, self._rng = reader, matrices, np.random.default_rng(0)
        # Even a model in double precision may compute with constants in single.
        dtypes = {value.dtype for value in reader.model.value_vars}
        self._tolerance, self._rounding = (1e-2, 1e-5) if "float32" in dtypes else (3e-7, 1e-11)
        found = (self._near(reader.start, reader.model.free_RVs) for _ in range(BASE_POINTS))
        self.base_points = [base for base in found if base is not None]

    def _near(
        self, point: Point, rvs: Sequence[Variable]
    ) -> tuple[Point, dict[Variable, float]] | None:
        """A random point that differs in `rvs`, with its terms, if a valid one is found."""
        valid = []

        def is_valid(trial: Point) -> bool:
            logps = term_logps(self._reader, trial)
            if finite := bool(np.isfinite(sum(logps.values()))):
                valid.append((trial, logps))
            return finite

        disperse(self._reader, self._matrices, self._rng, point, rvs, SPREAD, is_valid)
        return valid[-1] if valid else None

    def passes(self, block: Block) -> bool:
        """Whether the block's density changes as the model's does, when its variables change."""
        for base in self.base_points if block.is_checked else ():
            rvs = [rv for rv in block.rvs if rv not in block.integrated_out]
            if (other := self._near(base[0], rvs)) is None:
                continue
            if block.held_scales or block.held_factors:
                point = self._with_held_parts(base[0], other[0], block)
                other = point, term_logps(self._reader, point)
            if not self._agree(block, [base, other]):
                # Graphs as written may lose digits that PyTensor's rewrites keep.
                with self._reader.interpreting(False):
                    careful = [(point, self._compiled_logps(point)) for point, _ in (base, other)]
                    if not self._agree(block, careful):
                        return False
        return True

    def _with_held_parts(self, base: Point, point: Point, block: Block) -> Point:
        for variable in self._matrices:
            factors = variable.read(base if variable.rv in block.held_factors else point)[0]
            scales = variable.read(base if variable.rv in block.held_scales else point)[1]
            point = point | {variable.value.name: variable.encode(factors, scales)}
        return point

    def _agree(self, block: Block, pair: Sequence[tuple[Point, dict]]) -> bool:
        ours = [block.log_density(block.load(point)) for point, _ in pair]
        first, second = (self._natural(block, *item) for item in pair)
        changes = second - first
        allowed = self._tolerance * abs(changes).sum() + self._rounding * (1.0 + abs(first).sum())
        return not np.isfinite(changes).all() or abs(changes.sum() - (ours[1] - ours[0])) <= allowed

    def _natural(self, block: Block, point: Point, logps: dict[Variable, float]) -> np.ndarray:
        """The model's terms, less the Jacobians and LKJ densities that the block's moves bring."""
        reader, logps = self._reader, dict(logps)
        evaluate, matrices = reader.evaluation(point), {v.rv: v for v in self._matrices}
        for rv in (rv for rv in block.rvs if rv not in block.by_value):
            if (transform := reader.model.rvs_to_transforms[rv]) is not None:
                value = reader.model.rvs_to_values[rv]
                if rv not in matrices or matrices[rv].holds_scales:
                    logps[rv] -= np.sum(
                        evaluate(transform.log_jac_det(value, *rv.owner.inputs)), dtype=float
                    )
            if rv in matrices:
                logps[rv] = (
                    logps[rv] - _packed_lkj(matrices[rv], point)
                    if matrices[rv].holds_scales
                    else 0.0
                )
        return np.array([*logps.values()])

    @cached_property
    def _compiled(self) -> PointFunction:
        return self._reader.compile([], [pt.sum(logp) for logp in self._reader.logps.values()])

    def _compiled_logps(self, point: Point) -> dict[Variable, float]:
        return dict(zip(self._reader.logps, map(float, self._compiled.bind(point)()), strict=True))


def _packed_lkj(variable: CorrelationVariable, point: Point) -> float:
    """The log density of pm.LKJCholeskyCov's entries, but for the prior of its scales."""
    [factor], [scales] = variable.read(point)
    rows = np.arange(variable.n)
    powers = 2.0 * variable.etas(point)[0] - 2.0 + variable.n - rows
    return powers @ np.log(factor.diagonal()) - rows @ np.log(scales)
