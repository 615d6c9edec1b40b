"""Find the group effects of a model whose likelihood is not read at all.

The move uses the model's own logp, so nothing here needs proof: a wrong guess costs only speed.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_corrmh._compat import INDEXING
from pymc_corrmh.model.covariance.terms import read_term
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import operation
from pymc_corrmh.model.multilevel.algebra import normal_law
from pymc_corrmh.model.multilevel.coupling import Groups
from pymc_corrmh.model.multilevel.grouping import FEW_COLUMNS
from pymc_corrmh.model.multilevel.groups import RowGroups
from pymc_corrmh.model.multilevel.layouts import Layouts, NormalsByGroup, split_by_matrix
from pymc_corrmh.model.multilevel.parts import find_parts
from pymc_corrmh.model.multilevel.reading import MOST_FIXED_EFFECTS
from pymc_corrmh.model.multilevel.scales import find_multipliers
from pymc_corrmh.model.multilevel.zero_sums import zero_sum_law
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.cells import MissingCells
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.transforms.fisher_z import InverseFisherZ

# Normals with no matrix are group effects above this size, whatever else is known of them.
MANY_LEVELS = 100
# Tuning probes each effect outside the largest grouping by itself, and keeps what it finds.
MOST_PROBES, MOST_PROBED_ENTRIES = 1000, 20_000_000
# Whitening a group costs the cube of its effects, so those of a wider one are nested in parts.
WIDEST_PART = 15


class NormalLaw(NamedTuple):
    """A variable is its mean plus its sd, or the Cholesky factor of its covariance, times z."""

    mean: Variable
    spread: Variable
    is_multivariate: bool
    has_zero_sum: bool = False


class AnyLikelihood(NamedTuple):
    matrices: list[CorrelationVariable]
    effects: dict[Variable, NormalLaw]
    """In the model's order, so each follows those that its law reads."""
    groupings: list[NormalsByGroup]
    """The one with the most groups is last."""
    others: list[Variable]
    """The variables that move by their value in PyMC. Any constrained matrices are among them."""
    cells: MissingCells

    @property
    def groups(self) -> list[Groups]:
        return [Groups(grouping.rvs, grouping.places) for grouping in self.groupings]

    @property
    def rvs(self) -> set[Variable]:
        return {*self.others, *self.effects, *self.cells.rvs, *(x.rv for x in self.matrices)}


def read_any_likelihood(reader: ModelReader, search: "TiedVariables") -> AnyLikelihood | None:
    """All the tied variables; or None if there are matrices, and they correlate no effects."""
    groupings = search.correlated(search.matrices)
    rvs = [rv for grouping in groupings for rv in grouping.rvs]
    if search.matrices and not any(_reaches_data(reader, rv) for rv in rvs):
        return None
    return search.result(groupings + search.separate + search.related)


class TiedVariables:
    """The `allowed` variables in the part of `first`, and the normals among them.

    Parts that have data but no matrix come too: no other move of ours takes them.
    """

    def __init__(
        self,
        reader: ModelReader,
        first: Variable,
        matrices: Sequence[CorrelationVariable],
        allowed: Collection[Variable],
    ) -> None:
        known = {matrix.rv: matrix for matrix in matrices}
        tied = {
            rv
            for part in find_parts(reader, matrices, allowed)
            if first in part.rvs or (part.likelihood and not part.has_matrix)
            for rv in part.rvs
        }
        self._reader, self.tied = reader, [rv for rv in reader.model.free_RVs if rv in tied]
        self.matrices = [known[rv] for rv in self.tied if rv in known]
        self.laws = {
            rv: law for rv in self.tied if (law := _law(reader, rv)) and reader.size(rv) > 1
        }
        independent = [
            rv for rv, law in self.laws.items() if not (law.is_multivariate or law.has_zero_sum)
        ]
        self.layouts = Layouts(reader, self.matrices, independent)

    @cached_property
    def multipliers(self) -> dict[Variable, list[Variable]]:
        return find_multipliers(self._reader)

    @cached_property
    def scales(self) -> dict[Variable, list[Variable]]:
        """For each variable of univariate normals, the graphs of its free scales."""
        reader = self._reader
        return {
            rv: self.multipliers[rv] + [law.spread] * bool(reader.free_variables_in([law.spread]))
            for rv, law in self.laws.items()
            if not law.is_multivariate
        }

    @cached_property
    def linked(self) -> list[Variable]:
        """The graphs that `inverse_fisher_z` makes into matrices for the variables' terms."""
        terms = [term for rv in self.tied for term in self._reader.terms_reading(rv)]
        graphs = ancestors(terms, self._reader.model.free_RVs)
        return [x.owner.inputs[0] for x in graphs if isinstance(operation(x), InverseFisherZ)]

    @cached_property
    def rows(self) -> RowGroups:
        return RowGroups(self._reader, self.layouts.base)

    @cached_property
    def separate(self) -> list[NormalsByGroup]:
        """The groupings with a diagonal root, among the normals that `correlated` has left."""
        reader, matrices = self._reader, {matrix.rv for matrix in self.matrices}
        zero_sums = [rv for rv, law in self.laws.items() if law.has_zero_sum]
        # A group with a matrix of its own has an effect for each pair of columns.
        widest = MOST_FIXED_EFFECTS if self.linked else FEW_COLUMNS
        found = [
            grouping
            for rv in (*self.layouts.unmatched, *zero_sums)
            if not (rv in zero_sums and matrices & {*reader.free_variables_in(self.scales[rv])})
            and (self.scales[rv] or reader.size(rv) > MANY_LEVELS)
            and (grouping := self.rows.separate(rv, widest))
        ]
        return _in_parts(self.rows.joined(found, widest)) if found else []

    @cached_property
    def related(self) -> list[NormalsByGroup]:
        """The scaled normals of a link whose levels share rows, as the steps of a walk do."""
        reader, found = self._reader, list[NormalsByGroup]()
        for z in () if self.matrices else self.linked:
            pairs = reader.at_start([z])[0].shape[-1]
            for rv in (rv for rv in reader.free_variables_in([z]) if self.scales.get(rv)):
                is_new = not any(rv in grouping.rvs for grouping in (*self.separate, *found))
                places = _by_level(reader.at_start([rv])[0].shape, pairs)
                if is_new and rv in self.layouts.unmatched and places.shape[1] > FEW_COLUMNS:
                    found.append(NormalsByGroup(None, 0, [rv], places))
        return found

    def correlated(self, matrices: Sequence[CorrelationVariable]) -> list[NormalsByGroup]:
        """The groupings of these matrices, centred or not."""
        centred = [rv for rv, law in self.laws.items() if law.is_multivariate]
        groupings = [g for rv in centred for g in _centred(self._reader, rv, matrices)]
        return groupings + [g for matrix in matrices for g in self.layouts.non_centred(matrix)]

    def result(self, groupings: Sequence[NormalsByGroup]) -> AnyLikelihood:
        """With these groupings, and those that the normals which are still unmatched make."""
        reader, tied, laws, found = self._reader, self.tied, self.laws, list(groupings)
        taken = {rv for grouping in found for rv in grouping.rvs}
        # Beside correlated effects, the move pays even if these share rows.
        for rv in (rv for rv in self.layouts.unmatched if self.matrices and rv not in taken):
            if (self.scales[rv] and _is_indexed(reader, rv)) or reader.size(rv) > MANY_LEVELS:
                found += _uncorrelated(rv, np.shape(reader.start[rv.name]))
        found.sort(key=lambda grouping: grouping.places.shape[::-1])
        effects = {rv: laws[rv] for rv in tied if any(rv in g.rvs for g in found)}
        plain = {matrix.rv: matrix for matrix in self.matrices if matrix.region is None}
        cells = MissingCells(reader, tied if self.linked else ())
        others = [rv for rv in tied if rv not in {*effects, *plain, *cells.rvs}]
        pairs = sum(matrix.count * matrix.n * (matrix.n - 1) // 2 for matrix in plain.values())
        if pairs + sum(map(reader.size, others)) > MOST_FIXED_EFFECTS:
            name = max([*others, *(matrix.rv for matrix in self.matrices)], key=reader.size).name
            raise Obstacle(f"{name!r} has too many entries that are not normal group effects")
        sizes = [grouping.places.size for grouping in found]
        if sum(sizes[:-1]) > MOST_PROBES or sum(sizes[:-1]) * sum(sizes) > MOST_PROBED_ENTRIES:
            raise Obstacle("more than one of its grouping factors has very many effects")
        return AnyLikelihood(self.matrices, effects, found, others, cells)


def _by_level(shape: tuple[int, ...], pairs: int) -> np.ndarray:
    """The places of an array's entries, with a row for each pair if it has an axis for those."""
    places = np.arange(math.prod(shape)).reshape(shape)
    for axis in (axis for axis in reversed(range(len(shape))) if shape[axis] == pairs):
        return np.moveaxis(places, axis, 0).reshape(pairs, -1)
    return places.reshape(1, -1)


def _in_parts(groupings: list[NormalsByGroup]) -> list[NormalsByGroup]:
    """The groupings, with wide ones divided if tuning can probe how their parts meet."""
    if sum(grouping.places.size for grouping in groupings) > MOST_PROBES:
        return groupings
    return [
        grouping._replace(places=part)
        for grouping in groupings
        for part in np.array_split(grouping.places, math.ceil(len(grouping.places) / WIDEST_PART))
    ]


def _law(reader: ModelReader, rv: Variable) -> NormalLaw | None:
    if independent := normal_law(reader, rv):
        return NormalLaw(*independent, False)
    if conditioned := zero_sum_law(reader, rv):
        return NormalLaw(*conditioned, False, has_zero_sum=True)
    if type(rv.owner.op) is pm.MvNormal.rv_type and reader.model.rvs_to_transforms[rv] is None:
        mean, covariance = rv.owner.op.dist_params(rv.owner)
        return NormalLaw(mean, pt.linalg.cholesky(covariance), True)
    return None


def _centred(
    reader: ModelReader, rv: Variable, matrices: Sequence[CorrelationVariable]
) -> list[NormalsByGroup]:
    """The rows of an MvNormal, if its covariance reads a matrix of their size."""
    *batch, n = np.shape(reader.start[rv.name])
    read = reader.free_variables_in(rv.owner.op.dist_params(rv.owner)[1:])
    for matrix in (matrix for matrix in matrices if matrix.rv in read and matrix.n == n):
        which = np.zeros(batch, int)
        with suppress(Obstacle):
            which += reader.at_start([read_term(reader, matrix, rv)[0].which])[0].clip(0)
        places = np.arange(which.size * n).reshape(-1, n).T
        return split_by_matrix(matrix, [rv], places, which.ravel())
    return []


def _reaches_data(reader: ModelReader, rv: Variable) -> bool:
    free = reader.model.free_RVs
    terms = reader.terms_reading(rv)
    later = [term for term in terms if term in free and free.index(term) > free.index(rv)]
    return any(term not in free for term in terms) or any(_reaches_data(reader, x) for x in later)


def _is_indexed(reader: ModelReader, rv: Variable) -> bool:
    """Whether rows of data pick their entry of the variable."""
    return any(
        any(getattr(index, "ndim", 0) for index in x.owner.inputs[1:])
        and rv in reader.free_variables_in(x.owner.inputs[:1])
        for x in ancestors(reader.terms_reading(rv), reader.model.free_RVs)
        if isinstance(operation(x), INDEXING)
    )


def _uncorrelated(rv: Variable, shape: tuple[int, ...]) -> list[NormalsByGroup]:
    places = np.arange(np.prod(shape)).reshape(shape)
    if len(shape) == 2 and min(shape) <= FEW_COLUMNS:
        return [
            NormalsByGroup(None, 0, [rv], x[None]) for x in np.moveaxis(places, np.argmin(shape), 0)
        ]
    return [NormalsByGroup(None, 0, [rv], places.reshape(1, -1))]
