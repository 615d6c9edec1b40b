"""Decide which free scales and means can move along with a correlation variable."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.scalar.basic import Add

from pymc_corrmh.model.covariance.parser import FOREIGN
from pymc_corrmh.model.covariance.terms import GaussianTerm
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import MOVEMENT, moved_alike, moved_input, operation, unwrapped
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.priors import bounds, is_positive


class VectorParameter(NamedTuple):
    """A free variable that consists of scale vectors or of mean vectors."""

    rv: Variable
    vectors: np.ndarray
    """Each row holds the positions of one vector in the flattened variable."""
    matrices: np.ndarray
    """For scales, the matrix that each vector belongs to."""
    positions: dict[GaussianTerm, Variable]
    """For each term that uses it, the term's scale or mean with positions in place of entries."""
    other_terms: list[Variable]
    """What else depends on it, besides its own prior."""


class ScalesAndMeans(NamedTuple):
    scales: list[VectorParameter]
    means: list[VectorParameter]
    refused: dict[Variable, str]
    """Why each of the other free scales and means stays with PyMC."""


def find_scales_and_means(
    reader: ModelReader,
    variable: CorrelationVariable,
    terms: Sequence[GaussianTerm],
    named: Collection[Variable] | None,
    claimed: Collection[Variable],
) -> ScalesAndMeans:
    """Choose among the user's `vars`, which are `named`, those that are not `claimed`."""
    finder = _Finder(reader, variable, terms, named)
    scales = [] if variable.holds_scales else finder.candidates("scale", claimed)
    covered = sorted(matrix for scale in scales for matrix in scale.matrices)
    users = sum(len(scale.positions) for scale in scales)
    if covered != list(range(variable.count)) or users != len(terms):
        for scale in scales:
            finder.refused[scale.rv] = "not every use of a matrix has the same free scales"
        scales = []
    finder.free_scales = bool(scales)
    return ScalesAndMeans(scales, finder.candidates("mean", claimed), finder.refused)


class _Finder:
    def __init__(
        self,
        reader: ModelReader,
        variable: CorrelationVariable,
        terms: Sequence[GaussianTerm],
        named: Collection[Variable] | None,
    ) -> None:
        self.reader, self.variable, self.terms, self.named = reader, variable, terms, named
        self.coefficients = reader.free_variables_in([t.mean for t in terms])
        self.refused: dict[Variable, str] = {}
        self.free_scales = False

    def candidates(self, role: str, claimed: Collection[Variable]) -> list[VectorParameter]:
        """The free variables that can move as the terms' "scale" or "mean", which `role` says."""
        uses: dict[Variable, dict[GaussianTerm, Variable]] = {}
        for term in self.terms:
            if (traced := self.trace(getattr(term, role))) is not None:
                uses.setdefault(traced[0], {})[term] = traced[1]
        found = []
        for rv, positions in uses.items():
            if (self.named is None or rv in self.named) and rv not in claimed:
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
        self, rv: Variable, role: str, positions: dict[GaussianTerm, Variable]
    ) -> VectorParameter:
        """Divide the variable into vectors, or raise the Obstacle to moving it."""
        reader = self.reader
        if not rv.dtype.startswith("float"):
            raise Obstacle("it is discrete")
        ends = bounds(reader, rv)
        if role == "scale" and not is_positive(reader, rv):
            raise Obstacle("it may be negative")
        other_terms = self.other_terms(rv, role, positions)
        if rv in reader.terms_reading(self.variable.rv):
            raise Obstacle(f"its prior depends on {self.variable.name!r}")
        for other in reader.free_variables_in(ends):
            if any(other in reader.free_variables_in([t.mean, t.scale]) for t in self.terms):
                raise Obstacle(f"its bounds depend on {other.name!r}")

        found = []
        for term in (term for term in self.terms if term in positions):
            self.require_fixed([positions[term], term.which], "its grouping")
            where, which = reader.at_start([positions[term], term.which])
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

    def other_terms(
        self, rv: Variable, role: str, positions: dict[GaussianTerm, Variable]
    ) -> list[Variable]:
        """The terms beyond its prior that must enter the acceptance ratio."""
        for term in self.terms:
            parts = [x for part, x in term.parts.items() if part != role or term not in positions]
            if rv in self.reader.free_variables_in(parts):
                raise Obstacle(f"it enters {term.rv.name!r} in another way too")
        covered = self.reader.terms_reading(self.variable.rv)
        others = [term for term in self.reader.terms_reading(rv) if term not in covered]
        for term in others:
            # Another likelihood is better served by NUTS, unless the user asks otherwise.
            sets_units = role == "scale" and term in self.coefficients
            is_for_nuts = term in self.reader.model.basic_RVs and not sets_units
            if term is self.variable.rv or (is_for_nuts and self.named is None):
                raise Obstacle(f"{term.name!r} depends on it too")
        return others


class FreeNu(NamedTuple):
    """A free variable that is, but for a constant `shift`, the nu of `terms` and nothing else."""

    rv: Variable
    shift: float
    terms: list[GaussianTerm]


def find_free_nus(
    reader: ModelReader, terms: Sequence[GaussianTerm], allowed: Collection[Variable]
) -> list[FreeNu]:
    """The `allowed` scalars that are the nu of some of `terms`, and that nothing else reads."""
    found = []
    for rv in reader.free_variables_in([term.nu for term in terms if term.nu is not None]):
        users = [t for t in terms if rv in reader.free_variables_in([*t.parts.values()])]
        others = [x for term in users for part, x in term.parts.items() if part != "nu"]
        shifts = {None if term.nu is None else _shift(term.nu, rv) for term in users}
        if (
            rv in allowed
            and reader.size(rv) == 1
            and rv.dtype.startswith("float")
            and set(reader.terms_reading(rv)) == {term.rv for term in users}
            and rv not in reader.free_variables_in(others)
            and len(shifts) == 1
            and (shift := shifts.pop()) is not None
        ):
            found.append(FreeNu(rv, shift, users))
    return found


def _shift(x: Variable, rv: Variable) -> float | None:
    """The constant c for which `x` is rv + c."""
    x = unwrapped(x)
    if x is rv:
        return 0.0
    if isinstance(operation(x), Add) and len(operands := [*map(unwrapped, x.owner.inputs)]) == 2:
        for same, other in (operands, operands[::-1]):
            if same is rv and isinstance(other, Constant) and other.data.size == 1:
                return float(other.data.item())
    return None
