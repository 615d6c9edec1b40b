"""Every private import from PyMC and PyTensor, and every difference between their versions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions import multivariate
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.multivariate import LKJCorrRV
from pymc.distributions.multivariate import _LKJCholeskyCovRV as LKJCholeskyCovRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.transforms import _default_transform as default_transform_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import (
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    SimplexTransform,
)
from pymc.logprob.utils import replace_rvs_by_values
from pymc.sampling.parallel import _cpu_count as cpu_count
from pymc.sampling.parallel import _initialize_multiprocessing_context
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state
from pytensor.graph.replace import _vectorize_node as vectorize_dispatch
from pytensor.graph.replace import graph_replace

__all__ = [
    "INCREMENTS",
    "INDEXING",
    "LKJCORR_DRAWS_ARE_WRONG",
    "LKJCORR_IS_FACTOR",
    "ChainStep",
    "Cholesky",
    "Competence",
    "CustomDistRV",
    "CustomSymbolicDistRV",
    "IntervalTransform",
    "LKJCholeskyCovRV",
    "LKJCorrRV",
    "LKJCorrTransform",
    "LogOddsTransform",
    "LogTransform",
    "MatrixInverse",
    "PartialObservedRV",
    "RandomWalkRV",
    "SamplerWarning",
    "SimplexTransform",
    "SolveTriangular",
    "StepMethodState",
    "TransformedValue",
    "WarningType",
    "compile_options",
    "cpu_count",
    "dataclass_state",
    "default_transform_dispatch",
    "finished",
    "for_nutpie",
    "get_random_generator",
    "get_state_from_generator",
    "groups_of",
    "incremented_part",
    "indexed_axes",
    "inlined",
    "joined_pieces",
    "logp_dispatch",
    "new_axis_moved_last",
    "nutpie_takes",
    "process_context",
    "random_generator_from_state",
    "replace_rvs_by_values",
    "slice_bounds",
    "support_point_dispatch",
    "trace_of",
    "transformed_conditional_logp",
    "vectorize_dispatch",
]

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
# In these versions its forward draws are too near the identity.
LKJCORR_DRAWS_ARE_WRONG = pm.__version__.startswith(("6.0.", "6.1.", "6.2.", "6.3."))
LKJCorrTransform = (
    pm.distributions.transforms.CholeskyCorrTransform
    if PYMC_6
    else multivariate.MultivariateIntervalTransform
)


class ChainStep(BlockedStep):
    """A step method with one hook, `start_chain`, for what PyMC does before each chain."""

    def start_chain(self, rng: Any, draws: int | None) -> None:
        """`draws` is the number after tuning, which only PyMC 6 tells."""
        raise NotImplementedError

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.start_chain(get_random_generator(rng, copy=False), draws)

    def set_rng(self, rng: Any) -> None:
        self.start_chain(get_random_generator(rng, copy=False), None)


def compile_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """What the `arguments` of `pm.sample` ask of compiled functions."""
    options = arguments.get("compile_kwargs", {})
    if "backend" in arguments:
        return pm.pytensorf.resolve_backend_compile_kwargs(arguments["backend"], options)
    return options


def process_context(arguments: dict[str, Any]) -> Any:
    """The way in which `pm.sample` would start processes."""
    mode = {"mode": compile_options(arguments).get("mode")} if PYMC_6 else {}
    return _initialize_multiprocessing_context(arguments.get("mp_ctx"), quiet=True, **mode)


def nutpie_takes(arguments: dict[str, Any]) -> bool:
    """Whether `pm.sample` hands these starts and options on to nutpie."""
    options = arguments.get("nuts", {}).keys()
    if PYMC_6:
        is_for_pymc = options & {
            "step_scale",
            "Emax",
            "scaling",
            "potential",
            "early_max_treedepth",
        }
        return isinstance(arguments.get("initvals", {}), dict) and not is_for_pymc
    keeps_tuning = not arguments.get("discard_tuned_samples", True)
    return not ("initvals" in arguments or keeps_tuning) and options <= {"target_accept"}


def for_nutpie(arguments: dict[str, Any]) -> dict[str, Any]:
    """The `arguments` of `pm.sample`, with those spelled out that PyMC 5 does not hand on."""
    if PYMC_6:
        return arguments
    keeps_tuning = not arguments.get("discard_tuned_samples", True)
    options = {"cores": arguments["cores"], "save_warmup": keeps_tuning}
    return arguments | {"nuts_sampler_kwargs": options | arguments.get("nuts_sampler_kwargs", {})}


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    if PYMC_6:
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def trace_of(groups: dict[str, xr.Dataset], attrs: dict) -> Any:
    """The kind of trace that `pm.sample` returns."""
    import arviz

    idata = xr.DataTree.from_dict(groups) if PYMC_6 else arviz.InferenceData(**groups)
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
