"""Compute the variables of a trace from the values of many draws at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import CheckParameterValue
from pymc.util import get_default_varnames
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import basic as scalar
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.stacked import StackedFunction, stabilised, suits_numpy
from pymc_corrmh.sampling.tables import as_table

# A batch holds at most this many draws, and about this many bytes of the trace.
MOST_DRAWS = 250
MOST_BYTES = 2_000_000
# Deterministics of these alone are stable as written, which saves the time of rewriting them.
ARITHMETIC = (
    *(scalar.Add, scalar.Sub, scalar.Mul, scalar.TrueDiv, scalar.Neg, scalar.Reciprocal),
    *(scalar.Sqr, scalar.Sqrt, scalar.Pow, scalar.Cast, scalar.Second, scalar.Identity),
)


def traced_graphs(
    model: pm.Model, var_names: Sequence[str] | None, include_transformed: bool
) -> list[Variable]:
    """The graphs that PyMC would keep in the posterior, in its order."""
    if var_names is None:
        graphs = model.unobserved_value_vars
        kept = get_default_varnames([graph.name for graph in graphs], include_transformed)
        return [graph for graph in graphs if graph.name in kept]
    return model.replace_rvs_by_values([rv for rv in model.unobserved_RVs if rv.name in var_names])


def has_random_deterministic(model: pm.Model, var_names: Sequence[str] | None) -> bool:
    """Whether one that is kept in the trace draws something that is no variable of the model."""
    kept = [x for x in model.deterministics if var_names is None or x.name in var_names]
    return any(isinstance(x.type, RandomType) for x in sources(kept, set(model.basic_RVs)))


class Recorder:
    """Maps a stack of each value variable to a stack of each of `graphs`, or of a table's cells."""

    def __init__(
        self,
        model: pm.Model,
        graphs: Sequence[Variable],
        point: Point,
        options: Mapping[str, Any],
        inputs: Sequence[Variable] | None = None,
    ) -> None:
        """Named `inputs` may take the place of the value variables."""
        inputs = model.value_vars if inputs is None else inputs
        named = {graph.name: graph for graph in graphs}
        plain = {name: graph for name, graph in named.items() if suits_numpy(graph)}
        example = {value: np.asarray(point[value.name]) for value in inputs}
        delicate = [
            x.name for x in model.deterministics if x.name in plain and _is_delicate(model, x)
        ]
        if delicate:
            named |= zip(delicate, stabilised(model, [named[x] for x in delicate]), strict=True)
        tables = {name: as_table(plain[name], example) for name in plain if name not in delicate}
        self.tables = {name: table for name, table in tables.items() if table}
        named |= {name: table.cells for name, table in self.tables.items()}
        self.names = [*named]
        self._function = StackedFunction(model, [*named.values()], point, options, inputs)
        outputs = self._function({value.name: x[None] for value, x in example.items()})
        bytes_a_draw = sum(x.nbytes for x in (*outputs, *example.values()))
        self.batch = int(np.clip(MOST_BYTES // bytes_a_draw, 1, MOST_DRAWS))

    def __call__(self, values: Point) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self._function(values), strict=True))


def _is_delicate(model: pm.Model, deterministic: Variable) -> bool:
    """Whether PyTensor's rewrites may change its value."""
    rvs = set(model.basic_RVs)
    for x in ancestors([deterministic], rvs):
        op = x.owner.op if x.owner and x not in rvs else None
        if isinstance(op, Elemwise):
            if x.dtype.startswith("float") and not isinstance(op.scalar_op, ARITHMETIC):
                return True
        elif isinstance(op, CheckParameterValue | OpFromGraph) and not isinstance(op, Einsum):
            return True
    return False
