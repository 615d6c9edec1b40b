"""Find the multivariate normal and Student-t terms of a correlation variable."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Second
from pytensor.tensor.random.type import RandomType

from pymc_corrmh._compat import PartialObservedRV
from pymc_corrmh.model.covariance import read_covariance
from pymc_corrmh.model.graph import Obstacle, moved_input, operation, sources, unwrapped
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables import CorrelationVariable


class GaussianTerm(NamedTuple):
    """The graphs of one term. All broadcast against the batch of `value`."""

    rv: Variable
    value: Variable
    mean: Variable
    scale: Variable
    which: Variable
    """The position in the correlation variable of each observation's matrix, or FOREIGN."""
    nu: Variable | None


def gaussian_terms(reader: ModelReader, variable: CorrelationVariable) -> list[GaussianTerm]:
    """Read every term that depends on the variable, or raise an Obstacle."""
    terms = reader.terms_reading(variable.rv)
    if not terms:
        raise Obstacle("nothing depends on it")
    return [_read_term(reader, variable, term) for term in terms]


def _read_term(reader: ModelReader, variable: CorrelationVariable, rv: Variable) -> GaussianTerm:
    model = reader.model
    if rv not in model.basic_RVs:
        raise Obstacle(f"the Potential {rv.name!r} depends on it")
    distribution, value = _distribution_and_value(model, rv)
    op = distribution.owner.op
    if type(op) not in (pm.MvNormal.rv_type, pm.MvStudentT.rv_type):
        raise Obstacle(f"{rv.name!r} depends on it and is no MvNormal or MvStudentT")
    if any(model.rvs_to_transforms.get(output) is not None for output in rv.owner.outputs):
        raise Obstacle(f"{rv.name!r} depends on it and has a transform")
    *nu, mean, covariance = op.dist_params(distribution.owner)
    try:
        which, scale = read_covariance(covariance, variable, set(model.basic_RVs))
    except Obstacle as reason:
        raise Obstacle(f"the covariance of {rv.name!r} is not plain: {reason}") from None
    # PyMC broadcasts the mean against the covariance, which would hide a plain vector.
    if isinstance(operation(unwrapped(mean)), Second):
        mean = moved_input(unwrapped(mean))
    term = GaussianTerm(rv, value, pt.atleast_1d(mean), scale, which, nu[0] if nu else None)

    for part, graph in zip(term._fields[1:], term[1:], strict=True):
        if graph is None:
            continue
        if variable.rv in reader.free_variables_in([graph]):
            raise Obstacle(f"the {part} of {rv.name!r} depends on it")
        inputs = sources(model.replace_rvs_by_values([graph]))
        if any(isinstance(x.type, RandomType) for x in inputs):
            raise Obstacle(f"the {part} of {rv.name!r} is random but no variable of the model")
    expected, given = reader.at_start([_shape(distribution, mean, covariance, nu), value.shape])
    if given[-1] != variable.n or not np.array_equal(np.broadcast_shapes(expected, given), given):
        raise Obstacle(f"the shape of {rv.name!r} is not that of its value")
    return term


def _shape(rv: Variable, mean: Variable, covariance: Variable, nu: list[Variable]) -> Variable:
    """The shape of `rv`, without drawing it."""
    size = rv.owner.op.size_param(rv.owner)
    parts = [mean, covariance[..., 0], *(x[..., None] for x in nu)]
    if isinstance(size.type, pt.TensorType):
        parts.append(pt.zeros((*size, 1)))
    return pt.add(*parts).shape


def _distribution_and_value(model: pm.Model, rv: Variable) -> tuple[Variable, Variable]:
    """Rejoin a variable that PyMC has split into observed and imputed entries."""
    if not isinstance(rv.owner.op, PartialObservedRV):
        return rv, rv if rv in model.free_RVs else model.rvs_to_values[rv]
    (whole, missing), (observed, imputed) = rv.owner.inputs, rv.owner.outputs
    joined = pt.zeros(missing.shape, dtype=rv.dtype)[missing].set(imputed)
    return whole, joined[~missing].set(model.rvs_to_values[observed])
