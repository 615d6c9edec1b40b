"""Find by experiment which normals belong to the same groups of rows.

The move uses the model's own logp, so a wrong guess costs only speed.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.multilevel.layouts import NormalsByGroup
from pymc_corrmh.model.multilevel.zero_sums import zero_sum_law, zero_sum_value
from pymc_corrmh.model.reader import ModelReader, Point

STEP = 0.01
# A change of a logp by fewer units in its last place is rounding.
ROUNDING = 100
# With this many effects, probing them one by one costs more than their own matrix gains.
MANY_EFFECTS = 300


class _Change(NamedTuple):
    """What a step of half of the groups does to the values, and to each entry of the logps."""

    steps: Point
    logps: np.ndarray


class RowGroups:
    """Experiments on the model's logps, at the point `base`."""

    def __init__(self, reader: ModelReader, base: Point) -> None:
        self._reader, self._base, model = reader, base, reader.model
        logps = self._logps_after()
        self._logps = np.concatenate(logps)
        precision = max(np.finfo(x.dtype).eps for x in base.values() if x.dtype.kind == "f")
        self._rounding = ROUNDING * precision * (1.0 + abs(self._logps))
        is_sum = [
            term in model.potentials
            or (term in model.free_RVs and bool(zero_sum_law(reader, term)))
            for term in reader.logps
        ]
        self._is_sum = np.repeat(is_sum, [*map(len, logps)])
        """The entries that may be sums over many rows."""

    def separate(self, rv: Variable, widest: int) -> NormalsByGroup | None:
        """The variable as groups of at most `widest` effects that share no rows, if it has such."""
        shape = self._reader.at_start([rv])[0].shape
        numbers = np.arange(np.prod(shape)).reshape(shape)
        tables = [np.moveaxis(numbers, k, 0).reshape(size, -1) for k, size in enumerate(shape)]
        guesses = [x for table in tables for x in (table, table.T)]
        # Columns come before single entries, since each may have a scale of its own.
        guesses = sorted([*guesses, numbers.reshape(1, -1)], key=lambda x: (len(x) == 1, len(x)))
        if zero_sum_law(self._reader, rv):
            guesses = [tables[-1].T]
        for places in {x.tobytes() + bytes(len(x)): x for x in guesses}.values():
            if len(places) <= widest and places.shape[1] > 1:
                grouping = NormalsByGroup(None, 0, [rv], places)
                if self._are_apart(*self._halves(grouping)):
                    return grouping
        return None

    def joined(self, groupings: Sequence[NormalsByGroup], widest: int) -> list[NormalsByGroup]:
        """The groupings, of which any with the same groups become one with a diagonal root."""
        found = list[NormalsByGroup]()
        for new in groupings:
            for i, old in enumerate(found):
                if _may_join(old, new, widest) and self._have_same_groups(old, new):
                    later = new.places + sum(map(self._reader.size, old.rvs))
                    places = np.vstack([old.places, later])
                    found[i] = NormalsByGroup(None, 0, [*old.rvs, *new.rvs], places)
                    break
            else:
                found.append(new)
        return found

    def _have_same_groups(self, first: NormalsByGroup, second: NormalsByGroup) -> bool:
        halves = self._halves(first), self._halves(second)
        return all(self._are_apart(one[0], other[1]) for one, other in permutations(halves))

    def _are_apart(self, one: _Change, other: _Change) -> bool:
        """Whether no row feels both. In a sum of rows that do not, the two changes add up."""
        is_shared = np.minimum(abs(one.logps), abs(other.logps)) > self._rounding
        if is_shared.any() and self._is_sum[is_shared].all():
            both = np.concatenate(self._logps_after(one.steps, other.steps)) - self._logps
            is_shared &= abs(both - one.logps - other.logps) > self._rounding
        return not is_shared.any()

    def _halves(self, grouping: NormalsByGroup) -> list[_Change]:
        rng, reader, changes = np.random.default_rng(0), self._reader, []
        half = rng.permutation(grouping.places.shape[1]) % 2
        ends = np.cumsum([*map(reader.size, grouping.rvs)])
        for chosen in (half, 1 - half):
            flat, steps = np.zeros(ends[-1]), Point()
            flat[grouping.places] = STEP * chosen * (1.0 + rng.random(grouping.places.shape))
            for rv, part in zip(grouping.rvs, np.split(flat, ends[:-1]), strict=True):
                step = part.reshape(reader.at_start([rv])[0].shape)
                if zero_sum_law(reader, rv):
                    means = step.sum(axis=-1, keepdims=True) / chosen.sum()
                    step = zero_sum_value(step - chosen * means)
                steps[reader.model.rvs_to_values[rv].name] = step
            changes.append(_Change(steps, np.concatenate(self._logps_after(steps)) - self._logps))
        return changes

    def _logps_after(self, *steps: Point) -> list[np.ndarray]:
        point = {name: x + sum(s.get(name, 0) for s in steps) for name, x in self._base.items()}
        evaluate = self._reader.evaluation(point)
        return [np.ravel(evaluate(logp)) for logp in self._reader.logps.values()]


def _may_join(first: NormalsByGroup, second: NormalsByGroup, widest: int) -> bool:
    (width, groups), pair = first.places.shape, (first, second)
    is_plain = all(x.variable is None for x in pair)
    is_large = min(x.places.size for x in pair) >= MANY_EFFECTS
    fits = groups == second.places.shape[1] and width + len(second.places) <= widest
    return fits and (is_plain or is_large)
