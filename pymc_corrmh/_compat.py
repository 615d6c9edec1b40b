"""Private imports from PyMC and PyTensor, and every test of their versions.

Each private name is imported on first use, so one that a new PyMC lacks breaks only what needs it.
"""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from importlib.util import find_spec
from inspect import signature
from multiprocessing import get_context
from numbers import Real
from pkgutil import resolve_name
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from packaging.version import Version
from pymc.step_methods import BlockedStep
from pytensor.graph.replace import graph_replace

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# These ops live in different modules in PyTensor 2 and 3, and only 2 has AdvancedSubtensor1.
INDEXING = tuple(
    getattr(pt.subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(pt.subtensor, name)
)
INCREMENTS = tuple(
    getattr(pt.subtensor, name)
    for name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
    if hasattr(pt.subtensor, name)
)
SolveTriangular = type(pt.linalg.solve_triangular(pt.matrix(), pt.vector()).owner.op.core_op)
Cholesky = type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)
MatrixInverse = type(pt.linalg.inv(pt.matrix()).owner.op.core_op)

# `pm.LKJCorr` is a Cholesky factor in PyMC 6, and the packed upper triangle of the matrix in 5.
LKJCORR_IS_FACTOR = PYMC_6

# The `compile_kwargs` that PyMC 6 passes on to `nutpie.compile_pymc_model`.
OF_NUTPIE = (
    *("backend", "gradient_backend", "initial_points", "jitter_rvs"),
    *("default_initialization_strategy", "freeze_model"),
)

_PRIVATE = {
    "Competence": "pymc.step_methods.compound:Competence",
    "CustomDistRV": "pymc.distributions.custom:CustomDistRV",
    "CustomSymbolicDistRV": "pymc.distributions.custom:CustomSymbolicDistRV",
    "IntervalTransform": "pymc.logprob.transforms:IntervalTransform",
    "LKJCholeskyCovRV": "pymc.distributions.multivariate:_LKJCholeskyCovRV",
    "LKJCorrRV": "pymc.distributions.multivariate:LKJCorrRV",
    "LKJCorrTransform": (
        "pymc.distributions.transforms:CholeskyCorrTransform"
        if PYMC_6
        else "pymc.distributions.multivariate:MultivariateIntervalTransform"
    ),
    "LogOddsTransform": "pymc.logprob.transforms:LogOddsTransform",
    "LogTransform": "pymc.logprob.transforms:LogTransform",
    "MixtureRV": "pymc.distributions.mixture:_BaseMixtureRV",
    "PartialObservedRV": "pymc.distributions.distribution:PartialObservedRV",
    "RandomWalkRV": "pymc.distributions.timeseries:RandomWalkRV",
    "SamplerWarning": "pymc.stats.convergence:SamplerWarning",
    "SimplexTransform": "pymc.logprob.transforms:SimplexTransform",
    "StepMethodState": "pymc.step_methods.compound:StepMethodState",
    "TransformedValue": "pymc.logprob.transform_value:TransformedValue",
    "WarningType": "pymc.stats.convergence:WarningType",
    "assign_step_methods": "pymc.sampling.mcmc:assign_step_methods",
    "cpu_count": "pymc.sampling.parallel:_cpu_count",
    "dataclass_state": "pymc.step_methods.state:dataclass_state",
    "default_transform_dispatch": "pymc.distributions.transforms:_default_transform",
    "get_random_generator": "pymc.util:get_random_generator",
    "get_state_from_generator": "pymc.util:get_state_from_generator",
    "logp_dispatch": "pymc.logprob.abstract:_logprob",
    "multiprocessing_context": "pymc.sampling.parallel:_initialize_multiprocessing_context",
    "random_generator_from_state": "pymc.util:random_generator_from_state",
    "replace_rvs_by_values": "pymc.logprob.utils:replace_rvs_by_values",
    "support_point_dispatch": "pymc.distributions.distribution:_support_point",
    "transformed_conditional_logp": "pymc.logprob.basic:transformed_conditional_logp",
    "vectorize_dispatch": "pytensor.graph.replace:_vectorize_node",
}


def __getattr__(name: str) -> Any:
    if name not in _PRIVATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        globals()[name] = resolve_name(_PRIVATE[name])
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"This part of pymc_corrmh needs {_PRIVATE[name]}, which PyMC {pm.__version__} lacks. "
            "Upgrade pymc-corrmh, or install an earlier PyMC."
        ) from error
    return globals()[name]


class ChainStep(BlockedStep):
    """A step method with one hook, `start_chain`, for what PyMC does before each chain."""

    def start_chain(self, rng: Any, tune: int | None = None, draws: int | None = None) -> None:
        """Begin a chain. Only PyMC 6 tells its numbers of draws in tuning and after it."""
        raise NotImplementedError

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.start_chain(__getattr__("get_random_generator")(rng, copy=False), tune, draws)

    def set_rng(self, rng: Any) -> None:
        self.start_chain(__getattr__("get_random_generator")(rng, copy=False))


def compile_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """What the `arguments` of `pm.sample` ask of compiled functions."""
    options = {k: x for k, x in arguments.get("compile_kwargs", {}).items() if k not in OF_NUTPIE}
    if "backend" in arguments:
        return pm.pytensorf.resolve_backend_compile_kwargs(arguments["backend"], options)
    return options


def compiles_to_jax(arguments: dict[str, Any]) -> bool:
    """Whether the `arguments` of `pm.sample` name a sampler or an option of nutpie's that does."""
    options = arguments.get("nuts", {}) | arguments.get("compile_kwargs", {})
    backends = (str(options.get(name)).lower() for name in ("backend", "gradient_backend"))
    return arguments.get("nuts_sampler") in ("numpyro", "blackjax") or "jax" in backends


def pymc_context(arguments: dict[str, Any]) -> Any:
    """The way in which `pm.sample` would start processes."""
    mode = {"mode": compile_options(arguments).get("mode")} if PYMC_6 else {}
    return __getattr__("multiprocessing_context")(arguments.get("mp_ctx"), quiet=True, **mode)


def process_context(arguments: dict[str, Any]) -> Any:
    """The same, except that PyMC 5 forks on Apple silicon, where Accelerate then crashes."""
    context = pymc_context(arguments)
    is_unsafe = platform.system() == "Darwin" and context.get_start_method() == "fork"
    return get_context("spawn") if is_unsafe and "mp_ctx" not in arguments else context


def pytensor_flags() -> dict[str, Any]:
    """The flags that can change and have a value. Finding a default can take a C compiler."""
    flags = pytensor.config._config_var_dict.items()
    return {name: flag.val for name, flag in flags if flag.mutable and hasattr(flag, "val")}


def show_speeds(bar: Any, speeds: Sequence[float]) -> None:
    """Set the draws per second of each row of PyMC's progress bar, unless marimo draws it."""
    if (table := getattr(bar._backend, "_progress", None)) is not None:
        for row, speed in zip(table.task_ids, speeds, strict=False):
            shown, unit = (1 / speed, "s/draw") if 0 < speed < 1 else (speed, "draws/s")
            table.update(row, sampling_speed=shown, speed_unit=unit)


def pymc_prefers_nutpie(arguments: dict[str, Any]) -> bool:
    """Whether `pm.sample` would by itself give nutpie a model that NUTS can take."""
    if (
        not PYMC_6
        or {"callback", "trace"} & arguments.keys()
        or arguments.get("init", "auto") != "auto"
        or not arguments.get("return_inferencedata", True)
        or not isinstance(arguments.get("initvals", {}), dict)
    ):
        return False
    linker = pytensor.compile.get_mode(compile_options(arguments).get("mode")).linker
    return type(linker).__name__ in ("NumbaLinker", "JAXLinker") and _has_nutpie()


def _has_nutpie() -> bool:
    if PYMC_6:
        return pm.sampling.mcmc._nutpie_meets_min_version()
    return bool(find_spec("nutpie")) and Version(version("nutpie")).release >= (0, 15)


def nutpie_low_rank() -> dict[str, Any]:
    """The option of `nutpie.sample` that asks for low-rank adaptation."""
    import nutpie

    is_named = "adaptation" in signature(nutpie.sample).parameters
    return {"adaptation": "low_rank"} if is_named else {"low_rank_modified_mass_matrix": True}


def nutpie_takes(arguments: dict[str, Any]) -> bool:
    """Whether nutpie is installed, and can serve these starts, backends and coordinates."""
    names_backend = bool(compile_options(arguments))
    if PYMC_6:
        has_nutpie = pymc_prefers_nutpie(arguments) if names_backend else _has_nutpie()
        return has_nutpie and isinstance(arguments.get("initvals", {}), dict)
    labels = (x for values in arguments["model"].coords.values() for x in values or ())
    return (
        _has_nutpie()
        and not (names_backend or {"initvals", "idata_kwargs"} & arguments.keys())
        and "max_treedepth" not in arguments.get("nuts", {})
        and arguments.get("tune") != 0
        and arguments.get("discard_tuned_samples", True)
        and all(isinstance(x, str | Real) for x in labels)
    )


def with_nuts_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """The `arguments` of `pm.sample`, with the older names of two of them resolved."""
    arguments = dict(arguments)
    if older := arguments.pop("nuts_sampler_kwargs", None):
        arguments["nuts"] = older | (arguments.get("nuts") or {})
    if not PYMC_6 and "start" in arguments and arguments.get("initvals") is None:
        arguments["initvals"] = arguments.pop("start")
    return arguments


def for_external_nuts(arguments: dict[str, Any], sampler: str, transformed: bool) -> dict[str, Any]:
    """The `arguments` as `pm.sample` needs them for a sampler that is not PyMC's own."""
    arguments = arguments | {"nuts_sampler": sampler, "compute_convergence_checks": False}
    if PYMC_6:
        return arguments | ({"idata_kwargs": {"include_transformed": True}} if transformed else {})
    options = dict(arguments.pop("nuts", {}))
    arguments["nuts"] = {"target_accept": options.pop("target_accept", 0.8)}
    if sampler == "nutpie":
        options = {
            "maxdepth" if name == "max_treedepth" else name: x for name, x in options.items()
        }
        keeps_tuning = not arguments.get("discard_tuned_samples", True)
        options = {"cores": arguments["cores"], "save_warmup": keeps_tuning} | options
    else:
        options.pop("max_treedepth", None)  # PyMC 5 hands it to no JAX sampler.
    return arguments | {"nuts_sampler_kwargs": options}


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    if PYMC_6:
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def trace_of(groups: dict[str, xr.Dataset], attrs: dict) -> Any:
    """The kind of trace that `pm.sample` returns."""
    if PYMC_6:
        idata = xr.DataTree.from_dict(groups)
    else:
        import arviz  # PyMC 6 does without it, and importing it takes seconds.

        idata = arviz.InferenceData(**groups)
    idata.attrs = attrs
    return idata


def finished(trace: Any, tune: int, draws: int, seconds: float) -> Any:
    """The MultiTrace, with the report that its conversion reads."""
    trace.report._n_tune, trace.report._n_draws, trace.report._t_sampling = tune, draws, seconds
    return trace


def inlined(x: Any) -> Any:
    """The inner graph of the OpFromGraph that made `x`, on that op's operands."""
    op, operands = x.owner.op, x.owner.inputs
    if hasattr(op.fgraph, "bind"):
        return op.fgraph.bind(operands)[x.index]
    # Unlike `clone_replace`, this leaves the model's variables among the operands as they are.
    filled = dict(zip(op.inner_inputs, operands, strict=True))
    return graph_replace(op.inner_outputs[x.index], filled, strict=False)


def indexed_axes(node: Any) -> int:
    """At least the number of leading axes that an indexing node does not take whole."""
    # Advanced indexing lists its slices in the op in PyTensor 3, and as inputs in 2.
    entries = list(getattr(node.op, "idx_list", None) or node.inputs[1:])
    while entries and _is_whole_slice(entries[-1]):
        entries.pop()
    masks = [index for index in node.inputs[1:] if getattr(index, "dtype", None) == "bool"]
    return len(entries) + sum(mask.ndim - 1 for mask in masks)


def slice_bounds(node: Any) -> list:
    """The inputs of an indexing node that are slices, or their starts, stops and steps."""
    indices, bounds = iter(node.inputs[1:]), []
    for entry in getattr(node.op, "idx_list", None) or ():
        if isinstance(entry, slice):
            parts = (entry.start, entry.stop, entry.step)
            bounds += [next(indices) for part in parts if part is not None]
        else:
            next(indices, None)
    return bounds + [index for index in node.inputs[1:] if not hasattr(index, "dtype")]


def incremented_part(node: Any, x: Any) -> Any:
    """x[indices], for the indices of a node that increments a part of an array."""
    getter = getattr(pt.subtensor, type(node.op).__name__.replace("Inc", ""))
    op = getter(node.op.idx_list) if "idx_list" in getter.__props__ else getter()
    return op(x, *node.inputs[2:])


def new_axis_moved_last(node: Any) -> Any:
    """x[g, :, None] for the node x[g, None, :], if None is among its inputs, as in PyTensor 2."""
    operand, *indices = node.inputs
    new_axes = [i for i, index in enumerate(indices) if getattr(index, "data", 0) is None]
    if new_axes == [len(indices) - 2] == [operand.ndim - 1] and _is_whole_slice(indices[-1]):
        return node.op(operand, *indices[:-2], indices[-1], indices[-2])
    return None


def joined_pieces(node: Any) -> tuple[int | None, list]:
    """The axis of a Join, or None if it is symbolic, and the pieces."""
    if hasattr(node.op, "axis"):
        return node.op.axis, node.inputs
    axis, *pieces = node.inputs
    return int(axis.data) if hasattr(axis, "data") else None, pieces


def _is_whole_slice(entry: Any) -> bool:
    if isinstance(entry, slice):
        return entry == slice(None)
    maker = getattr(entry, "owner", None)
    return (
        maker is not None
        and type(maker.op).__name__ == "MakeSlice"
        and all(getattr(part, "data", 0) is None for part in maker.inputs)
    )
