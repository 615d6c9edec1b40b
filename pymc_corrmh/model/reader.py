"""Evaluate parts of a model at the sampler's current point."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_corrmh._compat import replace_rvs_by_values, transformed_conditional_logp
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import Evaluation, interpreter
from pymc_corrmh.model.graph.lowering import plain_model

Point = dict[str, np.ndarray]
Built = TypeVar("Built")


class ReadsValueVariable(ValueError):
    """No move can then set the variable without its transform."""


class ModelReader:
    """Answers what depends on what. A term is a random variable or a Potential."""

    def __init__(self, model: pm.Model, start: Point, compile_kwargs: Mapping[str, Any]) -> None:
        self.model, self.start, self.compile_kwargs = plain_model(model), start, compile_kwargs
        self._twins = dict(zip(model.free_RVs, self.model.free_RVs, strict=True))
        self.rvs = set(self.model.basic_RVs)
        self.caches: list[Cached] = []
        self.interprets = False

    def own(self, rvs: Sequence[Variable]) -> list[Variable]:
        """The reader's free variables for those of the user's model."""
        return [self._twins[rv] for rv in rvs]

    def forget_data(self) -> None:
        """Read the data again at their next use, in case an array was changed in place."""
        for cache in self.caches:
            cache.forget()

    @cached_property
    def all_logps(self) -> dict[Variable, Variable]:
        """The model's own log density of each term, as a graph of the value variables."""
        terms = self.model.basic_RVs + self.model.potentials
        return dict(zip(terms, self.model.logp(terms, sum=False), strict=True))

    @cached_property
    def logps(self) -> dict[Variable, Variable]:
        """Those of `all_logps` that the moves must heed."""
        return dict(self.all_logps)

    def integrate_out(self, rvs: Sequence[Variable]) -> None:
        """Forget the priors of these variables, which nothing else may read."""
        for rv in rvs:
            del self._sources_of_terms[rv], self.logps[rv]

    def with_all_terms(self) -> "ModelReader":
        """A reader that shares this one's graphs, and has integrated nothing out."""
        other = copy(self)
        for name in ("logps", "_sources_of_terms"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def _sources_of_terms(self) -> dict[Variable, set[Variable]]:
        return {term: sources([logp]) for term, logp in self.logps.items()}

    @cached_property
    def natural_values(self) -> dict[Variable, Variable]:
        """Each random variable as a graph of the value variables."""
        rvs = self.model.basic_RVs
        return dict(zip(rvs, self.model.replace_rvs_by_values(rvs), strict=True))

    def terms_reading(self, rv: Variable) -> list[Variable]:
        """The other terms whose log density depends on `rv`."""
        value = self.model.rvs_to_values[rv]
        found = self._sources_of_terms.items()
        return [term for term, inputs in found if value in inputs and term is not rv]

    def read_by(self, term: Variable) -> list[Variable]:
        """The free variables on which the log density of `term` depends."""
        return self._free_among(self._sources_of_terms[term])

    def inputs_of(self, graphs: Sequence[Variable]) -> set[Variable]:
        """The value variables, data and random generators that the graphs read."""
        return sources(self.natural_values.get(x, x) for x in sources(graphs, self.rvs))

    def free_variables_in(self, graphs: Sequence[Variable]) -> list[Variable]:
        """The free variables that the graphs read, directly or through a transform's bounds."""
        return self._free_among(self.inputs_of(graphs))

    def is_random(self, graphs: Sequence[Variable]) -> bool:
        """Whether the graphs draw something that is no variable of the model, as minibatches do."""
        return any(isinstance(x.type, RandomType) for x in self.inputs_of(graphs))

    def _free_among(self, inputs: set[Variable]) -> list[Variable]:
        return [rv for rv in self.model.free_RVs if self.model.rvs_to_values[rv] in inputs]

    def evaluation(self, point: Point) -> Evaluation:
        """Evaluates graphs of the random variables, or of their values, at `point`."""
        values = self.model.value_vars
        evaluate = Evaluation({x: np.asarray(point[x.name], x.dtype) for x in values})
        for rv, graph in self.natural_values.items():
            evaluate.known[rv] = evaluate(graph)
        return evaluate

    @cached_property
    def start_evaluation(self) -> Evaluation:
        return self.evaluation(self.start)

    def finish_reading(self) -> None:
        """Free the arrays that reading has left behind."""
        self.__dict__.pop("start_evaluation", None)

    def at_start(self, graphs: Sequence[Variable]) -> list[np.ndarray]:
        """Evaluate the graphs at the initial point."""
        return [np.asarray(self.start_evaluation(graph)) for graph in graphs]

    def size(self, rv: Variable) -> int:
        return self.at_start([rv])[0].size

    def near_start(self, graphs: Sequence[Variable]) -> list[np.ndarray]:
        """Evaluate the graphs just off the initial point, where entries are not equal by chance."""
        return [np.asarray(x) for x in map(self.evaluation(self.nudged(self.start)), graphs)]

    def nudged(self, point: Point) -> Point:
        rng = np.random.default_rng(0)
        return {
            name: (x + 1e-3 * rng.random(x.shape)).astype(x.dtype) if x.dtype.kind == "f" else x
            for name, x in ((name, np.asarray(x)) for name, x in point.items())
        }

    def _values_in(self, outputs: list[Variable]) -> list[Variable]:
        used = set(graph_inputs(outputs))
        return [value for value in self.model.value_vars if value in used]

    def compile(self, inputs: Sequence[Variable], outputs: Any) -> "PointFunction":
        """Compile a function of `inputs`, and of whichever value variables the outputs need."""
        values = self._values_in(outputs if isinstance(outputs, list) else [outputs])
        values = [value for value in values if value not in inputs]
        return PointFunction(self, [*inputs, *values], outputs, values)

    @contextmanager
    def interpreting(self, interprets: bool = True) -> Iterator[None]:
        """Meanwhile nothing is compiled, so a block that is only checked costs little."""
        before, self.interprets = self.interprets, interprets
        try:
            yield
        finally:
            self.interprets = before

    def log_density(
        self,
        terms: Sequence[Variable],
        inputs: Sequence[Variable],
        given: Mapping[Variable, Variable],
        extra: Sequence[Variable] = (),
    ) -> "PointFunction":
        """Compile the sum of `terms` and `extra`, with each variable in `given` set from `inputs`.

        Those variables lose their transforms, so no Jacobian of theirs enters.
        """
        logps, extra = self.graphs_given(terms, extra, given)
        return self.compile(inputs, pt.add(0.0, *(logp.sum() for logp in (*logps, *extra))))

    def graphs_given(
        self,
        terms: Sequence[Variable],
        graphs: Sequence[Variable],
        given: Mapping[Variable, Variable],
    ) -> tuple[list[Variable], list[Variable]]:
        """The log densities of `terms`, and the `graphs`, in terms of `given` and other values."""
        model = self.model
        holes = {rv: rv.type(name=rv.name) for rv in given}
        maps = {
            "rvs_to_values": model.rvs_to_values | holes,
            "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(given),
        }
        rvs = [term for term in terms if term in model.basic_RVs]
        potentials = [term for term in terms if term not in rvs]
        logps = transformed_conditional_logp(rvs, **maps) if rvs else []
        found = [*logps, *replace_rvs_by_values([*potentials, *graphs], **maps)]
        for rv in given:
            if model.rvs_to_values[rv] in sources(found):
                raise ReadsValueVariable(
                    f"A term of the model reads the value variable of {rv.name!r}. "
                    f"Write it in terms of {rv.name!r} itself."
                )
        values = {
            holes[rv]: rv.type.filter_variable(value.astype(rv.dtype), allow_convert=True)
            for rv, value in given.items()
        }
        found = graph_replace(found, values, strict=False) if found else []
        by_term = dict(zip([*rvs, *potentials], found, strict=False))
        return [by_term[term] for term in terms], found[len(terms) :]


class PointFunction:
    """A function whose last arguments, `values`, come from a point. It is compiled on first use."""

    def __init__(
        self, reader: ModelReader, inputs: list[Variable], outputs: Any, values: list[Variable]
    ) -> None:
        self._reader, self._inputs, self._outputs = reader, inputs, outputs
        self._from_point = [(value.name, value.dtype) for value in values]

    @cached_property
    def _compiled(self) -> Callable:
        options = {"on_unused_input": "ignore", **self._reader.compile_kwargs}
        with self._reader.model:
            function = pm.compile(self._inputs, self._outputs, **options)
        function.trust_input = True
        return function

    def _interpreted(self, *arrays: np.ndarray) -> Any:
        is_list = isinstance(self._outputs, list)
        results = interpreter(self._inputs, self._outputs if is_list else [self._outputs])(*arrays)
        return results if is_list else results[0]

    def bind(self, point: Point, *arrays: np.ndarray) -> Callable[[], Any]:
        """Fix the arguments. Later changes inside `arrays` show in the result."""
        values = [np.asarray(point[name], dtype) for name, dtype in self._from_point]
        return partial(
            self._interpreted if self._reader.interprets else self._compiled, *arrays, *values
        )


def bound(
    function: PointFunction | None, point: Point, *arrays: np.ndarray
) -> Callable[[], Any] | None:
    return None if function is None else function.bind(point, *arrays)


class Cached(Generic[Built]):
    """`build(*arrays)` for the current values of some graphs, redone only when they can change."""

    def __init__(
        self, reader: ModelReader, graphs: Sequence[Variable], build: Callable[..., Built]
    ) -> None:
        self._build, value_vars = build, set(reader.model.value_vars)
        graphs = reader.model.replace_rvs_by_values(graphs)
        self._varies = [bool(sources([graph]) & value_vars) for graph in graphs]
        varying = [graph for graph, varies in zip(graphs, self._varies, strict=True) if varies]
        self._function = reader.compile([], varying) if varying else None
        fixed = [graph for graph in graphs if graph not in varying]
        # Such graphs read no more of the variables than their shapes.
        self._fixed = interpreter(reader.model.value_vars, fixed)
        self._names = [value.name for value in reader.model.value_vars]
        self._data = [x for x in graph_inputs(fixed) if isinstance(x, SharedVariable)]
        self._data_seen: list[np.ndarray] | None = None
        self._fixed_values: list[np.ndarray] = []
        self._built: Built
        reader.caches.append(self)

    def forget(self) -> None:
        if self._data:
            self._data_seen = None

    def __call__(self, point: Point) -> Built:
        if self._data_seen == [] and self._function is None:
            return self._built
        data = [shared.get_value(borrow=True) for shared in self._data]
        stale = self._data_seen is None or any(
            now is not seen for now, seen in zip(data, self._data_seen, strict=True)
        )
        if stale:
            self._fixed_values = self._fixed(*(np.asarray(point[name]) for name in self._names))
        if stale or self._function:
            fixed = iter(self._fixed_values)
            varying = iter(self._function.bind(point)() if self._function else ())
            arrays = [np.asarray(next(varying if varies else fixed)) for varies in self._varies]
            self._built, self._data_seen = self._build(*arrays), data
        return self._built
