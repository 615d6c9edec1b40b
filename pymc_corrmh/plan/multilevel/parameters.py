"""The parameters of a multilevel model: fixed effects, scales, and the likelihoods' own.

A variable with a tabulated prior that is used as it stands moves inside the kernels. Any other,
and its hyperparameters, moves by its value in PyMC, through a compiled graph and its gradient.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.multilevel.algebra import OwnScales
from pymc_corrmh.model.multilevel.reading import MOST_FIXED_EFFECTS, Multilevel
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.regression.reading import has_zero_sum
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.model.variables.vectors import (
    FreeVectors,
    has_closed_form,
    is_tabulated,
    own_scale_table,
)
from pymc_corrmh.moves.multilevel.design import Work
from pymc_corrmh.numerics.lookup import places_in
from pymc_corrmh.numerics.priors import COLUMNS

Scales = dict[CorrelationVariable, np.ndarray]


class Parameters:
    """The tabulated ones come first, then those from graphs, and last the number 1."""

    def __init__(
        self, reader: ModelReader, model: Multilevel, allowed: Collection[Variable]
    ) -> None:
        used = [model.fixed_symbols, *(factor.scales for factor in model.factors)]
        used += [symbols for term in model.likelihoods for symbols in (term.sigma, term.shape)]
        used_symbols = np.unique(np.concatenate(used))
        numbers = {
            symbols.source: symbols.numbers.ravel()
            for symbols in model.symbols
            if isinstance(symbols.source, OwnScales) or np.isin(symbols.numbers, used_symbols).any()
        }
        graphs = [source for source in numbers if isinstance(source, Variable)]
        covered = {term.rv for term in model.likelihoods} | {part.rv for part in model.effects}
        direct = reader.free_variables_in(graphs)
        self.rvs = _with_hyperparameters(reader, model, direct, allowed, covered)

        atoms = [graph for graph in graphs if graph not in reader.model.free_RVs]
        tabulated = [
            rv
            for rv in self.rvs
            if rv in numbers
            and is_tabulated(reader, rv, self.rvs)
            and set(reader.terms_reading(rv)) <= covered
            and rv not in reader.free_variables_in(atoms)
        ]
        holders = [variable for variable in model.matrices if variable.holds_scales]
        own = [v for v in holders if has_closed_form(reader, v.scale_prior, self.rvs)]
        self._free = [FreeVectors.flattened(reader, rv, True) for rv in tabulated]
        self._own_tables = {variable: own_scale_table(reader, variable, True) for variable in own}
        in_tables = [numbers[source] for source in (*tabulated, *map(OwnScales, own))]
        self._ends = np.cumsum([0, *map(len, in_tables)])
        self.tabulated = int(self._ends[-1])

        self.by_value = [rv for rv in self.rvs if rv not in tabulated]
        others = [variable for variable in holders if variable not in own]
        picks = {
            g: np.flatnonzero(np.isin(numbers[g], used_symbols))
            for g in graphs
            if g not in tabulated
        }
        entries = [graph.ravel()[places].astype("float64") for graph, places in picks.items()]
        from_graphs = [numbers[g][places] for g, places in picks.items()]
        from_graphs += [numbers[OwnScales(variable)] for variable in others]
        self._symbols = np.concatenate([*in_tables, *from_graphs, [0]])
        self.size = len(self._symbols)
        self.rest, self._given = None, None
        if self.by_value or others:
            terms = [t for rv in self.by_value for t in (rv, *reader.terms_reading(rv))]
            own_terms = {*covered, *(variable.rv for variable in model.matrices)}
            terms = [term for term in dict.fromkeys(terms) if term not in own_terms]
            self.rest = GraphParameters(reader, self.by_value, direct, others, terms, entries)
        elif entries:
            self._given = Cached(reader, [pt.concatenate(entries)], np.asarray)

    def places(self, symbols: np.ndarray) -> np.ndarray:
        return places_in(self._symbols, symbols)

    def read(
        self, point: Point, scales: Scales, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list]:
        """Fill `values`. Return the priors' table, the other coordinates, and `write`'s codecs."""
        table, ends, codecs = np.empty((self.tabulated, COLUMNS)), self._ends, []
        for i, free in enumerate(self._free):
            at = slice(ends[i], ends[i + 1])
            codecs.append(free.read(point, values[None, at], table[None, at]))
        for i, (variable, prior) in enumerate(self._own_tables.items(), len(self._free)):
            values[ends[i] : ends[i + 1]], table[ends[i] : ends[i + 1]] = (
                scales[variable],
                prior(point),
            )
        coordinates, values[-1] = np.zeros(0), 1.0
        if self.rest is not None:
            coordinates = self.rest.read(point, scales)
            values[self.tabulated : -1] = self.rest.parameters(coordinates)
        elif self._given is not None:
            values[self.tabulated : -1] = self._given(point)
        return table, coordinates, codecs

    def own_scales(self, work: Work) -> Scales:
        ends, values = self._ends[len(self._free) :], np.atleast_2d(work.parameters)
        found = {v: values[:, ends[i] : ends[i + 1]] for i, v in enumerate(self._own_tables)}
        return found | (self.rest.own_scales(work.coordinates) if self.rest else {})

    def write(self, point: Point, work: Work, codecs: list) -> None:
        values, ends = work.parameters, self._ends
        for i, (free, codec) in enumerate(zip(self._free, codecs, strict=True)):
            free.write(point, values[..., ends[i] : ends[i + 1]], codec, values.shape[:-1])
        if self.rest is not None:
            self.rest.write(point, work.coordinates)


def _with_hyperparameters(
    reader: ModelReader,
    model: Multilevel,
    direct: Sequence[Variable],
    allowed: Collection[Variable],
    covered: Collection[Variable],
) -> list[Variable]:
    """Those of `direct`, and of the variables in their priors, that can move."""
    in_etas = reader.free_variables_in([variable.eta for variable in model.matrices])
    queue = [*direct, *(rv for variable in model.matrices for rv in reader.read_by(variable.rv))]
    found: list[Variable] = []
    for rv in queue:
        can_move = rv in allowed and rv.dtype.startswith("float") and not is_correlation(rv)
        if can_move and not (rv in found or rv in in_etas or rv in covered):
            if sum(map(reader.size, [*found, rv])) <= MOST_FIXED_EFFECTS:
                found.append(rv)
                queue += reader.read_by(rv)
            elif rv in direct:
                raise Obstacle(f"{rv.name!r} has too many entries that are not group effects")
    return found


class GraphParameters:
    """The coordinates are the values of `rvs`, and then the logs of the scales inside `holders`."""

    def __init__(
        self,
        reader: ModelReader,
        rvs: Sequence[Variable],
        direct: Collection[Variable],
        holders: Sequence[CorrelationVariable],
        terms: Sequence[Variable],
        entries: Sequence[Variable],
    ) -> None:
        model = reader.model
        self._values, self._holders = [model.rvs_to_values[rv] for rv in rvs], holders
        self._shapes = [np.shape(reader.start[value.name]) for value in self._values]
        sizes = [*(np.prod(shape, dtype=int) for shape in self._shapes), *(v.n for v in holders)]
        self._cuts, self.size = np.cumsum(sizes)[:-1], int(sum(sizes))
        self.remote = np.repeat([rv not in direct for rv in rvs] + [False] * len(holders), sizes)
        plain = [model.rvs_to_transforms[rv] is None or has_zero_sum(reader, rv) for rv in rvs]
        self.linear = np.repeat(plain + [False] * len(holders), sizes)

        flat, slopes = (
            pt.tensor("coordinates", shape=(self.size,), dtype="float64"),
            pt.dvector("slopes"),
        )
        ends = [0, *map(int, self._cuts), self.size]
        parts = [flat[start:stop] for start, stop in pairwise(ends)]
        log_scales, logps = parts[len(rvs) :], [reader.logps[term].sum() for term in terms]
        for variable, logs in zip(holders, log_scales, strict=True):
            [prior] = model.replace_rvs_by_values(variable.own_terms(pt.exp(logs)[None]))
            logps += [prior.sum(), logs.sum()]
        [parameters] = model.replace_rvs_by_values(
            [pt.concatenate([*entries, *map(pt.exp, log_scales)])]
        )
        filled = {
            value: value.type.filter_variable(part.reshape(shape).astype(value.dtype))
            for value, part, shape in zip(self._values, parts, self._shapes, strict=False)
        }
        parameters, *logps = graph_replace([parameters, *logps], filled, strict=False)
        gradient = pt.add(*(_gradient(x, flat) for x in (parameters @ slopes, *logps)))
        self._forward = reader.compile([flat], parameters)
        self._backward = reader.compile([flat, slopes], [pt.add(0.0, *logps), gradient])

    def read(self, point: Point, scales: Scales) -> np.ndarray:
        """Return the coordinates, and condition on the rest of `point` from now on."""
        self._flat, self._point = np.empty(self.size), dict(point)
        self._parameters = self._forward.bind(point, self._flat)
        parts = [point[value.name] for value in self._values]
        return np.concatenate(
            [*parts, *(np.log(scales[v]) for v in self._holders)], axis=None, dtype=float
        )

    def parameters(self, coordinates: np.ndarray) -> np.ndarray:
        self._flat[:] = coordinates
        return self._parameters()

    def log_prior(self, coordinates: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self._backward.bind(self._point, coordinates, slopes)()
        return float(logp), gradient

    def own_scales(self, coordinates: np.ndarray) -> Scales:
        logs = np.split(coordinates[-self.size :], self._cuts)[len(self._values) :]
        return {v: np.exp(x)[None] for v, x in zip(self._holders, logs, strict=True)}

    def write(self, point: Point, coordinates: np.ndarray) -> None:
        parts = np.split(coordinates[-self.size :], self._cuts)
        for value, part, shape in zip(self._values, parts, self._shapes, strict=False):
            point[value.name] = part.reshape(shape).astype(value.dtype)


def _gradient(x: Variable, flat: Variable) -> Variable:
    """Zero where there is none: the trajectories are then poorer, but as exact."""
    try:
        return pytensor.grad(x, flat, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return pt.zeros_like(flat)
