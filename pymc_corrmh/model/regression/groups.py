"""Decide which readings of normal data form a regression together."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from pytensor.graph.basic import Variable

from pymc_corrmh.model.covariance.terms import is_plain_data
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.normal.parameters import ScalesAndMeans
from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.regression.reading import Regression, read_regression
from pymc_corrmh.model.variables.correlation import CorrelationVariable


def find_regressions(
    reader: ModelReader,
    readings: Sequence[NormalData],
    allowed: Collection[Variable],
) -> tuple[list[Regression], dict[CorrelationVariable, Obstacle]]:
    """The regressions that move more than the exact `readings` do, and the obstacles to others."""
    regressions, obstacles = [], dict[CorrelationVariable, Obstacle]()
    groups = _sharing_variables(reader, readings)
    for group in groups:
        if not (with_data := [reading for reading in group if _has_data(reader, reading)]):
            continue
        found = _regression_that_gains(reader, group, allowed)
        if isinstance(found, Regression):
            regressions.append(found)
        elif len(with_data) < len(group):
            # Without the matrices of latent terms, their variables have a prior like any other.
            groups += _sharing_variables(reader, with_data)
        elif found is not None:
            obstacles |= {reading.variable: found for reading in group}
    return regressions, obstacles


def _regression_that_gains(
    reader: ModelReader, readings: Sequence[NormalData], allowed: Collection[Variable]
) -> Regression | Obstacle | None:
    """The regression, its obstacle, or None if it would move no more than the informed move."""
    if not any(_has_more_to_move(reader, reading, allowed) for reading in readings):
        return None
    try:
        with failure_as_obstacle():
            regression = read_regression(reader, readings, allowed)
    except Obstacle as obstacle:
        return obstacle
    moved, means = {*regression.moved}, {p.rv for its in readings for p in its.parameters.means}
    return regression if moved > means or (regression.latent and moved == means) else None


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


def _has_data(reader: ModelReader, reading: NormalData) -> bool:
    return not all(term.rv in reader.model.free_RVs for term in reading.terms)


def _in_residuals(reader: ModelReader, reading: NormalData) -> set[Variable]:
    return set(reader.free_variables_in([x for t in reading.terms for x in (t.value, t.mean)]))


def _has_more_to_move(
    reader: ModelReader, reading: NormalData, allowed: Collection[Variable]
) -> bool:
    """Whether its values or means read an `allowed` variable that is no plain mean."""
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
