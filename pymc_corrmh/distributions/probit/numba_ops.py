"""What the ops of `ops.py` become in a Numba graph. Copies give the kernels one type of array."""

from collections.abc import Callable
from typing import Any

from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh.distributions.probit.ops import RowLogp, RowLogpGradient
from pymc_corrmh.numerics.fingerprint import cache_version
from pymc_corrmh.numerics.probit.density import row_gradients, row_logp

_CACHE_VERSION = cache_version(__name__)


@register_funcify_default_op_cache_key(RowLogp)
def _logp(op: RowLogp, **kwargs: Any) -> tuple[Callable, int]:
    def logp(mean: Any, cutpoints: Any, factor: Any, table: Any, u: Any) -> Any:
        return row_logp(mean.copy(), cutpoints.copy(), factor.copy(), table.copy(), u.copy())

    return numba_njit(logp), _CACHE_VERSION


@register_funcify_default_op_cache_key(RowLogpGradient)
def _gradient(op: RowLogpGradient, **kwargs: Any) -> tuple[Callable, int]:
    def gradient(mean: Any, cutpoints: Any, factor: Any, table: Any, u: Any, weights: Any) -> Any:
        return row_gradients(
            mean.copy(), cutpoints.copy(), factor.copy(), table.copy(), u.copy(), weights.copy()
        )

    return numba_njit(gradient), _CACHE_VERSION
