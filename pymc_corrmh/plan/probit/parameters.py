"""Read and write one variable of a table's mean or cutpoints, which may be ordered."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.probit.reading import is_ordered
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.variables.codecs import Bounded
from pymc_corrmh.model.variables.priors import bounds
from pymc_corrmh.model.variables.vectors import prior_table


class Increasing:
    """PyMC's ordered transform, of vectors of this `length` that follow one another."""

    def __init__(self, length: int, positive: bool) -> None:
        self._length, self._logged = length, slice(0 if positive else 1, None)

    def decode(self, value: np.ndarray) -> np.ndarray:
        rises = value.reshape(-1, self._length).copy()
        rises[:, self._logged] = np.exp(rises[:, self._logged])
        return rises.cumsum(axis=1).reshape(value.shape)

    def encode(self, x: np.ndarray) -> np.ndarray:
        rises = np.diff(x.reshape(-1, self._length), prepend=0.0)
        rises[:, self._logged] = np.log(rises[:, self._logged].clip(min=np.finfo(float).tiny))
        return rises.reshape(x.shape)


class LinearVariable:
    """Its entries are the parameters from `first` on."""

    def __init__(self, reader: ModelReader, rv: Variable, first: int) -> None:
        self.value = reader.model.rvs_to_values[rv]
        self._shape = np.shape(reader.start[self.value.name])
        self.places = first + np.arange(reader.size(rv))
        self.neighbours = np.zeros((2, 0), int)
        """The pairs of parameters of which the second must be the larger."""
        self._ordered = None
        if is_ordered(reader, rv):
            positive = reader.model.rvs_to_transforms[rv].positive
            self._ordered = Increasing(self._shape[-1], positive)
            grid = self.places.reshape(self._shape)
            self.neighbours = np.stack([grid[..., :-1].ravel(), grid[..., 1:].ravel()])
            limits = [pt.constant(0.0 if positive else -np.inf), pt.constant(np.inf)]
        else:
            limits = bounds(reader, rv)
        self.prior = prior_table(reader, rv, self.places - first, self._shape, True, limits)
        self.codec = Cached(reader, limits, self._codec)

    def _codec(self, *ends: np.ndarray) -> Bounded | Increasing:
        flat = (np.broadcast_to(end, self._shape).astype(float).ravel() for end in ends)
        return self._ordered or Bounded(*flat)

    def read(self, point: Point, codec: Bounded | Increasing) -> np.ndarray:
        return codec.decode(np.asarray(point[self.value.name], np.float64).ravel())

    def write(self, point: Point, codec: Bounded | Increasing, parameters: np.ndarray) -> None:
        """`parameters` may have a leading axis of draws."""
        value = codec.encode(parameters[..., self.places])
        shape = parameters.shape[:-1] + self._shape
        point[self.value.name] = value.reshape(shape).astype(self.value.dtype)
