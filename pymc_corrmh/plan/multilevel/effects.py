"""Carry group effects between the user's variables and the standard normals z behind them."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.model.multilevel.algebra import effects_law
from pymc_corrmh.model.multilevel.reading import Multilevel
from pymc_corrmh.model.multilevel.zero_sums import with_zero_sum, zero_sum_law, zero_sum_value
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.multilevel.arrays import GROUPS, SCALES, Groupings, Place, stretch_of
from pymc_corrmh.numerics.linalg import invert_lower
from pymc_corrmh.numerics.lookup import places_in


class _Variable(NamedTuple):
    """It is offset + gain * z[places], or if centred, offset + linear @ (fixed, effects)."""

    value: Variable
    places: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    linear: sparse.csr_array | None
    has_zero_sum: bool


class EffectsVariables:
    def __init__(
        self, reader: ModelReader, model: Multilevel, groupings: Groupings, fixed: np.ndarray
    ) -> None:
        self._table, self._fixed, self._variables = groupings.table, fixed, []
        noise = np.concatenate([grouping.noise for grouping in model.groupings], axis=None)
        for rv, symbols, rows in model.effects:
            value, places = reader.model.rvs_to_values[rv], places_in(noise, symbols)
            if rows is None:
                offset, gain = reader.at_start(effects_law(reader, rv) or ())
                linear = None
            else:
                gain = model.random[rows][np.arange(places.size), places.ravel()].reshape(
                    places.shape
                )
                linear = sparse.hstack([model.fixed[rows], model.random[rows]], "csr")
                offset = model.offset[rows].reshape(places.shape)
            has_zero_sum = bool(zero_sum_law(reader, rv))
            self._variables.append(_Variable(value, places, offset, gain, linear, has_zero_sum))
        self._centred = [
            model.holds([x.rv for x in model.effects if x.rows], g) for g in model.groupings
        ]
        """For each grouping, which of its effects are centred."""
        self._zero_sums = np.split(groupings.zero_sums, groupings.table[1:, SCALES])

    def log_determinant(self, chols: list[np.ndarray]) -> float:
        """That of the map from z to the centred variables."""
        parts = zip(self._table[:, GROUPS], self._zero_sums, chols, self._centred, strict=True)
        return sum(
            (groups - zero_sums[centred]) @ np.log(abs(chol.diagonal()[centred]))
            for groups, zero_sums, chol, centred in parts
        )

    def _fitted(self, variable: _Variable, place: Place) -> np.ndarray:
        if variable.linear is None:
            return variable.offset + variable.gain * place.z.take(variable.places, axis=-1)
        joined = np.hstack([place.parameters.take(self._fixed, axis=-1), place.effects])
        linear = (variable.linear @ joined.T).T
        return variable.offset + linear.reshape(joined.shape[:-1] + variable.places.shape)

    def read(self, point: Point, chols: list[np.ndarray], place: Place) -> None:
        """Fill `place.z` and `place.effects`, given its parameters and each grouping's `chols`."""
        place.z[:], given = 0.0, []
        for variable in self._variables:
            x = point[variable.value.name]
            given.append(x := with_zero_sum(x) if variable.has_zero_sum else x)
            if x.shape != variable.places.shape:
                raise ValueError(
                    f"The shape of {variable.value.name!r} has changed. "
                    "Make a new CholRowMetropolis()."
                )
            if variable.linear is None:
                place.z[variable.places] = (x - variable.offset) / variable.gain
        for grouping, chol in zip(self._table, chols, strict=True):
            stretch_of(grouping, place.effects)[...] = chol @ stretch_of(grouping, place.z)
        for variable, x in zip(self._variables, given, strict=True):
            if variable.linear is not None:
                place.effects[variable.places] = (x - self._fitted(variable, place)) / variable.gain
        for grouping, chol, centred in zip(self._table, chols, self._centred, strict=True):
            if centred.any():
                inverse = invert_lower(np.ascontiguousarray(chol[np.ix_(centred, centred)]))
                effects = stretch_of(grouping, place.effects)[centred]
                stretch_of(grouping, place.z)[centred] = inverse @ effects

    def write(self, point: Point, place: Place) -> None:
        for variable in self._variables:
            x = self._fitted(variable, place)
            x = zero_sum_value(x) if variable.has_zero_sum else x
            point[variable.value.name] = x.astype(variable.value.dtype, copy=False)
