"""Combine the informed moves into a sweep, and tune them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.base import Memory, Report, step_change
from pymc_corrmh.moves.informed import last_row, leap, mean, regression, scales, trajectory
from pymc_corrmh.moves.informed.cells import Cell, Summary, scatter_root
from pymc_corrmh.moves.informed.surrogate import Vectors
from pymc_corrmh.numerics.linalg import rank

# For this many tuning sweeps the chain counts as far from the posterior, and every move runs.
ARRIVAL = 30
# Regression moves alone are enough with this many observations for each variable, provided that
# every row takes steps of at least this size.
AMPLE_ROWS = 2.5
AMPLE_SIGMA = 0.2
# Overrelaxing by this much doubles the ESS of posterior means, and costs a fifth of that of sds.
LEAN = 1 / 3


class Problem(NamedTuple):
    """The arrays that a draw changes in place, and what it conditions on."""

    factors: np.ndarray
    scales: Vectors
    """All ones, unless the scales are free."""
    means: Vectors
    etas: np.ndarray
    cells: Sequence[Cell]


@dataclass(frozen=True)
class InformedSampler:
    count: int
    n: int
    free_scales: bool
    sweeps: int

    def new_memory(self) -> Memory:
        return {
            "sweeps_tuned": np.zeros((), int),
            "sigma": np.ones((self.count, self.n - 1)),
            "step": np.full(self.count, trajectory.starting_step(self.n)),
            "frame": np.zeros((self.count, self.n, self.n)),
        }

    def sample(
        self, rng: np.random.Generator, memory: Memory, tuning: bool, problem: Problem
    ) -> Report:
        """Make one draw."""
        if _is_degenerate(problem, self.n):
            return Report(np.zeros_like(memory["sigma"]), np.full_like(memory["sigma"], np.nan))
        _approximate_priors(rng, memory, tuning, problem)
        accepted, sigma = np.zeros_like(memory["sigma"]), np.empty_like(memory["sigma"])
        for _ in range(self.sweeps):
            arriving = tuning and int(memory["sweeps_tuned"]) < ARRIVAL
            by_matrix: list[list[tuple[Cell, Summary]]] = [[] for _ in range(self.count)]
            by_slot: list[list[tuple[Cell, Summary]]] = [[] for _ in problem.means.values]
            for cell, summary in zip(problem.cells, self._summaries(rng, problem), strict=True):
                by_matrix[cell.matrix].append((cell, summary))
                if cell.slot is not None:
                    by_slot[cell.slot].append((cell, summary))
            for slot, cells in enumerate(by_slot):
                self._move_mean(rng, problem, slot, cells, arriving, self._lean(memory))
            for matrix, cells in enumerate(by_matrix):
                share, sigma[matrix] = self._move_matrix(
                    rng, memory, tuning, problem, matrix, cells
                )
                accepted[matrix] += share
            if tuning:
                memory["sweeps_tuned"] += 1
        return Report(accepted / self.sweeps, sigma)

    def _lean(self, memory: Memory) -> float:
        """How far to overrelax. A second sweep would undo it."""
        return LEAN if self.sweeps == 1 and int(memory["sweeps_tuned"]) >= ARRIVAL else 0.0

    def _summaries(self, rng: np.random.Generator, problem: Problem) -> list[Summary]:
        """Summarise each cell. Student-t data are normal given one Gamma weight for each row."""
        summaries = {}
        for matrix in sorted({cell.matrix for cell in problem.cells if cell.nu is not None}):
            cells = [cell for cell in problem.cells if cell.matrix == matrix]
            distances = [
                cell.distances(
                    cell.chol(problem.factors, problem.scales.values),
                    cell.mean(problem.means.values),
                )
                for cell in cells
            ]
            stretch = _stretch(rng, problem.scales, cells, distances) if self.free_scales else 1.0
            for cell, distance in zip(cells, distances, strict=True):
                if cell.nu is not None:
                    gamma = rng.standard_gamma(0.5 * (cell.nu + self.n))
                    summaries[cell] = cell.weighted(2.0 * gamma / (cell.nu + distance / stretch**2))
        return [summaries.get(cell) or cell.summary for cell in problem.cells]

    def _move_mean(
        self,
        rng: np.random.Generator,
        problem: Problem,
        slot: int,
        cells: Sequence[tuple[Cell, Summary]],
        arriving: bool,
        lean: float,
    ) -> None:
        means = problem.means
        chols, centres = np.empty((len(cells), self.n, self.n)), np.empty((len(cells), self.n))
        for c, (cell, summary) in enumerate(cells):
            chols[c] = cell.chol(problem.factors, problem.scales.values) / math.sqrt(summary.weight)
            centres[c] = summary.centre
        given = rng, means.values[slot], chols, centres, means.table[slot]
        means.corrected(rng, slot, partial(mean.move_whole, *given, arriving, lean))
        if means.log_density is not None or not cells or not mean.is_normal(means.table[slot]):
            for columns in means.column_batches():
                means.corrected(rng, slot, partial(mean.move_each, *given, columns))

    def _move_matrix(
        self,
        rng: np.random.Generator,
        memory: Memory,
        tuning: bool,
        problem: Problem,
        matrix: int,
        cells: Sequence[tuple[Cell, Summary]],
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the acceptance and the step size of the main move."""
        root = scatter_root(cells, problem.means.values, self.n)
        if not math.isfinite(root[-1, -1]):
            return 0.0, math.nan
        rows = sum(cell.rows for cell, _ in cells)
        factor, eta, free = problem.factors[matrix], problem.etas[matrix], problem.scales
        own_scales, table = free.values[matrix], free.table[matrix]
        if not self.free_scales:
            return self._keep_scales(rng, memory, tuning, matrix, factor, root, rows, eta)

        tuned, sigma = int(memory["sweeps_tuned"]), memory["sigma"][matrix].copy()
        exact = free.log_density is None
        ample = rows >= AMPLE_ROWS * self.n + 10 and sigma.min() >= AMPLE_SIGMA
        if not (exact and ample and tuned >= ARRIVAL):
            for columns in free.column_batches():
                arguments = rng, factor, own_scales, root, rows, table, columns
                free.corrected(rng, matrix, partial(scales.move_each, *arguments))
            standard = root / own_scales[:, None]
            report = self._keep_scales(rng, memory, tuning, matrix, factor, standard, rows, eta)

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
                self._lean(memory),
                backwards,
            )

        kept = free.corrected(rng, matrix, regress, factor)
        if rows < self.n:
            return report
        if tuning:
            proposed = sigma * np.exp(step_change(accepted, 0.5, tuned))
            memory["sigma"][matrix] = proposed.clip(0.01, 2.0)
        return accepted * kept, np.minimum(sigma, 1.0)

    def _keep_scales(
        self,
        rng: np.random.Generator,
        memory: Memory,
        tuning: bool,
        matrix: int,
        factor: np.ndarray,
        root: np.ndarray,
        rows: int,
        eta: float,
    ) -> tuple[float, float]:
        """Move the correlations alone."""
        tuned = int(memory["sweeps_tuned"])
        if tuning and not self.free_scales and tuned < ARRIVAL and tuned % 10 == 0:
            leap.towards_data(factor, root, rows, eta)
        last_row.sweep(rng, factor, root, rows, eta)
        frame, step = memory["frame"][matrix], float(memory["step"][matrix])
        if frame[0, 0] == 0.0:
            frame[...] = trajectory.starting_frame(root)
        accepted = float(trajectory.move(rng, factor, root, rows, eta, frame, step))
        if tuning:
            trajectory.blend_frame(frame, factor, _recent_share(memory))
            change = step_change(accepted, 0.75, tuned)
            memory["step"][matrix] = min(max(step * math.exp(0.5 * change), 1e-3), 1.0)
        return accepted, step


def _is_degenerate(problem: Problem, n: int) -> bool:
    """Whether latent residuals have less than full rank, as at PyMC's default start.

    Given such residuals the covariance would collapse. They have probability zero, so waiting for
    another sampler to move them leaves the chain exact.
    """
    for matrix in {cell.matrix for cell in problem.cells if cell.latent}:
        cells = [(cell, cell.summary) for cell in problem.cells if cell.matrix == matrix]
        observed = [(cell, summary) for cell, summary in cells if not cell.latent]
        expected = sum(cell.rows for cell, _ in cells if cell.latent)
        if observed:
            expected += rank(scatter_root(observed, problem.means.values, n))
        if rank(scatter_root(cells, problem.means.values, n)) < min(n, expected):
            return True
    return False


def _stretch(
    rng: np.random.Generator, free: Vectors, cells: Sequence[Cell], distances: Sequence[np.ndarray]
) -> float:
    """Move the common factor of the scales that `cells` share; return it."""
    matrix = cells[0].matrix
    pairs = list(zip(cells, distances, strict=True))
    move = partial(
        scales.move_together,
        rng,
        free.values[matrix],
        free.table[matrix],
        sum(cell.rows for cell in cells),
        float(sum(distance[0] for cell, distance in pairs if cell.nu is None)),
        np.concatenate([distance for cell, distance in pairs if cell.nu is not None]),
        np.concatenate([cell.nu for cell in cells if cell.nu is not None]),
    )
    before = free.values[matrix, 0]
    free.corrected(rng, matrix, move)
    return free.values[matrix, 0] / before


def _approximate_priors(
    rng: np.random.Generator, memory: Memory, tuning: bool, problem: Problem
) -> None:
    """Fill in the tables of priors that have no closed form, refitting them while tuning."""
    for name, vectors in (("scale_fit", problem.scales), ("mean_fit", problem.means)):
        if vectors.log_density is None:
            continue
        # About one posterior sd, of a log scale or of a mean.
        width = 1.0 / math.sqrt(sum(cell.rows for cell in problem.cells) + 10.0)
        steps = np.full(vectors.values.shape, width)
        for cell in problem.cells if vectors is problem.means else ():
            if cell.slot is not None:
                steps[cell.slot] = width * abs(cell.units) * problem.scales.values[cell.matrix]
        weight = _recent_share(memory) if tuning else float(name not in memory)
        fit = memory.setdefault(name, np.zeros((2, *steps.shape)))
        vectors.approximate(rng, fit, weight, steps, logarithmic=vectors is problem.scales)


def _recent_share(memory: Memory) -> float:
    """The weight of the present in a tuned average, which soon forgets the way in."""
    return min(1.0, 10.0 / (int(memory["sweeps_tuned"]) + 1))
