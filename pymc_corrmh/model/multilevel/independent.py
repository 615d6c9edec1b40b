"""Tell group effects with no correlation matrix from what only looks like them.

Coefficients under a shrinkage prior, the weights of a basis and the shocks of a series are normals
with a free scale too. But they share rows, so whitening each by itself leaves a hard posterior.
"""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.covariance.terms import is_imputed
from pymc_corrmh.model.multilevel.any_likelihood import TiedVariables
from pymc_corrmh.model.multilevel.grouping import FEW_COLUMNS
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.priors import is_positive


def scaled_effects(search: TiedVariables) -> list[Variable]:
    """The normal variables with a free scale, whose groups share no rows or are related."""
    if not any(search.scales.values()):
        return []  # This spares most models the experiments.
    found = {rv for grouping in search.separate + search.related for rv in grouping.rvs}
    return [rv for rv in search.tied if rv in found and search.scales[rv]]


def hindrance(reader: ModelReader, search: TiedVariables) -> str | None:
    """Why NUTS is the safer sampler for variables among which there is no matrix, if it is."""
    for rv in search.tied:
        size = reader.size(rv)
        if scales := search.scales.get(rv):
            if _count(reader, search, scales) > min(size - 1, max(FEW_COLUMNS, size // 3)):
                return f"the entries of {rv.name!r} have nearly a scale each"
        elif rv not in search.scales and _is_shrunk(reader, search, rv):
            return f"{rv.name!r} has a prior with free parameters, but holds no normal effects"
    effects = scaled_effects(search)
    for rv in (rv for rv in search.scales if search.scales[rv] and rv not in effects):
        return (
            f"several entries of {rv.name!r} enter the same observations, and the multilevel "
            "move suits only separate groups"
        )
    for term in (term for rv in effects for term in (rv, *reader.terms_reading(rv))):
        for other in {*reader.read_by(term)} - {term, *search.tied}:
            return f"{term.name!r} also reads {other.name!r}, which cannot move with its effects"
    return None


def _count(reader: ModelReader, search: TiedVariables, scales: list[Variable]) -> int:
    """About how many free numbers the scales hold, other than group effects."""
    distinct = max(len(np.unique(x)) for x in reader.near_start(scales))
    rvs = [rv for rv in reader.free_variables_in(scales) if not search.scales.get(rv)]
    return min(distinct, sum(map(reader.size, rvs)))


def _is_shrunk(reader: ModelReader, search: TiedVariables, rv: Variable) -> bool:
    """Whether it is a vector with a free scale, other than a few scales of something else."""
    if is_imputed(reader, rv) or reader.size(rv) <= (FEW_COLUMNS if is_positive(reader, rv) else 1):
        return False
    return bool({*reader.read_by(rv)} - {rv} or search.multipliers[rv])
