"""Move the scales inside a pm.LKJCholeskyCov of which the informed move uses only `corr`."""

import numpy as np
import pytensor.tensor as pt
from typing_extensions import override

from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.vectors import has_closed_form, own_scale_table
from pymc_corrmh.moves.general import scale_walk
from pymc_corrmh.moves.general.target import RowTarget
from pymc_corrmh.moves.normal import scales as scale_slices
from pymc_corrmh.numerics.priors import total_log_prior
from pymc_corrmh.plan.block import Caveats, Outcome, PointBlock

SWEEPS = 6


class OwnScalesBlock(PointBlock):
    tune_steps = 300
    account = ""
    follows_data = True

    def __init__(self, reader: ModelReader, reading: NormalData) -> None:
        self._variable = variable = reading.variable
        self.rvs, self.caveats = [variable.rv], Caveats(held_factors=[variable.rv])
        self._table = self._log_density = None
        if reading.exact and has_closed_form(reader, variable.scale_prior, self.rvs):
            self._table = own_scale_table(reader, variable, True)
        else:
            terms = [] if reading.exact else reader.terms_reading(variable.rv)
            inputs = [pt.dtensor3("factors"), pt.dmatrix("scales")]
            given = {variable.rv: variable.natural_value(*inputs)}
            self._log_density = reader.log_density(
                terms, inputs, given, variable.own_terms(inputs[1])
            )

    @override
    def new_state(self) -> scale_walk.ScaleWalkState:
        return scale_walk.new_state((1, self._variable.n))

    @override
    def move(
        self,
        rng: np.random.Generator,
        state: scale_walk.ScaleWalkState,
        tuning: bool,
        position: Point,
    ) -> list[Outcome]:
        factors, scales = self._variable.read(position)
        if self._log_density is not None:
            target = RowTarget(self._log_density.bind(position, factors, scales))
            for _ in range(SWEEPS):
                scale_walk.sweep(rng, state, tuning, scales, target)
        elif self._table is not None:
            for _ in range(2):
                scale_slices.move_under_prior(
                    rng, scales[0], self._table(position), np.arange(scales.size)
                )
        position[self._variable.value.name] = self._variable.encode(factors, scales)
        return []

    @override
    def log_density(self, position: Point) -> float:
        factors, scales = self._variable.read(position)
        if self._table is not None:
            return total_log_prior(self._table(position), scales[0])
        assert self._log_density is not None
        return float(self._log_density.bind(position, factors, scales)())
