"""Read and write free scales, means and coefficients, and tabulate their priors."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.variables.codecs import Bounded
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.priors import FAMILIES, bounds
from pymc_corrmh.numerics.priors import LOWER, UPPER, flat_priors


def has_closed_form(reader: ModelReader, prior: Variable, moved: Collection[Variable]) -> bool:
    """Whether a table gives the prior exactly, and stays valid while `moved` change."""
    if type(prior.owner.op) not in FAMILIES:
        return False
    parameters = prior.owner.op.dist_params(prior.owner)
    return not any(rv in moved for rv in reader.free_variables_in(parameters))


def is_tabulated(reader: ModelReader, rv: Variable, moved: Collection[Variable]) -> bool:
    """Whether `FreeVectors` can hold the variable with its exact prior while `moved` change."""
    return has_fixed_bounds(reader, rv, moved) and has_closed_form(reader, rv, moved)


def has_fixed_bounds(reader: ModelReader, rv: Variable, moved: Collection[Variable]) -> bool:
    """Whether its transform only bounds each entry, by bounds that `moved` do not change."""
    try:
        return not any(other in moved for other in reader.free_variables_in(bounds(reader, rv)))
    except Obstacle:
        return False


def own_scale_table(
    reader: ModelReader, variable: CorrelationVariable, exact: bool
) -> Cached[np.ndarray]:
    """The prior of the scales inside pm.LKJCholeskyCov."""
    n, positive = variable.n, [pt.constant(0.0), pt.constant(np.inf)]
    return prior_table(reader, variable.scale_prior, np.arange(n), (n,), exact, positive)


def prior_table(
    reader: ModelReader,
    prior: Variable,
    positions: np.ndarray,
    shape: tuple[int, ...],
    exact: bool,
    limits: Sequence[Variable],
) -> Cached[np.ndarray]:
    """Coefficients for the `positions` in a prior of this `shape`, cut off at the two `limits`.

    Unless `exact`, the priors are flat.
    """
    op = prior.owner.op
    family, parameters = (type(op), op.dist_params(prior.owner)) if exact else (None, ())
    return Cached(reader, [*limits, *parameters], partial(_tabulate, family, positions, shape))


def _tabulate(
    family: type | None,
    positions: np.ndarray,
    shape: tuple[int, ...],
    lower: np.ndarray,
    upper: np.ndarray,
    *parameters: np.ndarray,
) -> np.ndarray:
    table = flat_priors(shape)
    if family is not None:
        for column, value in FAMILIES[family](*(x.astype(float) for x in parameters)).items():
            table[..., column] = value
    table[..., LOWER] = np.maximum(table[..., LOWER], lower)
    table[..., UPPER] = np.minimum(table[..., UPPER], upper)
    return table.reshape(-1, table.shape[-1])[positions]


class FreeVectors:
    """A free variable, whose entries at `vectors` fill `rows` of a sampler's stack."""

    @classmethod
    def flattened(cls, reader: ModelReader, rv: Variable, exact: bool) -> "FreeVectors":
        """For a stack with one row, which holds the whole variable."""
        return cls(reader, rv, np.arange(reader.size(rv))[None], np.zeros(1, int), exact)

    def __init__(
        self, reader: ModelReader, rv: Variable, vectors: np.ndarray, rows: np.ndarray, exact: bool
    ) -> None:
        self.rv, self.rows, self.vectors = rv, rows, vectors
        self.value = reader.model.rvs_to_values[self.rv]
        self._shape = np.shape(reader.start[self.value.name])
        # For each entry of the variable, its place in the flattened stack.
        self._places = np.empty(self.vectors.size, int)
        n = self.vectors.shape[1]
        self._places[self.vectors] = rows[:, None] * n + np.arange(n)
        limits = bounds(reader, self.rv)
        self._prior = prior_table(reader, self.rv, self.vectors, self._shape, exact, limits)
        self._codec = Cached(reader, limits, self._bounded)

    def _bounded(self, *ends: np.ndarray) -> Bounded:
        return Bounded(*(np.broadcast_to(end, self._shape).astype(float).ravel() for end in ends))

    def natural_value(self, stack: Variable) -> Variable:
        """The graph of the variable's untransformed value."""
        return pt.reshape(stack.ravel()[self._places], self._shape)

    def rows_of(self, positions: np.ndarray) -> np.ndarray:
        """The row of the stack for each vector of `positions`."""
        n = self.vectors.shape[1]
        rows, columns = np.divmod(self._places[positions.astype(int)], n)
        if np.any(columns != np.arange(n)) or np.any(rows != rows[..., :1]):
            raise self.regrouped()
        return rows[..., 0]

    def regrouped(self) -> ValueError:
        return ValueError(
            f"The shape or grouping of {self.rv.name!r} has changed. "
            "Make a new CholRowMetropolis()."
        )

    def read(self, point: Point, stack: np.ndarray, table: np.ndarray) -> Bounded:
        """Fill its rows of `stack` and `table`; return the codec for `write`."""
        value = np.asarray(point[self.value.name], dtype=np.float64)
        if value.shape != self._shape:
            raise self.regrouped()
        codec = self._codec(point)
        stack.put(self._places, codec.decode(value.ravel()))
        table[self.rows] = self._prior(point)
        return codec

    def write(
        self, point: Point, stack: np.ndarray, codec: Bounded, draws: tuple[int, ...] = ()
    ) -> None:
        """`draws` is the shape of any leading axes, of `stack` and of what is written."""
        value = codec.encode(stack.reshape(*draws, -1).take(self._places, axis=-1))
        point[self.value.name] = value.reshape(draws + self._shape).astype(self.value.dtype)
