"""A correlation variable with the multivariate normal and Student-t terms that use it."""

from collections.abc import Collection
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.model.covariance.terms import GaussianTerm, NotNormal, read_term
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.normal.parameters import (
    FreeNu,
    ScalesAndMeans,
    find_free_nus,
    find_scales_and_means,
)
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.vectors import is_tabulated


class NormalData(NamedTuple):
    variable: CorrelationVariable
    terms: list[GaussianTerm]
    parameters: ScalesAndMeans
    nus: list[FreeNu]
    unread: Obstacle | None
    """Why some other term that depends on the variable is not among `terms`."""

    @property
    def exact(self) -> bool:
        """If not, the terms are only a surrogate for the likelihood."""
        return self.unread is None and all(term.covariance.exact for term in self.terms)

    @property
    def own_scales(self) -> bool:
        """Whether the terms use scales that are part of the variable."""
        return self.terms[0].covariance.own_scales

    @property
    def rvs(self) -> list[Variable]:
        """The variables that the informed move takes."""
        vectors = self.parameters.scales + self.parameters.means
        return [self.variable.rv, *(p.rv for p in vectors), *(nu.rv for nu in self.nus)]


def read_normal_data(
    reader: ModelReader,
    variable: CorrelationVariable,
    named: Collection[Variable] | None,
    claimed: Collection[Variable] = (),
) -> NormalData:
    """Raises an Obstacle unless some term can be read.

    `named` is the user's `vars`, and the `claimed` variables are for other samplers.
    """
    terms: list[GaussianTerm] = []
    obstacles = []
    for rv in reader.terms_reading(variable.rv) if variable.n > 1 else ():
        try:
            terms += read_term(reader, variable, rv)
        except Obstacle as obstacle:
            obstacles.append(obstacle)
    if not terms:
        near_misses = (x for x in obstacles if not isinstance(x, NotNormal))
        raise next(near_misses, NotNormal("no multivariate normal or Student-t term uses it"))
    if scaled := [term for term in terms if term.covariance.own_scales]:
        for term in (term for term in terms if term not in scaled):
            obstacles.append(
                Obstacle(
                    f"{term.rv.name!r} uses it without its scales, unlike {scaled[0].rv.name!r}"
                )
            )
        terms = scaled
    parameters = find_scales_and_means(reader, variable, terms, named, claimed)
    reading = NormalData(variable, terms, parameters, [], obstacles[0] if obstacles else None)
    if not reading.exact:
        return reading
    allowed = reader.model.free_RVs if named is None else named
    nus = find_free_nus(reader, terms, [rv for rv in allowed if rv not in claimed])
    moved = reading._replace(nus=nus).rvs
    return reading._replace(nus=[nu for nu in nus if is_tabulated(reader, nu.rv, moved)])
