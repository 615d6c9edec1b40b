"""Find a matrix's probit table, and the variables in which its mean and cutpoints are linear."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.distributions.probit import CellUniformsRV, ProbitRV
from pymc_corrmh.model.covariance.parser import read_covariance
from pymc_corrmh.model.graph.evaluation import Evaluation
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.linear.algebra import Algebra
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.model.variables.entries import entries_of
from pymc_corrmh.model.variables.vectors import has_closed_form, is_tabulated

# Parameters that share a column move together, at a cost that grows as the cube of their number.
MOST_PARAMETERS = 600
# Each entry whose prior has no table costs several evaluations of that whole prior in a draw.
MOST_UNTABULATED = 200


class Probit(NamedTuple):
    variable: CorrelationVariable
    uniforms: Variable
    table: np.ndarray
    """The levels, as (rows, columns)."""
    mean: Variable
    cutpoints: Variable
    """Graphs, of shapes (rows, columns) and (columns, cutpoints)."""
    linear: list[Variable]
    """The variables that the move takes. Their `entries_of`, in this order, are its parameters."""
    mean_slopes: sparse.csr_array
    cutpoint_slopes: sparse.csr_array
    """The derivative of each entry of the flattened graph in each parameter."""
    refused: dict[Variable, str]
    """Why it does not take the others."""


def probit_tables(reader: ModelReader, variable: CorrelationVariable) -> list[Variable]:
    terms = reader.terms_reading(variable.rv)
    return [term for term in terms if term in reader.rvs and isinstance(term.owner.op, ProbitRV)]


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
    require_own_matrix(reader, variable, chol)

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
    others = [rv for rv in candidates if not _is_plain(reader, rv)]
    for rv in sorted(candidates, key=lambda rv: (rv in others, reader.size(rv))):
        try:
            if rv in nonlinear or rv not in symbols or not rv.dtype.startswith("float"):
                raise Obstacle(f"{term.name!r} is not linear in it")
            if rv not in allowed:
                raise Obstacle("it is left to another sampler")
            if sum(map(reader.size, [*linear, rv])) > MOST_PARAMETERS:
                raise Obstacle(f"{term.name!r} has more than {MOST_PARAMETERS} parameters")
            if rv in others:
                _require_usable_prior(reader, rv, term, [x for x in linear if x in others])
            linear.append(rv)
        except Obstacle as obstacle:
            refused[rv] = str(obstacle)
    linear.sort(key=candidates.index)
    numbers = np.concatenate([np.zeros(0, int), *(symbols[rv] for rv in linear)])
    chain_rule = sparse.block_diag(
        [sparse.csr_array((0, 0)), *map(partial(_slopes, reader), linear)], "csr"
    )
    slopes = []
    for form in forms:
        monomials = np.union1d(form.monomials, numbers)
        slopes.append(form.over(monomials)[:, np.searchsorted(monomials, numbers)] @ chain_rule)
    table = table.reshape(-1, n).astype(np.int64)
    return Probit(variable, uniforms, table, mean, cutpoints, linear, slopes[0], slopes[1], refused)


def _is_plain(reader: ModelReader, rv: Variable) -> bool:
    """Whether only one term reads it, its prior is tabulated, and it is bounded or ascending."""
    transform = reader.model.rvs_to_transforms[rv]
    ascends = type(transform) is Ordered and transform.ascending
    has_table = (has_closed_form if ascends else is_tabulated)(reader, rv, [rv])
    return has_table and len(reader.terms_reading(rv)) == 1


def _require_usable_prior(
    reader: ModelReader, rv: Variable, table: Variable, taken: Sequence[Variable]
) -> None:
    """Raise unless a compiled graph can stand for all terms but the table that read `rv`.

    `taken` are the variables that need such a graph already.
    """
    model, terms = reader.model, [x for x in (rv, *reader.terms_reading(rv)) if x is not table]
    for term in terms:
        if term in model.observed_RVs or reader.is_random([reader.logps[term]]):
            raise Obstacle(f"{term.name!r} depends on it, as well as {table.name!r}")
        if any(map(is_correlation, reader.read_by(term))):
            raise Obstacle(f"a correlation matrix enters the density of {term.name!r}")
        if term is not rv and term in model.free_RVs and rv in reader.free_variables_in([term]):
            raise Obstacle(f"it sets the bounds of {term.name!r}")
    if sum(map(reader.size, [*taken, rv])) > MOST_UNTABULATED:
        raise Obstacle(f"more than {MOST_UNTABULATED} parameters have priors that must be compiled")
    entries_of(reader, rv)
    with failure_as_obstacle():
        reader.graphs_given(terms, [], {rv: rv.type()})


def _slopes(reader: ModelReader, rv: Variable) -> sparse.csr_array:
    """The derivative of each entry of the variable in each of its parameters."""
    entries = entries_of(reader, rv)
    x = pt.tensor(dtype="float64", shape=entries.shape)
    size, natural = int(np.prod(entries.shape)), entries.natural(x)
    if natural is x:
        return sparse.csr_array(np.eye(size))
    units = np.eye(size + 1, size, -1).reshape(-1, *entries.shape)
    values = np.stack([np.ravel(Evaluation({x: unit})(natural)) for unit in units], axis=1)
    return sparse.csr_array(values[:, 1:] - values[:, :1])


def require_own_matrix(reader: ModelReader, variable: CorrelationVariable, chol: Variable) -> None:
    """Raise unless `chol` is the factor of the variable itself."""
    if variable.count != 1 or variable.holds_scales:
        raise Obstacle("a probit table needs it to be one matrix, with no scales of its own")
    found = read_covariance(chol @ chol.T, variable, reader)
    is_fixed = found.exact and not reader.free_variables_in([found.scale, found.which])
    if not (is_fixed and (reader.at_start([found.scale])[0] == 1).all()):
        raise Obstacle("the probit table's matrix is not the variable itself")
