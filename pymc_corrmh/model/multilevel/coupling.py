"""Measure how far the likelihood ties the groups of one grouping together.

The multilevel move whitens each group by its own curvature, as if the others stood still. That
suits groups with rows of their own, or with a few rows in common. It fails for the shocks of a
latent series, each of which enters all later rows: every group then corrects the same misfit.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import valid_point

# The distance of the probed point from the start, and the size of a probe.
SPREAD, STEP = 0.1, 0.01
PROBED_GROUPS = 5


class Groups(NamedTuple):
    rvs: Sequence[Variable]
    places: np.ndarray
    """As (n, groups): the place of each effect among the entries of `rvs`, one after another."""


class Experiments:
    """The terms that read one grouping's effects, near the point `base`."""

    def __init__(self, reader: ModelReader, base: Point, groups: Groups) -> None:
        self.reader, self.base, (self.rvs, self.places) = reader, base, groups
        self.values = [reader.model.rvs_to_values[rv] for rv in self.rvs]
        terms = {term for rv in self.rvs for term in reader.terms_reading(rv)} - {*self.rvs}
        self.terms = [term for term in reader.logps if term in terms]
        self.logps = [reader.logps[term] for term in self.terms]

    @cached_property
    def gradient(self) -> list[Variable]:
        total = pt.add(0.0, *map(pt.sum, self.logps))
        return pt.grad(total, self.values, disconnected_inputs="ignore")

    def enter(self, graph: Variable) -> bool:
        """Whether the effects enter the graph."""
        return any(rv in self.rvs for rv in self.reader.free_variables_in([graph]))

    def at(
        self, graphs: Sequence[Variable], steps: ArrayLike, point: Point | None = None
    ) -> np.ndarray:
        """The entries of the graphs, after each group's effects have made its step."""
        point = dict(point or self.base)
        ends = np.cumsum([point[value.name].size for value in self.values])
        flat = np.zeros(ends[-1])
        flat[self.places] = steps
        for value, part in zip(self.values, np.split(flat, ends[:-1]), strict=True):
            point[value.name] = point[value.name] + part.reshape(point[value.name].shape)
        return np.concatenate([[], *map(self.reader.evaluation(point), graphs)], axis=None)


def coupled_effects(
    reader: ModelReader,
    matrices: Sequence[CorrelationVariable],
    groupings: Sequence[Groups],
    most: float,
) -> Sequence[Variable]:
    """The variables of the first grouping whose coupling is over `most`, if there is one."""
    base = valid_point(reader, matrices, SPREAD)
    for groups in groupings:
        # A probe that fails says nothing against the move, which is exact in any case.
        with suppress(Obstacle), failure_as_obstacle():
            if _coupling(Experiments(reader, base, groups)) > most:
                return groups.rvs
    return ()


def _coupling(trial: Experiments) -> float:
    """The curvature between a typical group and all the others, over that group's own.

    It is 0 where groups share no rows, 1 for paired comparisons, 2φ / (1 - φ) for the shocks of an
    autoregression, and at least half the length of a random walk.
    """
    # If groups share no rows, the changes by two halves of them add up. That needs no gradient.
    at, logps, count = trial.at, trial.logps, trial.places.shape[1]
    first = STEP * (np.random.default_rng(0).permutation(count) % 2)
    neither, one, other, both = (at(logps, x) for x in (0 * first, first, STEP - first, STEP))
    if not abs(both - one - other + neither).sum() > 1e-7 * abs(both - neither).sum():
        return 0.0

    here, ratios = at(trial.gradient, 0 * first), []
    for group in np.unique(np.linspace(0, count - 1, PROBED_GROUPS).astype(int)):
        change = at(trial.gradient, STEP * (np.arange(count) == group)) - here
        by_group = np.linalg.norm(change[trial.places], axis=0)
        if by_group[group] > 0:
            ratios.append(by_group.sum() / by_group[group] - 1.0)
    return float(np.median(ratios)) if ratios else 0.0
