"""Read a model into a plain description of what each correlation variable takes part in."""

from collections.abc import Sequence
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.model.gaussian import GaussianTerm, gaussian_terms
from pymc_corrmh.model.graph import Obstacle
from pymc_corrmh.model.parameters import ScalesAndMeans, find_scales_and_means
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables import CorrelationVariable, is_correlation

PRIORS = "UniformCorrelation, UniformCorrelationCholesky, pm.LKJCorr or pm.LKJCholeskyCov"


class NormalData(NamedTuple):
    """A correlation variable with the multivariate normal or Student-t terms that use it."""

    variable: CorrelationVariable
    terms: list[GaussianTerm]
    parameters: ScalesAndMeans


def describe(
    reader: ModelReader, named: Sequence[Variable] | None, recognise: bool
) -> dict[CorrelationVariable, NormalData | Obstacle | None]:
    """`named` is the user's `vars`, as free variables."""
    rvs = [rv for rv in (reader.model.free_RVs if named is None else named) if is_correlation(rv)]
    if not rvs:
        place = "The model has" if named is None else "`vars` names"
        raise ValueError(
            f"{place} no free correlation variable for CholRowMetropolis to move. "
            f"Add one made by {PRIORS}."
        )
    readings: dict[CorrelationVariable, NormalData | Obstacle | None] = {}
    for variable in (CorrelationVariable(reader, rv) for rv in rvs):
        readings[variable] = None
        if recognise and variable.n > 1:
            try:
                terms = gaussian_terms(reader, variable)
                parameters = find_scales_and_means(reader, variable, terms, named)
                readings[variable] = NormalData(variable, terms, parameters)
            except Obstacle as obstacle:
                readings[variable] = obstacle
    return readings
