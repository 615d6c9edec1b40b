"""The block on the model's own gradient, for one grouping whose levels are related."""

import numpy as np
from typing_extensions import override

from pymc_corrmh.model.multilevel.any_likelihood import AnyLikelihood
from pymc_corrmh.model.multilevel.related import is_linear_normal
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.moves.multilevel.arrays import Groupings
from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.rotated import RotatedFitter, RotatedWalker
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.draft import describe
from pymc_corrmh.plan.multilevel.gradient import GradientBlock


class RotatedBlock(GradientBlock):
    def __init__(self, reader: ModelReader, model: AnyLikelihood, options: Options) -> None:
        super().__init__(reader, model, options)
        self._can_be_integrated_out = is_linear_normal(reader, model)
        describe(self, "multilevel", options, ", with the related levels rotated")

    @override
    def _probe_fitter(self, groupings: Groupings, coordinates: int, step: float) -> RotatedFitter:
        fitter = RotatedFitter(groupings, coordinates, step)
        # A few smooth directions hold most of the curvature, and there a mean looks like a scale.
        fitter.least_share = np.where(self._roles.linear, 0.999, 0.8)
        return fitter

    @override
    def _walker(self, density: Density, point: Point) -> RotatedWalker:
        return RotatedWalker(density, self._fitter, self._roles, self._settings)

    @override
    def drawback(self) -> str | None:
        if self._can_be_integrated_out:
            return "its data are normal, and linear in a latent series or field"
        return super().drawback()
