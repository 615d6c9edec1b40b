"""A chain of trajectories in the whitened posterior."""

import math
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.multilevel import tuning
from pymc_corrmh.moves.multilevel.arrays import Place
from pymc_corrmh.moves.multilevel.batches import BatchStatistics, Schedule, draw_batch
from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.fixed_length import MOST_STRETCH
from pymc_corrmh.moves.multilevel.integrator import PhasePoint, Transition
from pymc_corrmh.moves.multilevel.mode import Roles, find_mode
from pymc_corrmh.moves.multilevel.quadratics import Fitter
from pymc_corrmh.moves.multilevel.stretches import find_stretches
from pymc_corrmh.moves.multilevel.tuning import MultilevelState, Window

# One trajectory goes a little past a quarter turn, which makes draws antithetic. Two such would
# undo that, and three would weaken it, so they have these relative lengths.
LENGTHS = {2: (0.55, 1.15), 3: (1.25, 1.25, 1.25)}
# A chain that is not tuned learns from this many trajectories of a copy, before its first draw.
PILOT = 200
# Each window has at least this many summaries of the likelihood.
FEWEST_SUMMARIES = 4


class Settings(NamedTuple):
    least_sweeps: int
    most_sweeps: int
    """The range of the number of trajectories in a draw."""
    shortest: float
    """The least duration of a trajectory of fixed length."""
    target_accept: float
    max_depth: int
    """As for NUTS."""
    effort: float
    """The gradients that the search for the mode may take."""


class WalkerDraws(NamedTuple):
    """Each array has an entry for each draw."""

    places: Place
    statistics: BatchStatistics
    step_sizes: np.ndarray


class Walker:
    """A chain's point in `density`. Between draws, `density.place` describes that point."""

    rotates = False

    def __init__(self, density: Density, fitter: Fitter, roles: Roles, settings: Settings) -> None:
        self.density, self._fitter, self._roles, self._settings = density, fitter, roles, settings
        self._point: PhasePoint | None = None

    def skip_search(self) -> None:
        """For a chain that is only to compile its kernels."""
        self._settings = self._settings._replace(effort=0.0)

    def draw(
        self, rng: np.random.Generator, state: MultilevelState, tunes: bool, count: int
    ) -> WalkerDraws:
        work = self.density.target.work
        records, statistics = np.empty((count, len(work.record))), BatchStatistics.zeros(count)
        steps = np.empty(count)
        with np.errstate(all="ignore"):
            if not self._suits(state):
                self._start(rng, state, tunes)
            if self._point is None or self._point.position is not state.position:
                if state.sums.shape == work.place.sums.shape:
                    work.place.sums[:] = state.sums
                self._whiten_by(state)
            for i in range(count if tunes else 0):
                of_draw = statistics.of_draw(i)
                for _ in range(self._sweeps(state)):
                    self._tune(rng, state, of_draw)
                self._record(records[i])
                steps[i] = state.step
            if not tunes:
                sweeps, steps[:] = self._sweeps(state), state.step
                durations = state.duration * np.array(LENGTHS.get(sweeps, (1.0,) * sweeps))
                self._follow(rng, state, durations.clip(max=tuning.LONGEST), records, statistics)
        state.sums = work.place.sums.copy()
        return WalkerDraws(work.places(records), statistics, steps)

    def _suits(self, state: MultilevelState) -> bool:
        """Whether the state was learned on this kind of density. Another block may have left it."""
        ours = self.density.target.quadratics
        return (
            (state.centre.size, state.curvature.size) == (self.density.size, ours.curvature.size)
            and state.cross_curvature.shape == ours.cross_curvature.shape
            and state.exponents.shape == ours.exponents.shape
            and (self.rotates or not state.reflections.size)
        )

    def _record(self, record: np.ndarray) -> None:
        """Write the draw where the chain stands."""
        record[:] = self.density.target.work.record

    def _sweeps(self, state: MultilevelState) -> int:
        least, most = self._settings.least_sweeps, self._settings.most_sweeps
        if state.no_u_turn and least < most:  # That rule has a budget of steps instead.
            return max(state.sweeps, least)
        return min(max(state.sweeps, least), most)

    def _follow(
        self,
        rng: np.random.Generator,
        state: MultilevelState,
        durations: np.ndarray,
        records: np.ndarray,
        statistics: BatchStatistics,
    ) -> tuple[PhasePoint, Transition]:
        """Make a draw for each row of `records`, from trajectories of these `durations`."""
        assert self._point is not None
        longest = state.step * (2.0**self._settings.max_depth - 1.0) / MOST_STRETCH
        density, schedule = self.density, Schedule(state.step, durations.clip(max=longest))
        depth = self._settings.max_depth if state.no_u_turn else None
        self._point, last = draw_batch(
            rng, density.address, density.target, self._point, schedule, depth, records, statistics
        )
        state.position = self._point.position
        return self._point, last

    def _start(self, rng: np.random.Generator, state: MultilevelState, tunes: bool) -> None:
        """Whiten about the mode. Only a chain that `tunes` may go there."""
        density, record = self.density, self.density.target.work.record
        start, state.window = record.copy(), Window()
        mode = self._find_mode(rng)
        state.keep(density.target.quadratics)
        state.centre, state.root, state.log_knees, state.growths = density.target.metric
        if mode is not None:
            # The mode is no typical draw: in many dimensions no trajectory from it is accepted.
            lowest = self._go_to(state, mode).log_density - 5.0 * len(mode) - 50.0
            for spread in (1.0, 1.0, 0.5, 0.5, 0.0):
                point = self._go_to(state, mode + spread * rng.standard_normal(len(mode)))
                if point.log_density > lowest:
                    break
            for _ in range(0 if tunes else PILOT):
                self._tune(rng, state, BatchStatistics.zeros(1))
        if mode is None or not tunes:
            record[:], self._point = start, None

    def _find_mode(self, rng: np.random.Generator) -> np.ndarray | None:
        return find_mode(rng, self.density, self._fitter, self._roles, self._settings.effort)

    def _whiten_by(self, state: MultilevelState) -> None:
        """Express `density.place` in the terms of `state`."""
        density = self.density
        density.whiten_by(state.quadratics(density.target.quadratics.sigma), state.metric())
        position, last = density.position(), state.position
        # So a chain goes on with the same bits, whether or not it has been through PyMC's point.
        is_last = last.shape == position.shape and abs(position - last).max() < 1e-8
        self._go_to(state, last if is_last else position)

    def _go_to(self, state: MultilevelState, position: np.ndarray) -> PhasePoint:
        gradient = np.zeros_like(position)
        self._point = PhasePoint(position, position, gradient, self.density(position, gradient))
        state.position = position
        return self._point

    def _tune(
        self, rng: np.random.Generator, state: MultilevelState, statistics: BatchStatistics
    ) -> None:
        """Follow one trajectory, add it to the `statistics` of one draw, and learn from it."""
        start, window, durations = state.position, state.window, np.array([state.duration])
        end, transition = self._follow(rng, state, durations, np.empty((1, 0)), statistics)
        tuning.tune_step(state, transition, self._settings.target_accept)
        if math.isfinite(end.log_density + end.gradient.sum()):
            tuning.observe(window, start, end, self.density.size)
            stride = min(self._fitter.stride, window.length // FEWEST_SUMMARIES)
            if window.seen % stride == 0:
                self._summarise(rng, window)
            if window.seen == window.length:
                self._refit(state)

    def _summarise(self, rng: np.random.Generator, window: Window) -> None:
        summary = self._fitter.summarise(rng, self.density.target)
        if window.summary.shape != summary.shape:  # As after `pm.set_data`.
            window.summary, window.summaries = np.zeros_like(summary), 0
        if math.isfinite(summary.sum()):
            window.summary += summary
            window.summaries += 1

    def _refit(self, state: MultilevelState) -> None:
        density, window, record = self.density, state.window, self.density.target.work.record
        here, middle = record.copy(), np.zeros_like(state.position)
        middle[: density.size] = window.moments[0, 1 : 1 + density.size] / window.seen
        if window.summaries:
            if not math.isfinite(self._go_to(state, middle).log_density):
                record[:] = here
            fitted = self._fitter.fit(
                density.target, window.summary / window.summaries, window.summaries
            )
            if np.isfinite(fitted.score).all():
                state.keep(fitted)
        tuning.close_window(state, self._settings.shortest)
        state.stretches = np.zeros((0, 0))
        density.whiten_by(state.quadratics(density.target.quadratics.sigma), state.metric())
        state.stretches = find_stretches(density)
        record[:] = here
        self._whiten_by(state)
