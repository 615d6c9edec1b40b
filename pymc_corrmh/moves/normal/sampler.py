"""Combine the informed moves into a sweep, and tune them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_corrmh.moves.base import Report, gain, step_change
from pymc_corrmh.moves.normal import last_row, leap, mean, regression, scales, steady, trajectory
from pymc_corrmh.moves.normal.strata import Stratum, Summary, draw_weights, scatter_root
from pymc_corrmh.moves.normal.surrogate import Vectors
from pymc_corrmh.moves.normal.tails import Marginal, ShiftedNu, Tails, stretch_scales
from pymc_corrmh.numerics.linalg import rank
from pymc_corrmh.numerics.priors import flat_priors

# For this many tuning sweeps the chain counts as far from the posterior, and every move runs.
ARRIVAL = 30
# Regression moves alone are enough with this many observations for each variable.
AMPLE_ROWS = 2.5
# Overrelaxing by this much doubles the ESS of posterior means, and costs a fifth of that of sds.
OVERRELAXATION = 1 / 3
# The weights of Student-t data remember the last draw, which takes back part of it.
HEAVY_OVERRELAXATION = 0.45
# So does a latent mean for each cell, which another sampler draws in between.
LATENT_OVERRELAXATION = 0.8


class Problem(NamedTuple):
    """The arrays that a draw changes in place, and what it conditions on."""

    factors: np.ndarray
    scales: Vectors
    """All ones, unless the scales are free."""
    means: Vectors
    etas: np.ndarray
    strata: Sequence[Stratum]
    tails: Sequence[Tails] = ()
    ranks: Sequence[int] = ()
    """The rank of each matrix's residuals at a generic point, if any are latent."""
    divergences: list[bool] | None = None
    """Where a draw notes whether each of its trajectories diverged."""

    def log_likelihood(self) -> float:
        given = self.factors, self.scales.values, self.means.values
        return sum(stratum.log_likelihood(*given) for stratum in self.strata)

    def rank(self, matrix: int, only_observed: bool = False) -> int:
        strata = [s for s in self.strata if s.matrix == matrix and not (only_observed and s.latent)]
        pairs = [(stratum, stratum.summary) for stratum in strata]
        return rank(scatter_root(pairs, self.means.values, self.factors.shape[-1]))


@dataclass
class InformedState:
    sigma: np.ndarray
    """Each row's share of fresh noise in the regression move."""
    step: np.ndarray
    """Each matrix's leapfrog step."""
    frame: np.ndarray
    """The factor of a typical matrix, which sets the metric of the trajectory."""
    sweeps_tuned: int = 0
    kept: float = 1.0
    """The recent share of its main moves that a surrogate's correction let pass."""
    scale_fit: np.ndarray | None = None
    mean_fit: np.ndarray | None = None
    """The normal approximations to priors that have no table."""


@dataclass(frozen=True)
class InformedSampler:
    count: int
    n: int
    free_scales: bool
    sweeps: int
    overrelaxation: float = field(default=OVERRELAXATION, kw_only=True)

    def new_state(self) -> InformedState:
        return InformedState(
            np.ones((self.count, self.n - 1)),
            np.full(self.count, trajectory.starting_step(self.n)),
            np.zeros((self.count, self.n, self.n)),
        )

    def warm_up(self, rng: np.random.Generator, problem: Problem) -> None:
        """Compile the kernels that run only after the first sweeps, if they will."""
        state = replace(self.new_state(), sweeps_tuned=ARRIVAL)
        if self.is_steady(state, problem):
            self.sample_many(rng, state, False, problem, 1)

    def sample(
        self, rng: np.random.Generator, state: InformedState, tuning: bool, problem: Problem
    ) -> Report:
        """Make one draw."""
        if problem.ranks and _is_degenerate(problem):
            return Report(np.zeros_like(state.sigma), np.full_like(state.sigma, np.nan))
        if self.is_steady(state, problem):
            series = self.sample_many(rng, state, tuning, problem, 1)
            return Report(series.accepted, series.sigma)
        _approximate_priors(rng, state, tuning, problem)
        problem = problem._replace(divergences=(divergences := list[bool]()))
        accepted, sigma = np.zeros_like(state.sigma), np.empty_like(state.sigma)
        for _ in range(self.sweeps):
            arriving = tuning and state.sweeps_tuned < ARRIVAL
            if problem.scales.correction is not None:
                problem.scales.correction.arriving = arriving
            by_matrix: list[list[tuple[Stratum, Summary]]] = [[] for _ in range(self.count)]
            by_slot: list[list[tuple[Stratum, Summary]]] = [[] for _ in problem.means.values]
            for stratum, summary in zip(problem.strata, self._summaries(rng, problem), strict=True):
                by_matrix[stratum.matrix].append((stratum, summary))
                if stratum.slot is not None:
                    by_slot[stratum.slot].append((stratum, summary))
            for slot, strata in enumerate(by_slot):
                self._move_mean(rng, problem, slot, strata, arriving, self._overrelaxation(state))
            for matrix, strata in enumerate(by_matrix):
                share, sigma[matrix] = self._move_matrix(
                    rng, state, tuning, problem, matrix, strata
                )
                accepted[matrix] += share
            if tuning:
                state.sweeps_tuned += 1
        return Report(accepted / self.sweeps, sigma, any(divergences))

    def _is_ample(self, state: InformedState, rows: int, sigma: np.ndarray) -> bool:
        """Whether the regression move needs no other."""
        is_tuned = state.sweeps_tuned >= ARRIVAL and state.kept > 0.5
        return is_tuned and rows >= AMPLE_ROWS * self.n + 10 and sigma.min() >= steady.AMPLE_SIGMA

    def is_steady(self, state: InformedState, problem: Problem) -> bool:
        """Whether a draw is one sweep on one stratum, with an exact draw of its mean."""
        if not (self.free_scales and self.count == self.sweeps == len(problem.strata) == 1):
            return False
        [stratum], means = problem.strata, problem.means
        return (
            stratum.is_plain
            and all(stratum in tails.strata and tails.is_positive for tails in problem.tails)
            and problem.scales.is_exact
            and means.is_exact
            and len(means.values) == (stratum.slot is not None)
            and (stratum.slot is None or mean.is_normal(means.table[0]))
            and self._is_ample(state, stratum.rows, state.sigma)
        )

    def sample_many(
        self,
        rng: np.random.Generator,
        state: InformedState,
        tuning: bool,
        problem: Problem,
        count: int,
    ) -> steady.Series:
        """Make up to `count` draws of a problem that `is_steady`."""
        gains = gain(np.arange(count) + state.sweeps_tuned) if tuning else np.zeros(count)
        [stratum], free, means = problem.strata, problem.scales, problem.means
        arrays = steady.SweepArrays(
            factor=problem.factors[0],
            eta=problem.etas[0],
            scales=free.values[0],
            scale_priors=free.table[0],
            means=means.values,
            mean_priors=means.table,
            sigma=state.sigma[0],
            overrelaxation=self.overrelaxation if stratum.nu is None else HEAVY_OVERRELAXATION,
        )
        series = steady.new_series(count, self.n)
        if stratum.nu is None:
            made = steady.sweeps(rng, arrays, stratum.summary, stratum.rows, gains, series, 0)
        else:
            [tails] = problem.tails or [
                Tails(ShiftedNu(stratum.nu[:1], flat_priors((0,)), 0.0), ())
            ]
            made = steady.student_sweeps(rng, arrays, stratum.columns, tails.nu, gains, series)
            tails.share()
        state.sweeps_tuned += made * tuning
        return series if made == count else steady.Series(*(x[:made] for x in series))

    def _overrelaxation(self, state: InformedState) -> float:
        """How far to overrelax. A second sweep would undo it."""
        return self.overrelaxation if self.sweeps == 1 and state.sweeps_tuned >= ARRIVAL else 0.0

    def _summaries(self, rng: np.random.Generator, problem: Problem) -> list[Summary]:
        """Summarise each stratum. Student-t data are normal given one Gamma weight for each row."""
        heavy = {stratum.matrix for stratum in problem.strata if stratum.nu is not None}
        if not heavy:
            return [stratum.summary for stratum in problem.strata]
        distances = {
            s: s.distances(
                s.chol(problem.factors, problem.scales.values), s.mean(problem.means.values)
            )
            for s in problem.strata
            if s.matrix in heavy
        }
        # Nu and the common multiplier of the scales hold each other back, so they take turns.
        for _ in range(2 if problem.tails else 1):
            for matrix in sorted(heavy) if self.free_scales else ():
                strata = [stratum for stratum in distances if stratum.matrix == matrix]
                stretch = _stretch(rng, problem.scales, strata, [distances[s] for s in strata])
                for stratum in strata:
                    distances[stratum] /= stretch**2
            for tails in problem.tails:
                tails.move(rng, distances)
        return [
            s.summary if s.nu is None else s.weighted(draw_weights(rng, s.nu, self.n, distances[s]))
            for s in problem.strata
        ]

    def _move_mean(
        self,
        rng: np.random.Generator,
        problem: Problem,
        slot: int,
        strata: Sequence[tuple[Stratum, Summary]],
        arriving: bool,
        overrelaxation: float,
    ) -> None:
        """Update one mean vector: as a whole, and entry by entry unless that draw is exact."""
        means = problem.means
        chols, centres = np.empty((len(strata), self.n, self.n)), np.empty((len(strata), self.n))
        for c, (stratum, summary) in enumerate(strata):
            chols[c] = stratum.chol(problem.factors, problem.scales.values) / math.sqrt(
                summary.weight
            )
            centres[c] = summary.centre
        given = rng, means.values[slot], chols, centres, means.table[slot]
        means.corrected(rng, slot, partial(mean.move_whole, *given, arriving, overrelaxation))
        if means.log_density is not None or not strata or not mean.is_normal(means.table[slot]):
            for columns in means.column_batches():
                means.corrected(rng, slot, partial(mean.move_each, *given, columns))

    def _move_matrix(
        self,
        rng: np.random.Generator,
        state: InformedState,
        tuning: bool,
        problem: Problem,
        matrix: int,
        strata: Sequence[tuple[Stratum, Summary]],
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Update a matrix and its free scales. Return the acceptance and step of the main move."""
        root = scatter_root(strata, problem.means.values, self.n)
        if not math.isfinite(root[-1, -1]):
            return 0.0, math.nan
        rows = sum(stratum.rows for stratum, _ in strata)
        factor, eta, free = problem.factors[matrix], problem.etas[matrix], problem.scales
        own_scales, table = free.values[matrix], free.table[matrix]
        if not self.free_scales:
            return self._keep_scales(rng, state, tuning, problem, matrix, root, rows)

        sigma = state.sigma[matrix].copy()
        exact = free.is_exact
        if not (free.log_density is None and self._is_ample(state, rows, sigma)):
            for columns in free.column_batches():
                arguments = rng, factor, own_scales, root, rows, table, columns
                free.corrected(rng, matrix, partial(scales.move_each, *arguments))
            standard = root / own_scales[:, None]
            report = self._keep_scales(rng, state, tuning, problem, matrix, standard, rows)

        accepted = np.zeros(self.n - 1)
        backwards = not exact and rng.random() < 0.5

        def regress() -> None:
            accepted[:] = regression.sweep(
                rng,
                factor,
                own_scales,
                root,
                rows,
                eta,
                table,
                sigma,
                self._overrelaxation(state),
                backwards,
            )

        kept = free.corrected(rng, matrix, regress, factor)
        if tuning and free.correction is not None:
            _note_kept(state, kept)
        if rows < self.n:
            return report
        if tuning:
            regression.tune(state.sigma[matrix], accepted, gain(state.sweeps_tuned))
        return accepted * kept, np.minimum(sigma, 1.0)

    def _keep_scales(
        self,
        rng: np.random.Generator,
        state: InformedState,
        tuning: bool,
        problem: Problem,
        matrix: int,
        root: np.ndarray,
        rows: int,
    ) -> tuple[float, float]:
        """Move the correlations alone."""
        factor, eta, tuned = problem.factors[matrix], problem.etas[matrix], state.sweeps_tuned
        correction, arriving = problem.scales.correction, tuning and tuned < ARRIVAL

        def offer(move: Callable[[], Any]) -> bool:
            return move() if correction is None else correction.offer(rng, move, [factor])

        if arriving and not self.free_scales and tuned % 10 == 0:
            offer(partial(leap.towards_data, factor, root, rows, eta))
        # This sweep is not reversible, so no correction makes it exact.
        if correction is None or arriving:
            offer(partial(last_row.sweep, rng, factor, root, rows, eta))
        frame, step = state.frame[matrix], float(state.step[matrix])
        if frame[0, 0] == 0.0:
            frame[...] = trajectory.starting_frame(root)
        accepted = 0.0

        def follow() -> bool:
            nonlocal accepted
            accepted, diverged = trajectory.move(rng, factor, root, rows, eta, frame, step)
            if problem.divergences is not None:
                problem.divergences.append(diverged)
            return bool(accepted)

        kept = offer(follow)
        if tuning and accepted and not self.free_scales:
            _note_kept(state, kept)
        if tuning:
            trajectory.blend_frame(frame, factor, _recent_share(state))
            change = step_change(accepted, 0.75, tuned)
            state.step[matrix] = min(max(step * math.exp(0.5 * change), 1e-3), 1.0)
        return float(kept), step


def _is_degenerate(problem: Problem) -> bool:
    """Whether latent residuals have less than their usual rank, as at PyMC's default start.

    Given such residuals the covariance would collapse. They have probability zero, so waiting for
    another sampler to move them leaves the chain exact.
    """
    for matrix in {stratum.matrix for stratum in problem.strata if stratum.latent}:
        latent = sum(s.rows for s in problem.strata if s.latent and s.matrix == matrix)
        if (found := problem.rank(matrix)) < problem.ranks[
            matrix
        ] and found < latent + problem.rank(matrix, True):
            return True
    return False


def _stretch(
    rng: np.random.Generator,
    free: Vectors,
    strata: Sequence[Stratum],
    distances: Sequence[np.ndarray],
) -> float:
    """Move the common multiplier of the scales that `strata` share; return it."""
    matrix = strata[0].matrix
    pairs = list(zip(strata, distances, strict=True))
    marginal = Marginal(
        n=free.values.shape[1],
        rows=sum(stratum.rows for stratum in strata),
        distances=np.concatenate([x for stratum, x in pairs if stratum.nu is not None]),
        nu=np.concatenate([stratum.nu for stratum in strata if stratum.nu is not None]),
        normal_distance=float(sum(x[0] for stratum, x in pairs if stratum.nu is None)),
        scales=free.values[matrix],
        scale_priors=free.table[matrix],
    )
    before = free.values[matrix, 0]
    free.corrected(rng, matrix, partial(stretch_scales, rng, marginal))
    return free.values[matrix, 0] / before


def _approximate_priors(
    rng: np.random.Generator, state: InformedState, tuning: bool, problem: Problem
) -> None:
    """Fill in the tables of priors that have no closed form, refitting them while tuning."""

    def fitted(vectors: Vectors, fit: np.ndarray | None) -> np.ndarray | None:
        if vectors.log_density is None:
            return fit
        # About one posterior sd, of a log scale or of a mean.
        width = 1.0 / math.sqrt(sum(stratum.rows for stratum in problem.strata) + 10.0)
        steps = np.full(vectors.values.shape, width)
        for stratum in problem.strata if vectors is problem.means else ():
            if stratum.slot is not None:
                spread = abs(stratum.units) * problem.scales.values[stratum.matrix]
                steps[stratum.slot] = width * spread
        weight = _recent_share(state) if tuning else float(fit is None)
        fit = np.zeros((2, *steps.shape)) if fit is None else fit
        vectors.approximate(rng, fit, weight, steps, logarithmic=vectors is problem.scales)
        return fit

    state.scale_fit = fitted(problem.scales, state.scale_fit)
    state.mean_fit = fitted(problem.means, state.mean_fit)


def _recent_share(state: InformedState) -> float:
    """The weight of the present in a tuned average, which soon forgets the way in."""
    return min(1.0, 10.0 / (state.sweeps_tuned + 1))


def _note_kept(state: InformedState, kept: bool) -> None:
    """Average over many sweeps: a lucky few at the end would leave too few general moves."""
    state.kept += min(0.1, _recent_share(state)) * (kept - state.kept)
