"""The op through which a Numba graph hands a whole batch of draws to `sample_correlation`."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh._draws import draw

# PyTensor caches the compiled op on disk: raise this whenever `_compile` changes.
_CACHE_VERSION = 1


class BatchDraw(Op):
    """Maps (rng, size, eta) to (next rng, draws)."""

    __props__ = ("n", "cholesky", "dtype", "batch_ndim", "inplace")

    def __init__(self, n: int, cholesky: bool, dtype: str, batch_ndim: int, inplace: bool) -> None:
        self.n, self.cholesky, self.dtype = n, cholesky, dtype
        self.batch_ndim, self.inplace = batch_ndim, inplace
        self.destroy_map = {0: [0]} if inplace else {}

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0], outputs[1][0] = _run(
            *inputs, self.n, self.cholesky, self.dtype, self.inplace
        )


def _run(
    rng: np.random.Generator,
    size: np.ndarray,
    eta: np.ndarray,
    n: int,
    cholesky: bool,
    dtype: str,
    inplace: bool,
) -> tuple[np.random.Generator, np.ndarray]:
    rng = rng if inplace else deepcopy(rng)
    return rng, draw(rng, size.tolist(), np.asarray(eta), n, cholesky, dtype)


@register_funcify_default_op_cache_key(BatchDraw)
def _compile(op: BatchDraw, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    n, cholesky, dtype, inplace = op.n, op.cholesky, op.dtype, op.inplace
    rng_type = numba.types.npy_rng
    draws_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), op.batch_ndim + 2, "C")

    @numba_njit
    def batch_draw(rng: Any, size: np.ndarray, eta: np.ndarray) -> tuple:
        # The generator starts its threads from Python.
        with numba.objmode(next_rng=rng_type, draws=draws_type):
            next_rng, draws = _run(rng, size, eta, n, cholesky, dtype, inplace)
        return next_rng, draws

    return batch_draw, _CACHE_VERSION
