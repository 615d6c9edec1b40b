"""What a chain learns from its trajectories: their step, length and number, and the metric."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_corrmh.moves.base import step_change
from pymc_corrmh.moves.multilevel.arrays import NO_ENTRIES, Metric, Quadratics, Sparse
from pymc_corrmh.moves.multilevel.integrator import PhasePoint, Transition

QUARTER_TURN = 0.5 * math.pi
LARGEST_STEP = 0.9
# Beyond about half a turn, a trajectory brings back the coordinates that are well whitened.
LONGEST = 2.1 * QUARTER_TURN
# The trajectories before the first refit. Each later window is twice as long.
FIRST_WINDOW = 20
# What the present metric counts for, in trajectories, when a new one is fitted.
PRIOR_DRAWS = 5.0
NEARLY_INDEPENDENT = 0.15
# A scale within this many sds of zero has a slow tail, which tuning is too short to see.
ZERO_IN_REACH = 4.5
# The no-U-turn rule takes over from fixed lengths where, after the first window, the step is this
# short; or where, in a later one, this share diverges, or a coordinate has this autocorrelation.
SHORT_STEP, OFTEN, STICKY = 0.04, 0.05, 0.9
# Under that rule, a draw has no more trajectories than take about this many steps.
STEPS_IN_A_DRAW = 100
# It has no second try, and serves hard posteriors, so its steps aim at this acceptance or more.
CAUTIOUS = 0.95


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass
class Window:
    """Sums over the trajectories since the last refit."""

    length: int = FIRST_WINDOW
    seen: int = 0
    divergences: int = 0
    steps: int = 0
    moments: np.ndarray = field(default_factory=_nothing)
    """Of the outer product of (1, x, the gradient by x) with itself."""
    noise: np.ndarray = field(default_factory=_nothing)
    """Of v and its square."""
    jumps: np.ndarray = field(default_factory=_nothing)
    """Of the square of each trajectory's change in x."""
    summary: np.ndarray = field(default_factory=_nothing)
    summaries: int = 0
    """Of the `Fitter`'s summaries, and their number."""


@dataclass
class MultilevelState:
    centre: np.ndarray = field(default_factory=_nothing)
    root: np.ndarray = field(default_factory=_nothing)
    log_knees: np.ndarray = field(default_factory=_nothing)
    growths: np.ndarray = field(default_factory=_nothing)
    """As in `Metric`."""
    curvature: np.ndarray = field(default_factory=_nothing)
    score: np.ndarray = field(default_factory=_nothing)
    cross_curvature: np.ndarray = field(default_factory=_nothing)
    nesting: list[np.ndarray] = field(default_factory=lambda: [*NO_ENTRIES])
    exponents: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    stretches: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    reflections: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    strengths: np.ndarray = field(default_factory=_nothing)
    """As in `Quadratics`."""
    step: float = 0.5
    step_updates: int = 0
    duration: float = QUARTER_TURN
    no_u_turn: bool = False
    sweeps: int = 2
    """The trajectories that it takes to make a nearly independent draw."""
    position: np.ndarray = field(default_factory=_nothing)
    sums: np.ndarray = field(default_factory=_nothing)
    """Where the last draw ended, and its `Place.sums`, which PyMC's point does not hold."""
    window: Window = field(default_factory=Window)

    def metric(self) -> Metric:
        return Metric(self.centre, self.root, self.log_knees, self.growths)

    def quadratics(self, sigma: int) -> Quadratics:
        parts = self.curvature, self.score, self.cross_curvature
        maps = self.stretches, self.reflections, self.strengths
        return Quadratics(*parts, sigma, Sparse(*self.nesting), self.exponents, *maps)

    def keep(self, quadratics: Quadratics) -> None:
        self.curvature, self.score = quadratics.curvature, quadratics.score
        self.cross_curvature, self.exponents = quadratics.cross_curvature, quadratics.exponents
        self.nesting, self.stretches = [*quadratics.nesting], quadratics.stretches
        self.reflections, self.strengths = quadratics.reflections, quadratics.strengths


def tune_step(state: MultilevelState, transition: Transition, wanted: float) -> None:
    """After one trajectory, towards the `wanted` acceptance probability."""
    if state.no_u_turn and not _is_cut_short(state.window):
        wanted = max(wanted, CAUTIOUS)
    change = step_change(transition.acceptance, wanted, state.step_updates)
    state.step = min(max(state.step * math.exp(change), 1e-4), LARGEST_STEP)
    state.step_updates += 1
    state.window.divergences += transition.is_divergent
    state.window.steps += transition.steps
    if state.step < SHORT_STEP and state.window.length > FIRST_WINDOW:
        _give_up_fixed_lengths(state)


def _is_cut_short(window: Window) -> bool:
    """Whether most trajectories diverge, as at a hard constraint. No shorter step helps there."""
    return 2 * window.divergences > window.seen


def _give_up_fixed_lengths(state: MultilevelState) -> None:
    if not state.no_u_turn:
        # At a hard constraint the step has shrunk in vain.
        state.no_u_turn, state.step, state.step_updates = True, max(state.step, 0.2), 5


def observe(window: Window, start: np.ndarray, end: PhasePoint, size: int) -> None:
    """Add a trajectory from the position `start`. The first `size` entries of a position are x."""
    x, v = end.position[:size], end.position[size:]
    if window.seen == 0:
        window.moments, window.noise = np.zeros((2 * size + 1,) * 2), np.zeros((2, len(v)))
        window.jumps = np.zeros(size)
    window.seen += 1
    window.jumps += (x - start[:size]) ** 2
    joined = np.concatenate([[1.0], x, end.gradient[:size]])
    window.moments += joined[:, None] * joined
    window.noise[0] += v
    window.noise[1] += v * v


def close_window(state: MultilevelState, shortest: float) -> None:
    """Fit the metric and the trajectories to the window's draws, and open the next.

    No trajectory of fixed length will be meant to last less than `shortest`.
    """
    window, size = state.window, len(state.centre)
    mean = window.moments[0, 1:] / window.seen
    scatter = window.moments[1:, 1:] - window.seen * np.outer(mean, mean)
    correlation = (1.0 - 0.5 * window.jumps / (scatter.diagonal()[:size] + 1e-300)).max()
    if window.length >= 4 * FIRST_WINDOW and (
        correlation > STICKY or window.divergences > OFTEN * window.seen
    ):
        _give_up_fixed_lengths(state)

    scatter += PRIOR_DRAWS * np.eye(2 * size)
    if np.isfinite(scatter).all():
        change = _matched_root(scatter[:size, :size], scatter[size:, size:])
        if np.isfinite(change).all():
            state.centre, state.root = state.centre + state.root @ mean[:size], state.root @ change

    per_trajectory = math.log(np.clip(np.nan_to_num(correlation), 0.01, 0.9))
    state.sweeps = math.ceil(math.log(NEARLY_INDEPENDENT) / per_trajectory)
    reach = ZERO_IN_REACH * np.linalg.norm(state.root, axis=1)
    if np.any((state.centre < reach) & ~np.isnan(state.log_knees)):
        state.sweeps = max(state.sweeps, 3)
    # Where the quadratics are poor, v is wider than a standard normal, and takes longer to cross.
    variances = window.noise[1] / window.seen - (window.noise[0] / window.seen) ** 2
    by_luck = (1.0 + math.sqrt(2.0 * math.log(len(variances) + 1) / window.seen)) ** 2
    widest = variances.max(initial=0.0) / by_luck
    state.duration = float(np.clip(QUARTER_TURN * widest, shortest, LONGEST))
    if state.no_u_turn:
        # Where a hard constraint cuts most trajectories short, only more of them can help.
        affordable = STEPS_IN_A_DRAW * window.seen // max(window.steps, 1)
        state.sweeps = min(state.sweeps, max(1, affordable * (3 if _is_cut_short(window) else 1)))
    elif state.duration > 1.25 * QUARTER_TURN:
        state.sweeps = max(state.sweeps, 2)  # One near half a turn would only flip signs.
    state.step_updates = min(state.step_updates, 30)
    state.window = Window(2 * window.length)


def _matched_root(of_draws: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
    """A root of the S with S @ of_gradients @ S = of_draws: for a normal law, its covariance."""
    values, vectors = np.linalg.eigh(of_gradients)
    half = vectors * np.sqrt(values)
    inner, turn = np.linalg.eigh(half.T @ of_draws @ half)
    return vectors / np.sqrt(values) @ turn * inner**0.25
