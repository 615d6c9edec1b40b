"""Effects under `pm.ZeroSumNormal`: independent normals, given that each vector sums to zero."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import ModelReader


def zero_sum_law(reader: ModelReader, rv: Variable) -> tuple[Variable, Variable] | None:
    """The mean and sd before that condition, if it holds along the last axis alone."""
    op, transform = rv.owner.op, reader.model.rvs_to_transforms[rv]
    if type(op) is not pm.ZeroSumNormal.rv_type or op.ndim_supp != 1:
        return None
    # The transform of `pymc.dims` names its axes. The self-check holds it to `with_zero_sum`.
    axes = getattr(transform, "zerosum_axes", (-rv.ndim,))
    if getattr(transform, "name", None) != "zerosum" or axes != (-1,):
        return None
    return pt.constant(0.0), op.dist_params(rv.owner)[0]


def with_zero_sum(value: np.ndarray) -> np.ndarray:
    """The variable for a `value` of PyMC's, which is one entry shorter. The map keeps lengths."""
    root = np.sqrt(value.shape[-1] + 1)
    last = -value.sum(axis=-1, keepdims=True, dtype=float) / root
    return np.concatenate([value + last / (root + 1.0), last], axis=-1)


def zero_sum_value(effects: np.ndarray) -> np.ndarray:
    """The inverse of `with_zero_sum`."""
    return effects[..., :-1] - effects[..., -1:] / (np.sqrt(effects.shape[-1]) + 1.0)
