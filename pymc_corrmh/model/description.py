"""Read a model into a plain description of what its correlation variables take part in."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.multilevel.any_likelihood import AnyLikelihood, read_any_likelihood
from pymc_corrmh.model.multilevel.reading import Multilevel, read_multilevel
from pymc_corrmh.model.normal.reading import NormalData, read_normal_data
from pymc_corrmh.model.probit.reading import Probit, probit_tables, read_probit
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.regression.groups import find_regressions
from pymc_corrmh.model.regression.reading import Regression
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation

# A kind of reading, and a correlation variable that it has been found wrong for.
Distrusted = Mapping[tuple[type, CorrelationVariable], Obstacle]


class Description(NamedTuple):
    """A variable may have several readings. The plan takes the one that moves the most."""

    normal_data: dict[CorrelationVariable, NormalData]
    multilevels: list[Multilevel | AnyLikelihood]
    regressions: list[Regression]
    probits: dict[CorrelationVariable, Probit]
    obstacles: dict[tuple[type, CorrelationVariable], Obstacle]
    """Why a variable has no reading of some kind."""


def movable(
    reader: ModelReader, matrices: Sequence[CorrelationVariable], named: Sequence[Variable] | None
) -> list[Variable]:
    """The free variables that a plan for `matrices` may move. `named` is the user's `vars`."""
    own = [variable.rv for variable in matrices]
    rvs = reader.model.free_RVs if named is None else named
    return [rv for rv in rvs if rv in own or not is_correlation(rv)]


def describe(
    reader: ModelReader,
    matrices: Sequence[CorrelationVariable],
    named: Sequence[Variable] | None,
    distrusted: Distrusted,
    takes_all: bool,
) -> Description:
    found = Description({}, [], [], {}, dict(distrusted))
    allowed, obstacles = movable(reader, matrices, named), found.obstacles
    taken: list[CorrelationVariable] = []
    for variable in (variable for variable in matrices if variable.n > 1):
        if probit_tables(reader, variable) and (Probit, variable) not in obstacles:
            try:
                with failure_as_obstacle():
                    found.probits[variable] = read_probit(reader, variable, allowed)
                continue
            except Obstacle as obstacle:
                obstacles[Probit, variable] = obstacle
        try:
            with failure_as_obstacle():
                found.normal_data[variable] = read_normal_data(reader, variable, named, takes_all)
        except Obstacle as obstacle:
            obstacles[NormalData, variable] = obstacle
        if (
            variable not in taken
            and (Multilevel, variable) not in obstacles
            and not variable.region
        ):
            try:
                with failure_as_obstacle():
                    found.multilevels.append(read_multilevel(reader, variable, matrices, allowed))
                taken += found.multilevels[-1].matrices
            except Obstacle as obstacle:
                obstacles[Multilevel, variable] = obstacle

    candidates = [
        reading
        for variable, reading in found.normal_data.items()
        if reading.exact
        and variable not in taken
        and variable.region is None  # A constrained matrix takes turns with its coefficients.
        and not {(NormalData, variable), (Regression, variable)} & {*obstacles}
    ]
    regressions, refused = find_regressions(reader, candidates, allowed, takes_all)
    obstacles |= {(Regression, variable): obstacle for variable, obstacle in refused.items()}

    # Compiling a gradient pays only for effects that neither another move nor PyMC takes.
    moved = {rv for regression in regressions for rv in regression.moved}
    moved |= {mean.rv for its in found.normal_data.values() for mean in its.parameters.means}
    for variable in matrices if takes_all else ():
        if variable not in taken and (AnyLikelihood, variable) not in obstacles:
            try:
                with failure_as_obstacle():
                    model = read_any_likelihood(reader, variable, matrices, allowed)
            except Obstacle as obstacle:
                obstacles[AnyLikelihood, variable] = obstacle
                continue
            if model is not None:
                taken += model.matrices
                if not {rv for g in model.groupings if g.variable for rv in g.rvs} <= moved:
                    found.multilevels.append(model)
    return found._replace(regressions=regressions)
