"""Check each block's log density against the model's own at a few points, to back the proofs."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import ModelReader, Point, PointFunction
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import disperse, term_logps
from pymc_corrmh.numerics.interrupts import ctrl_c_kept
from pymc_corrmh.numerics.sphere import surface_exponent
from pymc_corrmh.plan.block import Block, CheckedDensity

BASE_POINTS = 2
SPREAD = 0.5
MISMATCH = "our reading of it failed a check against the model's logp (please report this model)"
UNCHECKED = "no point near the start has a finite logp at which to check our reading of it"

# A point, and the log density of each term there.
Trial = tuple[Point, dict[Variable, float]]


class SelfCheck:
    def __init__(self, reader: ModelReader, matrices: Sequence[CorrelationVariable]) -> None:
        self._reader, self._matrices, self._rng = reader, matrices, np.random.default_rng(0)
        # Even a model in double precision may compute with constants in single.
        dtypes = {value.dtype for value in reader.model.value_vars}
        self._tolerance, self._rounding = (1e-2, 1e-5) if "float32" in dtypes else (3e-7, 1e-11)
        trials = (self._trials(reader.start, reader.model.free_RVs) for _ in range(BASE_POINTS))
        self.base_points = [valid[-1] for valid, _ in trials if valid]

    def _trials(self, point: Point, rvs: Sequence[Variable]) -> tuple[list[Trial], list[Point]]:
        """Random points that differ in `rvs`: the valid ones, and those that a prior rules out.

        A likelihood that is not finite may only have overflowed, so it counts for neither.
        """
        valid, invalid = [], []

        def is_valid(trial: Point) -> bool:
            logps = term_logps(self._reader, trial)
            if finite := bool(np.isfinite(sum(logps.values()))):
                valid.append((trial, logps))
            elif np.isfinite([logps[rv] for rv in self._reader.model.observed_RVs]).all():
                invalid.append(trial)
            return finite

        disperse(self._reader, self._matrices, self._rng, point, rvs, SPREAD, is_valid)
        return valid, invalid

    @ctrl_c_kept()
    def doubt(self, blocks: Sequence[Block]) -> str | None:
        """Why not to trust the blocks, or None if each density changes as the model's does."""
        for density in (density for block in blocks for density in block.densities()):
            verdicts = {self._holds(density, base) for base in self.base_points}
            if False in verdicts:
                return MISMATCH
            if True not in verdicts:
                return UNCHECKED
        return None

    def _holds(self, density: CheckedDensity, base: Trial) -> bool | None:
        """Whether the density follows the model's from `base`. None if there is nowhere to go."""
        valid, invalid = self._trials(base[0], density.rvs)
        if invalid and self._misses_bound(density, self._holding(base[0], invalid[0], density)):
            return False
        if not valid:
            return None
        point = self._holding(base[0], valid[-1][0], density)
        other = valid[-1] if point is valid[-1][0] else (point, term_logps(self._reader, point))
        if (verdict := self._agree(density, [base, other])) is not False:
            return verdict
        # Graphs as written may lose digits that PyTensor's rewrites keep.
        with self._reader.interpreting(False):
            return self._agree(density, [(x, self._compiled_logps(x)) for x in (base[0], point)])

    def _misses_bound(self, density: CheckedDensity, point: Point) -> bool:
        """Whether the density is finite at a point that the model rules out."""
        # Whatever refuses the point by an error has not missed anything.
        with suppress(Exception), np.errstate(all="ignore"):
            if np.isfinite(density.log_density(point)):
                with self._reader.interpreting(False):
                    return not np.isfinite(sum(self._compiled_logps(point).values()))
        return False

    def _holding(self, base: Point, point: Point, density: CheckedDensity) -> Point:
        """`point`, with the scales or factors that the move leaves alone put back."""
        for variable in self._matrices if density.held_scales or density.held_factors else ():
            factors = variable.read(base if variable.rv in density.held_factors else point)[0]
            scales = variable.read(base if variable.rv in density.held_scales else point)[1]
            point = point | {variable.value.name: variable.encode(factors, scales)}
        return point

    def _agree(self, density: CheckedDensity, pair: Sequence[Trial]) -> bool | None:
        ours = [density.log_density(point) for point, _ in pair]
        first, second = (self._natural(density, *item) for item in pair)
        changes = second - first
        allowed = self._tolerance * abs(changes).sum() + self._rounding * (1.0 + abs(first).sum())
        if not np.isfinite(changes).all():
            return None
        return bool(abs(changes.sum() - (ours[1] - ours[0])) <= allowed)

    def _natural(
        self, density: CheckedDensity, point: Point, logps: dict[Variable, float]
    ) -> np.ndarray:
        """The model's terms, less the Jacobians and LKJ densities that the block's moves bring."""
        reader, logps = self._reader, dict(logps)
        evaluate, matrices = reader.evaluation(point), {v.rv: v for v in self._matrices}
        for rv in (rv for rv in density.rvs if rv not in density.by_value):
            if (transform := reader.model.rvs_to_transforms[rv]) is not None:
                value = reader.model.rvs_to_values[rv]
                if rv not in matrices or matrices[rv].holds_scales or matrices[rv].region:
                    logps[rv] -= np.sum(
                        evaluate(transform.log_jac_det(value, *rv.owner.inputs)), dtype=float
                    )
            if rv in matrices and matrices[rv].region is None:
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
    rows, eta = np.arange(variable.n), variable.etas(point)[0]
    powers = np.array([surface_exponent(variable.n, k, eta) for k in range(variable.n)])
    return powers @ np.log(factor.diagonal()) - rows @ np.log(scales)
