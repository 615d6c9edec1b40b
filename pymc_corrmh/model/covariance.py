"""Prove that a covariance is D R D, for one correlation variable R and a diagonal D.

Each rule is an identity of matrix algebra, so a match holds for all values of the model's data and
variables. What no rule matches is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Add, Mul, TrueDiv
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import FillDiagonal
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedIncSubtensor, IncSubtensor

from pymc_corrmh._compat import INDEXING, Cholesky, MatrixInverse, indexed_axes, joined_pieces
from pymc_corrmh.model.graph import (
    BROADCASTING,
    MOVEMENT,
    UNCHANGED,
    Obstacle,
    interpret,
    moved_input,
    operation,
    sources,
    unwrapped,
)
from pymc_corrmh.model.scaling import (
    Product,
    cancelled,
    diagonal,
    is_scaling,
    multiplied,
    rank_one,
    reciprocals,
    roots,
    same,
    shuffled,
)
from pymc_corrmh.model.variables import CorrelationVariable, Layout

# The position of a matrix that was stacked with those of the variable.
FOREIGN = -1


class Core(Enum):
    FACTOR = auto()
    TRANSPOSED_FACTOR = auto()
    MATRIX = auto()


@dataclass(frozen=True)
class Form:
    """diag(product of `left`) @ core @ diag(product of `right`), over a batch."""

    core: Core
    which: Variable
    """For each member of the batch, the position of its matrix in the variable, or FOREIGN."""
    left: Product = ()
    right: Product = ()
    origin: Variable | None = None
    """The Cholesky op or stack behind a factor. Those of different origins may differ in signs."""


def read_covariance(
    covariance: Variable, variable: CorrelationVariable, model_rvs: set[Variable]
) -> tuple[Variable, Variable]:
    """Return the graphs of `Form.which` and of the diagonal of D."""
    form = _Parser(variable, model_rvs).parse(covariance)
    if not _is_symmetric(form):
        raise Obstacle("it is not a correlation matrix with the same scales on both sides")
    return form.which, multiplied(form.left)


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
        if isinstance(op, Join):
            return self.stack(x)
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
        if len(reading) > 1:
            # Scales may read the variable if they cancel, as in the `corr` of pm.LKJCholeskyCov.
            reading = [i for i in reading if not is_scaling(inputs[i], isinstance(op, Dot))]
        if isinstance(op, Dot) and len(reading) == 2:
            return _squared(*map(self.parse, inputs))
        if len(reading) != 1 or (isinstance(op, TrueDiv) and reading != [0]):
            raise Obstacle("its scales depend on the matrix")
        [core] = reading
        form = self.parse(inputs[core])
        for operand in (operand for i, operand in enumerate(inputs) if i != core):
            left: Product
            right: Product
            if isinstance(op, Dot):
                entries = diagonal(operand)
                left, right, common = (entries, (), ()) if core == 1 else ((), entries, ())
            else:
                left, right, common = rank_one(operand)
            if isinstance(op, TrueDiv):
                left, right, common = map(reciprocals, (left, right, common))
            if form.core is Core.MATRIX:
                halves = roots(common)
                left, right = left + halves, right + halves
            elif form.core is Core.FACTOR:
                left += common
            else:
                right += common
            form = replace(
                form, left=cancelled(form.left + left), right=cancelled(form.right + right)
            )
        return form

    def stack(self, x: Variable) -> Form:
        axis, pieces = joined_pieces(x.owner)
        if axis is None or axis % x.ndim >= x.ndim - 2:
            raise Obstacle("it is put together from blocks")
        forms = [self.parse(piece) if self.reads_variable(piece) else None for piece in pieces]
        cores = {form.core for form in forms if form is not None}
        if len(cores) != 1:
            raise Obstacle("it stacks matrices of different kinds")
        [core] = cores
        members = [form or Form(core, pt.constant(FOREIGN)) for form in forms]

        def joined(parts: Sequence[Variable], *last: int) -> Variable:
            shapes = [(*tuple(piece.shape)[:-2], *last) for piece in pieces]
            return pt.join(axis % x.ndim, *map(pt.broadcast_to, parts, shapes))

        def side(products: Sequence[Product]) -> Product:
            return (joined([*map(multiplied, products)], self.variable.n),) if any(products) else ()

        left = side([member.left for member in members])
        right = left if all(map(_is_symmetric, members)) else side([m.right for m in members])
        return Form(core, joined([member.which for member in members]), left, right, origin=x)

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


def _is_symmetric(form: Form) -> bool:
    unmatched = list(form.right)
    for vector in form.left:
        match = next((other for other in unmatched if same(vector, other)), None)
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
        or not same(first.which, second.which)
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
            return shuffled(pt.atleast_Nd(v, n=columns), (*batch_order, rows))

        form = form if matrix_order == (rows, columns) else _transposed(form)
    else:
        if indexed_axes(x.owner) > rows:
            raise Obstacle("it takes only a part of the matrix")

        def move(v: Variable) -> Variable:
            whole = pt.broadcast_to(v[..., None], (*tuple(operand.shape)[:-2], v.shape[-1], 1))
            return x.owner.op(whole, *x.owner.inputs[1:])[..., 0]

    which = shuffled(moved := move(form.which[..., None]), tuple(range(moved.ndim - 1)), True)
    return replace(
        form, which=which, left=tuple(map(move, form.left)), right=tuple(map(move, form.right))
    )
