"""Read the free variables out of a trace, and map them to the values that the logp takes."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_corrmh.distributions.probit import CellUniformsRV
from pymc_corrmh.model.graph.evaluation import Evaluation
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.stacked import StackedFunction
from pymc_corrmh.sampling.starts import initial_points

# More draws than the first are thinned. So are those of a large model, but to no fewer than the
# second, until the draws times its entries and observations are at most the third.
MOST_DRAWS, LEAST_DRAWS, MOST_WORK = 4000, 1500, 20_000_000
# Wide enough for float32, which a trace may have stored as float64.
ROUNDING = 1e-5


class Unconstrained(NamedTuple):
    values: Point
    """A stack of each value variable."""
    on_edge: list[Variable]
    """The variables of which some draws have rounded to the edge of their range."""
    outside: list[Variable]
    """Those with draws that no value gives."""


def model_of(model: Any, caller: str) -> pm.Model:
    """The argument `model` of a public function, or the one in context."""
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(f"`model` is missing: pass it, or call {caller} inside `with model:`.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model, got {type(model).__name__}.")
    return model


def posterior_of(idata: Any) -> xr.Dataset:
    try:
        posterior = idata if isinstance(idata, xr.Dataset) else idata["posterior"]
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise TypeError(
            "`idata` must be a trace with a posterior that has the dimensions chain and draw, as "
            f"pm.sample and pymc_corrmh.sample return it; got {type(idata).__name__}."
        ) from None
    if chains * length == 0:
        raise ValueError("`idata` holds no draws: pass a trace with at least one.")
    return posterior


def read_posterior(idata: Any, model: pm.Model) -> dict[Variable, np.ndarray]:
    """The draws of each free variable, as (chain, draw, ...). A table's uniforms may be absent."""
    posterior = posterior_of(idata)
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    rvs, [start] = model.basic_RVs, initial_points(model, None, [0])
    evaluate = Evaluation({value: start[value.name] for value in model.value_vars})
    examples = map(evaluate, model.replace_rvs_by_values(rvs))
    shapes = {rv: np.shape(x) for rv, x in zip(rvs, examples, strict=True)}
    size = sum(map(math.prod, shapes.values()))
    wanted = max(LEAST_DRAWS, min(MOST_DRAWS, MOST_WORK // max(size, 1)))
    kept = np.linspace(0, length - 1, min(length, math.ceil(wanted / chains))).round().astype(int)

    found = {}
    for rv in model.free_RVs:
        draws = posterior.data_vars.get(rv.name)
        is_uniforms = isinstance(rv.owner.op, CellUniformsRV)
        # A single uniform cannot be told from the placeholder that `sample` leaves.
        if draws is not None and not (is_uniforms and shapes[rv] == (1, 1)):
            if draws.dims[:2] != ("chain", "draw"):
                draws = draws.transpose("chain", "draw", ...)
            if draws.shape[2:] == shapes[rv]:
                found[rv] = draws.variable[:, kept].to_numpy().astype(rv.dtype)
                continue
        if is_uniforms:
            continue
        if draws is None:
            raise ValueError(
                f"`idata` has no draws of {rv.name!r}, a free variable of `model`. Pass the model "
                "that was sampled, and keep every free variable in `var_names`."
            )
        raise ValueError(
            f"{rv.name!r} has the shape {draws.shape[2:]} in `idata`, but {shapes[rv]} in `model`. "
            "Pass the model that was sampled, with the data that it had then."
        )
    return found


def unconstrained(model: pm.Model, draws: dict[Variable, np.ndarray]) -> Unconstrained:
    """Apply each variable's transform to its draws, whose chains are joined."""
    draws = {rv: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for rv, x in draws.items()}
    inputs = {rv: rv.type(name=rv.name) for rv in draws}
    known = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    stacks = {rv.name: x for rv, x in draws.items()}
    first = {name: x[0] for name, x in stacks.items()}
    found = Unconstrained({}, [], [])
    for rv, x in draws.items():
        name, transform = model.rvs_to_values[rv].name, model.rvs_to_transforms[rv]
        if transform is None:
            found.values[name] = x
            found.outside.extend([] if np.isfinite(x).all() else [rv])
            continue
        value = transform.forward(inputs[rv], *rv.owner.inputs)
        graphs = [value, transform.backward(value, *rv.owner.inputs)]
        graphs = graph_replace(graphs, known, strict=False)
        round_trip = StackedFunction(model, graphs, first, {}, [*inputs.values()])
        values, again = map(np.array, round_trip(stacks))
        if (is_lost := ~_is_finite(values)).any():
            found.on_edge.append(rv)
            # A draw on the edge has a value as soon as it moves a little towards the others.
            inwards = x + ROUNDING / 10 * (np.nanmean(x, axis=0) - x)
            moved = round_trip(stacks | {rv.name: inwards.astype(x.dtype)})
            values[is_lost], again[is_lost] = (y[is_lost] for y in moved)
        found.values[name] = values.astype(model.rvs_to_values[rv].dtype)
        room = ROUNDING * abs(x).max(initial=1.0)
        if not (_is_finite(values).all() and np.allclose(again, x, rtol=0.0, atol=room)):
            found.outside.append(rv)
    return found


def _is_finite(stack: np.ndarray) -> np.ndarray:
    return np.isfinite(stack).all(axis=tuple(range(1, stack.ndim)))
