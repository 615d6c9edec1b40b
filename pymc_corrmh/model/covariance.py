"""Prove that a covariance is D R D, for one correlation variable R and a diagonal D.

Each rule is an identity of matrix algebra, so a match holds for all values of the model's data and
variables. What no rule matches is refused.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.scalar.basic import Add, Mul, TrueDiv
from pytensor.tensor.basic import AllocDiag, Eye
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import FillDiagonal
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedIncSubtensor, IncSubtensor

from pymc_corrmh._compat import INDEXING, Cholesky, MatrixInverse, indexed_axes
from pymc_corrmh.model.graph import (
    BROADCASTING,
    MOVEMENT,
    UNCHANGED,
    interpret,
    moved_input,
    operation,
    sources,
)
from pymc_corrmh.model.variables import CorrelationVariable, Layout

Vectors = tuple[Variable, ...]


class Obstacle(Exception):
    """Why the informed move does not apply."""


class Core(Enum):
    FACTOR = auto()
    TRANSPOSED_FACTOR = auto()
    MATRIX = auto()


@dataclass(frozen=True)
class Form:
    """diag(product of `left`) @ core @ diag(product of `right`), over a batch."""

    core: Core
    which: Variable
    """For each member of the batch, the position of its matrix in the variable."""
    left: Vectors = ()
    right: Vectors = ()
    origin: Variable | None = None
    """The Cholesky op behind a factor. Factors of different origins may differ in signs."""


def read_covariance(
    covariance: Variable, variable: CorrelationVariable, model_rvs: set[Variable]
) -> tuple[Variable, Variable]:
    """Return the graphs of `Form.which` and of the diagonal of D."""
    form = _Parser(variable, model_rvs).parse(covariance)
    if not _is_symmetric(form):
        raise Obstacle("it is not a correlation matrix with the same scales on both sides")
    return form.which, reduce(pt.mul, form.left) if form.left else pt.ones((1,))


class _Parser:
    def __init__(self, variable: CorrelationVariable, model_rvs: set[Variable]) -> None:
        self.variable, self.model_rvs = variable, model_rvs

    def reads_variable(self, x: Variable) -> bool:
        return self.variable.rv in sources([x], self.model_rvs)

    def parse(self, x: Variable) -> Form:
        if (form := self.leaf(x)) is not None:
            return form
        op = None if x in self.model_rvs or x.ndim < 2 else operation(x)
        if isinstance(op, UNCHANGED):
            return self.parse(moved_input(x))
        if isinstance(op, (*BROADCASTING, *INDEXING, DimShuffle)):
            return _moved(self.parse(moved_input(x)), x)
        if isinstance(op, Mul | TrueDiv | Dot):
            return self.product(x)
        if isinstance(op, Cholesky):
            form = self.parse(x.owner.inputs[0])
            if _is_symmetric(form):
                factor = Form(Core.FACTOR, form.which, form.left, origin=x)
                return factor if op.lower else _transposed(factor)
        if isinstance(op, MatrixInverse):
            inner = unwrapped(x.owner.inputs[0])
            if isinstance(operation(inner), MatrixInverse):
                return self.parse(inner.owner.inputs[0])
        raise Obstacle(f"it passes through {op or x.name or 'a reshaping'}")

    def product(self, x: Variable) -> Form:
        op, inputs = operation(x), x.owner.inputs
        reading = [i for i, operand in enumerate(inputs) if self.reads_variable(operand)]
        if isinstance(op, Dot) and len(reading) == 2:
            return _squared(*map(self.parse, inputs))
        if len(reading) != 1 or (isinstance(op, TrueDiv) and reading != [0]):
            raise Obstacle("its scales depend on the matrix")
        form = self.parse(inputs[reading[0]])
        for operand in (operand for i, operand in enumerate(inputs) if i != reading[0]):
            left: Vectors
            right: Vectors
            if isinstance(op, Dot):
                diagonal = _diagonal(operand)
                left, right, common = (diagonal, (), ()) if reading == [1] else ((), diagonal, ())
            else:
                left, right, common = _rank_one(operand)
            if isinstance(op, TrueDiv):
                left, right, common = map(_reciprocals, (left, right, common))
            if form.core is Core.MATRIX:
                roots = _roots(common)
                left, right = left + roots, right + roots
            elif form.core is Core.FACTOR:
                left += common
            else:
                right += common
            form = replace(form, left=form.left + left, right=form.right + right)
        return form

    def leaf(self, x: Variable) -> Form | None:
        variable = self.variable
        is_matrix = variable.layout in (Layout.MATRIX, Layout.UPPER_TRIANGLE)
        if not (self.unpacks(x) if variable.is_packed else x is variable.rv):
            return None
        which = pt.constant(np.arange(variable.count).reshape(variable.batch))
        return Form(Core.MATRIX if is_matrix else Core.FACTOR, which)

    def unpacks(self, x: Variable) -> bool:
        """Whether `x` is the packed variable as a square matrix, however that was written."""
        rv, n = self.variable.rv, self.variable.n
        if x.ndim != 2 or sources([x], self.model_rvs) != {rv} or not self.is_affine(x):
            return False
        # An affine map is identified by its value at one generic point.
        generic = np.random.default_rng(0).integers(1, 2**22, (n, n)).astype(rv.dtype)
        if self.variable.layout is Layout.PACKED_COVARIANCE:
            packed, expected = generic[np.tril_indices(n)], np.tril(generic)
        else:
            above = np.triu(generic, 1)
            packed, expected = generic[np.triu_indices(n, 1)], above + above.T + np.eye(n)
        return np.array_equal(interpret(x, {rv: packed}), expected)

    def is_affine(self, x: Variable) -> bool:
        if x is self.variable.rv or not self.reads_variable(x):
            return True
        op = operation(x)
        if isinstance(op, MOVEMENT):
            data = [moved_input(x)]
        elif isinstance(op, Add):
            data = x.owner.inputs
        elif isinstance(op, IncSubtensor | AdvancedIncSubtensor | FillDiagonal):
            data = x.owner.inputs[:2]
        else:
            return False
        indices = [other for other in x.owner.inputs if other not in data]
        return all(map(self.is_affine, data)) and not any(map(self.reads_variable, indices))


def _roots(vectors: Vectors) -> Vectors:
    return tuple(pt.sqrt(abs(vector).astype("float64")) for vector in vectors)


def _reciprocals(vectors: Vectors) -> Vectors:
    return tuple(1 / vector.astype("float64") for vector in vectors)


def _same(first: Variable, second: Variable) -> bool:
    return first.ndim == second.ndim and equal_computations([first], [second])


def _is_symmetric(form: Form) -> bool:
    unmatched = list(form.right)
    for vector in form.left:
        match = next((other for other in unmatched if _same(vector, other)), None)
        if match is None:
            return False
        unmatched.remove(match)
    return form.core is Core.MATRIX and not unmatched


def _transposed(form: Form) -> Form:
    swapped = {Core.FACTOR: Core.TRANSPOSED_FACTOR, Core.TRANSPOSED_FACTOR: Core.FACTOR}
    return replace(form, core=swapped.get(form.core, form.core), left=form.right, right=form.left)


def _squared(first: Form, second: Form) -> Form:
    if (
        (first.core, second.core) != (Core.FACTOR, Core.TRANSPOSED_FACTOR)
        or first.right
        or second.left
        or first.origin is not second.origin
        or not _same(first.which, second.which)
    ):
        raise Obstacle("it multiplies matrices other than a row-scaled factor and its transpose")
    return Form(Core.MATRIX, first.which, first.left, second.right)


def _moved(form: Form, x: Variable) -> Form:
    """Apply to `form` the op that made `x`, if it keeps each matrix whole."""
    op, operand = operation(x), moved_input(x)
    rows, columns = operand.ndim - 2, operand.ndim - 1
    if isinstance(op, BROADCASTING):
        return replace(form, which=pt.broadcast_to(form.which, tuple(x.shape)[:-2]))
    if isinstance(op, DimShuffle):
        batch_order, matrix_order = op.new_order[:-2], op.new_order[-2:]
        if set(matrix_order) != {rows, columns}:
            raise Obstacle("it mixes the axes of the matrix with others")

        def move(v: Variable) -> Variable:
            return _shuffled(pt.atleast_Nd(v, n=columns), (*batch_order, rows))

        form = form if matrix_order == (rows, columns) else _transposed(form)
    else:
        if indexed_axes(x.owner) > rows:
            raise Obstacle("it takes only a part of the matrix")

        def move(v: Variable) -> Variable:
            whole = pt.broadcast_to(v[..., None], (*tuple(operand.shape)[:-2], v.shape[-1], 1))
            return x.owner.op(whole, *x.owner.inputs[1:])[..., 0]

    which = _shuffled(moved := move(form.which[..., None]), tuple(range(moved.ndim - 1)), True)
    return replace(
        form, which=which, left=tuple(map(move, form.left)), right=tuple(map(move, form.right))
    )


def unwrapped(x: Variable) -> Variable:
    """`x` without names, shape assertions and new leading axes."""
    while True:
        op = operation(x)
        if not (
            isinstance(op, UNCHANGED) or (isinstance(op, DimShuffle) and op.is_left_expand_dims)
        ):
            return x
        x = moved_input(x)


def _shuffled(x: Variable, order: tuple, scalar_allowed: bool = False) -> Variable:
    """x.dimshuffle(order) less its new leading axes, in one spelling for all that are equal."""
    while isinstance(op := operation(x), (DimShuffle, *UNCHANGED)):
        if isinstance(op, DimShuffle):
            order = tuple(axis if axis == "x" else op.new_order[axis] for axis in order)
        x = moved_input(x)
    while len(order) > (0 if scalar_allowed else 1) and order[0] == "x":
        order = order[1:]
    if order == tuple(range(x.ndim)):
        return x
    dropped = [axis for axis in range(x.ndim) if axis not in order]
    shuffled = pt.specify_broadcastable(x, *dropped).dimshuffle(order)
    return pt.constant(interpret(shuffled)) if isinstance(x, Constant) else shuffled


def _rank_one(x: Variable) -> tuple[Vectors, Vectors, Vectors]:
    """Split an elementwise multiplier into factors for rows, for columns, and for both."""
    *batch, rows, columns = range(x.ndim)
    one_row, one_column = x.type.broadcastable[-2:]
    if one_row and one_column:
        return (), (), (_shuffled(x, (*batch, rows)),)
    if one_column:
        return (_shuffled(x, (*batch, rows)),), (), ()
    if one_row:
        return (), (_shuffled(x, (*batch, columns)),), ()
    x = unwrapped(x)
    op = operation(x)
    is_outer = isinstance(op, Dot) and x.owner.inputs[0].type.broadcastable[-1]
    if isinstance(op, Mul) or is_outer:
        left, right, common = zip(*map(_rank_one, x.owner.inputs), strict=True)
        return sum(left, ()), sum(right, ()), sum(common, ())
    if isinstance(x, Constant) and x.data.flat[0] > 0:
        vector = x.data[..., 0] / np.sqrt(abs(x.data[..., :1, 0]))
        rounding = 8 * np.finfo(x.dtype if x.dtype.startswith("float") else float).eps
        if np.allclose(vector[..., None] * vector[..., None, :], x.data, rtol=rounding, atol=0):
            return (pt.constant(vector),), (pt.constant(vector),), ()
    raise Obstacle("it is multiplied by something other than a scale for each variable")


def _diagonal(x: Variable) -> Vectors:
    """Vectors whose product is the diagonal of the diagonal matrix `x`."""
    x = unwrapped(x)
    op = operation(x)
    if isinstance(op, DimShuffle) and op.new_order == (1, 0):
        return _diagonal(moved_input(x))
    if isinstance(op, AllocDiag) and (op.offset, op.axis1, op.axis2) == (0, x.ndim - 2, x.ndim - 1):
        return (_shuffled(x.owner.inputs[0], tuple(range(x.ndim - 1))),)
    if (
        isinstance(op, Eye)
        and isinstance(offset := x.owner.inputs[2], Constant)
        and offset.data == 0
    ):
        return ()
    if isinstance(x, Constant) and x.ndim == 2:
        entries = np.diag(x.data)
        if np.array_equal(np.diag(entries), x.data):
            return () if np.all(entries == 1) else (pt.constant(entries.copy()),)
    if isinstance(op, Mul):
        square = [v for v in x.owner.inputs if not any(v.type.broadcastable[-2:])]
        if len(square) == 1:
            vectors = [_rank_one(v) for v in x.owner.inputs if v is not square[0]]
            return _diagonal(square[0]) + tuple(v for parts in vectors for vs in parts for v in vs)
    raise Obstacle("it is multiplied by a matrix that is not known to be diagonal")
