"""Evaluate graphs with NumPy, node by node. Compiling even in Python mode costs far more."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.linalg
import scipy.special
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Softplus
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.pad import Pad
from pytensor.tensor.shape import Shape
from pytensor.tensor.subtensor import IncSubtensor

from pymc_corrmh._compat import INCREMENTS, Cholesky, SolveTriangular
from pymc_corrmh.transforms.ops import Placeholder

LARGE_MATRIX = 10_000


def _second(like: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`np.broadcast_arrays` would fail on a view of a constant that has since become read-only."""
    shape = np.broadcast_shapes(np.shape(like), np.shape(x))
    return x if np.shape(x) == shape else np.broadcast_to(x, shape)


# The scalar ops that name no NumPy function, or one for two operands only.
ELEMENTWISE: dict[type, Callable] = {
    scalar.Add: lambda *x: reduce(np.add, x),
    scalar.Mul: lambda *x: reduce(np.multiply, x),
    scalar.Cast: np.asarray,
    scalar.Identity: np.asarray,
    scalar.Clip: np.clip,
    scalar.Reciprocal: lambda x: 1 / x,
    scalar.Second: _second,
    Softplus: lambda x: np.logaddexp(0, x),
}


class Evaluation:
    """The values of graphs, given those of some variables. Each node is computed once."""

    def __init__(self, known: Mapping[Variable, Any] | None = None) -> None:
        self.known = dict(known or {})

    def __call__(self, graph: Variable) -> Any:
        known, stack = self.known, [graph]
        with np.errstate(all="ignore"):
            while stack:
                x = stack.pop()
                if x in known:
                    continue
                if (node := x.owner) is None:
                    known[x] = _root_value(x)
                elif isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
                    known[x] = np.array(node.inputs[0].type.shape, dtype=np.int64)
                elif missing := [operand for operand in node.inputs if operand not in known]:
                    stack += [x, *missing]
                elif isinstance(node.op, Placeholder):
                    # By its definition, and only the output that is wanted.
                    inputs, outputs = _definition(node.op, *(y.type for y in node.inputs))
                    [known[x]] = _interpret(inputs, [outputs[x.index]], *map(self, node.inputs))
                else:
                    results = run(node, [known[operand] for operand in node.inputs])
                    for output, result in zip(node.outputs, results, strict=True):
                        known.setdefault(output, result)
        return known[graph]


def _root_value(x: Variable) -> Any:
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    if not isinstance(x, Constant):
        raise ValueError(f"The model reads {x}, which is neither a variable of it nor data.")
    return x.data


def interpreter(inputs: Sequence[Variable], graphs: Sequence[Variable]) -> Callable[..., list]:
    """A function that is quick to make and slow to run."""
    return partial(_interpret, list(inputs), list(graphs))


def _interpret(inputs: list[Variable], graphs: list[Variable], *arrays: Any) -> list[np.ndarray]:
    evaluate = Evaluation(dict(zip(inputs, arrays, strict=True)))
    return [np.asarray(evaluate(graph)) for graph in graphs]


def interpret(graph: Variable, values: dict[Variable, np.ndarray] | None = None) -> np.ndarray:
    """Evaluate a graph once."""
    return np.asarray(Evaluation(values)(graph))


def run(node: Apply, operands: list) -> list:
    """The outputs of one node."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node, operands)
    if isinstance(op, Blockwise):
        return _blockwise(node, operands)
    if isinstance(op, Einsum):
        return [np.einsum(op.subscripts, *operands, optimize=True)]
    if isinstance(op, OpFromGraph):
        return [
            *map(Evaluation(dict(zip(op.inner_inputs, operands, strict=True))), op.inner_outputs)
        ]
    if type(op).make_thunk.__qualname__ not in ("Op.make_thunk", "COp.make_thunk") or (
        type(op).perform is Op.perform
    ):
        inputs = [operand.type() for operand in node.inputs]
        outputs = op.make_node(*inputs).outputs
        function = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        return function(*operands)
    storage: list[list] = [[None] for _ in node.outputs]
    op.perform(node, operands, storage)
    return [result for [result] in storage]


@lru_cache(maxsize=64)
def _definition(op: Placeholder, *types: Any) -> tuple[list[Variable], list[Variable]]:
    inputs = [make() for make in types]
    return inputs, op.definition(*inputs)


@lru_cache(maxsize=64)
def _core_node(op: Op, *types: Any) -> Apply:
    return op.make_node(*(pt.tensor(dtype=dtype, shape=shape) for dtype, shape in types))


def _elementwise(node: Apply, operands: list) -> list[np.ndarray]:
    op, dtypes = node.op.scalar_op, [output.dtype for output in node.outputs]
    function = ELEMENTWISE.get(type(op))
    if function is None and getattr(op, "nfunc_spec", None):
        name = op.nfunc_spec[0]
        function = getattr(scipy.special if "scipy" in name else np, name.rpartition(".")[2], None)
    if function is None:
        function = np.vectorize(op.impl, otypes=dtypes)
    elif dtypes[0] != "bool":
        # NumPy would compute with small integers in half precision, or overflow them.
        operands = [np.asarray(x, np.result_type(x, dtypes[0])) for x in operands]
    results = function(*operands) if len(dtypes) > 1 else [function(*operands)]
    return [np.asarray(result, dtype) for result, dtype in zip(results, dtypes, strict=True)]


def _blockwise(node: Apply, operands: list) -> list[np.ndarray]:
    core, batch_ndim = node.op.core_op, node.op.batch_ndim(node)
    if isinstance(core, Dot):
        left, right = operands
        # One large product reads a shared matrix once, and not once for each member of the batch.
        if left.size == math.prod(left.shape[-2:]) > LARGE_MATRIX:
            return [np.tensordot(right, left[(0,) * batch_ndim], (-2, 1)).mT]
        if right.size == math.prod(right.shape[-2:]) > LARGE_MATRIX:
            return [np.tensordot(left, right[(0,) * batch_ndim], 1)]
        return [np.matmul(*operands)]
    if isinstance(core, ViewOp):
        return operands
    batch = np.broadcast_shapes(*(x.shape[:batch_ndim] for x in operands))
    if isinstance(core, SolveTriangular) and core.b_ndim == 1:
        matrices, vectors = operands
        n, count = matrices.shape[-1], math.prod(matrices.shape[:-2])
        # One matrix for all rows, or one for each draw's rows.
        is_shared = count == 1 or count == len(matrices) == len(vectors) <= math.prod(batch[1:])
        if is_shared and matrices.diagonal(0, -2, -1).all():
            options = {"lower": core.lower, "unit_diagonal": core.unit_diagonal}
            solved = [
                scipy.linalg.solve_triangular(matrix, rows.T, check_finite=False, **options).T
                for matrix, rows in zip(
                    matrices.reshape(count, n, n), vectors.reshape(count, -1, n), strict=True
                )
            ]
            return [np.reshape(solved[0] if count == 1 else solved, (*batch, n))]
    with suppress(np.linalg.LinAlgError):
        if np.prod(batch) > 1 and (result := _linear_algebra_in_all(core, operands)) is not None:
            return [result.astype(node.outputs[0].dtype, copy=False)]
    is_pad = isinstance(core, Pad) and core.pad_mode == "constant"
    if is_pad and np.prod(operands[1].shape[:batch_ndim]) == operands[2].size == 1:
        x, widths, fill = operands  # As in the transform of pm.LKJCorr.
        widths = [(0, 0)] * batch_ndim + np.broadcast_to(
            widths[(0,) * batch_ndim], (x.ndim - batch_ndim, 2)
        ).tolist()
        return [np.pad(x, widths, constant_values=fill.item())]
    core_node = _core_node(core, *((x.dtype, x.type.shape[batch_ndim:]) for x in node.inputs))
    # With advanced indices an entry may be incremented twice.
    is_set = isinstance(core, INCREMENTS) and core.set_instead_of_inc
    data = 2 if is_set or isinstance(core, IncSubtensor) else 0
    has_shared_indices = all(np.prod(x.shape[:batch_ndim]) == 1 for x in operands[data:])
    # The logp of pm.ZeroSumNormal increments a slice of its shape.
    is_shape = isinstance(core, IncSubtensor) and operands[0].dtype == np.int64
    is_double = all(x.dtype == np.float64 for x in operands[:data])
    if data and has_shared_indices and (is_double or is_shape):
        return [_change_in_all(core_node, operands, batch)]
    operands = [np.broadcast_to(x, batch + x.shape[batch_ndim:]) for x in operands]
    results = [run(core_node, [x[(*at, ...)] for x in operands]) for at in np.ndindex(batch)]
    if not results:
        shapes = [(*batch, *(n or 0 for n in x.type.shape[batch_ndim:])) for x in node.outputs]
        return [np.zeros(shape) for shape in shapes]
    return [np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*results, strict=True)]


def _linear_algebra_in_all(op: Op, operands: list) -> np.ndarray | None:
    """The op on a batch of small matrices at once, if NumPy has that."""
    x = operands[0]
    if isinstance(op, AllocDiag) and op.offset == 0 and len(op.inner_inputs[0].type.shape) == 1:
        return np.where(np.eye(x.shape[-1], dtype=bool), x[..., None], 0)
    if isinstance(op, Cholesky) and op.lower:
        return np.linalg.cholesky(x)
    if isinstance(op, SolveTriangular) and not op.unit_diagonal and x.diagonal(0, -2, -1).all():
        given = operands[1][..., None] if op.b_ndim == 1 else operands[1]
        solved = np.zeros(np.broadcast_shapes((*x.shape[:-1], 1), given.shape))
        n = x.shape[-1]
        for i in range(n) if op.lower else reversed(range(n)):
            done = slice(i) if op.lower else slice(i + 1, n)
            explained = np.einsum("...k,...kj->...j", x[..., i, done], solved[..., done, :])
            solved[..., i, :] = (given[..., i, :] - explained) / x[..., i, i, None]
        return solved[..., 0] if op.b_ndim == 1 else solved
    return None


def _change_in_all(node: Apply, operands: list, batch: tuple[int, ...]) -> np.ndarray:
    """Set or increment the same entries in each member of a batch: find their origins once."""
    base, new, *indices = (x[(0,) * len(batch) + (...,)] for x in operands)
    places = np.arange(base.size + new.size, dtype=np.float64)
    given = places[: base.size].reshape(base.shape), places[base.size :].reshape(new.shape)
    parts = [
        np.broadcast_to(x, batch + y.shape).reshape(*batch, y.size)
        for x, y in zip(operands, given, strict=False)
    ]
    if not (sets := node.op.set_instead_of_inc):
        given[0][...], parts[0] = 0.0, np.zeros_like(parts[0])
    [origins] = run(node, [*given, *indices])
    taken = np.concatenate(parts, axis=-1).take(origins.astype(np.intp), axis=-1)
    return taken if sets else operands[0] + taken
