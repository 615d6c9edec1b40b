"""Write a normal variable, centred or not, as a graph of standard normals."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Mul

from pymc_corrmh._compat import RandomWalkRV
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import operation, unwrapped
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.groups import without_broadcast
from pymc_corrmh.model.reduction.reading import given_factor

LAWS = tuple(x.rv_type for x in (pm.Normal, pm.MvNormal, pm.MatrixNormal, pm.KroneckerNormal))


class NormalPrior(NamedTuple):
    graph: Variable
    """Has the law of the variable."""
    standard: Variable
    """The standard normals that it reads, which are 0 in the reader's `start_evaluation`."""
    anchor: tuple | None = None
    """The index of the first value of a random walk. The graph reads that from the variable."""


def is_normal(rv: Variable) -> bool:
    """Whether it is normal, or a random walk with normal steps."""
    law = rv.owner.inputs[1] if isinstance(rv.owner.op, RandomWalkRV) else rv
    return law.owner is not None and type(law.owner.op) in LAWS


def read_prior(reader: ModelReader, rv: Variable) -> NormalPrior:
    shape = reader.at_start([rv])[0].shape
    if not isinstance(rv.owner.op, RandomWalkRV):
        return _of_law(reader, rv, shape)
    # PyMC has time on the first axis of the steps, and on the first of the walk's support.
    axis = rv.ndim - rv.owner.op.ndim_supp
    steps = _of_law(reader, rv.owner.inputs[1], (shape[axis] - 1, *np.delete(shape, axis).tolist()))
    walked = pt.moveaxis(steps.graph.cumsum(0), 0, axis)
    anchor = (*[slice(None)] * axis, slice(1))
    graph = rv[anchor] + pt.concatenate([pt.zeros_like(rv[anchor]), walked], axis)
    return NormalPrior(graph, steps.standard, anchor)


def _of_law(reader: ModelReader, rv: Variable, shape: tuple[int, ...]) -> NormalPrior:
    op, standard = rv.owner.op, pt.tensor(dtype="float64", shape=shape)
    reader.start_evaluation.known[standard] = np.zeros(shape)
    mean, *spreads = op.dist_params(rv.owner)
    if type(op) is pm.Normal.rv_type:
        graph = standard * spreads[0]
    elif type(op) is pm.MvNormal.rv_type:
        graph = _with_covariance(standard, spreads[0])
    elif type(op) is pm.MatrixNormal.rv_type:
        graph = _along(_along(standard, spreads[0], -2), spreads[1], -1)
    else:
        nugget, *covariances = spreads
        if not _is_zero(reader, nugget):
            raise Obstacle("its `sigma` is not 0")
        graph = standard.reshape((-1, *(len(x) for x in reader.at_start(covariances))))
        for axis, covariance in enumerate(covariances, 1):
            graph = _along(graph, root_of(covariance), axis)
        graph = graph.reshape(shape)
    mean = without_broadcast(mean)
    return NormalPrior(graph if _is_zero(reader, mean) else graph + mean, standard)


def root_of(covariance: Variable) -> Variable:
    """The lower Cholesky factor, as the user gave it or from the matrix without its new axes."""
    if (factor := given_factor(covariance)) is not None:
        return factor
    return pt.linalg.cholesky(unwrapped(covariance))


def _with_covariance(standard: Variable, covariance: Variable) -> Variable:
    """A stack of multiples of one matrix is read as that matrix, and a scale for each vector."""
    factor = given_factor(covariance)
    stack = unwrapped(covariance if factor is None else factor)
    if stack.ndim > 2 and isinstance(operation(stack), Mul):
        scales = [x[..., 0] for x in stack.owner.inputs if all(x.type.broadcastable[-2:])]
        matrices = [x for x in stack.owner.inputs if not all(x.type.broadcastable[-2:])]
        if len(matrices) == 1 and factor is None:
            return _with_covariance(standard, *matrices) * pt.sqrt(pt.mul(*scales))
        if len(matrices) == 1:
            return _along(standard, unwrapped(*matrices), -1) * pt.mul(*scales)
    return _along(standard, root_of(covariance), -1)


def _along(x: Variable, matrix: Variable, axis: int) -> Variable:
    """`matrix` times each vector along `axis`."""
    return pt.moveaxis(pt.moveaxis(x, axis, -1) @ matrix.mT, -1, axis)


def _is_zero(reader: ModelReader, x: Variable) -> bool:
    return not reader.free_variables_in([x]) and not reader.at_start([x])[0].any()
