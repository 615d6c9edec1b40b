"""The function `impute`: draw the missing cells of a table, given the rest of each row."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_corrmh import _compat
from pymc_corrmh.distributions.probit import TableRV
from pymc_corrmh.distributions.probit.columns import column_coords
from pymc_corrmh.distributions.probit.observed import Observed, read_observed
from pymc_corrmh.distributions.probit.table import by_column
from pymc_corrmh.model.graph.evaluation import interpret, interpreter
from pymc_corrmh.model.stacked import StackedFunction
from pymc_corrmh.numerics.probit.completion import missing_latents
from pymc_corrmh.numerics.probit.truncated import MISSING
from pymc_corrmh.verification.draws import model_of, posterior_of

# So many cells of all draws are computed at once.
MOST_CELLS = 1_000_000
# Beyond this latent value, Φ has too few digits for a margin's icdf.
FAR_OUT = 6.5


def impute(
    idata: Any,
    name: str,
    observed: Any = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """Draw the missing cells of a table given the rest of their row, once for each posterior draw.

    `pm.sample_posterior_predictive` draws whole rows anew, and so ignores what a row is known to
    hold.

    Parameters
    ----------
    idata : trace
        With the free variables that the table depends on in its posterior.
    name : str
        That of an `MvProbit`, `MvOrderedProbit` or `GaussianCopula` in the model.
    observed : array or DataFrame, optional
        New rows that are known in part, in the form that the distribution takes. If its parameters
        vary by row, first give the model their predictors by `pm.set_data`. A frame's columns
        are matched by label, and its categories mean what they meant when the model was built. By
        default, the model's own table.
    model : pm.Model, optional
        By default, the one in context.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.DataArray
        The completed table for each chain and draw. Known cells keep their values. A category is
        given as its level, from 0.

    Examples
    --------
    >>> with model:
    ...     tables = pymc_corrmh.impute(idata, "y")
    >>> tables.mean(("chain", "draw"))
    """
    model, posterior = model_of(model, "impute"), posterior_of(idata)
    rv = _table_named(model, name)
    op, rng = rv.owner.op, _compat.get_random_generator(random_seed)
    inputs, draws, (*own, chol) = _parameters(model, op.dist_params(rv.owner)[:-1], posterior)
    first = {key: x[0] for key, x in draws.items()}
    *examples, factor = interpreter(inputs, [*own, chol])(*first.values())
    columns = op.columns._replace(coords=_column_coords(model, rv))
    if observed is None:
        observed = _own_table(model, rv)
    new = read_observed(observed, columns, len(factor))
    table, (dims, coords) = op.read(new, examples), _labels(model, rv, new)

    is_missing, n = _is_missing(table), table.shape[-1]
    rows = np.flatnonzero(is_missing.reshape(-1, n).any(axis=1))
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    result = np.repeat(table[None].astype(rv.dtype), count, axis=0)
    latent = pt.tensor("__latent", dtype="float64", shape=table.shape)
    first |= {latent.name: np.zeros(table.shape)}

    def stacked(graphs: Sequence[Variable]) -> StackedFunction:
        return StackedFunction(model, graphs, first, {}, [*inputs, latent])

    cells = op.cells(own, pt.constant(table))
    bounds = stacked([*(by_column(x)[:, rows] for x in cells[:3]), chol])
    values = cache(lambda is_far: stacked([op.values(own, latent, is_far)]))
    step = max(1, MOST_CELLS // table.size)
    for start in range(0, count if rows.size else 0, step):
        part = result[start : start + step]
        z = np.zeros((len(part), table.size // n, n))
        given = {key: x[start : start + step] for key, x in draws.items()}
        given[latent.name] = z.reshape(part.shape)
        for k, (lower, upper, is_open, factor) in enumerate(zip(*bounds(given), strict=True)):
            lower, upper, factor = (np.array(x, float, order="C") for x in (lower, upper, factor))
            is_open = np.array(is_open, np.int64, order="C")
            z[k, rows] = missing_latents(rng, lower, upper, is_open, factor).T
        for _, row, _ in np.argwhere(np.isnan(z))[:1]:
            raise ValueError(
                f"Row {row} of the table is impossible under some draws in `idata`, so nothing "
                "follows from it. Leave it out, or mark the cell that is out of range as missing."
            )
        [drawn] = values(bool(abs(z).max() > FAR_OUT))(given)
        part[:, is_missing] = drawn[:, is_missing]

    samples = {key: posterior[key].values for key in ("chain", "draw")}
    result = result.reshape(*map(len, samples.values()), *table.shape)
    return xr.DataArray(result, samples | coords, (*samples, *dims), rv.name)


def _table_named(model: pm.Model, name: str) -> Variable:
    tables = {rv.name: rv for rv in model.basic_RVs if isinstance(rv.owner.op, TableRV)}
    for key in (name, model.name_for(name)) if isinstance(name, str) else ():
        if key in tables:
            return tables[key]
    raise ValueError(
        "`name` must be that of an MvProbit, MvOrderedProbit or GaussianCopula, got "
        f"{name!r}. The model has {list(tables) or 'none'}."
    )


def _parameters(
    model: pm.Model, graphs: Sequence[Variable], posterior: xr.Dataset
) -> tuple[list[Variable], dict[str, np.ndarray], list[Variable]]:
    """Inputs in place of the free variables, their draws, and the graphs in terms of them."""
    found, draws = set(ancestors(graphs, blockers=model.root.basic_RVs)), {}
    inputs = {rv: rv.type(name=rv.name) for rv in model.root.free_RVs if rv in found}
    for rv in inputs:
        if rv.name not in posterior:
            raise ValueError(
                f"`idata` has no draws of {rv.name!r}, which the table depends on. Pass the model "
                "that was sampled, and keep that variable in `var_names`."
            )
        x = posterior[rv.name].transpose("chain", "draw", ...).to_numpy()
        draws[rv.name] = x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]).astype(rv.dtype)
    data = {rv: model.rvs_to_values[rv] for rv in model.root.observed_RVs if rv in found}
    known = inputs | data
    replaced = [known[x] if x in known else graph_replace(x, known, strict=False) for x in graphs]
    return [*inputs.values()], draws, replaced


def _is_missing(table: np.ndarray) -> np.ndarray:
    return table == MISSING if table.dtype.kind == "i" else ~np.isfinite(table)


def _own_table(model: pm.Model, rv: Variable) -> np.ndarray:
    if rv not in model.observed_RVs:
        raise ValueError(f"{rv.name!r} has no data. Give the rows to complete as `observed`.")
    table = interpret(model.rvs_to_values[rv])
    return np.where(_is_missing(table), np.nan, table)


def _column_coords(model: pm.Model, rv: Variable) -> Sequence:
    """Those of the table, or else of the pm.Data that it observes."""
    dims, data = model.named_vars_to_dims, model.rvs_to_values[rv]
    return column_coords(model, dims.get(rv.name) or dims.get(data.name))


def _labels(model: pm.Model, rv: Variable, observed: Observed) -> tuple[list, dict]:
    """The dimensions as the trace names them, with the labels of `observed` or of the model."""
    dims, shape = [*model.named_vars_to_dims.get(rv.name, ())], observed.shape
    dims = dims if len(dims) == len(shape) else [None] * len(shape)
    dims = [dim or f"{rv.name}_dim_{i}" for i, dim in enumerate(dims)]
    coords = {}
    for dim, length in zip(dims, shape, strict=True):
        labels = model.coords.get(dim) or ()
        coords[dim] = pd.Index(labels if len(labels) == length else range(length)).to_numpy()
    if observed.is_frame:
        labels = observed.columns.coords or observed.columns.labels
        coords[dims[0]], coords[dims[1]] = observed.frame.index.to_numpy(), np.array(labels)
    return dims, coords
