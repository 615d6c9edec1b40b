"""Take turns between regression coefficients, missing cells, and the informed move on residuals."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_corrmh.model.covariance.terms import GaussianTerm
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.regression.reading import Design, Regression, has_zero_sum
from pymc_corrmh.moves.normal.sampler import InformedState
from pymc_corrmh.moves.normal.scales import move_under_prior
from pymc_corrmh.moves.normal.strata import Stratum, draw_weights
from pymc_corrmh.moves.regression import draw, missing, remainder
from pymc_corrmh.moves.regression.equations import Equations, Likelihood
from pymc_corrmh.numerics.linalg import gram_root, invert_lower
from pymc_corrmh.plan.block import Block, Outcome
from pymc_corrmh.plan.normal import block as informed
from pymc_corrmh.plan.regression.coefficients import FreeCoefficients
from pymc_corrmh.plan.regression.cost import RegressionCost

MOST_SWEEPS = 10
# A guess at the share of information that is lost on a matrix which has no data of its own.
LOST_IF_LATENT = 0.6
OVERRELAXATION = 0.25


@dataclass
class RegressionState:
    informed: list[InformedState]
    fit: np.ndarray
    """The centres and precisions of a normal fit to the priors that are not normal."""
    sweeps_tuned: int = 0
    fitted: bool = False


class Position(NamedTuple):
    informed: list[informed.Position]
    coefficients: draw.Coefficients
    codecs: list
    imputed: np.ndarray
    given: list[tuple[np.ndarray, np.ndarray]]
    """For each part: its scales unless they move, and its nu."""


class _Part(NamedTuple):
    """The rows of one term that have one matrix, which the informed block `owner` moves."""

    term: GaussianTerm
    owner: int
    matrix: int
    equations: Equations
    given: Cached[tuple[np.ndarray, np.ndarray]]


class RegressionBlock(Block):
    holds_data = True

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
        self.held_scales = [rv for block in self._moving for rv in block.held_scales]
        own = [rv for block in self._moving for rv in block.rvs]
        self.rvs = list(dict.fromkeys(own + regression.moved))
        self.coefficients = FreeCoefficients(reader, regression, self.rvs)
        self._imputed = [reader.model.rvs_to_values[rv] for rv in regression.imputed]
        self.latent = [] if self._imputes else [value.name for value in self._imputed]
        self.tune_steps = max(block.tune_steps for block in self._informed)
        self.by_value = [rv for rv in regression.coefficients if has_zero_sum(reader, rv)]

        self._never_observed = {}
        for key in {(part.owner, part.matrix) for part in self._parts}:
            own_parts = [part for part in self._parts if (part.owner, part.matrix) == key]
            never = np.all([part.equations.never_observed for part in own_parts], axis=0)
            if never.any() and not never.all():
                self._never_observed[key] = never
        # Turns mix the slower, the more of the information on a covariance is missing or used up.
        data = [part for part in self._parts if part.term.rv not in regression.latent]
        lost = max((part.equations.lost_share for part in data), default=0.0)
        if len({part.owner for part in data}) < len(readings):
            lost = max(lost, LOST_IF_LATENT)
        self._sweeps = sweeps or (
            1 if lost < 0.3 else min(MOST_SWEEPS, round(1.2 / max(1 - lost, 0.1)))
        )
        self._scratch: dict = {}
        self.cost = RegressionCost.of(
            regression, [p.equations for p in self._parts], self.coefficients, self._sweeps
        )

    def new_state(self) -> RegressionState:
        states = [block.new_state() for block in self._moving]
        return RegressionState(states, np.zeros((2, self.coefficients.size)))

    def load(self, point: Point) -> Position:
        imputed = np.concatenate([[], *(point[value.name] for value in self._imputed)], axis=None)
        positions = [block.load(point) for block in self._informed]
        given = [part.given(point) for part in self._parts]
        return Position(positions, *self.coefficients.read(point), imputed, given)

    def advance(
        self, rng: np.random.Generator, state: RegressionState, tuning: bool, position: Position
    ) -> list[Outcome]:
        # A second sweep would undo overrelaxation, and a far start would be overshot.
        overrelaxation = OVERRELAXATION if self._sweeps == 1 and not tuning else 0.0
        diverging = False
        for _ in range(self._sweeps):
            residuals = self._residuals(position)
            weights = [self._weights(rng, position, i, x) for i, x in enumerate(residuals)]
            # Up to the imputation, the columns that are never observed are integrated out.
            if self._moving:
                self._redraw_unobserved(rng, position)
            if self.coefficients.size:
                refit = not state.fitted or (tuning and (state.sweeps_tuned % 50).bit_count() <= 1)
                likelihoods = [
                    *map(
                        partial(self._likelihood, position),
                        range(len(residuals)),
                        residuals,
                        weights,
                    )
                ]
                draw.move(
                    rng,
                    position.coefficients,
                    likelihoods,
                    state.fit,
                    refit,
                    overrelaxation,
                    self._scratch,
                )
                state.fitted, state.sweeps_tuned = True, state.sweeps_tuned + tuning
                residuals = self._residuals(position)
            for i, part in enumerate(self._parts if self._imputes else ()):
                # What was integrated out must be drawn afresh.
                of_cells = 0.0 if self._never_observed else overrelaxation
                rows = slice(len(residuals[i]) - len(part.equations.missing), part.equations.seen)
                self._impute(rng, position, i, residuals[i], weights[i], rows, of_cells)
            outcomes, with_data = [], self._with_data(position, residuals) if self._moving else []
            for block, its_state, its in zip(self._moving, state.informed, with_data, strict=True):
                outcomes += block.advance(rng, its_state, tuning, its)
            diverging = diverging or any(x.report.diverging for x in outcomes)
        # Rows with no observed cell were integrated out of all of that.
        for i, part in enumerate(self._parts):
            if part.equations.unseen:
                rows = slice(part.equations.seen, len(residuals[i]))
                fresh = self._weights(rng, position, i, residuals[i])
                self._impute(rng, position, i, residuals[i], fresh, rows, 0.0)
        return [x._replace(report=x.report._replace(diverging=diverging)) for x in outcomes]

    def _impute(
        self,
        rng: np.random.Generator,
        position: Position,
        i: int,
        residuals: np.ndarray,
        weights: np.ndarray | None,
        rows: slice,
        overrelaxation: float,
    ) -> None:
        """Redraw the missing cells in these `rows` of part i."""
        if rows.stop > rows.start:
            cells = self._parts[i].equations.missing[rows.start - len(residuals) :]
            whitener, count = invert_lower(self._chol(position, i)), rows.stop - rows.start
            given = cells[:count], np.ones(count) if weights is None else weights[rows]
            precision = whitener.T @ whitener
            missing.impute(
                rng, residuals[rows], *given, precision, overrelaxation, position.imputed
            )

    def _residuals(self, position: Position) -> list[np.ndarray]:
        return [
            part.equations.residuals(position.coefficients.values, position.imputed)
            for part in self._parts
        ]

    def _chol(self, position: Position, i: int) -> np.ndarray:
        part, (units, _) = self._parts[i], position.given[i]
        problem = position.informed[part.owner].problem
        return (units * problem.scales.values[part.matrix])[:, None] * problem.factors[part.matrix]

    def _nu(self, position: Position, i: int) -> np.ndarray | None:
        """One for each row, in the order of the equations."""
        part, (_, nu) = self._parts[i], position.given[i]
        tails = position.informed[part.owner].problem.tails
        for free, its in zip(self._informed[part.owner].reading.nus, tails, strict=True):
            if part.term in free.terms:
                return np.full(len(nu), its.value[0] + its.shift)
        return None if part.term.nu is None else nu

    def _weights(
        self,
        rng: np.random.Generator,
        position: Position,
        i: int,
        residuals: np.ndarray,
        seen: int | None = None,
    ) -> np.ndarray | None:
        """Draw the weights of Student-t rows: given the first `seen`, and else from their prior."""
        if (nu := self._nu(position, i)) is None:
            return None
        is_seen = np.arange(len(nu)) < (self._parts[i].equations.seen if seen is None else seen)
        distances = ((residuals @ invert_lower(self._chol(position, i)).T) ** 2).sum(axis=1)
        return draw_weights(rng, nu, residuals.shape[1] * is_seen, distances * is_seen)

    def _redraw_unobserved(self, rng: np.random.Generator, position: Position) -> None:
        for (owner, matrix), never in sorted(self._never_observed.items()):
            problem, block = position.informed[owner].problem, self._informed[owner]
            missing.redraw_unobserved_rows(
                rng, problem.factors[matrix], never, problem.etas[matrix]
            )
            free = problem.scales
            for column in np.flatnonzero(never) if block.free_scales else ():
                given = rng, free.values[matrix], free.table[matrix], np.array([column])
                free.corrected(rng, matrix, partial(move_under_prior, *given))

    def _likelihood(
        self, position: Position, i: int, residuals: np.ndarray, weights: np.ndarray | None
    ) -> Likelihood:
        """Of the coefficients, with the rows and columns that have no data integrated out."""
        part, chol = self._parts[i], self._chol(position, i)
        never = self._never_observed.get((part.owner, part.matrix))
        if never is None:
            whitener = invert_lower(chol)
        else:
            whitener = np.zeros_like(chol)
            whitener[np.ix_(~never, ~never)] = invert_lower(gram_root(chol[~never]))
        return part.equations.likelihood(residuals[: part.equations.seen], weights, whitener)

    def completed_likelihoods(
        self, rng: np.random.Generator, position: Position
    ) -> list[Likelihood]:
        """Of the coefficients, given every imputed cell, and new weights for Student-t rows."""
        found = []
        for i, residuals in enumerate(self._residuals(position)):
            weights = self._weights(rng, position, i, residuals, len(residuals))
            whitener = invert_lower(self._chol(position, i))
            found.append(self._parts[i].equations.likelihood(residuals, weights, whitener))
        return found

    def _with_data(
        self, position: Position, residuals: list[np.ndarray]
    ) -> list[informed.Position]:
        strata: list[dict[GaussianTerm, list[Stratum]]] = [{} for _ in self._informed]
        for i, part in enumerate(self._parts):
            equations, nu = part.equations, self._nu(position, i)
            if equations.rows:
                seen, units = residuals[i][: equations.seen], position.given[i][0]
                its_nu = None if nu is None else nu[: equations.seen]
                stratum = Stratum.of_residuals(part.matrix, seen, equations.rows, units, its_nu)
                strata[part.owner].setdefault(part.term, []).append(stratum)
        return [
            its._replace(problem=block.given(its.problem, its_strata))
            for block, its, its_strata in zip(
                self._informed, position.informed, strata, strict=True
            )
        ]

    def store(self, position: Position, point: Point) -> None:
        for block, its in zip(self._moving, position.informed, strict=False):
            block.store(its, point)
        self.coefficients.write(point, position.coefficients.values, position.codecs)
        start = 0
        for value in self._imputed if self._imputes else ():
            old = point[value.name]
            point[value.name] = (
                position.imputed[start : (start := start + old.size)]
                .reshape(old.shape)
                .astype(value.dtype)
            )

    def log_likelihood(self, position: Position) -> float:
        """Of all rows, with the imputed cells as they stand."""
        total = 0.0
        for i, (part, residuals) in enumerate(
            zip(self._parts, self._residuals(position), strict=True)
        ):
            problem, rows = (
                position.informed[part.owner].problem,
                part.equations.rows + part.equations.unseen,
            )
            stratum = Stratum.of_residuals(
                part.matrix, residuals, rows, position.given[i][0], self._nu(position, i)
            )
            total += stratum.log_likelihood(
                problem.factors, problem.scales.values, problem.means.values
            )
        return total

    def log_density(self, position: Position) -> float:
        values, prior, _ = position.coefficients
        total = remainder.log_prior(values[: self.coefficients.size], prior)
        total += sum(
            block.log_density(its)
            for block, its in zip(self._moving, position.informed, strict=False)
        )
        return total + self.log_likelihood(position)


def _part(reader: ModelReader, regression: Regression, design: Design) -> _Part:
    reading, term = design.reading, design.term
    equations = Equations(
        design.x,
        design.y,
        design.placement,
        design.missing,
        term.nu is None,
        regression.imputed_move,
    )
    has_nu = term.nu is not None and not any(term in nu.terms for nu in reading.nus)
    graphs = [
        pt.ones(1) if reading.parameters.scales else term.scale,
        term.nu if has_nu else pt.ones(()),
    ]
    shape = reader.at_start([term.value])[0].shape
    rows = design.rows[equations.order][: None if term.nu is not None else 0]
    given = Cached(reader, graphs, partial(_scales_and_nu, shape, design.rows[0], rows))
    owner = [its.variable for its in regression.readings].index(reading.variable)
    return _Part(term, owner, design.matrix, equations, given)


def _scales_and_nu(
    shape: tuple[int, ...], first: int, rows: np.ndarray, scale: np.ndarray, nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    units = np.broadcast_to(scale, shape)[np.unravel_index(first, shape[:-1])]
    return units.astype(float), np.broadcast_to(nu, shape[:-1]).flat[rows].astype(float)
