"""Split the matrices that multiply a correlation matrix into scale vectors."""

from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.scalar.basic import Mul, TrueDiv
from pytensor.tensor.basic import AllocDiag, Eye
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_corrmh._compat import INDEXING, indexed_axes, new_axis_moved_last
from pymc_corrmh.model.graph.evaluation import interpret
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import UNCHANGED, is_number, moved_input, operation, unwrapped

# Vectors, or batches of them, that stand for their elementwise product.
Product = tuple[Variable, ...]


def multiplied(vectors: Product) -> Variable:
    return reduce(pt.mul, vectors) if vectors else pt.ones((1,))


def roots(vectors: Product) -> Product:
    return tuple(pt.sqrt(abs(vector).astype("float64")) for vector in vectors)


def reciprocals(vectors: Product) -> Product:
    return tuple(1 / vector.astype("float64") for vector in vectors)


def same(first: Variable, second: Variable) -> bool:
    return first.ndim == second.ndim and equal_computations([first], [second])


def divisor(vector: Variable) -> Variable | None:
    """The v for which `vector` is 1 / v."""
    is_reciprocal = isinstance(operation(vector), TrueDiv) and is_number(vector.owner.inputs[0], 1)
    return unwrapped(vector.owner.inputs[1]) if is_reciprocal else None


def cancelled(vectors: Product) -> Product:
    """The same product, without any pair v and 1 / v."""
    for i, vector in enumerate(vectors):
        if (inverse := divisor(vector)) is not None:
            rest = vectors[:i] + vectors[i + 1 :]
            for j, other in enumerate(rest):
                if same(inverse, other):
                    return cancelled(rest[:j] + rest[j + 1 :])
    return vectors


def shuffled(x: Variable, order: tuple, scalar_allowed: bool = False) -> Variable:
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
    result = pt.specify_broadcastable(x, *dropped).dimshuffle(order)
    return pt.constant(interpret(result)) if isinstance(x, Constant) else result


def rank_one(x: Variable) -> tuple[Product, Product, Product]:
    """Split an elementwise multiplier into factors for rows, for columns, and for both."""
    one_row, one_column = x.type.broadcastable[-2:]
    if one_row and one_column:
        return (), (), (_vector(x, is_row=False),)
    if one_column:
        return (_vector(x, is_row=False),), (), ()
    if one_row:
        return (), (_vector(x, is_row=True),), ()
    x = unwrapped(x)
    op = operation(x)
    is_outer = isinstance(op, Dot) and x.owner.inputs[0].type.broadcastable[-1]
    if isinstance(op, Mul) or is_outer:
        left, right, common = zip(*map(rank_one, x.owner.inputs), strict=True)
        return sum(left, ()), sum(right, ()), sum(common, ())
    if isinstance(x, Constant) and x.data.flat[0] > 0:
        vector = x.data[..., 0] / np.sqrt(abs(x.data[..., :1, 0]))
        rounding = 8 * np.finfo(x.dtype if x.dtype.startswith("float") else float).eps
        if np.allclose(vector[..., None] * vector[..., None, :], x.data, rtol=rounding, atol=0):
            return (pt.constant(vector),), (pt.constant(vector),), ()
    raise Obstacle("it is multiplied by something other than a scale for each variable")


def diagonal(x: Variable) -> Product:
    """Vectors whose product is the diagonal of the diagonal matrix `x`."""
    x = unwrapped(x)
    op = operation(x)
    if isinstance(op, DimShuffle) and op.new_order == (1, 0):
        return diagonal(moved_input(x))
    if isinstance(op, AllocDiag) and (op.offset, op.axis1, op.axis2) == (0, x.ndim - 2, x.ndim - 1):
        return (shuffled(x.owner.inputs[0], tuple(range(x.ndim - 1))),)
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
            vectors = [rank_one(v) for v in x.owner.inputs if v is not square[0]]
            return diagonal(square[0]) + tuple(v for parts in vectors for vs in parts for v in vs)
    raise Obstacle("it is multiplied by a matrix that is not known to be diagonal")


def is_scaling(x: Variable, in_matrix_product: bool) -> bool:
    """Whether multiplying by `x` only scales rows and columns."""
    try:
        (diagonal if in_matrix_product else rank_one)(x)
    except Obstacle:
        return False
    return True


def _vector(x: Variable, is_row: bool) -> Variable:
    """The entries of a row or column: one graph for sd[g, None, :] and for sd[g, :, None]."""
    if isinstance(operation(x), INDEXING):
        operand, *indices = x.owner.inputs
        if indexed_axes(x.owner) <= operand.ndim - 2:
            column = shuffled(operand.mT if is_row else operand, tuple(range(operand.ndim)))
            x, is_row = x.owner.op(pt.atleast_Nd(column, n=operand.ndim), *indices), False
        elif is_row and (column := new_axis_moved_last(x.owner)) is not None:
            x, is_row = column, False
    *batch, rows, columns = range(x.ndim)
    return shuffled(x, (*batch, columns if is_row else rows))
