"""Read a model with tables of latent normals: its group effects, and all else that can move."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.distributions.probit import CellUniformsRV, ProbitRV
from pymc_corrmh.model.latent.tables import OpenTable, is_table, read_table
from pymc_corrmh.model.multilevel.any_likelihood import MANY_LEVELS, AnyLikelihood, TiedVariables
from pymc_corrmh.model.multilevel.layouts import NormalsByGroup
from pymc_corrmh.model.probit.reading import MOST_PARAMETERS
from pymc_corrmh.model.reader import ModelReader

# A group's effects are whitened together, at a cost that grows as the cube of their number.
WIDEST = 40


class LatentModel(NamedTuple):
    rest: AnyLikelihood
    """All but the uniforms."""
    tables: list[OpenTable]
    unwhitened: int
    """The entries with a free scale that are no group effects, and do not make a table's matrix."""


def read_latent(
    reader: ModelReader, search: TiedVariables, needs_effects: bool
) -> LatentModel | None:
    """All the tied variables, with the tables that read them. Any graph may be a table's matrix.

    If it `needs_effects`, None for probit tables without group effects.
    """
    observed = filter(is_table, reader.model.observed_RVs)
    terms = [term for term in observed if {*reader.read_by(term)} & {*search.tied}]
    uniforms = {term: term.owner.op.dist_params(term.owner)[-1] for term in terms}
    uniforms = {term: rv for term, rv in uniforms.items() if rv in reader.model.free_RVs}
    moved = search.tied
    search.tied = [rv for rv in moved if not _holds_uniforms(rv)]
    if not search.tied or {*uniforms.values()} != {*filter(_holds_uniforms, moved)}:
        return None
    is_probit = all(isinstance(term.owner.op, ProbitRV) for term in terms)
    groupings = _groupings(reader, search, terms, MOST_PARAMETERS if is_probit else 0)
    is_wanted = groupings or not needs_effects
    if is_probit and not (is_wanted and _all_move(reader, groupings, terms, moved)):
        return None
    tables = [read_table(reader, term, search.matrices) for term in uniforms]
    rest = search.result(groupings)
    parameters = [term.owner.op.dist_params(term.owner) for term in terms]
    if search.matrices:  # Then the move pays, unless they are all that a probit mean holds.
        means = [x[0] for x in parameters if is_probit and not rest.groupings]
        counted = reader.free_variables_in(means)
    else:
        counted = [*{*rest.others} - {*reader.free_variables_in([x[-2] for x in parameters])}]
    scaled = [rv for rv in counted if search.multipliers[rv] or {*reader.read_by(rv)} - {rv}]
    return LatentModel(rest, tables, sum(map(reader.size, scaled)))


def _holds_uniforms(rv: Variable) -> bool:
    return isinstance(rv.owner.op, CellUniformsRV)


def _groupings(
    reader: ModelReader, search: TiedVariables, tables: Sequence[Variable], most_fixed: int
) -> list[NormalsByGroup]:
    """Normals with no free scale count only beside other effects, or beyond `most_fixed`."""
    parameters = [x for term in tables for x in term.owner.op.dist_params(term.owner)[:-2]]
    in_cells = reader.free_variables_in(parameters)
    of_effects = [
        matrix
        for matrix in search.matrices
        if matrix.rv in in_cells or not {*reader.terms_reading(matrix.rv)} <= {*tables}
    ]
    groupings, unmatched = search.correlated(of_effects), search.layouts.unmatched
    if search.linked:  # Its groups may be of any width.
        return groupings + search.separate
    scaled = [rv for rv in unmatched if search.scales[rv]]
    large = [rv for rv in unmatched if reader.size(rv) > MANY_LEVELS and rv not in scaled]
    has_many = sum(map(reader.size, large)) > most_fixed
    if not (groupings or scaled or has_many):
        return []
    rows = search.rows
    for rv in scaled + large:
        if (rv in scaled or groupings or has_many) and (grouping := rows.separate(rv, WIDEST)):
            unmatched.remove(rv)
            groupings.append(grouping)
    return rows.joined(groupings, WIDEST)


def _all_move(
    reader: ModelReader,
    groupings: Sequence[NormalsByGroup],
    tables: Sequence[Variable],
    moved: Collection[Variable],
) -> bool:
    """Whether the effects' scales and the rest of the tables' parameters move with the effects."""
    terms = [*tables, *(rv for grouping in groupings for rv in grouping.rvs)]
    read = {rv for term in terms for rv in reader.read_by(term) if rv.dtype.startswith("float")}
    return read <= set(moved)
