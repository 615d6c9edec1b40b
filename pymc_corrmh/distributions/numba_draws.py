"""The op through which a Numba graph makes a whole batch of draws at once."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh.constraints.region import Region
from pymc_corrmh.distributions.draws import draw
from pymc_corrmh.generators.exact import fill_factors
from pymc_corrmh.generators.product import factors_to_matrices
from pymc_corrmh.generators.sample import ENTRIES_PER_BLOCK, LARGEST_ETA
from pymc_corrmh.numerics.fingerprint import cache_version

_CACHE_VERSION = cache_version(__name__)


class BatchDraw(Op):
    """Maps (rng, size, eta) to (next rng, draws)."""

    __props__ = ("n", "cholesky", "dtype", "batch_ndim", "inplace", "region")

    def __init__(
        self,
        n: int,
        cholesky: bool,
        dtype: str,
        batch_ndim: int,
        inplace: bool,
        region: Region | None = None,
    ) -> None:
        self.n, self.cholesky, self.dtype, self.region = n, cholesky, dtype, region
        self.batch_ndim, self.inplace = batch_ndim, inplace
        self.destroy_map = {0: [0]} if inplace else {}

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        rng, size, eta = inputs
        outputs[0][0] = rng = rng if self.inplace else deepcopy(rng)
        outputs[1][0] = draw(rng, size, eta, self.n, self.cholesky, self.dtype, self.region)


@register_funcify_default_op_cache_key(BatchDraw)
def _compile(op: BatchDraw, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    # Handing a generator to Python and back takes several times as long as drawing one matrix.
    is_small = op.batch_ndim == 0 and 1 < op.n**2 <= ENTRIES_PER_BLOCK and op.region is None
    draw_batch = _by_kernels(op) if is_small and op.dtype == "float64" else _by_python(op)
    inplace, rng_type = op.inplace, numba.types.npy_rng

    @numba_njit
    def batch_draw(rng: Any, size: np.ndarray, eta: np.ndarray) -> tuple:
        if not inplace:
            with numba.objmode(copied=rng_type):
                copied = deepcopy(rng)
            rng = copied
        return rng, draw_batch(rng, size, eta)

    return batch_draw, _CACHE_VERSION


def _by_python(op: BatchDraw) -> Callable:
    """Any batch. The threads start from Python."""
    n, cholesky, dtype, region = op.n, op.cholesky, op.dtype, op.region
    draws_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), op.batch_ndim + 2, "C")

    @numba_njit
    def draw_batch(rng: Any, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        with numba.objmode(draws=draws_type):
            draws = draw(rng, size, eta, n, cholesky, dtype, region)
        return draws

    return draw_batch


def _by_kernels(op: BatchDraw) -> Callable:
    """One matrix: the same as `sample_correlation` draws from the same generator."""
    n, cholesky = op.n, op.cholesky

    @numba_njit
    def draw_one(rng: Any, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        value = float(eta.item())
        if not 0.0 < value < np.inf:
            raise ValueError("`eta` must be a finite number greater than 0.")
        stack = np.zeros((1, n, n))
        fill_factors(rng, np.full(1, min(value, LARGEST_ETA)), stack)
        if not cholesky:
            factors_to_matrices(stack)
        return stack[0]

    return draw_one
