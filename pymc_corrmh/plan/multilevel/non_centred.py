"""A model's logp with each variable of effects written as mean + spread · z, centred or not."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.multilevel.any_likelihood import AnyLikelihood, NormalLaw
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.reading import with_rows_reduced
from pymc_corrmh.plan.multilevel.graph_coordinates import GraphCoordinates


class NonCentred(NamedTuple):
    """Graphs of the coordinates, the correlation factors and z."""

    inputs: dict[Variable, tuple[int, ...]]
    """Those three, in that order, with their shapes."""
    log_density: Variable
    """Without the priors of z and of the factors."""
    log_determinant: Variable
    """Of the map from z to the effects."""
    to_logp: Variable
    """What turns `log_density` into the sum of `terms`, up to a constant."""
    terms: list[Variable]
    values: list[Variable]
    """The variables of effects."""
    direct: list[Variable]
    """Those of the model's `others` that do more than set the priors of others."""
    held: dict[Variable, tuple[int, ...]]
    """Further inputs, which stand still along a trajectory."""


def non_centred(
    reader: ModelReader, model: AnyLikelihood, coordinates: GraphCoordinates
) -> NonCentred:
    inputs, given, cells = dict(coordinates.inputs), {}, model.cells
    constrained = [variable.rv for variable in model.matrices if variable.region is not None]
    for variable in (variable for variable in model.matrices if variable.rv not in constrained):
        factors = pt.tensor(shape=(variable.count, variable.n, variable.n), dtype="float64")
        log_scales = coordinates.log_scales.get(variable, pt.zeros(variable.n))
        inputs[factors] = factors.type.shape
        given[variable.rv] = variable.natural_value(factors, pt.exp(log_scales)[None])
    # Probes of effects with a zero sum leave that plane, so these lose their transforms.
    given |= {rv: rv.type() for rv, law in model.effects.items() if law.has_zero_sum}
    touched = {term for rv in model.rvs for term in (rv, *reader.terms_reading(rv))}
    terms = [
        term for term in reader.logps if term in touched - {*given, *model.effects, *cells.rvs}
    ]
    scale_prior = pt.add(0.0, 0.0, *(logp.sum() for logp in coordinates.scale_priors()))
    laws = [graph for law in model.effects.values() for graph in (law.mean, law.spread)]
    reduced = with_rows_reduced(reader, cells.integrated_out(terms))
    logps, (scale_prior, *laws) = reader.graphs_given(reduced, [scale_prior, *laws], given)

    values: dict[Variable, Variable] = {}
    log_determinant = log_z_prior = pt.constant(0.0, dtype="float64")
    for i, (rv, law) in enumerate(model.effects.items()):
        value, shape = given.get(rv, reader.model.rvs_to_values[rv]), reader.at_start([rv])[0].shape
        z = pt.tensor(shape=shape, dtype="float64")
        mean, spread = graph_replace(laws[2 * i : 2 * i + 2], values, strict=False)
        effects, diagonal = _from_standard(NormalLaw(mean, spread, law.is_multivariate), z)
        inputs[z] = z.type.shape
        values[value] = value.type.filter_variable(effects.astype(value.dtype))
        free = (*shape[:-1], shape[-1] - law.has_zero_sum)
        log_determinant += pt.broadcast_to(pt.log(diagonal), free).sum()
        log_z_prior -= 0.5 * (z**2).sum()
    scale_prior, *logps = graph_replace([scale_prior, *logps], values, strict=False)

    # A negative sd, or a covariance with no Cholesky factor, has no density.
    support = pt.switch(pt.gt(log_determinant, -np.inf), 0.0, -np.inf)
    total = pt.add(support, scale_prior, *(logp.sum() for logp in logps))
    to_logp, summed = log_z_prior - log_determinant - scale_prior, [*terms, *model.effects]
    read = sources(x for term, x in zip(terms, logps, strict=True) if term not in model.others)
    direct = [rv for rv in model.others if reader.model.rvs_to_values[rv] in read]
    effects = [*values.values()]
    return NonCentred(inputs, total, log_determinant, to_logp, summed, effects, direct, held={})


def _from_standard(law: NormalLaw, z: Variable) -> tuple[Variable, Variable]:
    """The variable for these standard normals, and the diagonal of that map."""
    if not law.is_multivariate:
        return law.mean + law.spread * z, law.spread
    chol, diagonal = law.spread, pt.diagonal(law.spread, axis1=-2, axis2=-1)
    if all(chol.type.broadcastable[:-2]):
        return law.mean + z @ chol[(0,) * (chol.ndim - 2)].T, diagonal
    return law.mean + (chol * z[..., None, :]).sum(axis=-1), diagonal


def to_standard(law: NormalLaw, rv: Variable) -> Variable:
    """The standard normals behind the variable."""
    if not law.is_multivariate:
        return (rv - law.mean) / law.spread
    return pt.linalg.solve_triangular(law.spread, rv - law.mean, lower=True, b_ndim=1)
