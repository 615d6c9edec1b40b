"""Maps between correlation matrices, or their factors, and unconstrained vectors.

A vector holds atanh(z) / scale for each canonical partial correlation z, in the order of
`np.tril_indices(n, -1)`. The factor is L[k, j] = z[k, j] * prod(sqrt(1 - z[k, :j] ** 2)), with
z[k, k] = 1. Under LKJ(eta) the entries are independent, and `scale` gives each unit variance.

The classes stay in this file, because stored pickles name it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, equal_computations
from pytensor.tensor import TensorVariable
from scipy.special import polygamma

from pymc_corrmh._compat import TransformedValue
from pymc_corrmh.checks.matrices import valid_factors, valid_matrices
from pymc_corrmh.transforms.graphs import matrix_from_factor as matrix_from_factor
from pymc_corrmh.transforms.graphs import smallest_diagonal as smallest_diagonal
from pymc_corrmh.transforms.ops import Unpack

# Below this eta the prior is so wide that a start jittered by its sd is nearly singular.
_SMALLEST_SCALING_ETA = 0.5


class PartialCorrelationTransform(Transform):
    """What the two transforms share. `eta` only sets `scale`: any value gives a valid transform."""

    ndim_supp = 2
    # Set on the default transform of one of our variables, whose inputs give the batch's shape.
    _repeats_starts = False

    def __init__(self, n: int, eta: ArrayLike = 1.0) -> None:
        self.n = n
        self.rows, self.columns = np.tril_indices(n, -1)
        floored = np.maximum(np.asarray(eta, dtype=np.float64), _SMALLEST_SCALING_ETA)
        beta_shape = floored[..., None] + (n - 2 - np.arange(n - 1)) / 2
        self.scale = np.sqrt(polygamma(1, beta_shape) / 2)[..., self.columns]

    def log_shrinkage(self, value: TensorVariable) -> TensorVariable:
        """log sqrt(1 - z²) for each entry. Those of row k add up to log L[k, k]."""
        return self._unpacked(value)[1]

    def _to_factor(self, value: TensorVariable) -> TensorVariable:
        return self._unpacked(value)[0]

    def _unpacked(self, value: TensorVariable) -> list[TensorVariable]:
        value = pt.as_tensor_variable(value)
        dtype = value.dtype if value.dtype.startswith("float") else "float64"
        return Unpack(self.n)(value * self.scale.astype(dtype))

    def _start(self, value: TensorVariable, check: Callable, inputs: tuple) -> TensorVariable:
        """A constant passed to `forward` is the only sight we get of `pm.sample(initvals=...)`."""
        value = pt.as_tensor_variable(value)
        if not isinstance(value, Constant):
            return value
        check("An entry of `initvals`", value.data, value.dtype)
        return for_each_matrix(value, inputs) if self._repeats_starts else value

    def _from_factor(self, factor: TensorVariable) -> TensorVariable:
        # Summing from the diagonal avoids the cancellation in 1 - sum(earlier entries ** 2).
        tails = pt.cumsum(pt.sqr(factor)[..., ::-1], axis=-1)[..., ::-1]
        remaining = pt.sqrt(tails[..., self.rows, self.columns + 1])
        x = pt.arcsinh(factor[..., self.rows, self.columns] / remaining)
        value = x / self.scale.astype(x.dtype)
        return pt.specify_shape(value, (*factor.type.shape[:-2], self.rows.size))

    def _log_jacobian(self, value: TensorVariable, powers: np.ndarray) -> TensorVariable:
        shrinkage = self.log_shrinkage(value)
        terms = shrinkage * powers.astype(shrinkage.dtype)
        return terms.sum(axis=-1) + np.log(self.scale).sum(axis=-1).astype(shrinkage.dtype)

    def _labelled(self, constrained: TensorVariable) -> TensorVariable:
        """Leave the mark that `unconstrained_source` looks for."""
        constrained.tag.correlation_transform = self
        return constrained


class CorrelationCholeskyTransform(PartialCorrelationTransform):
    """The default transform of `UniformCorrelationCholesky`."""

    name = "corrchol"  # PyMC takes any underscore here for a part of the variable's name.

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._from_factor(self._start(value, valid_factors, inputs))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._labelled(self._to_factor(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # Two powers from tanh, and one from each later free entry of the row.
        return self._log_jacobian(value, self.rows - self.columns + 1)


class CorrelationTransform(PartialCorrelationTransform):
    """The default transform of `UniformCorrelation`."""

    name = "corr"

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._from_factor(pt.linalg.cholesky(self._start(value, valid_matrices, inputs)))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._labelled(matrix_from_factor(self._to_factor(value), self.n))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # The factor's powers, and n - 1 - row more from L -> L @ L.T.
        return self._log_jacobian(value, self.n - self.columns)


def for_each_matrix(start: TensorVariable, inputs: tuple) -> TensorVariable:
    """Repeat `start` over the batch of the random variable with these `inputs`, if any."""
    if not inputs:
        return start
    _, size, _, eta = inputs
    batch = tuple(eta.shape if rv_size_is_none(size) else size)
    return pt.alloc(start, *batch, *start.type.shape[-2:]) if batch else start


def unconstrained_source(value: TensorVariable) -> tuple[Any, TensorVariable] | None:
    """The transform and the vector from which PyMC built `value`, if the transform is ours."""
    if value.owner is None or not isinstance(value.owner.op, TransformedValue):
        return None
    constrained, vector = value.owner.inputs
    transform = getattr(constrained.tag, "correlation_transform", None)
    # The mark alone is not proof: a user may have chained another transform to ours.
    if transform is None or not equal_computations([transform.backward(vector)], [constrained]):
        return None
    return transform, vector
