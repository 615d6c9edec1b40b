"""Find by experiment which normals a correlation factor multiplies, however that is written.

If the model reads z only through L @ z, then changing L, and changing z so as to keep that product,
leaves the likelihood as it was.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.constrained.codec import dispersed
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import valid_point

SPREAD = 0.5
# The other normals are brought this much nearer to their start, in case the factor multiplies them.
QUIET = 0.01
# A layout must undo all but this share of the change. A nugget keeps it from undoing all.
MOST_LEFT = 0.5


class NormalsByGroup(NamedTuple):
    """Standard normals that are about inv(diag(scales) @ L) times each group's effects."""

    variable: CorrelationVariable | None
    which: int
    """The variable that holds L, if there are correlations, and the place of L in it."""
    rvs: Sequence[Variable]
    places: np.ndarray
    """As (n, groups): the place of each normal among the entries of `rvs`, one after another."""


def split_by_matrix(
    variable: CorrelationVariable, rvs: Sequence[Variable], places: np.ndarray, which: np.ndarray
) -> list[NormalsByGroup]:
    """A grouping for each matrix of the variable that is `which` of some group."""
    return [NormalsByGroup(variable, int(k), rvs, places[:, which == k]) for k in np.unique(which)]


class Layouts:
    """`normals` are variables of independent normals, with no transform."""

    def __init__(
        self,
        reader: ModelReader,
        matrices: Sequence[CorrelationVariable],
        normals: Sequence[Variable],
    ) -> None:
        self._reader, self._matrices, self._normals = reader, matrices, normals
        self.unmatched = list(normals)

    @cached_property
    def base(self) -> Point:
        return valid_point(self._reader, self._matrices, SPREAD)

    def non_centred(self, variable: CorrelationVariable) -> list[NormalsByGroup]:
        """The groupings of `variable`. Their normals leave `unmatched`."""
        reader, n, found = self._reader, variable.n, list[NormalsByGroup]()
        terms = set(reader.terms_reading(variable.rv))
        near = [rv for rv in self.unmatched if terms & set(reader.terms_reading(rv)) and n > 1]
        shapes = [np.shape(reader.start[rv.name]) for rv in near]
        candidates = [[rv] for rv in near if reader.size(rv) % n == 0 and reader.size(rv) > n]
        for shape in dict.fromkeys(shapes):  # One variable for each effect.
            alike = [rv for rv, its in zip(near, shapes, strict=True) if its == shape]
            candidates += [alike[i : i + n] for i in range(len(alike) - n + 1)]
        for rvs in candidates:
            if set(rvs) <= set(self.unmatched) and (groupings := self._best(variable, rvs)):
                self.unmatched = [rv for rv in self.unmatched if rv not in rvs]
                found += groupings
        return found

    def _best(self, variable: CorrelationVariable, rvs: Sequence[Variable]) -> list[NormalsByGroup]:
        reader, base = self._reader, dict(self.base)
        for name in (rv.name for rv in self._normals if rv not in rvs):
            base[name] = reader.start[name] + QUIET * (base[name] - reader.start[name])
        terms = {term for rv in rvs for term in reader.terms_reading(rv)}
        graphs = [logp for term, logp in reader.logps.items() if term in terms]

        def logps(point: Point) -> np.ndarray:
            return np.concatenate([*map(reader.evaluation(point), graphs)], axis=None)

        old, scales = variable.read(base)
        new = old + 0.05 * np.tril(np.random.default_rng(0).choice([-1, 1], old.shape), -1)
        new /= np.linalg.norm(new, axis=-1, keepdims=True)
        if variable.region is not None:
            new = dispersed(variable.region, old, np.random.default_rng(0), SPREAD)
        changed, undo = (
            base | {variable.value.name: variable.encode(new, scales)},
            np.linalg.solve(new, old),
        )
        z, before = np.concatenate([base[rv.name] for rv in rvs], axis=None), logps(base)
        best, whole = [], np.linalg.norm(logps(changed) - before)
        least = MOST_LEFT * whole
        shape = np.shape(base[rvs[0].name])
        for places, which in _guesses(variable, shape if len(rvs) == 1 else (len(rvs), *shape)):
            moved = z.copy()
            moved[places] = np.einsum("gij,jg->ig", undo[which], z[places])
            values = {rv.name: x for rv, x in zip(rvs, moved.reshape(-1, *shape), strict=True)}
            if (left := np.linalg.norm(logps(changed | values) - before)) < least:
                best, least = split_by_matrix(variable, rvs, places, which), left
            if not least > 1e-6 * whole:
                break
        return best


def _guesses(
    variable: CorrelationVariable, shape: tuple[int, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ways to make groups of an array's entries: their places, and each group's matrix."""
    n, numbers = variable.n, np.arange(np.prod(shape)).reshape(shape)
    axes = [axis for axis in reversed(range(len(shape))) if shape[axis] == n]
    arrays = [np.moveaxis(numbers, axis, 0) for axis in axes]
    for places in arrays or [numbers.reshape(-1, n).T, numbers.reshape(n, -1)]:
        indices, sizes = np.indices(places.shape[1:]), places.shape[1:]
        by_axis = [
            at.ravel() for at, size in zip(indices, sizes, strict=True) if size == variable.count
        ]
        for which in [*by_axis, *(np.full(places[0].size, k) for k in range(variable.count))]:
            yield places.reshape(n, -1), which
