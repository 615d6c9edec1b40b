"""Move a regression's coefficients and missing cells, with the covariance of its errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from typing_extensions import override

from pymc_corrmh.model.covariance.terms import GaussianTerm
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.regression.reading import Design, Regression
from pymc_corrmh.model.variables.vectors import Codecs, Packing, has_zero_sum
from pymc_corrmh.moves import remainder
from pymc_corrmh.moves.regression.draw import Coefficients
from pymc_corrmh.moves.regression.equations import Equations
from pymc_corrmh.moves.regression.sampler import (
    RegressionProblem,
    RegressionRows,
    RegressionSampler,
    RegressionState,
)
from pymc_corrmh.plan.block import Caveats, Outcome, StepwiseBlock, Stored
from pymc_corrmh.plan.coefficients import FreeCoefficients
from pymc_corrmh.plan.normal import block as informed

MOST_SWEEPS = 10
# A guess at the share of information that is lost on a matrix which has no data of its own, or
# whose scarce columns move one by one.
LOST_GUESS = 0.6
# Up to this size, nutpie on reduced rows beats moves that call a graph or factor a dense precision.
FEW_PARAMETERS = 120


class RegressionPosition(NamedTuple):
    problem: RegressionProblem
    informed: list[informed.NormalPosition]
    codecs: Codecs


class _TermPart(NamedTuple):
    """The rows of one term that have one matrix, which the informed block `owner` moves."""

    term: GaussianTerm
    owner: int
    matrix: int
    equations: Equations
    free_nu: int | None
    given: Cached[tuple[np.ndarray, np.ndarray]]
    """Their scales, unless those move, and their nu."""


class RegressionBlock(StepwiseBlock):
    def __init__(self, reader: ModelReader, regression: Regression, sweeps: int | None) -> None:
        readings, self._imputes = regression.readings, regression.imputed_move
        self._parts = [_part(reader, regression, design) for design in regression.designs]
        rows = [
            sum(p.equations.rows for p in self._parts if p.owner == i) for i in range(len(readings))
        ]
        self._informed = [
            informed.InformedBlock(reader, r, None, n) for r, n in zip(readings, rows, strict=True)
        ]
        # The others only read the covariance.
        self._moving = self._informed if regression.covariance_moves else []
        self.matrices = [block.variable for block in self._moving]
        own = [rv for block in self._moving for rv in block.rvs]
        self.rvs = list(dict.fromkeys(own + regression.moved))
        terms = {design.term.rv for design in regression.designs}
        self.coefficients = FreeCoefficients(reader, regression.coefficients, self.rvs, terms)
        self._held = Cached(reader, regression.held, _flattened)
        self._imputed = Packing.in_order(reader, regression.imputed, by_value=True)
        names = [variable.value.name for variable in self._imputed.variables.values()]
        self.latent = [] if self._imputes else names
        self.tune_steps = max(block.tune_steps for block in self._informed)
        self.caveats = Caveats(
            by_value=[rv for rv in regression.coefficients if has_zero_sum(reader, rv)],
            held_scales=[rv for block in self._moving for rv in block.caveats.held_scales],
        )

        # Turns mix the slower, the more of the information on a covariance is missing or used up.
        data = [part for part in self._parts if part.term.rv not in regression.latent]
        lost = max((part.equations.lost_share for part in data), default=0.0)
        is_scarce = any(part.equations.gaps.scarce.any() for part in data)
        if is_scarce or len({part.owner for part in data}) < len(readings):
            lost = max(lost, LOST_GUESS)
        sweeps = sweeps or (1 if lost < 0.3 else min(MOST_SWEEPS, round(1.2 / max(1 - lost, 0.1))))
        samplers = [block.sampler for block in self._moving]
        self._sampler = RegressionSampler(samplers, sweeps, self._imputes)
        self._regression, self._is_scarce = regression, is_scarce

    @override
    def drawback(self) -> str | None:
        regression, coefficients = self._regression, self.coefficients
        if self._is_scarce and not regression.covariance_moves:
            return "some columns are seldom seen together, and their matrix has no move for that"
        is_exact = regression.covariance_moves and not regression.latent
        size = coefficients.size + sum(
            x.variable.count * x.variable.n**2 / 2 for x in self._informed
        )
        if size > FEW_PARAMETERS or (is_exact and not coefficients.untabulated.any()):
            return None
        return "the regression is small, and the priors of its coefficients have no exact draw"

    @override
    def new_state(self) -> RegressionState:
        states = [block.new_state() for block in self._moving]
        return RegressionState(states, np.zeros((2, self.coefficients.size)))

    @override
    def fits(self, stored: Stored) -> bool:
        new = self.new_state()
        return stored["fit"].shape == new.fit.shape and len(stored["informed"]) == len(new.informed)

    @override
    def load(self, point: Point) -> RegressionPosition:
        self._imputed.read(point, imputed := np.empty(self._imputed.size))
        positions = [block.load(point) for block in self._informed]
        errors, parts = [position.problem for position in positions], []
        for term, owner, matrix, equations, free_nu, given in self._parts:
            units, nu = given(point)
            row_nus = None if term.nu is None else nu
            parts.append(RegressionRows(equations, errors[owner], matrix, units, row_nus, free_nu))
        values = np.concatenate([np.empty(self.coefficients.size), self._held(point)])
        prior, codecs = self.coefficients.read(point, values)
        coefficients = Coefficients(values, prior, self.coefficients.untabulated)
        return RegressionPosition(
            RegressionProblem(errors, parts, coefficients, imputed), positions, codecs
        )

    @override
    def move(
        self,
        rng: np.random.Generator,
        state: RegressionState,
        tuning: bool,
        position: RegressionPosition,
    ) -> list[Outcome]:
        reports = self._sampler.sample(rng, state, tuning, position.problem)
        pairs = zip(reports, position.problem.errors, strict=False)
        return [Outcome(report, its.factors) for report, its in pairs]

    @override
    def store(self, position: RegressionPosition, point: Point) -> None:
        for block, its in zip(self._moving, position.informed, strict=False):
            block.store(its, point)
        problem = position.problem
        self.coefficients.packing.write(point, problem.coefficients.values, position.codecs)
        if self._imputes:
            self._imputed.write(point, problem.imputed)

    @override
    def log_density(self, position: RegressionPosition) -> float:
        values, prior, _ = position.problem.coefficients
        total = remainder.log_prior(values[: self.coefficients.size], prior)
        total += sum(
            block.log_density(its)
            for block, its in zip(self._moving, position.informed, strict=False)
        )
        return total + position.problem.log_likelihood()


def _part(reader: ModelReader, regression: Regression, design: Design) -> _TermPart:
    """Compress the rows of a design, and find what they take from the point."""
    reading, term = design.reading, design.term
    equations = Equations(
        design.x,
        design.y,
        design.placement,
        design.missing,
        term.nu is None,
        regression.imputed_move,
    )
    free_nu = next((i for i, nu in enumerate(reading.nus) if term in nu.terms), None)
    has_nu = term.nu is not None and free_nu is None
    graphs = [
        pt.ones(1) if reading.parameters.scales else term.scale,
        term.nu if has_nu else pt.ones(()),
    ]
    shape = reader.at_start([term.value])[0].shape
    rows = design.rows[equations.order][: None if term.nu is not None else 0]
    given = Cached(reader, graphs, partial(_scales_and_nu, shape, design.rows[0], rows))
    owner = [its.variable for its in regression.readings].index(reading.variable)
    return _TermPart(term, owner, design.matrix, equations, free_nu, given)


def _flattened(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([[], *arrays], axis=None)


def _scales_and_nu(
    shape: tuple[int, ...], first: int, rows: np.ndarray, scale: np.ndarray, nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scales of the row `first` of a term of this `shape`, and the nu of each of `rows`."""
    units = np.broadcast_to(scale, shape)[np.unravel_index(first, shape[:-1])]
    return units.astype(float), np.broadcast_to(nu, shape[:-1]).flat[rows].astype(float)
