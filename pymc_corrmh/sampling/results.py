"""Hand back the arrays of a run as PyMC would."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_corrmh import _compat
from pymc_corrmh.chains.statistics import IN_NUTPIE
from pymc_corrmh.sampling.loop import Arrays, Job
from pymc_corrmh.sampling.parallel import Run

DENSITIES = ("log_likelihood", "log_prior")


class StoppedInTuning(ValueError):
    """Ctrl-C came before any draw that the trace would keep."""


def keeps_tuning(arguments: dict[str, Any]) -> bool:
    """Whether the trace is to hold the draws of tuning."""
    asked = not arguments.get("discard_tuned_samples", True)
    return bool(arguments.get("idata_kwargs", {}).get("save_warmup", asked))


def with_tables(run: Run, cores: int) -> Arrays:
    """The arrays of the run, with each table in place of its cells."""
    arrays, length = dict(run.arrays), run.written.max()
    for name, table in run.job.recorder.tables.items() if length else ():
        arrays["posterior", name] = table.filled(arrays["posterior", name][:, :length], cores)
    return arrays


def to_trace(
    run: Run, arrays: Arrays, model: pm.Model, seconds: float, idata_kwargs: dict[str, Any]
) -> Any:
    """PyMC converts one draw, and the arrays take its place: converting all would copy them."""
    job = run.job
    tuned = job.tune if job.keeps_tuning else 0
    chains, length = _longest_rectangle(run.written, tuned)
    options = {name: x for name, x in idata_kwargs.items() if name not in DENSITIES}
    coords = dict(options.get("coords") or {})
    labels = coords.pop("draw", None)
    options |= {"save_warmup": job.keeps_tuning, "coords": coords}
    first = _first_draws(job, arrays, model, len(chains), seconds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
        pattern = pm.to_inference_data(first, model=model, **options)
    groups = _compat.groups_of(pattern)
    which = slice(len(chains)) if chains == list(range(len(chains))) else chains
    for name, group in groups.items():
        if (kind := name.removeprefix("warmup_")) in ("posterior", "sample_stats"):
            draws = slice(tuned, length) if kind == name else slice(min(tuned, length))
            variables = {
                key: (x.dims, arrays[kind, str(key)][which, draws], x.attrs)
                for key, x in group.data_vars.items()
            }
            numbers = group["draw"].values[0] + np.arange(len(range(length)[draws]))
            numbers = numbers if labels is None else np.asarray(labels)[: len(numbers)]
            coords = {
                key: numbers if key == "draw" else x.variable for key, x in group.coords.items()
            }
            groups[name] = xr.Dataset(variables, coords, group.attrs)
    return with_densities(_compat.trace_of(groups, pattern.attrs), model, idata_kwargs)


def finish_nutpie_trace(idata: Any, model: pm.Model, idata_kwargs: dict[str, Any]) -> Any:
    """Apply `idata_kwargs`, and drop the transformed variables that an older nutpie adds."""
    groups, keeps_values = _completed_draws(idata), idata_kwargs.get("include_transformed")
    values = {x.name for x in model.value_vars if not keeps_values} - model.named_vars.keys()
    for name, group in groups.items():
        unwanted = [*values & group.data_vars.keys()] if "unconstrained" not in name else []
        groups[name] = relabelled(_without(group, unwanted), idata_kwargs)
    return with_densities(_compat.trace_of(groups, idata.attrs), model, idata_kwargs)


def _completed_draws(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of nutpie's trace, without the NaN that pads its chains after Ctrl-C."""
    groups = _compat.groups_of(idata)
    made = groups["sample_stats"]["logp"].notnull().values
    if made.size and made.all():
        return groups
    chains, length = _longest_rectangle(made.sum(axis=1), 0)
    for name, group in groups.items():
        if "chain" in group.dims:
            draws = slice(None if name.startswith("warmup_") else length)
            groups[name] = group.isel(chain=chains, draw=draws)
    return groups


def without(idata: Any, names: list[str]) -> Any:
    """The trace without the draws of these variables."""
    groups = _compat.groups_of(idata)
    for name in groups.keys() & {"posterior", "warmup_posterior"}:
        groups[name] = _without(groups[name], [x for x in names if x in groups[name]])
    return _compat.trace_of(groups, idata.attrs)


def _without(group: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The group without these variables, and without the dimensions that only they have."""
    rest, lost = group.drop_vars(names), {dim for name in names for dim in group[name].dims}
    used = {"chain", "draw", *(dim for x in rest.data_vars.values() for dim in x.dims)}
    return rest.drop_dims(lost - used, errors="ignore")


def relabelled(group: xr.Dataset, idata_kwargs: dict[str, Any]) -> xr.Dataset:
    """The group with the `dims` and `coords` that the caller asks for."""
    for key, dims in (idata_kwargs.get("dims") or {}).items():
        if key in group.data_vars:
            x = group[key].variable
            group = _without(group, [key]).assign(
                {key: ((*x.dims[: x.ndim - len(dims)], *dims), x.data)}
            )
    coords = (idata_kwargs.get("coords") or {}).items()
    return group.assign_coords({dim: x for dim, x in coords if group.sizes.get(dim) == len(x)})


def split_off_densities(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `arguments` of `pm.sample` without the densities, and those for `with_densities`."""
    options = dict(arguments.get("idata_kwargs", {}))
    densities = {name: options.pop(name, False) for name in DENSITIES}
    others = {key: value for key, value in arguments.items() if key != "idata_kwargs"}
    return others | ({"idata_kwargs": options} if options else {}), densities


def with_densities(idata: Any, model: pm.Model, idata_kwargs: dict[str, Any]) -> Any:
    """Add the log likelihood and the log prior, where `idata_kwargs` asks for them."""
    # PyMC 6 refuses a model that has an `initval`, which no density reads.
    initvals = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(initvals))
    try:
        for name in DENSITIES:
            if wanted := idata_kwargs.get(name):
                compute = getattr(pm.stats, f"compute_{name}")
                names = None if wanted is True else wanted
                idata = compute(idata, var_names=names, model=model, progressbar=False)
    finally:
        model.rvs_to_initial_values.update(initvals)
    return idata


def _longest_rectangle(written: np.ndarray, tuned: int) -> tuple[list[int], int]:
    """After an interruption, the chains and the length that keep the most draws."""
    if written.max() <= tuned and not (tuned and written.max()):
        raise StoppedInTuning(
            "Not enough samples to build a trace: sampling stopped during tuning."
        )
    length = max(
        sorted(written),
        key=lambda least: (
            max(least - tuned, 0) * (written >= least).sum(),
            least * (least <= tuned),
        ),
    )
    return np.flatnonzero(written >= length).tolist(), int(length)


def _first_draws(
    job: Job, arrays: Arrays, model: pm.Model, chains: int, seconds: float
) -> MultiTrace:
    """A trace of the right form, with one draw after tuning, and one in it if that is kept."""
    shapes = {name: arrays["posterior", name].shape[2:] for name in job.recorder.names}
    dtypes = {name: arrays["posterior", name].dtype for name in shapes}
    statistics = {
        name: np.dtype((x.dtype, x.shape[2:]))
        for (group, name), x in arrays.items()
        if group == "sample_stats"
    }
    variables, traces = [pt.scalar(name) for name in shapes], []
    for chain in range(chains):
        trace = NDArray(model=model, vars=variables, fn=list, var_shapes=shapes, var_dtypes=dtypes)
        trace.setup(1 + (job.keeps_tuning and job.tune > 0), chain, [statistics])
        trace.draw_idx = trace.draws
        traces.append(trace)
    return _compat.finished(MultiTrace(traces), job.tune, 1, seconds)


def add_nutpie_names(idata: Any) -> None:
    """Give the statistics of NUTS the names that nutpie has for them, beside PyMC's."""
    for name, group in _compat.groups_of(idata).items():
        for ours, theirs in IN_NUTPIE.items() if name.endswith("sample_stats") else ():
            if ours in group:
                idata[name][theirs] = group[ours]
