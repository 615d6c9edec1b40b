"""Give NUTS a twin of the model with its normal rows reduced, and return the model's own trace."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_corrmh import _compat
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.reading import Reduction, reductions
from pymc_corrmh.model.stacked import StackedFunction
from pymc_corrmh.plan.planner import logger
from pymc_corrmh.sampling import results
from pymc_corrmh.sampling.arguments import needs_each_draw
from pymc_corrmh.sampling.recording import Recorder, has_random_deterministic

Arguments = dict[str, Any]


def sample_reduced(
    run: Callable[[Arguments], Any], arguments: Arguments, found: Sequence[Reduction]
) -> Any:
    """`run(arguments)`, on the twin if any reductions were `found`."""
    model = arguments["model"]
    if not found:
        return run(arguments)
    names = ", ".join(x.rv.name.removesuffix("_observed") for x in found)
    logger.info("pymc_corrmh.sample: NUTS gets the sufficient statistics of %s.", names)
    twin, named = twin_of(model, found), arguments.get("var_names")
    late = [x for x in model.unobserved_RVs if x not in twin.unobserved_RVs]
    given, densities = results.split_off_densities(arguments | {"model": twin})
    options = given.get("idata_kwargs", {})
    if "initvals" in given:
        given["initvals"] = _without(given["initvals"], {x.name for x in late})
    if late and named is not None:
        kept = [x for x in twin.unobserved_RVs if x.name in named or x in twin.free_RVs]
        given["var_names"] = [x.name for x in kept]

    idata = run(given)
    groups = _compat.groups_of(idata)
    of_data = _compat.groups_of(pm.to_inference_data(prior={}, model=model, **options))
    groups.pop("constant_data", None)
    groups |= {name: group for name, group in of_data.items() if name.endswith("_data")}
    if late:
        began = time.time()
        wanted = [x for x in late if named is None or x.name in named or x in model.free_RVs]
        _add_cells(groups, found, wanted, arguments)
        if "sampling_time" in groups["posterior"].attrs:
            groups["posterior"].attrs["sampling_time"] += time.time() - began
    idata = results.with_densities(_compat.trace_of(groups, idata.attrs), model, densities)
    if late and named is not None:
        idata = results.without(idata, [x.name for x in model.free_RVs if x.name not in named])
    return idata


def reductions_for(reader: ModelReader, arguments: Arguments, integrates: bool) -> list[Reduction]:
    """The rows to reduce. If it `integrates`, missing cells go too.

    There are none if the caller would see the twin, or if its backend cannot run a kernel.
    """
    model = arguments["model"]
    # A model with named dimensions is read through a copy.
    if (
        reader.model is not model
        or needs_each_draw(arguments)
        or _compat.compiles_to_jax(arguments)
    ):
        return []
    integrates = integrates and not has_random_deterministic(model, None)
    return reductions(reader, model.observed_RVs, integrates)


def twin_of(model: pm.Model, found: Sequence[Reduction]) -> pm.Model:
    """It shares the model's variables, but for the reduced ones and all that reads their cells."""
    twin = pm.Model(model=None, check_bounds=model.check_bounds)
    cells = {part for x in found if x.imputed is not None for part in (x.rv, x.imputed)}
    gone = {x for x in model.deterministics if cells & sources([x], set(model.basic_RVs))}
    gone |= cells | {x.rv for x in found}
    for name in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        getattr(twin, name).extend(x for x in getattr(model, name) if x not in gone)
    # Other terms may read a complete table, so it keeps its value.
    for name in ("rvs_to_values", "values_to_rvs", "rvs_to_transforms", "rvs_to_initial_values"):
        pairs = getattr(model, name).items()
        getattr(twin, name).update({x: y for x, y in pairs if x not in cells})
    twin.named_vars.update({name: x for name, x in model.named_vars.items() if x not in gone})
    dims = model.named_vars_to_dims.items()
    twin.named_vars_to_dims.update({name: x for name, x in dims if name in twin.named_vars})
    twin.coords.update(model.coords)
    twin.dim_lengths.update(model.dim_lengths)
    for reduction in found:
        twin.potentials.append(potential := reduction.logp().copy(reduction.rv.name))
        twin.named_vars[potential.name] = potential
    return twin


def _without(initvals: Any, names: set[str]) -> Any:
    if not isinstance(initvals, dict):
        return initvals and [_without(x, names) for x in initvals]
    return {key: x for key, x in initvals.items() if getattr(key, "name", key) not in names}


def _add_cells(
    groups: dict[str, xr.Dataset],
    found: Sequence[Reduction],
    wanted: Sequence[Variable],
    arguments: Arguments,
) -> None:
    """Draw the missing cells given each draw, and add the `wanted` variables that read them."""
    model, options = arguments["model"], _compat.compile_options(arguments)
    # The first streams of a seed are those of the chains.
    rng = _compat.get_random_generator(arguments.get("random_seed"))
    rng = rng.spawn(arguments["chains"] + 1)[-1]
    inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    known = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    by_cells = {x.imputed: x for x in found if x.imputed is not None}
    sampled = [inputs[rv] for rv in inputs if rv not in by_cells]
    at_inputs = partial(_compat.replace_rvs_by_values, rvs_to_values=known)
    graphs = at_inputs(wanted)
    graphs = [graph.copy(x.name) for graph, x in zip(graphs, wanted, strict=True)]

    for prefix in ("", "warmup_"):
        posterior = groups.get(f"{prefix}posterior")
        if posterior is None or not posterior.sizes.get("draw"):
            continue
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        stacks = {x.name: _joined(posterior[x.name].values).astype(x.dtype) for x in sampled}
        of_cells = np.zeros(shape[0] * shape[1])
        for imputed, reduction in by_cells.items():
            parts = at_inputs([reduction.matrices, reduction.coefficients])
            at_draws = StackedFunction(model, parts, _first(stacks), options, sampled)(stacks)
            made = [reduction.draw(rng, *x) for x in zip(*at_draws, strict=True)]
            cells, logps = zip(*made, strict=True)
            stacks[imputed.name] = np.array(cells, imputed.dtype)
            of_cells += logps
        recorder = Recorder(model, graphs, _first(stacks), options, [*inputs.values()])
        for name, stack in recorder(stacks).items():
            array = stack.reshape(*shape, *stack.shape[1:])
            if name in recorder.tables:
                array = recorder.tables[name].filled(array, arguments["cores"])
            posterior = posterior.assign({name: _labelled(model, name, array)})
        groups[f"{prefix}posterior"] = results.relabelled(
            posterior, arguments.get("idata_kwargs", {})
        )
        statistics = groups[f"{prefix}sample_stats"]
        for name in (name for name in ("lp", "logp") if name in statistics):
            statistics[name] = statistics[name] + of_cells.reshape(shape)


def _joined(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _first(stacks: Point) -> Point:
    return {name: stack[0, ...] for name, stack in stacks.items()}


def _labelled(model: pm.Model, name: str, draws: np.ndarray) -> xr.DataArray:
    """The draws of a variable, with the dims and coords that PyMC gives it."""
    given = model.named_vars_to_dims.get(name) or [None] * (draws.ndim - 2)
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
    coords = {
        dim: np.array(model.coords.get(dim) or range(length))
        for dim, length in zip(dims, draws.shape[2:], strict=True)
    }
    return xr.DataArray(draws, coords, ("chain", "draw", *dims))
