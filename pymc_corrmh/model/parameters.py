"""Decide which free scales and means can move along with a correlation variable."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh._compat import IntervalTransform, LogOddsTransform, LogTransform
from pymc_corrmh.model.covariance import FOREIGN
from pymc_corrmh.model.families import FAMILIES
from pymc_corrmh.model.gaussian import GaussianTerm
from pymc_corrmh.model.graph import MOVEMENT, Obstacle, moved_alike, moved_input, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.numerics.priors import LOWER


class VectorParameter(NamedTuple):
    """A free variable that consists of scale vectors or of mean vectors."""

    rv: Variable
    vectors: np.ndarray
    """Each row holds the positions of one vector in the flattened variable."""
    matrices: np.ndarray
    """For scales, the matrix that each vector belongs to."""
    positions: dict[Variable, Variable]
    """For each term that uses it, the term's scale or mean with positions in place of entries."""
    other_terms: list[Variable]
    """What else depends on it, besides its own prior."""


class ScalesAndMeans(NamedTuple):
    scales: list[VectorParameter]
    means: list[VectorParameter]
    refused: dict[Variable, str]
    """Why each of the other free scales and means stays with PyMC."""


def bounds(reader: ModelReader, rv: Variable) -> list[Variable]:
    """The two ends of the range of the variable's transform."""
    transform = reader.model.rvs_to_transforms[rv]
    if transform is None:
        ends = -np.inf, np.inf
    elif isinstance(transform, LogTransform):
        ends = 0.0, np.inf
    elif isinstance(transform, LogOddsTransform):
        ends = 0.0, 1.0
    elif isinstance(transform, IntervalTransform):
        ends = transform.get_a_and_b(rv.owner.inputs)[:2]
    else:
        raise Obstacle("its transform ties its entries together")
    return [pt.as_tensor(end) for end in ends]


def find_scales_and_means(
    reader: ModelReader,
    variable: CorrelationVariable,
    terms: Sequence[GaussianTerm],
    named: Collection[Variable] | None,
) -> ScalesAndMeans:
    """`named` limits the choice to the user's `vars`."""
    finder = _Finder(reader, variable, terms, named)
    scales = [] if variable.holds_scales else finder.candidates("scale")
    covered = sorted(matrix for scale in scales for matrix in scale.matrices)
    users = sum(len(scale.positions) for scale in scales)
    if covered != list(range(variable.count)) or users != len(terms):
        for scale in scales:
            finder.refused[scale.rv] = "not every use of a matrix has the same free scales"
        scales = []
    finder.free_scales = bool(scales)
    return ScalesAndMeans(scales, finder.candidates("mean"), finder.refused)


class _Finder:
    def __init__(
        self,
        reader: ModelReader,
        variable: CorrelationVariable,
        terms: Sequence[GaussianTerm],
        named: Collection[Variable] | None,
    ) -> None:
        self.reader, self.variable, self.terms, self.named = reader, variable, terms, named
        self.refused: dict[Variable, str] = {}
        self.free_scales = False

    def candidates(self, role: str) -> list[VectorParameter]:
        uses: dict[Variable, dict[Variable, Variable]] = {}
        for term in self.terms:
            if (traced := self.trace(getattr(term, role))) is not None:
                uses.setdefault(traced[0], {})[term.rv] = traced[1]
        found = []
        for rv, positions in uses.items():
            if self.named is None or rv in self.named:
                try:
                    found.append(self.admit(rv, role, positions))
                except Obstacle as reason:
                    self.refused[rv] = str(reason)
        return found

    def trace(self, x: Variable) -> tuple[Variable, Variable] | None:
        """If `x` only rearranges a free variable: that variable, and where each entry is from."""
        if x in self.reader.model.free_RVs:
            [shape] = self.reader.at_start([x.shape])
            return x, pt.constant(np.arange(shape.prod(), dtype=x.dtype).reshape(shape))
        if not isinstance(operation(x), MOVEMENT) or (traced := self.trace(moved_input(x))) is None:
            return None
        return traced[0], moved_alike(x, traced[1])

    def admit(
        self, rv: Variable, role: str, positions: dict[Variable, Variable]
    ) -> VectorParameter:
        reader = self.reader
        if not rv.dtype.startswith("float"):
            raise Obstacle("it is discrete")
        ends = bounds(reader, rv)
        if role == "scale" and not self.is_positive(rv, ends[0]):
            raise Obstacle("it may be negative")
        other_terms = self.other_terms(rv, role, positions)
        for other in reader.free_variables_in(ends):
            if any(other in reader.free_variables_in([t.mean, t.scale]) for t in self.terms):
                raise Obstacle(f"its bounds depend on {other.name!r}")

        found = []
        for term in (term for term in self.terms if term.rv in positions):
            self.require_fixed([positions[term.rv], term.which], "its grouping")
            where, which = reader.at_start([positions[term.rv], term.which])
            if np.any(which == FOREIGN):
                raise Obstacle(f"{term.rv.name!r} has other matrices too")
            if where.shape[-1] != self.variable.n:
                raise Obstacle("it does not have an entry for each variable")
            if role == "mean" and not self.free_scales and self.has_many_scales(term):
                raise Obstacle("the scales differ from one observation to the next")
            where, which = np.broadcast_arrays(where, which[..., None] * (role == "scale"))
            found.append(
                np.concatenate([which[..., :1], where], -1).reshape(-1, where.shape[-1] + 1)
            )
        distinct = np.unique(np.concatenate(found).astype(int), axis=0)
        matrices, vectors = distinct[:, 0], distinct[:, 1:]
        [size] = reader.at_start([rv.size])
        if not np.array_equal(np.sort(vectors, axis=None), np.arange(int(size))):
            raise Obstacle(f"some of its entries are unused, or shared between {role} vectors")
        if self.named is None and rv.owner.op.ndim_supp > 0 and len(vectors) > 1:
            raise Obstacle("it holds many vectors under a multivariate prior")
        return VectorParameter(rv, vectors, matrices, positions, other_terms)

    def has_many_scales(self, term: GaussianTerm) -> bool:
        """Whether there are more scale vectors than matrices, which makes many small strata."""
        [scale] = self.reader.near_start([term.scale])
        return len(np.unique(scale.reshape(-1, scale.shape[-1]), axis=0)) > self.variable.count

    def require_fixed(self, graphs: Sequence[Variable], what: str) -> None:
        if varying := self.reader.free_variables_in(graphs):
            raise Obstacle(f"{what} depends on {varying[0].name!r}")

    def is_positive(self, rv: Variable, lower: Variable) -> bool:
        """Whether its transform or its prior rules out negative values."""
        ends = [lower]
        if family := FAMILIES.get(type(rv.owner.op)):
            parameters = [x.astype("float64") for x in rv.owner.op.dist_params(rv.owner)]
            ends.append(pt.as_tensor(family(*parameters).get(LOWER, -np.inf)))
        fixed = [end for end in ends if not self.reader.free_variables_in([end])]
        return any(end.min() >= 0 for end in self.reader.at_start(fixed))

    def other_terms(
        self, rv: Variable, role: str, positions: dict[Variable, Variable]
    ) -> list[Variable]:
        """The terms beyond its prior that must enter the acceptance ratio."""
        for term in self.terms:
            parts = term._asdict() | {"rv": None} | ({role: None} if term.rv in positions else {})
            if rv in self.reader.free_variables_in([x for x in parts.values() if x is not None]):
                raise Obstacle(f"it enters {term.rv.name!r} in another way too")
        others = [term for term in self.reader.terms_reading(rv) if term not in positions]
        for term in others:
            # Another likelihood is better served by NUTS, unless the user asks otherwise.
            is_rv = term in self.reader.model.basic_RVs
            if term is self.variable.rv or (is_rv and self.named is None):
                raise Obstacle(f"{term.name!r} depends on it too")
        return others
