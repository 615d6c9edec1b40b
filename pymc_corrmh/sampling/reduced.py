"""Give NUTS a twin of the model with some terms reduced, and return the model's own trace."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_corrmh import _compat
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.interface import Reduction
from pymc_corrmh.model.reduction.reading import calls_kernels, reductions
from pymc_corrmh.model.stacked import StackedFunction
from pymc_corrmh.plan.planner import logger
from pymc_corrmh.sampling import results
from pymc_corrmh.sampling.arguments import needs_each_draw
from pymc_corrmh.sampling.recording import Recorder, has_random_deterministic

Arguments = dict[str, Any]
# The integrated variables are drawn for this many draws at once.
BATCH = 100


def sample_reduced(
    run: Callable[[Arguments], Any], arguments: Arguments, found: Sequence[Reduction]
) -> Any:
    """`run(arguments)`, on the twin if any reductions were `found`."""
    model = arguments["model"]
    if not found:
        return run(arguments)
    logger.info("pymc_corrmh.sample: NUTS gets %s.", ", and ".join(x.account for x in found))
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
        began, needed = time.time(), model.free_RVs if any(densities.values()) else []
        wanted = [x for x in late if named is None or x.name in named or x in needed]
        _add_integrated(groups, found, wanted, arguments)
        if "sampling_time" in (attrs := groups["posterior"].attrs):
            attrs["sampling_time"] += time.time() - began + sum(x.seconds for x in found)
    idata = results.with_densities(_compat.trace_of(groups, idata.attrs), model, densities)
    unwanted = [x.name for x in twin.free_RVs if x.name not in model.named_vars]
    if late and named is not None:
        unwanted += [x.name for x in model.free_RVs if x.name not in named]
    return results.without(idata, unwanted) if unwanted else idata


def allows_twin(reader: ModelReader, arguments: Arguments, integrates: bool) -> bool:
    """Whether the caller would not see a twin, and its backend can run a kernel."""
    model = arguments["model"]
    # A model with named dimensions is read through a copy.
    return (
        reader.model is model
        and not (needs_each_draw(arguments) or _compat.compiles_to_jax(arguments))
        and calls_kernels(reader)
        and not (integrates and has_random_deterministic(model, None))
    )


def reductions_for(
    reader: ModelReader, arguments: Arguments, integrates: bool, others: Sequence[Reduction] = ()
) -> list[Reduction]:
    """The `others`, and the rows to reduce. If it `integrates`, missing cells go too."""
    if not allows_twin(reader, arguments, False):
        return []
    terms = [rv for rv in reader.model.observed_RVs if not any(rv in x.terms for x in others)]
    integrates = integrates and allows_twin(reader, arguments, True)
    return [*others, *reductions(reader, terms, integrates)]


def twin_of(model: pm.Model, found: Sequence[Reduction]) -> pm.Model:
    """A model with the same variables, but for the reduced terms and what is drawn afterwards."""
    twin = pm.Model(model=None, check_bounds=model.check_bounds)
    lost = {term for x in found if x.integrated is not None for term in x.terms}
    gone = {x for x in model.deterministics if not lost.isdisjoint(ancestors([x]))}
    gone |= {term for x in found for term in x.terms}
    for name in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        getattr(twin, name).extend(x for x in getattr(model, name) if x not in gone)
    # Other terms may read a complete table, so it keeps its value.
    for name in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
        pairs = getattr(model, name).items()
        getattr(twin, name).update({x: y for x, y in pairs if x not in lost})
    twin.values_to_rvs.update({value: rv for rv, value in twin.rvs_to_values.items()})
    twin.named_vars.update({name: x for name, x in model.named_vars.items() if x not in gone})
    dims = model.named_vars_to_dims.items()
    twin.named_vars_to_dims.update({name: x for name, x in dims if name in twin.named_vars})
    twin.coords.update(model.coords)
    twin.dim_lengths.update(model.dim_lengths)
    for reduction in found:
        for rv, start in reduction.stand_ins.items():
            twin.register_rv(rv, rv.name, initval=start)
        twin.potentials.append(potential := reduction.logp().copy(reduction.terms[0].name))
        twin.named_vars[potential.name] = potential
    return twin


def _without(initvals: Any, names: set[str]) -> Any:
    if not isinstance(initvals, dict):
        return initvals and [_without(x, names) for x in initvals]
    return {key: x for key, x in initvals.items() if getattr(key, "name", key) not in names}


def _add_integrated(
    groups: dict[str, xr.Dataset],
    found: Sequence[Reduction],
    wanted: Sequence[Variable],
    arguments: Arguments,
) -> None:
    """Draw the integrated variables given each draw, and add the `wanted` ones that read them."""
    model, completion = arguments["model"], _Completion(found, wanted, arguments)
    order = {x.name: i for i, x in enumerate(model.unobserved_RVs)}
    for prefix in ("", "warmup_"):
        posterior = groups.get(f"{prefix}posterior")
        if posterior is None or not posterior.sizes.get("draw"):
            continue
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        stacks = {
            x.name: _joined(posterior[x.name].values).astype(x.dtype) for x in completion.sampled
        }
        arrays, logps = completion(stacks, shape)
        # The trace may have the caller's labels already, so the arrays join it by position.
        added = xr.Dataset({name: _labelled(model, name, x) for name, x in arrays.items()})
        posterior = posterior.assign(added.drop_vars(posterior.coords, errors="ignore").data_vars)
        posterior = posterior[sorted(posterior.data_vars, key=lambda name: order.get(name, -1))]
        groups[f"{prefix}posterior"] = results.relabelled(
            posterior, arguments.get("idata_kwargs", {})
        )
        statistics = groups[f"{prefix}sample_stats"]
        for name in (name for name in ("lp", "logp") if name in statistics):
            statistics[name] = statistics[name] + logps


class _Completion:
    """Maps draws of the twin to the `wanted` variables, and to the logp of what it has drawn."""

    def __init__(
        self, found: Sequence[Reduction], wanted: Sequence[Variable], arguments: Arguments
    ) -> None:
        model, self._cores = arguments["model"], arguments["cores"]
        self._model, self._options = model, _compat.compile_options(arguments)
        # The first streams of a seed are those of the chains.
        rng = _compat.get_random_generator(arguments.get("random_seed"))
        self._rng = rng.spawn(arguments["chains"] + 1)[-1]
        rvs = [*model.free_RVs, *(rv for x in found for rv in x.stand_ins)]
        self._inputs = {rv.name: rv.type(name=rv.name) for rv in rvs}
        known = {rv: self._inputs[rv.name] for rv in rvs}
        known |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        at_inputs = partial(_compat.replace_rvs_by_values, rvs_to_values=known)
        self._steps = {
            x.integrated.name: (x, at_inputs(x.given)) for x in found if x.integrated is not None
        }
        self.sampled = [x for name, x in self._inputs.items() if name not in self._steps]
        self._wanted = [y.copy(x.name) for y, x in zip(at_inputs(wanted), wanted, strict=True)]
        self._functions: dict[str, StackedFunction] = {}
        self._recorder: Recorder | None = None

    def __call__(self, stacks: Point, shape: tuple[int, int]) -> tuple[Point, np.ndarray]:
        count = shape[0] * shape[1]
        arrays, logps = dict[str, np.ndarray](), np.zeros(count)
        for first in range(0, count, BATCH):
            part = slice(first, first + BATCH)
            batch = {name: stack[part] for name, stack in stacks.items()}
            for name in self._steps:
                batch[name], of_batch = self._drawn(name, batch)
                logps[part] += of_batch
            if self._recorder is None:
                self._recorder = self._made(Recorder, self._wanted, batch)
            for name, x in self._recorder(batch).items():
                if name not in arrays:
                    arrays[name] = np.empty((count, *x.shape[1:]), x.dtype)
                arrays[name][part] = x
        arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in arrays.items()}
        for name, table in self._recorder.tables.items() if self._recorder else ():
            arrays[name] = table.filled(arrays[name], self._cores)
        return arrays, logps.reshape(shape)

    def _drawn(self, name: str, batch: Point) -> tuple[np.ndarray, np.ndarray]:
        reduction, given = self._steps[name]
        if name not in self._functions:
            self._functions[name] = self._made(StackedFunction, given, batch)
        draws, logps = reduction.draws(self._rng, *self._functions[name](batch))
        return draws.astype(self._inputs[name].dtype, copy=False), logps

    def _made(self, kind: type, graphs: Sequence[Variable], batch: Point) -> Any:
        """A function of the variables that the batch has so far."""
        first = {name: stack[0, ...] for name, stack in batch.items()}
        return kind(self._model, graphs, first, self._options, [self._inputs[x] for x in batch])


def _joined(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _labelled(model: pm.Model, name: str, draws: np.ndarray) -> xr.DataArray:
    """The draws of a variable, with the dims and coords that PyMC gives it."""
    given = model.named_vars_to_dims.get(name) or [None] * (draws.ndim - 2)
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
    coords = {
        dim: np.array(model.coords.get(dim) or range(length))
        for dim, length in zip(dims, draws.shape[2:], strict=True)
    }
    return xr.DataArray(draws, coords, ("chain", "draw", *dims))
