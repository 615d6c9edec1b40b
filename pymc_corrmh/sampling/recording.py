"""Compute the variables of a trace from the values of many draws at once."""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import get_default_varnames
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.model.reader import Point
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.tables import as_table

# A batch holds at most this many draws, and about this many bytes of the trace.
MOST_DRAWS = 250
MOST_BYTES = 2_000_000
# A compiled function has one set of buffers, so threads take turns at it.
_COMPILED = threading.RLock()


def traced_graphs(
    model: pm.Model, var_names: Sequence[str] | None, include_transformed: bool
) -> list[Variable]:
    """The graphs that PyMC would keep in the posterior, in its order."""
    if var_names is None:
        graphs = model.unobserved_value_vars
        kept = get_default_varnames([graph.name for graph in graphs], include_transformed)
        return [graph for graph in graphs if graph.name in kept]
    known = {rv.name: rv for rv in model.unobserved_RVs}
    if unknown := [name for name in var_names if name not in known]:
        raise ValueError(
            f"`var_names` holds {unknown[0]!r}, which is none of the model's {[*known]}."
        )
    return model.replace_rvs_by_values([rv for name, rv in known.items() if name in var_names])


def is_random(graphs: Sequence[Variable]) -> bool:
    return any(isinstance(x.type, RandomType) for x in sources(graphs))


class Recorder:
    """Maps a stack of each value variable to a stack of each of `graphs`, or of a table's cells."""

    def __init__(
        self,
        model: pm.Model,
        graphs: Sequence[Variable],
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.names, self.inputs = (
            [graph.name for graph in graphs],
            [value.name for value in model.value_vars],
        )
        example = [np.asarray(point[name]) for name in self.inputs]
        by_value = dict(zip(model.value_vars, example, strict=True))
        plain = [graph for graph in graphs if _suits_numpy([graph])]
        self.tables = {g.name: table for g in plain if (table := as_table(g, by_value))}
        graphs = [self.tables[g.name].cells if g.name in self.tables else g for g in graphs]
        if (function := _vectorised(model.value_vars, graphs, example)) is None:
            with model:
                compiled = pm.compile(
                    model.value_vars, list(graphs), on_unused_input="ignore", **compile_kwargs
                )
            function = partial(_one_by_one, compiled)
        self._compute = function
        outputs = function(*(x[None] for x in example))
        bytes_a_draw = sum(x.nbytes for x in (*outputs, *example))
        self.batch = int(np.clip(MOST_BYTES // bytes_a_draw, 1, MOST_DRAWS))

    def __call__(self, values: Point) -> dict[str, np.ndarray]:
        outputs = self._compute(*(values[name] for name in self.inputs))
        return dict(zip(self.names, outputs, strict=True))


class LogDensity:
    """Completes the statistic `lp` of some draws: see `chains.statistics.collect`."""

    def __init__(self, plan: Plan) -> None:
        self._reader = plan.reader
        self._of_matrices = self._recorder([variable.rv for variable in plan.matrices])
        self._of_all: Recorder | None = None

    def _recorder(self, terms: Iterable[Variable]) -> Recorder:
        reader = self._reader
        total = pt.add(0.0, *(reader.all_logps[term].sum() for term in terms)).copy("lp")
        return Recorder(reader.model, [total], reader.start, dict(reader.compile_kwargs))

    def __call__(self, values: Point, partial_sums: np.ndarray) -> np.ndarray:
        if not np.isnan(partial_sums).any():
            return partial_sums + self._of_matrices(values)["lp"]
        with _COMPILED:
            self._of_all = self._of_all or self._recorder(self._reader.all_logps)
        return self._of_all(values)["lp"]


def _suits_numpy(graphs: Sequence[Variable]) -> bool:
    return not any(
        hasattr(x.type, "dims") or (x.owner and isinstance(x.owner.op, Scan))
        for x in ancestors(graphs)
    )


def _vectorised(
    values: Sequence[Variable], graphs: Sequence[Variable], example: Sequence[np.ndarray]
) -> Callable[..., list] | None:
    """A function on NumPy's own loops, which needs no compiling; or None where that cannot be."""
    if not _suits_numpy(graphs):
        return None
    stacks = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in values]
    expected = interpreter(values, graphs)(*example)
    # PyTensor cannot vectorise every op, and says so by errors of many kinds.
    try:
        outputs = vectorize_graph(list(graphs), dict(zip(values, stacks, strict=True)))
        function = partial(_stacked, interpreter(stacks, outputs), [x.shape for x in expected])
        found = function(*(np.stack([x] * 3) for x in example))
    except Exception:
        return None
    is_right = all(np.allclose(x, y, equal_nan=True) for x, y in zip(found, expected, strict=True))
    return function if is_right else None


def _stacked(function: Callable[..., list], shapes: Sequence[tuple], *stacks: np.ndarray) -> list:
    """A graph that reads no variable has not gained an axis."""
    return [
        np.broadcast_to(x, (len(stacks[0]), *shape))
        for x, shape in zip(function(*stacks), shapes, strict=True)
    ]


def _one_by_one(function: Callable[..., list], *stacks: np.ndarray) -> list:
    with _COMPILED:
        draws = [function(*(stack[i, ...] for stack in stacks)) for i in range(len(stacks[0]))]
    return [np.stack(outputs) for outputs in zip(*draws, strict=True)]
