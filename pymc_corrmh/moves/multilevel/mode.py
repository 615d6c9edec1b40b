"""Climb from any start to a mode of the Laplace approximation. For tuning only.

Newton's method finds the posterior's place and shape in a few steps, whatever the data's units.
Probes do not show how the curvature changes with every coordinate, which would bias that mode. So
with them the objective is averaged over one pair ±v, as in variational inference.

A Hessian and a fit by probes each cost a gradient for every coordinate. Where few of those can be
afforded, most steps are those of BFGS (Nocedal and Wright 2006, section 6.1) instead.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.multilevel.arrays import GROUPS, WIDTH, DensityArrays, Metric
from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.likelihood import WEIGHT
from pymc_corrmh.moves.multilevel.quadratics import Fitter
from pymc_corrmh.moves.multilevel.warp import suited_to, unwarp, warp
from pymc_corrmh.moves.multilevel.weights import starting_rows
from pymc_corrmh.numerics.priors import LOWER, UPPER

MOST_STEPS, PATIENCE = 60, 6
MOST_HALVINGS = 30
# No log scale or partial correlation is taken to be vaguer than this, nor moves further in a step.
WIDEST = 2.0
DIFFERENCE = 1e-4
# Far from the mode a whole v may be wild, so it is doubled from this share at each step.
FIRST_SPREAD = 0.125
# A Hessian that costs more than this many gradients serves several steps.
FEW_GRADIENTS = 40
# The search is thrifty if it cannot afford this many full steps. It then goes in rounds of one
# Hessian, one fit and some cheap steps. Data in raw units may need this many rounds.
FULL_STEPS, STEPS_IN_A_ROUND, FEWEST_ROUNDS = 30, 6, 8
# Wide effects may put groups on plateaus of a nonlinear curve, where the search stalls with a
# `misfit` above this. It then starts again, with the logs of all scales lower by these amounts.
POOR_FIT, SHRINKAGES = 3.0, (0.0, 2.0, 1.0)


class Roles(NamedTuple):
    """Masks over the coordinates of the `DensityGraph`."""

    linear: np.ndarray
    """Those that are no logarithms or the like, and so may have to move by any amount."""
    logarithmic: np.ndarray
    """Those that are the log of a positive number."""
    remote: np.ndarray
    """Those that only set priors. Their mode may lie at the end of a funnel, so they stay put."""


def find_mode(
    rng: np.random.Generator, density: Density, fitter: Fitter, roles: Roles, effort: float
) -> np.ndarray | None:
    """Whiten `density` about a mode near its place. Return the position there, if it is finite.

    The search stops within about `effort` gradients, unless a few rounds take more. With an
    `effort` of 0 it only runs each kernel.
    """
    a_round = density.size + fitter.probes
    is_thrifty = 2 * a_round * FULL_STEPS > effort
    left = max(effort, FEWEST_ROUNDS * a_round) if effort else 0.0
    start, first = density.place.coordinates.copy(), density.target.quadratics
    noise = rng.standard_normal(len(density.place.z)) if fitter.probes else None
    ends = []
    for shrinkage in SHRINKAGES if fitter.probes else [0.0]:
        density.place.coordinates[:] = start
        density.place.coordinates[len(start) - len(roles.linear) :] -= shrinkage * roles.logarithmic
        density.whiten_by(first)
        search = _Search(density, fitter, roles, left)
        # Far out in a tail, the numbers may overflow. The search then ends where it stands.
        with suppress(np.linalg.LinAlgError):
            (search.climb_thriftily if is_thrifty else search.climb)(rng, noise)
        ends.append((search.evaluate(), search.position, density.target))
        if not fitter.probes or (left := search.left) <= 0 or search.misfit() < POOR_FIT:
            break
    value, position, density.target = max(ends, key=lambda end: end[0])
    if value == -np.inf:
        return None
    density.whiten_by(metric=_with_warped_scales(density.target, roles))
    return position


def climb_briefly(
    rng: np.random.Generator, density: Density, fitter: Fitter, roles: Roles, steps: int
) -> np.ndarray | None:
    """Like `find_mode`, but with one search of at most so many full `steps`."""
    search = _Search(density, fitter, roles, np.inf)
    with suppress(np.linalg.LinAlgError):
        search.climb(rng, rng.standard_normal(len(density.place.z)), steps)
    if search.evaluate() == -np.inf:
        return None
    density.whiten_by(metric=_with_warped_scales(density.target, roles))
    return search.position


def fit_coordinates(density: Density, fitter: Fitter, roles: Roles) -> None:
    """Leave `density.place` where the coordinates alone fit best, with v = 0."""
    search = _Search(density, fitter, roles, np.inf)
    with suppress(np.linalg.LinAlgError):
        for _ in range(MOST_STEPS):
            search.renew_hessian([search.position.copy()])
            if not search.move_coordinates() > 1.0:
                break
    search.evaluate()


class _Search:
    """The metric is centred on the best coordinates so far, so x is zero between steps."""

    def __init__(self, density: Density, fitter: Fitter, roles: Roles, left: float) -> None:
        self.density, self.fitter, size = density, fitter, density.size
        self.left = left
        """The gradients that it may still take."""
        rows, table, start = (
            density.target.rows,
            density.target.priors.table,
            density.place.coordinates.copy(),
        )
        self.position, self.gradient = np.zeros((2, size + len(density.place.z)))
        self._offsets = [np.zeros_like(self.position)]
        self.is_linear, self.is_held = np.zeros((2, size), bool)
        own = slice(size - len(roles.linear), size)
        self.is_linear[own], self.is_held[own] = roles.linear, roles.remote
        self.is_linear[: len(table)] = np.isinf(table[:, [LOWER, UPPER]]).all(axis=1)

        spread, tabulated = np.ones(size), rows.fixed < len(table)
        if tabulated.any():
            information = rows.x[tabulated] ** 2 @ starting_rows(rows)[WEIGHT]
            spread[rows.fixed[tabulated]] = (1.0 + information) ** -0.5
        density.whiten_by(fitter.first(density.target))
        starts = start, np.where(self.is_linear, 0.0, start)
        values = [self.evaluate_at(centre, np.diag(spread)) for centre in starts]
        self.evaluate_at(starts[np.argmax(values)], np.diag(spread))

    def climb(
        self, rng: np.random.Generator, noise: np.ndarray | None, steps: int = MOST_STEPS
    ) -> None:
        """Move the coordinates and the effects in turn. `noise` is the v to average over."""
        is_cheap = self.density.size * (1 + bool(self.fitter.probes)) <= FEW_GRADIENTS
        values: list[float] = []
        for taken in range(steps):
            spread, value = self._begin_step(taken, noise)
            if value == -np.inf:
                break
            # Each new fit changes the objective, which may then go round in circles near the top.
            values += [value] * (spread == 1.0)
            earlier, recent = values[:-PATIENCE], values[-PATIENCE:]
            if earlier and max(recent) < max(earlier) + 1.0 and value >= np.median(recent):
                break
            if self.left > 0 and (is_cheap or taken % 3 == 0):
                self.renew_hessian(self._offsets)
            decrement, gain = self.move_coordinates(), self.move_effects(rng, self._offsets)
            if self.left <= 0 or (not gain > 1.0 and decrement < 0.5 and spread == 1.0):
                break

    def climb_thriftily(self, rng: np.random.Generator, noise: np.ndarray | None) -> None:
        """Climb in rounds, until one begins within the bulk of the posterior."""
        size, in_round, is_last = self.density.size, 0, False
        for taken in range(MOST_STEPS):
            spread, value = self._begin_step(taken, noise)
            if value == -np.inf:
                break
            if in_round == 0 and self.left > 0:
                self.renew_hessian(self._offsets[:1])
            decrement = self.move_coordinates(learns=True)
            is_last |= in_round == 0 and spread == 1.0 and decrement < size
            gain, in_round = self.follow_gradient(), in_round + 1
            is_level = not gain > 1.0 and decrement < 0.5 and spread == 1.0
            if taken == 0 or is_level or in_round == STEPS_IN_A_ROUND:
                if is_last or (taken and self.left < size + self.fitter.probes):
                    break
                self.move_effects(rng, self._offsets[-1:])
                in_round = int(taken == 0)
            if self.left <= 0:
                break

    def _begin_step(self, taken: int, noise: np.ndarray | None) -> tuple[float, float]:
        """Widen the average. Returns the share of `noise`, and the objective if it has a slope."""
        spread = 1.0 if noise is None else min(FIRST_SPREAD * 2.0**taken, 1.0)
        if noise is not None and not np.array_equal(
            spread * noise, self._offsets[0][-len(noise) :]
        ):
            self.spread_by(spread * noise)
        value = self.evaluate()
        return spread, value if np.isfinite(self.gradient.sum()) else -np.inf

    def misfit(self) -> float:
        """The mean square of the gradient by v, less that of a standard normal."""
        position, size = self.position + self._offsets[0], self.density.size
        self.density(position, gradient := np.empty_like(position))
        return float(np.mean((gradient + position)[size:] ** 2))

    def evaluate(self, wanted: bool = True) -> float:
        """The objective at `position`. Fills in its `gradient`."""
        gradients = np.empty((len(self._offsets), len(self.position)))
        pairs = zip(self._offsets, gradients, strict=True)
        value = sum(self.density(self.position + x, out, wanted) for x, out in pairs)
        self.gradient, self.left = gradients.mean(axis=0), self.left - len(gradients)
        return value / len(gradients) if np.isfinite(value) else -np.inf

    def evaluate_at(self, centre: np.ndarray, root: np.ndarray) -> float:
        self.density.whiten_by(metric=Metric(centre, root, *np.full((2, len(centre)), np.nan)))
        return self.evaluate()

    def spread_by(self, v: np.ndarray) -> None:
        """Average over ±v from now on, or over as much of it as keeps the objective finite."""
        offset = np.concatenate([np.zeros(self.density.size), v])
        for share in (1.0, 0.25, 0.05, 0.0):
            self._offsets = [share * offset, -share * offset][: 2 if share else 1]
            if self.evaluate() > -np.inf:
                break

    def move_coordinates(self, learns: bool = False) -> float:
        """Take a Newton step with v held. Return the square of its length, in posterior sds.

        If it `learns`, the metric then gets the update of BFGS.
        """
        before, (centre, root, *_) = self.evaluate(), self.density.target.metric
        gradient, is_held = self.gradient[: self.density.size].copy(), self.is_held.copy()

        def newton_step() -> tuple[np.ndarray, float]:
            held = np.linalg.qr(root[is_held].T)[0]
            free = gradient - held @ (held.T @ gradient)
            step = root @ free
            return step / max(
                1.0, abs(step[~self.is_linear]).max(initial=0.0) / WIDEST
            ), free @ free

        step, decrement = newton_step()
        if self.evaluate_at(centre + 0.01 * step, root) == -np.inf:
            # Some coordinates stand at a hard constraint, which must not stop the others.
            is_held |= [self.evaluate_at(centre + x, root) == -np.inf for x in np.diag(0.01 * step)]
            step, decrement = newton_step()
        for halvings in range(MOST_HALVINGS):
            if self.evaluate_at(centre + step / 2**halvings, root) > before - 1e-6:
                if learns:
                    s = np.linalg.solve(root, step / 2**halvings)
                    self._update_metric(s, gradient - self.gradient[: len(s)])
                return decrement
        self.evaluate_at(centre, root)
        return 0.0

    def _update_metric(self, s: np.ndarray, y: np.ndarray) -> None:
        """After a step `s` in x, which lowered the gradient by `y`."""
        metric = self.density.target.metric
        if s @ y > 0.05 * s @ s:  # Flatter stretches would make the next step wild.
            change = np.outer(s, np.sqrt(s @ y / (s @ s)) * s - y) / (s @ y)
            self.density.whiten_by(metric=metric._replace(root=metric.root + metric.root @ change))

    def follow_gradient(self) -> float:
        """Move v as if the quadratics had the right curvature. Return the gain."""
        size, before = self.density.size, self.evaluate()
        v, step = self.position[size:].copy(), self.gradient[size:].copy()
        for share in (1.0, 0.3, 0.1):
            self.position[size:] = v + share * step
            if (gain := self.evaluate() - before) > 0:
                return gain
        self.position[size:] = v
        return 0.0

    def move_effects(self, rng: np.random.Generator, offsets: list[np.ndarray]) -> float:
        """Fit the quadratics at `offsets`, and go towards their mode, v = 0. Return the gain."""
        density, size, summaries = self.density, self.density.size, []
        for offset in offsets:
            density(self.position + offset, self.gradient)
            summaries.append(self.fitter.summarise(rng, density.target))
            self.left -= 1 + self.fitter.probes
        old, summary = density.target.quadratics, np.mean(summaries, axis=0)
        if np.isfinite(summary).all():
            density(self.position, self.gradient)
            density.whiten_by(self.fitter.fit(density.target, summary, len(self._offsets)))
            last, v = self.position.copy(), density.position()[size:]
            self.position[size:] = v
            before = self.evaluate()
            for halvings in range(MOST_HALVINGS if before > -np.inf else 0):
                self.position[size:] = (1.0 - 0.5**halvings) * v
                if (gain := self.evaluate() - before) > -1e-6:
                    return gain
            density.whiten_by(old)
            self.position[:] = last
        return 0.0

    def renew_hessian(self, offsets: list[np.ndarray]) -> None:
        """Change the basis of x so that the curvature, averaged over `offsets`, is the identity."""
        size, metric, kept = self.density.size, self.density.target.metric, self._offsets
        self._offsets, hessian = offsets, np.empty((size, size))
        self.evaluate()
        gradient = self.gradient[:size].copy()
        for j in range(size):
            for difference in (DIFFERENCE, -DIFFERENCE):  # One side may be out of bounds.
                self.position[j] = difference
                value = self.evaluate(False)
                hessian[j], self.position[j] = (gradient - self.gradient[:size]) / difference, 0.0
                if np.isfinite(value + hessian[j].sum()):
                    break
        self._offsets = kept
        if not np.isfinite(hessian).all():
            return
        values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.T))
        capped = metric.root[~self.is_linear] / WIDEST
        values, vectors = np.linalg.eigh(vectors * abs(values) @ vectors.T + capped.T @ capped)
        change = vectors / np.sqrt(np.maximum(values, 1e-6 + 1e-12 * values[-1]))
        self.density.whiten_by(metric=metric._replace(root=metric.root @ change))


def _with_warped_scales(target: DensityArrays, roles: Roles) -> Metric:
    (centre, root, *_), table, groupings = target.metric, target.priors.table, target.groupings
    size, exponents = len(centre), target.quadratics.exponents
    own = slice(size - target.graph.size, size)
    is_log, groups = np.zeros(size, bool), np.zeros(size)
    is_log[: len(table)], is_log[own] = np.isfinite(table[:, LOWER]), roles.logarithmic
    # How many effects each coordinate spreads, as far as that is known.
    counts = np.repeat(groupings.table[:, GROUPS], groupings.table[:, WIDTH])
    is_tabulated = groupings.scales < len(table)
    groups[groupings.scales[is_tabulated]] = counts[is_tabulated]
    if exponents.size:
        groups[own] = (counts[:, None] * (exponents[:-1, 1:] > 0.45)).max(axis=0, initial=0)
        is_log[own] |= (groups[own] > 0) & ~roles.linear

    knees, growths = suited_to(np.linalg.norm(root, axis=1), groups)
    metric = Metric(centre.copy(), root, np.where(is_log, centre + np.log(knees), np.nan), growths)
    derivatives, unused = np.empty((2, size))
    unwarp(metric, metric.centre)
    warp(metric, metric.centre.copy(), derivatives, unused)
    return metric._replace(root=root / derivatives[:, None])
