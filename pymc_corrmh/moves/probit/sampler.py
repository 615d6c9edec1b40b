"""Sweeps over the latent values, the matrix, and the linear parameters; and their tuning."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_corrmh.constraints.region import RegionRows
from pymc_corrmh.constraints.rows import undo_rounding
from pymc_corrmh.moves.probit import latents, matrix, separation
from pymc_corrmh.moves.probit.graph_prior import GraphPrior
from pymc_corrmh.moves.probit.linear import ProbitArrays, ProbitDesign, update_group
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.linalg import add_row, cholesky, dot, gram, gram_root, inverse_from_factor

# The autocorrelation of a row's update is about minus this.
ROW_OVERRELAXATION = 0.75
# Tuning looks back at these numbers of draws.
WINDOWS = (5, 20, 60, 120, 200)
FEWEST_SWEEPS, MOST_SWEEPS = 3, 100
# The sweeps of a draw are chosen to bring the slowest lag-one autocorrelation down to this.
AUTOCORRELATION = 0.4
# A window of tuning often misses the slow tails of a separated table, so its draws get more.
SEPARATED_AUTOCORRELATION, FEWEST_SWEEPS_IF_SEPARATED = 0.12, 8
# Slice sampling ends each draw, and every sweep where fewer proposals than this are accepted.
LEAST_ACCEPTANCE = 0.4


@dataclass
class ProbitState:
    sweeps: int
    always_slices: np.ndarray
    """For the matrix, and then for each group of parameters."""
    accepted: np.ndarray
    """The sum of their acceptance rates over this window of tuning."""
    window: np.ndarray
    """The correlations and parameters at each of its draws."""
    draws_tuned: int = 0
    prior_fit: tuple[np.ndarray, np.ndarray] | None = None
    """The slope and the curvature of a `GraphPrior`."""


class ProbitDraws(NamedTuple):
    factors: np.ndarray
    parameters: np.ndarray
    row_acceptance: np.ndarray
    group_acceptance: np.ndarray


class ProbitSampler(NamedTuple):
    design: ProbitDesign
    levels: np.ndarray
    sweeps: int | None
    region: RegionRows | None
    """The matrix's known and bounded entries."""

    def new_state(self) -> ProbitState:
        moves = len(self.design.groups)
        sweeps = self.sweeps or FEWEST_SWEEPS + 1
        return ProbitState(sweeps, np.ones(moves, bool), np.zeros(moves), np.zeros((0, 0)))

    def sample(
        self,
        rng: np.random.Generator,
        state: ProbitState,
        tuning: bool,
        position: ProbitArrays,
        graph: GraphPrior | None,
        most: int,
    ) -> ProbitDraws:
        """Make up to `most` draws."""
        ends = [end for end in WINDOWS if tuning and end > state.draws_tuned]
        count = min(most, ends[0] - state.draws_tuned) if ends else most
        # Residuals about a mean that is far off would only throw the matrix off too.
        moves_matrix = len(ends) < len(WINDOWS)
        if graph is not None and state.prior_fit is not None:
            graph = graph._replace(slope=state.prior_fit[0], curvature=state.prior_fit[1])
        settings = state.sweeps, state.always_slices, moves_matrix, self.region
        draws = ProbitDraws(
            *_sample(rng, self.design, self.levels, position, graph, count, *settings)
        )
        if ends:
            self._learn(state, draws, ends[0], graph)
        return draws

    def _learn(
        self, state: ProbitState, draws: ProbitDraws, end: int, graph: GraphPrior | None
    ) -> None:
        """Add `draws` to the window of tuning that closes at `end`, and act on a full one."""
        below = np.tri(len(self.levels), k=-1, dtype=bool)
        correlations = np.stack([gram(factor)[below] for factor in draws.factors])
        values = np.hstack([correlations, draws.parameters])
        state.window = np.vstack([state.window.reshape(-1, values.shape[1]), values])
        state.accepted[0] += draws.row_acceptance.mean(axis=1).sum()
        state.accepted[1:] += draws.group_acceptance.sum(axis=0)
        state.draws_tuned += len(values)
        if state.draws_tuned < end:
            return
        if graph is not None and end < WINDOWS[-1]:  # The last window judges the last fit.
            state.prior_fit = graph.fit_over(state.window[:, below.sum() :])
        if end > WINDOWS[0]:
            state.always_slices = state.accepted < LEAST_ACCEPTANCE * len(state.window)
        if end > WINDOWS[1] and self.sweeps is None:
            aim, fewest = AUTOCORRELATION, FEWEST_SWEEPS
            if len(self.design.separating):
                aim, fewest = SEPARATED_AUTOCORRELATION, FEWEST_SWEEPS_IF_SEPARATED
            sweeps = state.sweeps * _thinning(state.window, aim)
            state.sweeps = int(np.clip(round(sweeps), fewest, MOST_SWEEPS))
        state.window, state.accepted = np.zeros((0, 0)), np.zeros_like(state.accepted)


def _thinning(values: np.ndarray, aim: float) -> float:
    """The factor on the sweeps that would bring the largest autocorrelation to `aim`."""
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        return 1.0
    lagged = 1.0 - 0.5 * np.mean(np.diff(values, axis=0) ** 2, axis=0) / values.var(axis=0)
    # The largest of many estimates is too large. Their error is even on the scale of arcsin.
    luck = 0.7 * np.sqrt(2.0 * np.log(len(lagged)) / len(values))
    slowest = np.sin(np.arcsin(lagged.max().clip(0.0, 1.0)) - luck).clip(0.1, 0.9)
    return float(np.clip(np.log(aim) / np.log(slowest), 0.7, 4.0))


@kernel
def _sample(
    rng: np.random.Generator,
    design: ProbitDesign,
    levels: np.ndarray,
    position: ProbitArrays,
    graph: GraphPrior | None,
    count: int,
    sweeps: int,
    always_slices: np.ndarray,
    moves_matrix: bool,
    region: RegionRows | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    (n, rows), groups, p = levels.shape, len(design.groups) - 1, len(position.parameters)
    factors, parameters = np.zeros((count, n, n)), np.empty((count, p))
    row_acceptance, group_acceptance = np.zeros((count, n)), np.zeros((count, groups))
    factor, residuals, work = position.factor, position.residuals, latents.new_workspace(rows)
    eta = position.eta
    for draw in range(count):
        for sweep in range(sweeps):
            is_last = sweep == sweeps - 1
            R, precision, scatter = gram(factor), inverse_from_factor(factor), gram(residuals)
            if region is not None:
                undo_rounding(R, region)
            # A product of two columns is reflected with each, so the matrix must move in between.
            for j in range(n):
                latents.update_column(
                    rng, j, residuals, position.mean, position.edges, levels, precision, work
                )
                for k in range(n):
                    scatter[j, k] = scatter[k, j] = dot(residuals, j, residuals, k, rows)
                if not moves_matrix:
                    continue
                if region is not None:
                    root = cholesky(scatter)
                    if rows < 2 * n or not root[-1, -1] > 0.0:  # It may lack rank.
                        root = gram_root(residuals.copy())
                    matrix.update_constrained_row(rng, j, R, precision, root, rows, eta, region)
                    row_acceptance[draw, j] += 1.0 / sweeps
                elif matrix.update_row(
                    rng, j, R, precision, scatter, rows, eta, ROW_OVERRELAXATION
                ):
                    row_acceptance[draw, j] += 1.0 / sweeps
            for g in range(groups):
                slices = is_last or always_slices[1 + g]
                if update_group(rng, g, design, levels, position, precision, graph, slices):
                    group_acceptance[draw, g] += 1.0 / sweeps
            for d in range(len(design.separating)):
                separation.slide(rng, d, design, levels, position, graph)
            if region is None and moves_matrix:
                for j in design.separated_columns:
                    separation.turn_row(rng, j, R, levels, position)
            moved = cholesky(R)
            if moved[-1, -1] > 0.0:  # Only rounding can make it otherwise.
                for j in range(n):
                    for k in range(n):
                        factor[j, k] = moved[j, k]
            if region is None and moves_matrix and (is_last or always_slices[0]):
                matrix.slice_rows(rng, factor, residuals, eta)
        for j in range(n):
            add_row(factors[draw], j, 1.0, factor, j, n)
        for a in range(p):
            parameters[draw, a] = position.parameters[a]
    return factors, parameters, row_acceptance, group_acceptance
