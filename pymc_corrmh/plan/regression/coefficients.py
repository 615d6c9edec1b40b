"""Read and write the coefficients of a regression, and tabulate their priors."""

from collections.abc import Collection
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.native import NativeFunction
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.regression.reading import Regression, has_zero_sum
from pymc_corrmh.model.variables.vectors import FreeVectors, has_closed_form
from pymc_corrmh.moves.regression.draw import Coefficients
from pymc_corrmh.moves.regression.remainder import NO_GRAPH, Prior
from pymc_corrmh.numerics.priors import COLUMNS, PRECISION, flat_priors


class FreeCoefficients:
    """`moved` are all the variables of the block."""

    def __init__(
        self, reader: ModelReader, regression: Regression, moved: Collection[Variable]
    ) -> None:
        model, covered = reader.model, {design.term.rv for design in regression.designs}
        sizes = [reader.start[model.rvs_to_values[rv].name].size for rv in regression.coefficients]
        ends = np.cumsum([0, *sizes])
        self.size, self.untabulated = int(ends[-1]), np.zeros(ends[-1], bool)
        self.places = {
            rv: slice(ends[i], ends[i + 1]) for i, rv in enumerate(regression.coefficients)
        }
        self._free: dict[Variable, FreeVectors | _ZeroSum] = {}
        self.normal: list[Variable] = []
        """Those whose whole prior is a normal one in the table."""
        values, given, terms = (
            pt.vector("coefficients", dtype="float64", shape=(self.size,)),
            {},
            [],
        )
        for rv, at in self.places.items():
            others = [term for term in reader.terms_reading(rv) if term not in covered]
            if has_zero_sum(reader, rv):
                exact = not set(moved) & set(
                    reader.free_variables_in([rv.owner.op.dist_params(rv.owner)[0]])
                )
                self._free[rv] = _ZeroSum(reader, rv, exact)
            else:
                exact = has_closed_form(reader, rv, moved)
                self._free[rv] = FreeVectors.flattened(reader, rv, exact)
            given[rv] = self._free[rv].natural_value(values[at])
            others += [] if exact or rv in covered else [rv]
            terms += others
            self.untabulated[at] = bool(others)
            if exact and not others and type(rv.owner.op) is pm.Normal.rv_type:
                self.normal.append(rv)
        self._graph = None
        if terms:
            logps, _ = reader.graphs_given(list(dict.fromkeys(terms)), [], given)
            total = pt.add(0.0, *(logp.sum() for logp in logps))
            self._graph = NativeFunction(reader, values, total[None], 1)
        self._held = Cached(reader, regression.held, _flattened)

    def read(self, point: Point) -> tuple[Coefficients, list]:
        """Also returns what `write` needs."""
        values, table = (
            np.concatenate([np.empty(self.size), self._held(point)]),
            np.empty((self.size, COLUMNS)),
        )
        codecs = [
            self._free[rv].read(point, values[None, at], table[None, at])
            for rv, at in self.places.items()
        ]
        prior = Prior(table, NO_GRAPH, np.empty(0))
        if self._graph is not None:
            prior = Prior(table, self._graph.pointer, self._graph.argument(point))
        return Coefficients(values, prior, self.untabulated), codecs

    def write(self, point: Point, values: np.ndarray, codecs: list) -> None:
        for (rv, at), codec in zip(self.places.items(), codecs, strict=True):
            self._free[rv].write(point, values[at], codec)


def _flattened(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([[], *arrays], axis=None)


class _ZeroSum:
    """As `FreeVectors`, for the value of a ZeroSumNormal, whose entries are independent normals."""

    def __init__(self, reader: ModelReader, rv: Variable, exact: bool) -> None:
        self._value, self._transform = (
            reader.model.rvs_to_values[rv],
            reader.model.rvs_to_transforms[rv],
        )
        self._shape = reader.start[self._value.name].shape
        sigma = rv.owner.op.dist_params(rv.owner)[0] if exact else pt.constant(np.inf)
        self._table = Cached(reader, [sigma], partial(_zero_sum_table, self._shape))

    def natural_value(self, flat: Variable) -> Variable:
        return self._transform.backward(flat.reshape(self._shape))

    def read(self, point: Point, stack: np.ndarray, table: np.ndarray) -> None:
        stack[0], table[0] = point[self._value.name].ravel(), self._table(point)

    def write(self, point: Point, flat: np.ndarray, codec: object) -> None:
        point[self._value.name] = flat.reshape(self._shape).astype(self._value.dtype)


def _zero_sum_table(shape: tuple[int, ...], sigma: np.ndarray) -> np.ndarray:
    table = flat_priors(shape)
    table[..., PRECISION] = sigma.astype(float) ** -2
    return table.reshape(-1, COLUMNS)
