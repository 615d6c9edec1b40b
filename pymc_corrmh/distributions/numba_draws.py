"""The op through which a Numba graph hands a whole batch of draws to `sample_correlation`."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh.distributions.draws import draw

# PyTensor caches the compiled op on disk: raise this whenever `_compile` changes.
_CACHE_VERSION = 2


class BatchDraw(Op):
    """Maps (rng, size, eta) to (next rng, draws)."""

    __props__ = ("n", "cholesky", "dtype", "batch_ndim", "inplace")

    def __init__(self, n: int, cholesky: bool, dtype: str, batch_ndim: int, inplace: bool) -> None:
        self.n, self.cholesky, self.dtype = n, cholesky, dtype
        self.batch_ndim, self.inplace = batch_ndim, inplace
        self.destroy_map = {0: [0]} if inplace else {}

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        rng, size, eta = inputs
        outputs[0][0] = rng = rng if self.inplace else deepcopy(rng)
        outputs[1][0] = draw(rng, size, eta, self.n, self.cholesky, self.dtype)


@register_funcify_default_op_cache_key(BatchDraw)
def _compile(op: BatchDraw, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    n, cholesky, dtype, inplace = op.n, op.cholesky, op.dtype, op.inplace
    rng_type = numba.types.npy_rng
    draws_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), op.batch_ndim + 2, "C")

    @numba_njit
    def batch_draw(rng: Any, size: np.ndarray, eta: np.ndarray) -> tuple:
        if not inplace:
            with numba.objmode(copied=rng_type):
                copied = deepcopy(rng)
            rng = copied
        # The threads start from Python. Linking the kernels in, for small batches, would save
        # microseconds a draw and cost seconds of compilation for each variable.
        with numba.objmode(draws=draws_type):
            draws = draw(rng, size, eta, n, cholesky, dtype)
        return rng, draws

    return batch_draw, _CACHE_VERSION
