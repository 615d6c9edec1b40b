"""Prove that many rows of a graph are equal, and compute only one of each kind."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Second
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_corrmh._compat import INDEXING, indexed_axes
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import UNCHANGED, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.transforms.fisher_z import InverseFisherZ


class Grouped(NamedTuple):
    """Row i of a graph is `distinct[labels[i]]`."""

    labels: np.ndarray
    distinct: Variable

    @property
    def size(self) -> int:
        return int(self.labels.max()) + 1


def by_groups(reader: ModelReader, x: Variable, batch: tuple[int, ...]) -> Grouped:
    """The rows of `x` are along its leading axes, which broadcast to `batch`.

    Rows are equal if the graph treats each by itself, and all its fixed inputs are equal in them.
    """
    rows = int(np.prod(batch))
    if all(x.type.broadcastable[: len(batch)]):
        return Grouped(np.zeros(rows, np.int64), x[(0,) * (len(batch) - 1)])
    if len(batch) > 1:
        raise Obstacle("it varies along several axes of the data")
    by_row: dict[Variable, list[Variable]] = {}
    fixed, stack = dict[Variable, np.ndarray](), [x]
    while stack:
        if (y := stack.pop()) in by_row or y in fixed:
            continue
        if reader.free_variables_in([y]):
            by_row[y] = _inputs_with_rows(reader, y)
            stack += by_row[y]
        else:
            [fixed[y]] = reader.at_start([y])
    if any(len(array) != rows for array in fixed.values()):
        raise Obstacle("a part of it has another number of rows than the data")
    keys = np.hstack([np.zeros((rows, 1)), *(y.reshape(rows, -1) for y in fixed.values())])
    _, firsts, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    made = {y: pt.constant(array[firsts]) for y, array in fixed.items()}

    def in_first_rows(y: Variable) -> Variable:
        if y not in made:
            inputs = [in_first_rows(z) if z in by_row[y] else z for z in y.owner.inputs]
            is_view = isinstance(operation(y), UNCHANGED) or _takes_all(reader, y, inputs)
            made[y] = inputs[0] if is_view else y.owner.op.make_node(*inputs).outputs[y.index]
        return made[y]

    return Grouped(labels.ravel(), in_first_rows(x))


def _takes_all(reader: ModelReader, x: Variable, inputs: list[Variable]) -> bool:
    """Whether `x`, with these inputs, picks every row of the first in its order."""
    if not (isinstance(x.owner.op, INDEXING) and indexed_axes(x.owner) == 1):
        return False
    whole, index = reader.at_start(inputs[:2])
    is_fixed = not reader.free_variables_in(inputs[1:2])
    return is_fixed and np.array_equal(index, np.arange(len(whole)))


def _inputs_with_rows(reader: ModelReader, x: Variable) -> list[Variable]:
    """The inputs of which row i alone decides row i of `x`. All rows share the other inputs."""
    if x in reader.rvs:
        raise Obstacle("its rows are free")
    node, op = x.owner, x.owner.op
    if isinstance(op, Elemwise) or (isinstance(op, Blockwise) and op.batch_ndim(node)):
        return [y for y in node.inputs if not y.type.broadcastable[0]]
    if isinstance(op, UNCHANGED) or (isinstance(op, DimShuffle) and op.new_order[0] == 0):
        return node.inputs[:1]
    if isinstance(operation(x), Dot | InverseFisherZ) and node.inputs[0].ndim > 1:
        return node.inputs[:1]
    if isinstance(op, CAReduce) and op.axis and 0 not in op.axis:
        return node.inputs
    if isinstance(op, INDEXING):
        vectors = [*takewhile(_is_index_vector, node.inputs[1:])]
        # PyTensor 2 has new axes and slices among the inputs.
        others = [hasattr(y, "dtype") for y in node.inputs[1 + len(vectors) :]]
        if vectors and (indexed_axes(node) == len(vectors) or (others and not any(others))):
            return vectors
    raise Obstacle("its rows may all differ")


def _is_index_vector(x: Variable) -> bool:
    return getattr(x, "ndim", 0) == 1 and x.dtype != "bool"


def without_broadcast(mean: Variable) -> Variable:
    """PyMC broadcasts a mean against the covariance, which would hide that rows share it."""
    if isinstance(operation(mean), Second):
        return mean.owner.inputs[1]
    if isinstance(operation(mean), DimShuffle) and mean.owner.op.is_left_expand_dims:
        return pt.atleast_Nd(without_broadcast(mean.owner.inputs[0]), n=mean.ndim)
    return mean
