"""The model's logp and its gradient, at many draws."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_corrmh import _compat
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.stacked import StackedFunction, stabilised, suits_numpy

Gradients = dict[Variable, np.ndarray]


class Target:
    """The logp as a function of a stack of each value variable. `point` is one draw."""

    def __init__(self, model: pm.Model, point: Point) -> None:
        self._model, self._point = model, point
        self._terms = [term.sum() for term in model.logp(sum=False)]
        self._logps = self._function(self._terms)

    @property
    def is_random(self) -> bool:
        """Whether the logp differs from call to call, as with minibatches or a simulator."""
        return any(isinstance(x.type, RandomType) for x in ancestors(self._terms))

    def logp(self, values: Point) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sum(self._logps(values), axis=0, dtype=np.float64)

    def read_by_impossible_terms(self, values: Point) -> list[Variable]:
        """The free variables in those terms whose logp is not finite at some draw."""
        pairs = zip(self._terms, self._logps(values), strict=True)
        return self._read_by(term for term, logp in pairs if not np.isfinite(logp).all())

    def sharing_a_term_with(self, rv: Variable) -> list[Variable]:
        return self._read_by(term for term in self._terms if rv in self._read_by([term]))

    def _read_by(self, terms: Iterable[Variable]) -> list[Variable]:
        read = sources(terms)
        return [rv for rv in self._model.free_RVs if self._model.rvs_to_values[rv] in read]

    def gradient_function(self, rvs: Sequence[Variable]) -> Callable[[Point], Gradients]:
        """A function that gives the gradient in each of `rvs` for which PyTensor can derive one."""
        logp = pm.pytensorf.rewrite_pregrad(pt.add(0.0, *self._terms))

        def derived(group: Sequence[Variable]) -> dict[Variable, Variable]:
            inputs = [self._model.rvs_to_values[rv] for rv in group]
            try:
                graphs = pt.grad(logp, inputs, disconnected_inputs="ignore")
            except (NotImplementedError, NullTypeGradError):
                singly = (derived([rv]) for rv in group if len(group) > 1)
                return {rv: graph for one in singly for rv, graph in one.items()}
            return dict(zip(group, graphs, strict=True))

        if not (graphs := derived(rvs) if rvs else {}):
            return lambda values: {}
        function = self._function([*graphs.values()])
        return lambda values: dict(zip(graphs, function(values), strict=True))

    def _function(self, graphs: list[Variable]) -> StackedFunction:
        if all(map(suits_numpy, graphs)):
            graphs = stabilised(self._model, _flattened(graphs))
        return StackedFunction(self._model, graphs, self._point, {})


def _flattened(graphs: list[Variable]) -> list[Variable]:
    """The graphs with inner graphs written out, since those are evaluated one draw at a time."""

    @node_rewriter([OpFromGraph])
    def write_out(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
        return [*map(_compat.inlined, node.outputs)]

    copy = FunctionGraph(outputs=graphs, copy_inputs=False, copy_orphans=False)
    in2out(write_out).rewrite(copy)
    return copy.outputs
