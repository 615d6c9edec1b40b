"""Carry group effects between the user's variables and the standard normals z behind them."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.model.multilevel.algebra import normal_law
from pymc_corrmh.model.multilevel.reading import Multilevel
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.multilevel.arrays import Place, stretch_of
from pymc_corrmh.numerics.linalg import invert_lower
from pymc_corrmh.numerics.lookup import places_in


class _Variable(NamedTuple):
    """It is offset + gain * z[places], or if centred, offset + linear @ (fixed, effects)."""

    value: Variable
    places: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    linear: sparse.csr_array | None


class EffectsVariables:
    def __init__(
        self, reader: ModelReader, model: Multilevel, table: np.ndarray, fixed: np.ndarray
    ) -> None:
        self._table, self._fixed, self._variables = table, fixed, []
        noise = np.concatenate([grouping.noise for grouping in model.groupings], axis=None)
        for rv, symbols, rows in model.effects:
            value, places = reader.model.rvs_to_values[rv], places_in(noise, symbols)
            if rows is None:
                offset, gain = reader.at_start(normal_law(reader, rv) or ())
                self._variables.append(_Variable(value, places, offset, gain, None))
            else:
                gain = model.random[rows][np.arange(places.size), places.ravel()].reshape(
                    places.shape
                )
                linear = sparse.hstack([model.fixed[rows], model.random[rows]], "csr")
                offset = model.offset[rows].reshape(places.shape)
                self._variables.append(_Variable(value, places, offset, gain, linear))
        noises = [effects.noise for effects in model.effects if effects.rows is not None]
        centred = np.concatenate([[], *noises], axis=None)
        self.centred = [
            k for k, grouping in enumerate(model.groupings) if grouping.noise.flat[0] in centred
        ]

    def _fitted(self, variable: _Variable, place: Place) -> np.ndarray:
        if variable.linear is None:
            return variable.offset + variable.gain * place.z.take(variable.places, axis=-1)
        joined = np.hstack([place.parameters.take(self._fixed, axis=-1), place.effects])
        linear = (variable.linear @ joined.T).T
        return variable.offset + linear.reshape(joined.shape[:-1] + variable.places.shape)

    def read(self, point: Point, chols: list[np.ndarray], place: Place) -> None:
        """Fill `place.z` and `place.effects`, given its parameters and each grouping's `chols`."""
        place.z[:] = 0.0
        for variable in self._variables:
            if point[variable.value.name].shape != variable.places.shape:
                raise ValueError(
                    f"The shape of {variable.value.name!r} has changed. "
                    "Make a new CholRowMetropolis()."
                )
            if variable.linear is None:
                place.z[variable.places] = (
                    point[variable.value.name] - variable.offset
                ) / variable.gain
        for grouping, chol in zip(self._table, chols, strict=True):
            stretch_of(grouping, place.effects)[...] = chol @ stretch_of(grouping, place.z)
        for variable in (variable for variable in self._variables if variable.linear is not None):
            gap = point[variable.value.name] - self._fitted(variable, place)
            place.effects[variable.places] = gap / variable.gain
        for k in self.centred:
            stretch_of(self._table[k], place.z)[...] = invert_lower(chols[k]) @ stretch_of(
                self._table[k], place.effects
            )

    def write(self, point: Point, place: Place) -> None:
        for variable in self._variables:
            point[variable.value.name] = self._fitted(variable, place).astype(
                variable.value.dtype, copy=False
            )
