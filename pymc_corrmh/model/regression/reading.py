"""Read the means of normal terms as regressions, and find their missing cells."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import sparse
from typing_extensions import override

from pymc_corrmh.model.covariance.parser import FOREIGN
from pymc_corrmh.model.covariance.terms import PLAIN, GaussianTerm, is_imputed
from pymc_corrmh.model.graph.obstacles import Obstacle, op_name
from pymc_corrmh.model.linear.algebra import Algebra, Symbols
from pymc_corrmh.model.linear.deferred import DeferringAlgebra
from pymc_corrmh.model.linear.polynomial import MOST_TERMS, Polynomial
from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.vectors import has_fixed_bounds, has_zero_sum

MOST_PREDICTORS = 2000
# A part of a mean that is not linear costs a predictor for each of its rows.
MOST_HELD = 200
# Coefficients whose prior is a term with a correlation matrix have a dense precision.
MOST_LATENT = 600
SIDES = ("value", "mean")


class Design(NamedTuple):
    """The rows of a term that have one matrix: y + imputed[missing] = x @ B + errors.

    A latent term is the prior of some coefficients. Its value is then a part of x @ B.
    """

    reading: NormalData
    term: GaussianTerm
    matrix: int
    rows: np.ndarray
    x: np.ndarray
    y: np.ndarray
    placement: sparse.csr_array
    """From the coefficients to the flattened B."""
    missing: np.ndarray


class Regression(NamedTuple):
    readings: list[NormalData]
    designs: list[Design]
    coefficients: list[Variable]
    held: list[Variable]
    """Graphs whose entries follow the coefficients', but do not move."""
    imputed: list[Variable]
    imputed_move: bool
    latent: list[Variable]
    """The coefficients whose prior is one of the terms."""
    covariance_moves: bool
    """If not, other blocks move the matrices, scales and nu of the readings."""

    @property
    def moved(self) -> list[Variable]:
        """Its coefficients, and its imputed variables if they move."""
        return self.coefficients + self.imputed * self.imputed_move


class _MeanAlgebra(DeferringAlgebra):
    @override
    def variable(self, rv: Variable) -> Polynomial:
        if rv.owner is None or not has_zero_sum(self.reader, rv):
            return super().variable(rv)
        return self.read(self.reader.natural_values[rv])


def read_regression(
    reader: ModelReader,
    readings: Sequence[NormalData],
    allowed: Collection[Variable],
    covariance_moves: bool = True,
) -> Regression:
    """Read the exact terms of `readings` as one regression, or raise an Obstacle."""
    algebra, model = _MeanAlgebra(reader), reader.model
    pairs = [(reading, term) for reading in readings for term in reading.terms]
    own_terms = {term.rv for _, term in pairs}
    latent = _latent_variables(reader, [term for _, term in pairs])
    imputed = reader.free_variables_in([term.value for _, term in pairs if term.rv not in latent])
    for _, term in pairs:
        if algebra.varies(term.which) or (term.nu is not None and algebra.varies(term.nu.shape)):
            raise Obstacle(f"the grouping of {term.rv.name!r} is not fixed")
    values = [
        Polynomial.constant(np.zeros(algebra.shape(term.value)))
        if term.rv in latent
        else algebra.read(term.value)
        for _, term in pairs
    ]
    cells = _numbers([s for rv in imputed for s in algebra.declared if s.source is rv])
    if len(algebra.declared) != len(imputed):
        raise Obstacle("its imputed values are not used as they stand")
    if stray := set(imputed) & set(reader.free_variables_in([term.mean for _, term in pairs])):
        raise Obstacle(f"a mean reads {stray.pop().name!r}")
    means = [
        algebra.read(term.mean - term.value if term.rv in latent else term.mean).broadcast_to(
            v.shape
        )
        for (_, term), v in zip(pairs, values, strict=True)
    ]

    sources = algebra.declared[len(imputed) :]
    free = {model.values_to_rvs.get(s.source, s.source): s for s in sources}
    busy = [x for _, term in pairs for part, x in term.parts.items() if part not in SIDES]
    busy += [graph for graph in free if graph not in model.free_RVs]
    unmovable = {*reader.free_variables_in(busy), *(reading.variable.rv for reading in readings)}
    if covariance_moves:
        unmovable |= _read_by_informed_moves(reader, readings)
    unmovable |= {
        other for rv in free for other in reader.free_variables_in([rv]) if other is not rv
    }
    unmovable |= (partly_covered := _partly_covered(reader, pairs))
    movable = [
        rv for rv in free if rv in allowed and rv not in unmovable and rv.dtype.startswith("float")
    ]
    changing = [*movable, *(p.rv for reading in readings for p in reading.parameters.scales)]
    movable = [
        rv for rv in movable if free[rv].source is not rv or has_fixed_bounds(reader, rv, changing)
    ]
    if stuck := [rv for rv in latent if rv not in movable]:
        raise Obstacle(f"the value of {stuck[0].name!r} is latent")
    held = [symbols for graph, symbols in free.items() if graph not in movable]
    curves = [symbols for symbols in held if symbols.source not in model.free_RVs]
    if sum(symbols.numbers.size for symbols in curves) > MOST_HELD:
        largest = max(curves, key=lambda symbols: symbols.numbers.size).source
        raise Obstacle(f"its mean is not linear in its variables, at a {op_name(largest)}")
    coefficients = _numbers([*(free[rv] for rv in movable), *held])

    designs = []
    for (reading, term), value, mean in zip(pairs, values, means, strict=True):
        designs += _designs(reader, reading, term, value, mean, coefficients, cells)
    imputed_move = all(
        rv in allowed
        and set(reader.terms_reading(rv)) <= own_terms
        and rv not in partly_covered
        and all(
            term.rv.owner is rv.owner or rv not in reader.free_variables_in([*term.parts.values()])
            for _, term in pairs
        )
        for rv in imputed
    )
    graphs = [symbols.source for symbols in held]
    return Regression(
        [*readings], designs, movable, graphs, imputed, imputed_move, latent, covariance_moves
    )


def _latent_variables(reader: ModelReader, terms: Sequence[GaussianTerm]) -> list[Variable]:
    """The terms that are no data. Each must be a whole prior, and be read by `terms` alone."""
    found: list[Variable] = []
    for term in terms:
        rv, in_value = term.rv, reader.free_variables_in([term.value])
        if rv not in found and not all(is_imputed(reader, other) for other in in_value):
            found.append(rv)
            if not (
                type(rv.owner.op) in (*PLAIN, pm.MatrixNormal.rv_type)
                and in_value == [rv]
                and set(reader.terms_reading(rv)) <= {other.rv for other in terms}
                and sum(map(reader.size, found)) <= MOST_LATENT
            ):
                raise Obstacle(f"the value of {rv.name!r} is latent")
    return found


def _read_by_informed_moves(reader: ModelReader, readings: Sequence[NormalData]) -> set[Variable]:
    """The variables in the priors of matrices, scales and nu. A draw reads those only once."""
    moved = [
        {its.variable.rv, *(p.rv for p in its.parameters.scales), *(nu.rv for nu in its.nus)}
        for its in readings
    ]
    found: set[Variable] = set()
    for reading, own in zip(readings, moved, strict=True):
        terms = [*own, *(term for p in reading.parameters.scales for term in p.other_terms)]
        read = {rv for term in terms for rv in reader.read_by(term)}
        if shared := (read - own) & set().union(*moved):
            raise Obstacle(f"{shared.pop().name!r} belongs to more than one matrix")
        found |= read
    return found


def _numbers(declared: Sequence[Symbols]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(symbols.numbers for symbols in declared)], axis=None)


def _partly_covered(
    reader: ModelReader, pairs: Sequence[tuple[NormalData, GaussianTerm]]
) -> set[Variable]:
    """The variables of terms in which some rows have a matrix that is not among the readings."""
    found: set[Variable] = set()
    for rv in {term.rv for _, term in pairs}:
        own = [term for _, term in pairs if term.rv is rv]
        foreign = [which == FOREIGN for which in reader.at_start([term.which for term in own])]
        if any(rows.any() for rows in foreign) and np.any(sum(~rows for rows in foreign) != 1):
            found |= set(reader.read_by(rv))
    return found


def _designs(
    reader: ModelReader,
    reading: NormalData,
    term: GaussianTerm,
    value: Polynomial,
    mean: Polynomial,
    coefficients: np.ndarray,
    cells: np.ndarray,
) -> list[Design]:
    """Split a term's rows by their matrix, and find the predictors and missing cells of each."""
    n, batch = reading.variable.n, value.shape[:-1]
    y = value.offset.reshape(-1, n)
    unknown = _columns(value, cells).tocoo()
    if (
        np.any(unknown.data != 1)
        or len({*unknown.row}) < unknown.nnz
        or len({*unknown.col}) < unknown.nnz
    ):
        raise Obstacle(f"the imputed values of {term.rv.name!r} are not used as they stand")
    missing = np.full(y.shape, -1)
    missing.ravel()[unknown.row] = unknown.col
    which = np.broadcast_to(reader.at_start([term.which])[0], batch).ravel()

    designs = []
    for matrix in np.unique(which[which != FOREIGN]):
        rows = np.flatnonzero(which == matrix)
        if not reading.parameters.scales and not _has_one_scale(reader, term, value.shape, rows):
            raise Obstacle(f"the scales of {term.rv.name!r} differ from one row to the next")
        x, placement, offset = _predictors(mean, rows, coefficients)
        if not (np.isfinite(responses := y[rows] - offset).all() and np.isfinite(x).all()):
            raise Obstacle(f"the data of {term.rv.name!r} are not all finite")
        designs.append(
            Design(reading, term, int(matrix), rows, x, responses, placement, missing[rows])
        )
    return designs


def _has_one_scale(
    reader: ModelReader, term: GaussianTerm, shape: tuple[int, ...], rows: np.ndarray
) -> bool:
    """Whether these rows have the same scales, whatever the values of the variables."""
    scale = Algebra(reader).read(term.scale)
    places = np.broadcast_to(scale.places, shape).reshape(-1, shape[-1])[rows]
    places = np.unique(places, axis=0)
    return not (scale.take(places) - scale.take(places[:1])).pruned().monomials.size


def _columns(polynomial: Polynomial, symbols: np.ndarray) -> sparse.csr_array:
    """The coefficients of these symbols."""
    everything = np.union1d(polynomial.monomials, symbols)
    return polynomial.over(everything)[:, np.searchsorted(everything, symbols)]


def _predictors(
    mean: Polynomial, rows: np.ndarray, symbols: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """X, the placement of the `symbols` in B, and the offset: these `rows` are offset + X @ B."""
    count, n, size = len(rows), mean.shape[-1], len(symbols)
    offset = np.empty((count, n))
    # Each coefficient has a column in each equation. Equal ones are one predictor.
    predictors: dict[tuple[bytes, bytes], int] = {}
    places, coefficients = [], []
    for equation in range(n):
        entries = mean.at(rows * n + equation)
        offset[:, equation], columns = entries.offset, _columns(entries, symbols).tocsc()
        columns.eliminate_zeros()
        for coefficient in np.flatnonzero(np.diff(columns.indptr)):
            own = slice(*columns.indptr[coefficient : coefficient + 2])
            key = columns.indices[own].astype(np.int64).tobytes(), columns.data[own].tobytes()
            places.append(predictors.setdefault(key, len(predictors)) * n + equation)
            coefficients.append(coefficient)
        if len(predictors) > min(MOST_PREDICTORS, MOST_TERMS // count):
            raise Obstacle("its mean has too many distinct predictors")
    x = np.zeros((count, len(predictors)), order="F")
    for predictor, (where, values) in enumerate(predictors):
        x[np.frombuffer(where, np.int64), predictor] = np.frombuffer(values)
    ones = np.ones(len(places)), (np.array(places, int), np.array(coefficients, int))
    return x, sparse.csr_array(ones, (len(predictors) * n, size)), offset
