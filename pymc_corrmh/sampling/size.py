"""Refuse a trace that cannot fit in memory, before any time is spent on it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_corrmh.generators.memory import ALWAYS_FITS, available_bytes
from pymc_corrmh.model.graph.evaluation import Evaluation
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.stacked import suits_numpy
from pymc_corrmh.sampling.recording import traced_graphs
from pymc_corrmh.sampling.results import keeps_tuning

USUAL_TUNE: dict[str | None, int] = {"pymc": 1000, "nutpie": 400}


def require_room(point: Point, arguments: dict[str, Any], sampler: str | None) -> None:
    """Raise MemoryError unless there is room for the trace. `point` is any of the model's.

    Any `sampler` but our own loop holds all tuning, and copies the draws at the end. nutpie also
    holds every value variable, whatever `var_names` says.
    """
    if "trace" in arguments:  # That may be on disk.
        return
    model, names = arguments["model"], arguments.get("var_names")
    transformed = arguments.get("idata_kwargs", {}).get("include_transformed", False)
    sizes = _bytes_in_a_draw(model, traced_graphs(model, names, transformed), point)
    if sampler == "nutpie":
        sizes = {name: np.asarray(x).nbytes for name, x in point.items()} | sizes
    chains, each, copies = arguments["chains"], sum(sizes.values()), 2 if sampler else 1
    tune, keeps = arguments.get("tune", USUAL_TUNE.get(sampler, 0)), keeps_tuning(arguments)
    length, dropped = arguments["draws"] + keeps * tune, tune * (sampler is not None and not keeps)
    needed = chains * (copies * length + dropped) * each
    if needed <= ALWAYS_FITS or needed <= (available := available_bytes()):
        return
    most = max(available // (chains * each) - dropped, 0) // copies
    largest = max(sizes, key=sizes.__getitem__)
    raise MemoryError(
        f"The trace needs {needed / 1e9:,.1f} GB for {chains} chains of {length:,} draws, but "
        f"{available / 1e9:,.1f} GB of memory is available. Lower `draws` to under "
        f"{most:,}, lower `chains`, or list in `var_names` only the "
        f"variables that you need: {largest!r} takes {sizes[largest] / each:.0%} of it."
    )


def _bytes_in_a_draw(model: pm.Model, graphs: Sequence[Variable], point: Point) -> dict[str, int]:
    """By name, but for any graph whose size only compiling would tell."""
    evaluate = Evaluation({x: np.asarray(point[x.name], x.dtype) for x in model.value_vars})
    sizes = {}
    for graph in graphs:
        # An error in a graph is raised by whichever sampler records it.
        with suppress(Exception):
            if None not in graph.type.shape:
                sizes[graph.name] = math.prod(graph.type.shape) * np.dtype(graph.dtype).itemsize
            elif suits_numpy(graph):
                sizes[graph.name] = np.asarray(evaluate(graph)).nbytes
    return sizes
