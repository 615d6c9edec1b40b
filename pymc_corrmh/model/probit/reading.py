"""Find a matrix's probit table, and the variables in which its mean and cutpoints are linear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.distributions.probit import CellUniformsRV, ProbitRV
from pymc_corrmh.model.covariance.parser import read_covariance
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.linear.algebra import Algebra
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.vectors import has_closed_form, is_tabulated

# Parameters that share a column move together, at a cost that grows as the cube of their number.
MOST_PARAMETERS = 600


class Probit(NamedTuple):
    variable: CorrelationVariable
    uniforms: Variable
    table: np.ndarray
    """The levels, as (rows, columns)."""
    mean: Variable
    cutpoints: Variable
    """Graphs, of shapes (rows, columns) and (columns, cutpoints)."""
    linear: list[Variable]
    """The variables that the move takes. Their entries, in this order, are its parameters."""
    mean_slopes: sparse.csr_array
    cutpoint_slopes: sparse.csr_array
    """The derivative of each entry of the flattened graph in each parameter."""
    refused: dict[Variable, str]
    """Why it does not take the others."""


def probit_tables(reader: ModelReader, variable: CorrelationVariable) -> list[Variable]:
    terms = reader.terms_reading(variable.rv)
    return [term for term in terms if term in reader.rvs and isinstance(term.owner.op, ProbitRV)]


def is_ordered(reader: ModelReader, rv: Variable) -> bool:
    transform = reader.model.rvs_to_transforms[rv]
    return type(transform) is Ordered and transform.ascending


def read_probit(
    reader: ModelReader, variable: CorrelationVariable, allowed: Sequence[Variable]
) -> Probit:
    term = probit_tables(reader, variable)[0]
    if reader.terms_reading(variable.rv) != [term]:
        raise Obstacle(f"more than the table {term.name!r} depends on it")
    mu, cutpoints, chol, uniforms = term.owner.op.dist_params(term.owner)
    if uniforms not in reader.model.free_RVs or not isinstance(uniforms.owner.op, CellUniformsRV):
        raise Obstacle(f"{term.name!r} was made without `observed`")
    if uniforms not in allowed or reader.terms_reading(uniforms) != [term]:
        raise Obstacle(f"{uniforms.name!r} must move with it, and serve nothing else")
    if {variable.rv, uniforms} & {*reader.free_variables_in([mu, cutpoints])}:
        raise Obstacle(f"the mean or the cutpoints of {term.name!r} depend on it")
    _require_own_matrix(reader, variable, chol)

    [table] = reader.at_start([reader.model.rvs_to_values[term]])
    n = variable.n
    mean = (mu + pt.zeros(table.shape)).reshape((-1, n))
    cutpoints = cutpoints + pt.zeros((n, 1))
    algebra = Algebra(reader)
    forms = [
        algebra.read(x).broadcast_to(shape)
        for x, shape in [(mu, table.shape), (term.owner.inputs[3], algebra.shape(cutpoints))]
    ]
    symbols = {x.source: x.numbers.ravel() for x in algebra.declared}
    nonlinear = reader.free_variables_in([x for x in symbols if x not in reader.model.free_RVs])
    linear, refused = list[Variable](), dict[Variable, str]()
    candidates = reader.free_variables_in([mu, cutpoints])
    for rv in sorted(candidates, key=reader.size):
        if rv in nonlinear or rv not in symbols or not rv.dtype.startswith("float"):
            refused[rv] = f"{term.name!r} is not linear in it"
        elif rv not in allowed or reader.terms_reading(rv) != [term]:
            refused[rv] = f"more than {term.name!r} depends on it"
        elif not (has_closed_form if is_ordered(reader, rv) else is_tabulated)(reader, rv, [rv]):
            refused[rv] = "the kernels lack its prior or its transform"
        elif sum(map(reader.size, [*linear, rv])) > MOST_PARAMETERS:
            refused[rv] = f"{term.name!r} has more than {MOST_PARAMETERS} parameters"
        else:
            linear.append(rv)
    linear.sort(key=candidates.index)
    numbers = np.concatenate([np.zeros(0, int), *(symbols[rv] for rv in linear)])
    slopes = []
    for form in forms:
        monomials = np.union1d(form.monomials, numbers)
        slopes.append(form.over(monomials)[:, np.searchsorted(monomials, numbers)])
    table = table.reshape(-1, n).astype(np.int64)
    return Probit(variable, uniforms, table, mean, cutpoints, linear, slopes[0], slopes[1], refused)


def _require_own_matrix(reader: ModelReader, variable: CorrelationVariable, chol: Variable) -> None:
    if variable.count != 1 or variable.holds_scales:
        raise Obstacle("a probit table needs it to be one matrix, with no scales of its own")
    found = read_covariance(chol @ chol.T, variable, reader)
    is_fixed = found.exact and not reader.free_variables_in([found.scale, found.which])
    if not (is_fixed and (reader.at_start([found.scale])[0] == 1).all()):
        raise Obstacle("the probit table's matrix is not the variable itself")
