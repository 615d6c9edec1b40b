"""A chain of trajectories in the whitened posterior, and their tuning."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_corrmh.moves.base import step_change
from pymc_corrmh.moves.multilevel.arrival import arrive
from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.design import Metric, StandIn
from pymc_corrmh.moves.multilevel.likelihood import SCORE
from pymc_corrmh.moves.multilevel.stand_in import StandInFitter
from pymc_corrmh.moves.multilevel.trajectory import Place, follow
from pymc_corrmh.moves.multilevel.warp import GROWTH

QUARTER_TURN = 0.5 * math.pi
WANTED_ACCEPTANCE = 0.88
LARGEST_STEP = 0.9
# One trajectory goes a little past a quarter turn, which makes draws antithetic. Two such would
# undo that, and three would weaken it, so they have these relative lengths.
LENGTHS = {2: (0.55, 1.15), 3: (1.25, 1.25, 1.25)}
# The trajectories before the first refit. Each later window is twice as long.
FIRST_WINDOW = 20
# A chain that is not tuned learns from this many trajectories of a copy, before its first draw.
PILOT = 200
# What the present metric counts for, in trajectories, when a new one is fitted.
PRIOR_DRAWS = 5.0
NEARLY_INDEPENDENT = 0.15
# A scale within this many sds of zero has a slow tail, which tuning is too short to see.
ZERO_IN_REACH = 4.5
NOWHERE = Place(np.zeros(0), np.zeros(0), -math.inf)


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass
class Window:
    """Sums over the trajectories since the last refit."""

    length: int = FIRST_WINDOW
    seen: int = 0
    by_row: np.ndarray = field(default_factory=_nothing)
    moments: np.ndarray = field(default_factory=_nothing)
    """Of the outer product of (1, x, the gradient by x) with itself."""
    noise: np.ndarray = field(default_factory=_nothing)
    """Of v and its square."""
    jumps: np.ndarray = field(default_factory=_nothing)
    """Of the square of each trajectory's change in x."""


@dataclass
class EffectsState:
    centre: np.ndarray = field(default_factory=_nothing)
    root: np.ndarray = field(default_factory=_nothing)
    log_knees: np.ndarray = field(default_factory=_nothing)
    growths: np.ndarray = field(default_factory=_nothing)
    """As in `Metric`."""
    curvature: np.ndarray = field(default_factory=_nothing)
    pull: np.ndarray = field(default_factory=_nothing)
    drag: np.ndarray = field(default_factory=_nothing)
    """As in `StandIn`."""
    step: float = 0.5
    step_updates: int = 0
    duration: float = QUARTER_TURN
    sweeps: int = 2
    """The trajectories that it takes to make a nearly independent draw."""
    position: np.ndarray = field(default_factory=_nothing)
    """Where the last draw ended."""
    window: Window = field(default_factory=Window)


class Walker:
    """A chain's place in `density`. Between draws, `density.work` describes that place."""

    def __init__(self, density: Density, fitter: StandInFitter) -> None:
        self.density, self._fitter = density, fitter
        self._place = NOWHERE

    def draw(
        self, rng: np.random.Generator, state: EffectsState, tuning: bool, sweeps: int
    ) -> float:
        """Follow `sweeps` trajectories; return the share that were accepted."""
        with np.errstate(all="ignore"):
            shapes = (self.density.size,), (len(self.density.rows.fixed), len(self.density.work.z))
            if (state.centre.shape, state.drag.shape) != shapes:
                state.window = Window()
                self._arrive(rng, state, tuning)
            if self._place.position is not state.position or self._place is NOWHERE:
                self._rewhiten(state)
            if tuning:
                accepted = sum(self._tune(rng, state) for _ in range(sweeps))
            else:
                durations = state.duration * np.array(LENGTHS.get(sweeps, (1.0,) * sweeps))
                self._place, accepted, _ = follow(
                    rng, self.density, self._place, durations, state.step
                )
        state.position = self._place.position
        return accepted / sweeps

    def _arrive(self, rng: np.random.Generator, state: EffectsState, tuning: bool) -> None:
        density, work = self.density, self.density.work
        start = [array.copy() for array in work]
        found = arrive(density, self._fitter, start[0])
        state.curvature, state.pull, state.drag, _ = density.stand_in
        state.centre, state.root, state.log_knees, state.growths = density.metric
        if found:
            size = density.size + len(work.z)
            self._go_to(np.zeros(size))
            # The mode is no typical draw: in many dimensions no trajectory from it is accepted.
            lowest = self._place.height - 5.0 * size - 50.0
            for spread in (1.0, 0.5, 0.0):
                self._go_to(spread * rng.standard_normal(size))
                if self._place.height > lowest:
                    break
        for _ in range(PILOT if found and not tuning else 0):
            self._tune(rng, state)
        if not (found and tuning):
            for array, saved in zip(work, start, strict=True):
                array[...] = saved
            self._place = NOWHERE

    def _rewhiten(self, state: EffectsState) -> None:
        """Express the place that `work` describes in the terms of `state`."""
        density = self.density
        density.stand_in = StandIn(state.curvature, state.pull, state.drag, self._fitter.sigma)
        # A stored state may have no growths.
        growths = state.growths if state.growths.size else np.full(density.size, GROWTH)
        density.metric = Metric(state.centre, state.root, state.log_knees, growths)
        position, last = density.position(), state.position
        # So a chain goes on with the same bits, whether or not it has been through a point.
        is_last = last.shape == position.shape and abs(position - last).max() < 1e-8
        self._go_to(last if is_last else position)

    def _go_to(self, position: np.ndarray) -> None:
        gradient = np.empty_like(position)
        self._place = Place(position, gradient, self.density(position, gradient))

    def _tune(self, rng: np.random.Generator, state: EffectsState) -> int:
        """Offer one trajectory, and learn from it. Return 1 if it was accepted."""
        start, durations = self._place.position, np.array([state.duration])
        self._place, accepted, chance = follow(
            rng, self.density, self._place, durations, state.step
        )
        change = step_change(chance, WANTED_ACCEPTANCE, state.step_updates)
        state.step = min(max(state.step * math.exp(change), 1e-4), LARGEST_STEP)
        state.step_updates += 1
        self._learn(state, start)
        return accepted

    def _learn(self, state: EffectsState, start: np.ndarray) -> None:
        window, size, work = state.window, self.density.size, self.density.work
        position, gradient, height = self._place
        if not math.isfinite(height + gradient.sum()):
            return
        x, v = position[:size], position[size:]
        by_row = work.by_row[:, : None if self._fitter.fixed_by_row is None else 0]
        if window.seen == 0 or window.by_row.shape != by_row.shape:
            window.seen, window.by_row = 0, np.zeros_like(by_row)
            window.moments, window.noise = np.zeros((2 * size + 1,) * 2), np.zeros((2, len(v)))
            window.jumps = np.zeros(size)
        window.seen += 1
        window.jumps += (x - start[:size]) ** 2
        window.by_row[:SCORE] += by_row[:SCORE]
        window.by_row[SCORE:] += by_row[SCORE:] / self._fitter.precision(work.parameters)
        joined = np.concatenate([[1.0], x, gradient[:size]])
        window.moments += joined[:, None] * joined
        window.noise[0] += v
        window.noise[1] += v * v
        if window.seen == window.length:
            self._refit(state)
            state.window = Window(2 * window.length)

    def _refit(self, state: EffectsState) -> None:
        window, size, work = state.window, self.density.size, self.density.work
        here = work.coordinates.copy(), work.parameters.copy(), work.z.copy()
        mean = window.moments[0, 1:] / window.seen
        scatter = window.moments[1:, 1:] - window.seen * np.outer(mean, mean)
        correlation = (1.0 - 0.5 * window.jumps / (scatter.diagonal()[:size] + 1e-300)).max()
        state.sweeps = math.ceil(
            math.log(NEARLY_INDEPENDENT) / math.log(np.clip(correlation, 0.01, 0.9))
        )
        scatter += PRIOR_DRAWS * np.eye(2 * size)
        change = _matched_root(scatter[:size, :size], scatter[size:, size:])
        self._go_to(np.concatenate([mean[:size], np.zeros(len(work.z))]))
        stand_in = self._fitter.fit(window.by_row / window.seen, work.coordinates, work.parameters)
        if np.isfinite(change).all() and np.isfinite(stand_in.pull).all():
            state.curvature, state.pull, state.drag, _ = stand_in
            state.centre, state.root = state.centre + state.root @ mean[:size], state.root @ change
        reach = ZERO_IN_REACH * np.linalg.norm(state.root, axis=1)
        if np.any((state.centre < reach) & ~np.isnan(state.log_knees)):
            state.sweeps = max(state.sweeps, 3)
        # Where groups share rows, v is wider than a standard normal, and takes longer to cross.
        variances = window.noise[1] / window.seen - (window.noise[0] / window.seen) ** 2
        by_chance = (1.0 + math.sqrt(2.0 * math.log(len(variances) + 1) / window.seen)) ** 2
        state.duration = QUARTER_TURN * float(np.clip(variances.max() / by_chance, 1.0, 8.0))
        state.step_updates = min(state.step_updates, 30)
        work.coordinates[:], work.parameters[:], work.z[:] = here
        self._rewhiten(state)


def _matched_root(of_draws: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
    """A root of the S with S @ of_gradients @ S = of_draws: for a normal law, its covariance."""
    values, vectors = np.linalg.eigh(of_gradients)
    half = vectors * np.sqrt(values)
    inner, turn = np.linalg.eigh(half.T @ of_draws @ half)
    return vectors / np.sqrt(values) @ turn * inner**0.25
