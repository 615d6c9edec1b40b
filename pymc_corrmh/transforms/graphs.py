"""From x, the atanh of the partial correlations, to the factor, in PyTensor's own ops."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL

# Beyond this, log cosh is linear to double precision. Up to it, sinh² fits in single precision.
_LINEAR_TAIL = 20.0


def smallest_diagonal(dtype: Any) -> float:
    """The floor on a factor's diagonal, which keeps its square above zero."""
    return max(SMALLEST_DIAGONAL, float(np.sqrt(np.finfo(dtype).tiny)))


def matrix_from_factor(factor: TensorVariable, n: int) -> TensorVariable:
    """Return L @ L.T, exactly symmetric and with a diagonal of exactly 1."""
    lower = (factor @ factor.mT) * np.tri(n, k=-1, dtype=factor.dtype)
    return lower + lower.mT + np.eye(n, dtype=factor.dtype)


def log_sech(x: TensorVariable) -> TensorVariable:
    """log(1 / cosh(x)), accurate at every magnitude and smooth at zero."""
    inner = pt.clip(x, -_LINEAR_TAIL, _LINEAR_TAIL)
    return -0.5 * pt.log1p(pt.sqr(pt.sinh(inner))) - pt.abs(x - inner)


def factor_from_atanh(x: TensorVariable, n: int) -> TensorVariable:
    """The factor whose partial correlations are tanh(x)."""
    rows, columns = np.tril_indices(n, -1)
    shape = (*tuple(x.shape)[:-1], n, n)
    identity = pt.alloc(np.eye(n, dtype=x.dtype), *shape)
    partials = identity[..., rows, columns].set(pt.tanh(x))
    # Shifted by one column, so that the running sum covers only the earlier entries.
    shrinkage = pt.zeros(shape, dtype=x.dtype)[..., rows, columns + 1].set(log_sech(x))
    floor = np.asarray(smallest_diagonal(x.dtype), dtype=x.dtype)
    remaining = pt.maximum(pt.exp(pt.cumsum(shrinkage, axis=-1)), floor)
    return partials * remaining
