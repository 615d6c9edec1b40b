"""Evaluate graphs at many draws, with the results that PyMC's compiled functions would give."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import Evaluation, interpreter
from pymc_corrmh.model.reader import Point

# As many draws are computed at once as keep all intermediate arrays within this many bytes.
MOST_BYTES = 16_000_000
# Threads take turns at compiled functions, which have one set of buffers, and at the user's ops.
_TURN = threading.RLock()

OnStacks = Callable[..., list[np.ndarray]]


def stabilised(model: pm.Model, graphs: Sequence[Variable]) -> list[Variable]:
    """The graphs after the rewrites by which compiling avoids overflow and failed assertions."""
    checks = (
        "local_check_parameter_to_ninf_switch"
        if model.check_bounds
        else "local_remove_check_parameter"
    )
    # Without a C compiler, constants are folded in Python, which is sooner done.
    with pytensor.config.change_flags(cxx=""):
        include = ("canonicalize", "stabilize", "specialize", checks)
        copy = FunctionGraph(outputs=list(graphs), copy_inputs=False, copy_orphans=False)
        # In PyTensor 2 the second logs an error unless shapes are tracked.
        exclude = ("cxx_only", "local_adv_sub1_adv_inc_sub1")
        return rewrite_graph(copy, include=include, exclude=exclude).outputs


def suits_numpy(graph: Variable) -> bool:
    """Whether the graph can be evaluated node by node, at about the speed of compiled code."""
    for x in ancestors([graph]):
        op = x.owner and x.owner.op
        if isinstance(op, OpFromGraph):
            suits = all(map(suits_numpy, op.inner_outputs))
        else:
            is_compiled = op is not None and type(op).perform is Op.perform
            suits = not (is_compiled or type(op).__name__ in ("Scan", "IfElse"))
        if not suits or hasattr(x.type, "dims"):
            return False
    return True


class StackedFunction:
    """Maps a stack of each value variable to a stack of each of `graphs`.

    Each graph takes the first way that works: all draws at once in NumPy, one at a time in NumPy,
    or one at a time by a compiled function. Compiling takes longer than many a run.
    """

    def __init__(
        self,
        model: pm.Model,
        graphs: Sequence[Variable],
        point: Point,
        options: Mapping[str, Any],
        inputs: Sequence[Variable] | None = None,
    ) -> None:
        """Named `inputs` may take the place of the value variables."""
        self._model, self._options, self._graphs = model, options, list(graphs)
        values = self._values = model.value_vars if inputs is None else inputs
        example = [np.asarray(point[value.name], value.dtype) for value in values]
        plain = [graph for graph in graphs if suits_numpy(graph)]
        rigid = [graph for graph in plain if _has_fixed_shapes(graph, values)]
        self._parts: list[tuple[list[Variable], OnStacks]] = []
        if rigid and (function := _vectorised(values, rigid, example)):
            self._parts.append((rigid, function))
        else:
            singly = (([graph], _vectorised(values, [graph], example)) for graph in rigid)
            self._parts += [(part, function) for part, function in singly if function]
        done = [graph for part, _ in self._parts for graph in part]
        if rest := [graph for graph in plain if graph not in done]:
            self._parts.append((rest, partial(_one_by_one, interpreter(values, rest))))
        if rest := [graph for graph in graphs if graph not in plain]:
            self._parts.append((rest, self._compiled(rest)))

    def _compiled(self, graphs: list[Variable]) -> OnStacks:
        with _TURN, self._model:
            options = {"on_unused_input": "ignore", **self._options}
            return partial(_one_by_one, pm.compile(self._values, graphs, **options))

    def __call__(self, values: Point) -> list[np.ndarray]:
        stacks, found = [values[value.name] for value in self._values], dict[Variable, np.ndarray]()
        for i, (graphs, function) in enumerate(self._parts):
            try:
                outputs = function(*stacks)
            # NumPy may refuse what compiled code turns into NaN. If both refuse, so would PyMC.
            except Exception:
                self._parts[i] = graphs, (function := self._compiled(graphs))
                outputs = function(*stacks)
            found.update(zip(graphs, outputs, strict=True))
        return [found[graph] for graph in self._graphs]


def _has_fixed_shapes(graph: Variable, values: Sequence[Variable]) -> bool:
    """Whether every array in the graph has the same shape in all draws, unlike `x[x > 0]`."""
    arrays = [x for x in ancestors([graph]) if None in getattr(x.type, "shape", ())]
    shapes = [Shape()(x) for x in arrays if isinstance(x.type, pt.TensorType)]
    return sources(shapes).isdisjoint(values)


def _vectorised(
    values: Sequence[Variable], graphs: Sequence[Variable], example: Sequence[np.ndarray]
) -> OnStacks | None:
    """A function that computes many draws at once, or None if PyTensor cannot make one."""
    ops = (type(x.owner.op) for x in ancestors(graphs) if x.owner)
    if any(op.__name__ == "FromFunctionOp" or not _is_of_a_library(op) for op in ops):
        return None
    stacks = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in values]
    # PyTensor cannot vectorise every op, and says so by errors of many kinds.
    with suppress(Exception):
        expected = interpreter(values, graphs)(*example)
        outputs = vectorize_graph(list(graphs), dict(zip(values, stacks, strict=True)))
        evaluate = Evaluation({x: np.stack([y] * 2) for x, y in zip(stacks, example, strict=True)})
        found = [evaluate(output) for output in outputs]
        if all(np.allclose(x, y, equal_nan=True) for x, y in zip(found, expected, strict=True)):
            varying = set(stacks)
            for node in toposort(outputs):
                varying.update(() if varying.isdisjoint(node.inputs) else node.outputs)
            size = sum(getattr(evaluate.known.get(x), "nbytes", 0) for x in varying) // 2
            count, shapes = max(1, MOST_BYTES // max(size, 1)), [x.shape for x in expected]
            return partial(_in_chunks, interpreter(stacks, outputs), shapes, count)
    return None


def _is_of_a_library(op: type) -> bool:
    return op.__module__.partition(".")[0] in ("pytensor", "pymc", "pymc_corrmh")


def _in_chunks(function: OnStacks, shapes: list[tuple], count: int, *stacks: np.ndarray) -> list:
    chunks = []
    for start in range(0, len(stacks[0]), count):
        given = [stack[start : start + count] for stack in stacks]
        # A graph that reads no variable has not gained an axis.
        pairs = zip(function(*given), shapes, strict=True)
        chunks.append([np.broadcast_to(x, (len(given[0]), *shape)) for x, shape in pairs])
        if count < len(stacks[0]):
            chunks[-1] = [x.copy() for x in chunks[-1]]  # A view would keep its base in memory.
    return chunks[0] if len(chunks) == 1 else [*map(np.concatenate, zip(*chunks, strict=True))]


def _one_by_one(function: Callable[..., list], *stacks: np.ndarray) -> list:
    with _TURN:
        draws = [
            [np.array(x) for x in function(*(stack[i, ...] for stack in stacks))]
            for i in range(len(stacks[0]))
        ]
    return [np.stack(outputs) for outputs in zip(*draws, strict=True)]
