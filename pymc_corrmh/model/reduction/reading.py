"""Find the observed MvNormals that a kernel computes faster, and restate their log likelihood."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_corrmh._compat import PartialObservedRV
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation, unwrapped
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.design import read_design, row_by_row
from pymc_corrmh.model.reduction.groups import Grouped, by_groups, without_broadcast
from pymc_corrmh.model.reduction.op import NormalRows, SparseProduct
from pymc_corrmh.model.reduction.statistics import COST_OF_A_ROW, FewRows, few_rows
from pymc_corrmh.model.variables.points import disperse
from pymc_corrmh.numerics.interrupts import ctrl_c_kept
from pymc_corrmh.numerics.normal_rows import draw_cells

# With fewer rows there is nothing to gain.
FEWEST_ROWS = 50
# An entry of a sparse design costs about as much as this many of a dense one.
COST_OF_AN_ENTRY = 8
# The rewritten logp is checked at this many points, about so far from the start.
CHECKS, SPREAD = 2, 0.1


class ReducedRows(NamedTuple):
    """An observed variable with its rows reduced. The graphs read the model's random variables."""

    rv: Variable
    imputed: Variable | None
    """The free variable of its missing cells."""
    matrices: Variable
    are_factors: bool
    """Whether those are Cholesky factors, and not covariances."""
    coefficients: Variable
    rows: FewRows
    fillers: np.ndarray
    """What `rows` has for the missing cells, in the units of the data."""

    @property
    def seconds(self) -> float:
        return 0.0

    @property
    def account(self) -> str:
        return f"the sufficient statistics of {self.rv.name.removesuffix('_observed')}"

    @property
    def terms(self) -> list[Variable]:
        return [self.rv] if self.imputed is None else [self.rv, self.imputed]

    @property
    def integrated(self) -> Variable | None:
        return self.imputed

    @property
    def stand_ins(self) -> dict[Variable, np.ndarray]:
        return {}

    @property
    def given(self) -> list[Variable]:
        return [self.matrices, self.coefficients]

    def draws(self, rng: np.random.Generator, *given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, logps = zip(*(self.draw(rng, *x) for x in zip(*given, strict=True)), strict=True)
        return np.array(cells), np.array(logps)

    def logp(self, hold: Callable[[np.ndarray], Variable] = pt.constant) -> Variable:
        """The log likelihood of the observed cells. `hold` makes the statistics into graphs."""
        rows, design = self.rows, self.rows.design.tocoo()
        if math.prod(design.shape) <= COST_OF_AN_ENTRY * max(design.nnz, design.shape[0]):
            mean = hold(design.toarray()) @ self.coefficients
        else:
            entries = design.row, design.col, hold(design.data)
            mean = SparseProduct(design.shape)(*entries, self.coefficients)
        layout = rows.spans, rows.runs, rows.patterns
        return NormalRows(self.are_factors)(self.matrices, hold(rows.values) - mean, *layout)[0]

    def draw(
        self, rng: np.random.Generator, matrices: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The missing cells given the others, at these values of the graphs, and their logp."""
        rows, normals = self.rows, rng.standard_normal(self.fillers.size)
        matrices, (design, values, runs) = np.array(matrices, float, order="C"), rows.gaps
        changes, logp = draw_cells(
            matrices, self.are_factors, values - design @ coefficients, runs, rows.patterns, normals
        )
        return (self.fillers + changes)[np.argsort(rows.cells)], logp


def is_normal_data(model: pm.Model, term: Variable) -> bool:
    """Whether the term is an observed MvNormal, or the observed cells of one."""
    return term in model.observed_RVs and type(law_of(term).owner.op) is pm.MvNormal.rv_type


def calls_kernels(reader: ModelReader) -> bool:
    """Whether the backend for which the model is compiled can."""
    linker = pytensor.compile.get_mode(reader.compile_kwargs.get("mode")).linker
    return type(linker).__name__ in ("NumbaLinker", "VMLinker", "CLinker", "PerformLinker")


def reductions(
    reader: ModelReader, terms: Sequence[Variable], integrates: bool
) -> list[ReducedRows]:
    """Those of the terms that can be reduced. Any with missing cells only if one `integrates`."""
    if not calls_kernels(reader):
        return []
    found = []
    for term in terms:
        if is_normal_data(reader.model, term) and (integrates or law_of(term) is term):
            with suppress(Obstacle), ctrl_c_kept(), failure_as_obstacle():
                reduction = _read(reader, term)
                found += [reduction] if _agrees_with_model(reader, reduction) else []
    reader.finish_reading()
    return found


def with_rows_reduced(reader: ModelReader, terms: Sequence[Variable]) -> list[Variable]:
    """The terms, with the log likelihood of each that can be reduced in its place."""
    found = reductions(reader, terms, integrates=False)
    logps = {reduction.rv: refittable_logp(reader, reduction) for reduction in found}
    return [logps.get(term, term) for term in terms]


def refittable_logp(reader: ModelReader, reduction: ReducedRows) -> Variable:
    """The log likelihood, with statistics as data if they can change: a refit finds it compiled."""
    can_change = any(isinstance(x, SharedVariable) for x in _inputs(reader, reduction.rv))
    return reduction.logp(_as_data if can_change else pt.constant)


def _as_data(array: np.ndarray) -> Variable:
    return pytensor.shared(array, shape=array.shape)


def law_of(rv: Variable) -> Variable:
    """The variable itself, or the whole of which PyMC has made it a part."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def parameters(term: Variable) -> Sequence[Variable]:
    law = law_of(term).owner
    return law.op.dist_params(law)


def _inputs(reader: ModelReader, rv: Variable) -> set[Variable]:
    return reader.inputs_of([reader.model.rvs_to_values[rv], *parameters(rv)])


def _read(reader: ModelReader, rv: Variable) -> ReducedRows:
    model, (mean, covariance) = reader.model, parameters(rv)
    observed = model.rvs_to_values[rv]
    if reader.is_random([observed, mean, covariance]) or reader.free_variables_in([observed]):
        raise Obstacle("its data are not fixed")
    [values], imputed = reader.at_start([observed]), None
    missing = np.zeros(values.shape, bool)
    if law_of(rv) is not rv:
        imputed, [missing] = rv.owner.outputs[1], reader.at_start(rv.owner.inputs[1:2])
        if model.rvs_to_transforms[imputed] is not None or _is_read(reader, rv.owner):
            raise Obstacle("something else reads its missing cells")
        known, values = values, np.zeros(missing.shape)
        values[~missing] = known
    shape, n = values.shape, values.shape[-1]
    if (rows := math.prod(shape[:-1])) < FEWEST_ROWS or not np.isfinite(values).all():
        raise Obstacle("it has few rows, or a value that is not finite")

    factor = given_factor(covariance)
    matrices = pt.atleast_Nd(covariance if factor is None else factor, n=len(shape) + 1)
    groups = _grouped(reader, matrices, shape)
    mean = pt.atleast_Nd(without_broadcast(mean), n=len(shape))
    # PyMC factors a single matrix once, but several matrices once for each row.
    is_single = all(matrices.type.broadcastable[:-2])
    widest = min(math.sqrt(COST_OF_A_ROW * rows), rows / 2 - n) if is_single else rows / 2
    if widest < 1:
        raise Obstacle("it has almost as many columns as rows")
    try:
        design = read_design(reader, mean, shape, int(widest))
    except Obstacle:
        if is_single:
            raise
        design = row_by_row(mean, shape)
    offset = np.broadcast_to(design.offset, (rows, n))
    values, missing = values.reshape(rows, n) - offset, missing.reshape(rows, n)
    few = few_rows(design.matrix, values, missing, groups.labels)
    fillers = few.fillers + offset[np.divmod(few.cells, n)]
    matrices = pt.broadcast_to(groups.distinct, (groups.size, n, n))
    return ReducedRows(rv, imputed, matrices, factor is not None, design.coefficients, few, fillers)


def _grouped(reader: ModelReader, matrices: Variable, shape: tuple[int, ...]) -> Grouped:
    """The rows that are proved to share a matrix; at least those over which one is broadcast."""
    with suppress(Obstacle), failure_as_obstacle():
        return by_groups(reader, matrices, shape[:-1])
    own = tuple(np.where(matrices.type.broadcastable[:-2], 1, shape[:-1]).tolist())
    labels = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape[:-1])
    return Grouped(labels.ravel(), matrices.reshape((math.prod(own), shape[-1], shape[-1])))


def _is_read(reader: ModelReader, node: Apply) -> bool:
    """Whether another term reads a variable that the node makes."""
    operands = [x for rv in reader.model.basic_RVs for x in rv.owner.inputs]
    read = sources([*operands, *reader.model.potentials], reader.rvs)
    return not read.isdisjoint(node.outputs) or len(reader.terms_reading(node.outputs[1])) > 1


def given_factor(covariance: Variable) -> Variable | None:
    """The argument `chol`. PyMC marks it, so that compiling takes it back out of the product."""
    product = unwrapped(covariance)
    if not isinstance(operation(product), Dot):
        return None
    left, right = product.owner.inputs
    is_transpose = isinstance(operation(right), DimShuffle) and right.owner.inputs == [left]
    return left if is_transpose and getattr(left.tag, "lower_triangular", False) else None


def _agrees_with_model(reader: ModelReader, reduction: ReducedRows) -> bool:
    """Whether the model's own logp of the rows is ours, plus that of cells which we draw."""
    model, rng, logp = reader.model, np.random.default_rng(0), reduction.logp()
    own = reader.all_logps[reduction.rv]
    rounding = 1e-9 if any(value.dtype == "float32" for value in model.value_vars) else 1e-15
    rvs = [rv for rv in reader.read_by(reduction.rv) if rv is not reduction.imputed]
    verdicts: list[bool] = []

    def is_valid(point: Point) -> bool:
        evaluate = reader.evaluation(point)
        ours = evaluate(logp)
        if reduction.imputed is not None and np.isfinite(ours):
            given = evaluate(reduction.matrices), evaluate(reduction.coefficients)
            cells, of_cells = reduction.draw(rng, *given)
            point, ours = point | {reduction.imputed.name: cells}, ours + of_cells
        with suppress(np.linalg.LinAlgError):
            theirs = reader.evaluation(point)(own)
            if np.isfinite(theirs).all() and np.isfinite(ours):
                lost = _condition(evaluate(reduction.matrices), reduction.are_factors)
                room = rounding * (1e6 + 10 * lost) * (abs(theirs).sum() + theirs.size)
                verdicts.append(abs(ours - theirs.sum(dtype=float)) <= room)
                return True
        return False

    for _ in range(CHECKS):
        disperse(reader, [], rng, reader.start, rvs, SPREAD, is_valid)
    return len(verdicts) >= CHECKS and all(verdicts)


def _condition(matrices: np.ndarray, are_factors: bool) -> float:
    """The largest condition number of a correlation matrix. PyMC's graph loses so many digits."""
    covariances = matrices @ matrices.mT if are_factors else matrices
    scales = np.sqrt(np.linalg.diagonal(covariances))
    return np.linalg.cond(covariances / scales[..., None] / scales[..., None, :]).max()
