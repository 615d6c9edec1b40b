"""The transforms of matrices with known or bounded entries. `constraints.rays` has the map.

Stored pickles name the classes in this file.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_corrmh.constraints.arguments import valid_within
from pymc_corrmh.constraints.rays import rays_of
from pymc_corrmh.constraints.region import Region
from pymc_corrmh.transforms import for_each_matrix
from pymc_corrmh.transforms.ray_ops import Fold, Unfold


class ConstrainedCorrelationTransform(Transform):
    """The default transform of `UniformCorrelation` with `known`, `lower` or `upper`."""

    name = "freecorr"
    ndim_supp = 2
    cholesky = False
    # Set on the default transform of one of our variables, whose inputs give the batch's shape.
    _repeats_starts = False

    def __init__(self, region: Region) -> None:
        self.region = region

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        value = pt.as_tensor_variable(value)
        dtype = _float_type(value)
        if isinstance(value, Constant):
            valid_within("An entry of `initvals`", value.data, dtype, self.region, self.cholesky)
            value = for_each_matrix(value, inputs) if self._repeats_starts else value
        value = value.astype("float64")
        return Fold(self.region)(value @ value.mT if self.cholesky else value).astype(dtype)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        matrix, factor, _ = self.unfolded(value)
        result = factor if self.cholesky else matrix
        result.tag.correlation_transform = self  # the mark that `unconstrained_source` looks for
        return result

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """For the free entries of the matrix, also where the variable is its factor."""
        jacobian = self.unfolded(value)[2]
        return jacobian + np.log(abs(rays_of(self.region).units)).sum().astype(jacobian.dtype)

    def unfolded(self, value: TensorVariable) -> list[TensorVariable]:
        """The outputs of `Unfold`, in the precision of `value`."""
        value = pt.as_tensor_variable(value)
        return [x.astype(_float_type(value)) for x in Unfold(self.region)(value.astype("float64"))]


class ConstrainedCholeskyTransform(ConstrainedCorrelationTransform):
    """The default transform of `UniformCorrelationCholesky` with `known`, `lower` or `upper`."""

    name = "freecorrchol"
    cholesky = True


def _float_type(value: TensorVariable) -> str:
    return value.dtype if value.dtype.startswith("float") else "float64"
