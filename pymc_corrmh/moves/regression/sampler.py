"""Take turns between regression coefficients, missing cells, and the informed move on residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves import remainder
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.normal.sampler import InformedSampler, InformedState, Problem
from pymc_corrmh.moves.normal.strata import Stratum, draw_weights
from pymc_corrmh.moves.regression import collapsed, draw, missing
from pymc_corrmh.moves.regression.equations import Equations, Likelihood, find_followers
from pymc_corrmh.numerics.linalg import gram_root, invert_lower

OVERRELAXATION = 0.25


@dataclass
class RegressionState:
    informed: list[InformedState]
    fit: np.ndarray
    """The centres and precisions of a normal fit to the priors that are not normal."""
    sweeps_tuned: int = 0
    fitted: bool = False


# In each cycle of tuning sweeps, these renew the normal fit to the prior of the coefficients.
REFIT_CYCLE, REFITS = 50, (0, 1, 2, 4, 8, 16, 32)


class RegressionRows(NamedTuple):
    """Equations whose errors have one `matrix` of the problem `errors`, with scales in `units`."""

    equations: Equations
    errors: Problem
    matrix: int
    units: np.ndarray
    fixed_nu: np.ndarray | None
    """One for each row of Student-t errors. `free_nu` overrides it."""
    free_nu: int | None
    """The place of their nu in `errors.tails`, if it moves."""

    @property
    def chol(self) -> np.ndarray:
        scales = self.units * self.errors.scales.values[self.matrix]
        return scales[:, None] * self.errors.factors[self.matrix]

    @property
    def nu(self) -> np.ndarray | None:
        if self.free_nu is None or self.fixed_nu is None:
            return self.fixed_nu
        free = self.errors.tails[self.free_nu].nu
        return np.full(len(self.fixed_nu), free.value[0] + free.shift)

    def weights(
        self, rng: np.random.Generator, residuals: np.ndarray, seen: int
    ) -> np.ndarray | None:
        """Draw the weights of Student-t rows: given the first `seen`, and else from their prior."""
        if (nu := self.nu) is None:
            return None
        is_seen = np.arange(len(nu)) < seen
        distances = ((residuals @ invert_lower(self.chol).T) ** 2).sum(axis=1)
        return draw_weights(rng, nu, residuals.shape[1] * is_seen, distances * is_seen)

    def likelihoods(self, residuals: np.ndarray, weights: np.ndarray | None) -> list[Likelihood]:
        """The coefficients' likelihoods, with empty rows and scarce cells integrated out."""
        chol, found = self.chol, []
        for group in self.equations.groups:
            if (kept := group.kept) is None:
                whitener = invert_lower(chol)
            else:
                whitener = np.zeros_like(chol)
                whitener[np.ix_(kept, kept)] = invert_lower(gram_root(chol[kept]))
            found.append(self.equations.likelihood(group, residuals, weights, whitener))
        return found

    def observed(
        self, residuals: np.ndarray, weights: np.ndarray | None, x: np.ndarray, columns: np.ndarray
    ) -> collapsed.ObservedRows:
        """Normal rows in the units of the moving scales, with the predictors `x` of `columns`."""
        rows = np.hstack([residuals / self.units, x / self.units[columns]])
        return self.equations.by_pattern(
            rows if weights is None else rows * np.sqrt(weights)[:, None]
        )

    def impute(
        self,
        rng: np.random.Generator,
        imputed: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray | None,
        rows: slice,
        overrelaxation: float,
    ) -> None:
        """Redraw the missing cells in these `rows`."""
        if (count := rows.stop - rows.start) > 0:
            cells = self.equations.missing[rows.start - len(residuals) :][:count]
            whitener = invert_lower(self.chol)
            given = cells, np.ones(count) if weights is None else weights[rows]
            precision = whitener.T @ whitener
            missing.impute(rng, residuals[rows], *given, precision, overrelaxation, imputed)

    def stratum(self, residuals: np.ndarray, stop: int | None, rows: int) -> Stratum:
        """The residuals up to `stop`, which stand for this many `rows` of data."""
        nu = None if (nu := self.nu) is None else nu[:stop]
        return Stratum.of_residuals(self.matrix, residuals[:stop], rows, self.units, nu)


class RegressionProblem(NamedTuple):
    """The arrays that a draw changes in place, and what it conditions on."""

    errors: list[Problem]
    """One for each correlation variable. They have no data of their own."""
    parts: list[RegressionRows]
    coefficients: draw.Coefficients
    imputed: np.ndarray

    def residuals(self) -> list[np.ndarray]:
        return [p.equations.residuals(self.coefficients.values, self.imputed) for p in self.parts]

    def log_likelihood(self) -> float:
        """Of all rows, with the imputed cells as they stand."""
        total = 0.0
        for part, residuals in zip(self.parts, self.residuals(), strict=True):
            stratum = part.stratum(residuals, None, part.equations.rows + part.equations.unseen)
            errors = part.errors
            total += stratum.log_likelihood(
                errors.factors, errors.scales.values, errors.means.values
            )
        return total

    def completed_likelihoods(self, rng: np.random.Generator) -> list[Likelihood]:
        """Of the coefficients, given every imputed cell, and new weights for Student-t rows."""
        return [
            part.equations.likelihood(
                part.equations.all_rows, x, part.weights(rng, x, len(x)), invert_lower(part.chol)
            )
            for part, x in zip(self.parts, self.residuals(), strict=True)
        ]

    def with_residuals(self, errors: Problem, residuals: Sequence[np.ndarray]) -> Problem:
        """One of `errors`, with the residuals of its observed rows as data."""
        own = [
            (part.free_nu, part.stratum(x, part.equations.seen, part.equations.rows))
            for part, x in zip(self.parts, residuals, strict=True)
            if part.errors is errors and part.equations.rows
        ]
        tails = [
            its._replace(strata=[stratum for place, stratum in own if place == i])
            for i, its in enumerate(errors.tails)
        ]
        return errors._replace(strata=[stratum for _, stratum in own], tails=tails)


class RegressionSampler:
    """`informed` has a sampler for each of a problem's `errors`, or none if those stand still."""

    def __init__(self, informed: Sequence[InformedSampler], sweeps: int, imputes: bool) -> None:
        self._informed, self._sweeps, self._imputes = informed, sweeps, imputes
        self._scratch: dict = {}

    def sample(
        self,
        rng: np.random.Generator,
        state: RegressionState,
        tuning: bool,
        problem: RegressionProblem,
    ) -> list[Report]:
        """Make one draw."""
        # A second sweep would undo overrelaxation, and a far start would be overshot.
        overrelaxation = OVERRELAXATION if self._sweeps == 1 and not tuning else 0.0
        for _ in range(self._sweeps):
            residuals = self._move_linear_parts(rng, state, tuning, problem, overrelaxation)
            moving = zip(self._informed, state.informed, problem.errors, strict=False)
            reports = [
                sampler.sample(rng, its_state, tuning, problem.with_residuals(errors, residuals))
                for sampler, its_state, errors in moving
            ]
        # Rows with no observed cell were integrated out of all of that.
        for part, x in zip(problem.parts, residuals, strict=True):
            if part.equations.unseen:
                weights = part.weights(rng, x, seen := part.equations.seen)
                part.impute(rng, problem.imputed, x, weights, slice(seen, len(x)), 0.0)
        return reports

    def _move_linear_parts(
        self,
        rng: np.random.Generator,
        state: RegressionState,
        tuning: bool,
        problem: RegressionProblem,
        overrelaxation: float,
    ) -> list[np.ndarray]:
        """Update the coefficients, scarce columns and missing cells. Return the new residuals."""
        parts, residuals = problem.parts, problem.residuals()
        weights = [
            p.weights(rng, x, p.equations.seen) for p, x in zip(parts, residuals, strict=True)
        ]
        if len(problem.coefficients.prior.table):
            refit = not state.fitted or (tuning and state.sweeps_tuned % REFIT_CYCLE in REFITS)
            likelihoods = map(RegressionRows.likelihoods, parts, residuals, weights)
            given = problem.coefficients, [x for own in likelihoods for x in own]
            draw.move(rng, *given, state.fit, refit, overrelaxation, self._scratch)
            state.fitted, state.sweeps_tuned = True, state.sweeps_tuned + tuning
            residuals = problem.residuals()
        if any(part.equations.gaps.scarce.any() for part in parts):
            self._move_scarce_columns(rng, problem, residuals, weights)
            residuals = problem.residuals()
            overrelaxation = 0.0  # What was integrated out must be drawn afresh.
        for part, x, its_weights in zip(parts, residuals, weights, strict=True):
            if self._imputes:
                rows = slice(len(x) - len(part.equations.missing), part.equations.seen)
                part.impute(rng, problem.imputed, x, its_weights, rows, overrelaxation)
        return residuals

    def _move_scarce_columns(
        self,
        rng: np.random.Generator,
        problem: RegressionProblem,
        residuals: Sequence[np.ndarray],
        weights: Sequence[np.ndarray | None],
    ) -> None:
        """Update the covariances of the scarce columns, with all missing cells integrated out."""
        parts, (values, prior, _) = problem.parts, problem.coefficients
        size = len(prior.table)
        for sampler, errors in zip(self._informed, problem.errors, strict=False):
            for matrix in range(sampler.count):
                own = [i for i, p in enumerate(parts) if p.errors is errors and p.matrix == matrix]
                if not (scarce := np.any([parts[i].equations.gaps.scarce for i in own], 0)).any():
                    continue
                if (key := ("followers", *own)) not in self._scratch:
                    self._scratch[key] = find_followers(
                        [p.equations for p in parts], own, scarce, size
                    )
                places, columns, xs = self._scratch[key]
                rows = [parts[i].observed(residuals[i], weights[i], xs[i], columns) for i in own]
                moving = values[places]
                log_prior = partial(_log_prior_with, values[:size], places, moving, prior)
                followers = collapsed.Followers(columns, moving, log_prior)
                collapsed.move(rng, errors, matrix, scarce, rows, followers, sampler.free_scales)
                values[places] = moving


def _log_prior_with(
    x: np.ndarray, places: np.ndarray, new: np.ndarray, prior: remainder.Prior
) -> float:
    """The prior of the coefficients `x`, after setting those at `places`."""
    x[places] = new
    return remainder.log_prior(x, prior)
