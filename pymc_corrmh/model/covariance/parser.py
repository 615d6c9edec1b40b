"""Prove that a covariance is D R D, for one correlation variable R and a diagonal D.

Each rule is an identity of matrix algebra, so a match holds for all values of the model's data and
variables. What no rule matches is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Add, Mul, Sqrt, Sub, TrueDiv
from pytensor.tensor.basic import ExtractDiag, Join
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import FillDiagonal
from pytensor.tensor.math import Dot, Sum

from pymc_corrmh._compat import (
    INCREMENTS,
    INDEXING,
    Cholesky,
    MatrixInverse,
    indexed_axes,
    joined_pieces,
)
from pymc_corrmh.model.covariance.scaling import (
    Product,
    cancelled,
    diagonal,
    divisor,
    is_scaling,
    multiplied,
    rank_one,
    reciprocals,
    roots,
    same,
    shuffled,
)
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import interpret
from pymc_corrmh.model.graph.lowering import plain_einsum
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import (
    BROADCASTING,
    MOVEMENT,
    UNCHANGED,
    moved_input,
    operation,
    squared_operand,
    unwrapped,
)
from pymc_corrmh.model.linear.affine import affine_operand
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, Layout

# The position of a matrix that was stacked with those of the variable.
FOREIGN = -1
# The ops that put the entries of a packed variable in their places.
PLACING = (*MOVEMENT, *INCREMENTS, Add, FillDiagonal)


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
    nugget: Variable | None = None
    """What was added to the matrix, or to the matrix of which this is a factor."""


class Covariance(NamedTuple):
    """D R D, with the graph of the diagonal of D as `scale`."""

    which: Variable
    scale: Variable
    own_scales: bool
    """Whether D also holds the scales that are part of the variable."""
    exact: bool
    """If not, something is added along the way, and D R D is only a surrogate."""
    nugget: Variable | None
    """What is added to D R D, if that is known."""


def read_covariance(
    covariance: Variable, variable: CorrelationVariable, reader: ModelReader
) -> Covariance:
    parser = Parser(variable, reader)
    form = parser.parse(covariance)
    if form.core is not Core.MATRIX:
        raise Obstacle("it is a Cholesky factor, which belongs in `chol=`")
    if not _is_symmetric(form):
        raise Obstacle("it is not a correlation matrix with the same scales on both sides")
    scales, own_scales = parser.without_own_scales(form.left)
    return Covariance(form.which, multiplied(scales), own_scales, parser.exact, form.nugget)


class Parser:
    def __init__(self, variable: CorrelationVariable, reader: ModelReader) -> None:
        self.variable, self.reader, self.model_rvs = variable, reader, reader.rvs
        self.exact = True

    def reads_variable(self, x: Variable) -> bool:
        return self.variable.rv in sources([x], self.model_rvs)

    def parse(self, x: Variable) -> Form:
        if (form := self.leaf(x)) is not None:
            return form
        was_exact = self.exact
        try:
            form = self.by_rule(x)
        except Obstacle:
            self.exact = was_exact
            if (form := self.rebuilt(x)) is None:
                raise
            return form
        if was_exact and not self.exact:
            self.exact = True
            if (rebuilt := self.rebuilt(x)) is not None and self.exact:
                return rebuilt
            self.exact = False
        return form

    def by_rule(self, x: Variable) -> Form:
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
                factor = Form(Core.FACTOR, form.which, form.left, origin=x, nugget=form.nugget)
                return factor if op.lower else _transposed(factor)
        if isinstance(op, MatrixInverse):
            inner = unwrapped(x.owner.inputs[0])
            if isinstance(operation(inner), MatrixInverse):
                return self.parse(inner.owner.inputs[0])
        if isinstance(op, Einsum):
            return self.parse(plain_einsum(x.owner))
        if isinstance(op, Add):
            return self.with_nugget(x)
        raise Obstacle(f"it passes through {op or x.name or 'a reshaping'}")

    def with_nugget(self, x: Variable) -> Form:
        reading = [operand for operand in x.owner.inputs if self.reads_variable(operand)]
        others = [operand for operand in x.owner.inputs if operand not in reading]
        if not reading:
            raise Obstacle("a part of it does not depend on the matrix")
        form, self.exact = self.parse(reading[0]), False
        is_known = form.core is Core.MATRIX and len(others) == len(x.owner.inputs) - 1
        return replace(form, nugget=pt.add(0.0, *others) if is_known else None)

    def without_own_scales(self, vectors: Product) -> tuple[Product, bool]:
        """Cancel a division by the variable's own scales. Also return whether those remain."""
        for i, vector in enumerate(vectors):
            if (inverse := divisor(vector)) is not None and self.is_own_scales(inverse):
                return vectors[:i] + vectors[i + 1 :], False
        return vectors, self.variable.holds_scales

    def is_own_scales(self, x: Variable) -> bool:
        """Whether `x` is the `stds` of pm.LKJCholeskyCov, or the lengths of its factor's rows."""
        x = unwrapped(x)
        if not (self.variable.holds_scales and x.ndim == 1 and isinstance(operation(x), Sqrt)):
            return False
        variances = unwrapped(x.owner.inputs[0])
        op, core = operation(variances), Core.MATRIX
        if isinstance(op, ExtractDiag) and op.offset == 0:
            matrix = variances.owner.inputs[0]
        elif isinstance(op, Sum) and op.axis == (1,):
            matrix, core = squared_operand(variances.owner.inputs[0]), Core.FACTOR
        else:
            return False
        parser = Parser(self.variable, self.reader)
        try:
            form = None if matrix is None else parser.parse(matrix)
        except Obstacle:
            return False
        return bool(form and parser.exact and form.core is core and not form.left + form.right)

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
                form,
                left=cancelled(form.left + left),
                right=cancelled(form.right + right),
                nugget=None,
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
        if x.ndim != 2 or affine_operand(x, self.model_rvs, (*PLACING, Mul, Sub)) is not rv:
            return False
        # An affine map is identified by its value at one generic point.
        generic = np.random.default_rng(0).integers(1, 2**22, (n, n)).astype(x.dtype)
        if self.variable.layout is Layout.PACKED_COVARIANCE:
            packed, expected = generic[np.tril_indices(n)], np.tril(generic)
        else:
            above = np.triu(generic, 1)
            packed, expected = generic[np.triu_indices(n, 1)], above + above.T + np.eye(n)
        known = self.reader.start_evaluation.known
        found = interpret(x, {v: known[v] for v in self.model_rvs} | {rv: packed})
        return np.array_equal(found, expected)

    def rebuilt(self, x: Variable) -> Form | None:
        """The form of a matrix that `x` takes apart and puts together again, as `tril` does."""
        known = self.reader.start_evaluation.known
        operand = affine_operand(x, self.model_rvs, (*PLACING, Mul, TrueDiv, Sub, Join))
        if operand is None or operand is x or operand.ndim < 2:
            return None
        try:
            form = self.parse(operand)
        except Obstacle:
            return None
        [shape], n = self.reader.at_start([operand.shape]), self.variable.n
        lower = np.tril(np.random.default_rng(0).integers(1, 2**21, shape)).astype(operand.dtype)
        generic = {Core.FACTOR: lower, Core.TRANSPOSED_FACTOR: lower.mT}.get(form.core)
        if generic is None:
            generic, (scales, own_scales) = lower + lower.mT, self.without_own_scales(form.left)
            if self.exact and _is_symmetric(form) and not (scales or own_scales):
                generic[..., range(n), range(n)] = 1.0
        result = interpret(x, {rv: known[rv] for rv in self.model_rvs} | {operand: generic})
        is_mirrored = form.core is not Core.MATRIX and np.array_equal(result, generic.mT)
        if not (is_mirrored or np.array_equal(result, generic)):
            return None
        if form.core is Core.MATRIX and not _is_symmetric(form):
            return None
        return _transposed(form) if is_mirrored else form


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
    return Form(Core.MATRIX, first.which, first.left, second.right, nugget=first.nugget)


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
