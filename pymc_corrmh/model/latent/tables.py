"""Find the tables of latent normals in a model, and the intervals that their cells impose."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_corrmh.distributions.probit import TableRV
from pymc_corrmh.distributions.probit.ops import RowLogp
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.probit.reading import require_own_matrix
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable


class WeightInputs(NamedTuple):
    """The inputs of a `RowLogp`, and its output, which the model's logp adds to the rest."""

    lower: Variable
    upper: Variable
    factor: Variable
    is_open: Variable
    uniforms: Variable
    log_weights: Variable


class OpenTable(NamedTuple):
    """A table with open cells, and so with uniforms."""

    uniforms: Variable
    is_open: np.ndarray
    """As (columns, rows)."""
    own_matrix: CorrelationVariable | None
    """The variable that is its matrix, if that has the plain LKJ prior and serves nothing else."""


def is_table(term: Variable) -> bool:
    return term.owner is not None and isinstance(term.owner.op, TableRV)


def cells_in(logp: Variable, uniforms: Variable) -> WeightInputs:
    """Of the table that reads the value variable `uniforms` in this graph."""
    found = [x for x in ancestors([logp]) if x.owner and isinstance(x.owner.op, RowLogp)]
    tables = [WeightInputs._make([*x.owner.inputs, x]) for x in found]
    tables = [cells for cells in tables if uniforms in sources([cells.uniforms])]
    if len(tables) != 1:
        raise Obstacle(f"{uniforms.name!r} serves more than one table")
    return tables[0]


def read_table(
    reader: ModelReader, term: Variable, matrices: Sequence[CorrelationVariable]
) -> OpenTable:
    *parameters, chol, uniforms = term.owner.op.dist_params(term.owner)
    if reader.terms_reading(uniforms) != [term] or uniforms in reader.free_variables_in(parameters):
        raise Obstacle(f"{uniforms.name!r} must serve its table and nothing else")
    if getattr(reader.model.rvs_to_transforms[uniforms], "name", None) != "interval":
        raise Obstacle(f"{uniforms.name!r} has lost its transform")
    is_open = cells_in(reader.logps[term], reader.model.rvs_to_values[uniforms]).is_open
    if reader.free_variables_in([is_open]):
        raise Obstacle(f"a variable decides which cells of {term.name!r} are censored")
    table = OpenTable(uniforms, np.array(reader.at_start([is_open])[0], np.int64, order="C"), None)
    for variable in matrices:
        serves_table_alone = reader.terms_reading(variable.rv) == [term]
        is_plain = variable.region is None and variable.n > 1
        if (
            serves_table_alone
            and is_plain
            and variable.rv not in reader.free_variables_in(parameters)
        ):
            with suppress(Obstacle), failure_as_obstacle():
                require_own_matrix(reader, variable, chol)
                return table._replace(own_matrix=variable)
    return table
