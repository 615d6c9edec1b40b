"""Read a model into a plain description of what its correlation variables take part in."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.model.families import FAMILIES
from pymc_corrmh.model.gaussian import is_imputed, is_plain_data
from pymc_corrmh.model.graph import Obstacle, failure_as_obstacle
from pymc_corrmh.model.multilevel import Multilevel, read_multilevel
from pymc_corrmh.model.normal_data import NormalData, read_normal_data
from pymc_corrmh.model.parameters import ScalesAndMeans
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.regression import Regression, has_zero_sum, read_regression
from pymc_corrmh.model.variables import CorrelationVariable, is_correlation

# Each coefficient whose prior has no table costs an evaluation of that prior in every draw.
MOST_UNTABULATED = 100

# A kind of reading, and a correlation variable that it has been found wrong for.
Distrusted = Mapping[tuple[type, CorrelationVariable], Obstacle]


class Description(NamedTuple):
    """A variable may have several readings. The plan takes the one that moves the most."""

    normal_data: dict[CorrelationVariable, NormalData]
    multilevels: list[Multilevel]
    regressions: list[Regression]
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
    takes_all: bool = False,
) -> Description:
    found = Description({}, [], [], dict(distrusted))
    allowed, obstacles = movable(reader, matrices, named), found.obstacles
    taken: list[CorrelationVariable] = []
    for variable in (variable for variable in matrices if variable.n > 1):
        try:
            with failure_as_obstacle():
                found.normal_data[variable] = read_normal_data(reader, variable, named, takes_all)
        except Obstacle as obstacle:
            obstacles[NormalData, variable] = obstacle
        if variable not in taken and (Multilevel, variable) not in obstacles:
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
        and not {(NormalData, variable), (Regression, variable)} & {*obstacles}
    ]
    if not takes_all:
        allowed = [rv for rv in allowed if not _would_slow_nuts(reader, rv)]
    for group in _sharing_variables(reader, candidates):
        # If the matrices of latent terms cannot join, their variables have a prior like any other.
        with_data = [reading for reading in group if _has_data(reader, reading)]
        if (
            with_data
            and not _add_regression(reader, found, group, allowed)
            and len(with_data) < len(group)
        ):
            for part in _sharing_variables(reader, with_data):
                _add_regression(reader, found, part, allowed)
    return found


def _add_regression(
    reader: ModelReader,
    found: Description,
    readings: Sequence[NormalData],
    allowed: Collection[Variable],
) -> bool:
    """Record their regression, if it gains on `readings`. Return False if it is obstructed."""
    keys = [(Regression, reading.variable) for reading in readings if _has_data(reader, reading)]
    for key in keys:
        found.obstacles.pop(key, None)
    if not any(_has_more_to_move(reader, reading, allowed) for reading in readings):
        return True
    try:
        with failure_as_obstacle():
            regression = read_regression(reader, readings, allowed)
    except Obstacle as obstacle:
        found.obstacles.update(dict.fromkeys(keys, obstacle))
        return False
    means = {mean.rv for reading in readings for mean in reading.parameters.means}
    if {*regression.moved} > means or (regression.latent and {*regression.moved} == means):
        found.regressions.append(regression)
        return True
    return not regression.latent


def _would_slow_nuts(reader: ModelReader, rv: Variable) -> bool:
    """Whether it would be dear to move a coefficient that PyMC samples anyway."""
    is_tabulated = type(rv.owner.op) in FAMILIES or has_zero_sum(reader, rv)
    return not (is_tabulated or is_imputed(reader, rv)) and reader.size(rv) > MOST_UNTABULATED


def _has_data(reader: ModelReader, reading: NormalData) -> bool:
    return not all(term.rv in reader.model.free_RVs for term in reading.terms)


def regressions_given_covariance(
    reader: ModelReader,
    readings: Iterable[NormalData],
    allowed: Collection[Variable],
    moved: Collection[Variable],
) -> list[Regression]:
    """Those that move some variable beyond `moved`, while their covariances stand still.

    They need only the terms of the data, whatever else reads a matrix or its scales.
    """
    candidates = []
    for reading in readings:
        terms = [t for t in reading.terms if t.covariance.exact and is_plain_data(reader, t.rv)]
        if terms:
            candidates.append(
                NormalData(reading.variable, terms, ScalesAndMeans([], [], {}), [], None)
            )
    wanted, found = {*allowed} - {*moved}, []
    for group in _sharing_variables(reader, candidates):
        if any(_has_more_to_move(reader, reading, wanted) for reading in group):
            with suppress(Obstacle), failure_as_obstacle():
                found.append(read_regression(reader, group, allowed, covariance_moves=False))
    return [regression for regression in found if wanted & {*regression.moved}]


def _in_residuals(reader: ModelReader, reading: NormalData) -> set[Variable]:
    return set(reader.free_variables_in([x for t in reading.terms for x in (t.value, t.mean)]))


def _has_more_to_move(
    reader: ModelReader, reading: NormalData, allowed: Collection[Variable]
) -> bool:
    means = {mean.rv for mean in reading.parameters.means}
    return any(rv in allowed for rv in _in_residuals(reader, reading) - means)


def _sharing_variables(
    reader: ModelReader, readings: Sequence[NormalData]
) -> list[list[NormalData]]:
    """Group the readings whose values and means have variables in common."""
    groups: list[tuple[set[Variable], list[NormalData]]] = []
    for reading in readings:
        variables, members = _in_residuals(reader, reading), [reading]
        for its_variables, its_members in (g for g in groups if g[0] & variables):
            variables, members = variables | its_variables, its_members + members
        groups = [*(g for g in groups if not g[0] & variables), (variables, members)]
    return [members for _, members in groups]
