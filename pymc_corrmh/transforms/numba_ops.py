"""What the ops of `ops.py` become in a Numba graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh.numerics.fingerprint import cache_version
from pymc_corrmh.transforms.kernels import fill_factors, fill_gradient, fill_hyperbolics

_CACHE_VERSION = cache_version(__name__)


def _unpack(n: int) -> Callable:
    def unpack(x: np.ndarray) -> tuple:
        if x.shape[-1] != n * (n - 1) // 2:
            raise ValueError("An unconstrained correlation value must have n(n - 1)/2 entries.")
        tanh, sech, log_sech = np.empty(x.shape), np.empty(x.shape), np.empty(x.shape)
        factors = np.zeros((*x.shape[:-1], n, n))
        fill_hyperbolics(x.ravel(), tanh.ravel(), sech.ravel(), log_sech.ravel())
        fill_factors(tanh.ravel(), sech.ravel(), n, factors.ravel())
        return factors, log_sech, tanh, sech

    return unpack


def _gradient(n: int) -> Callable:
    def gradient(x: np.ndarray, cotangent: np.ndarray, tanh: Any, sech: Any) -> np.ndarray:
        if cotangent.shape != (*x.shape[:-1], n, n):
            raise ValueError("The gradient in a correlation factor must have the factor's shape.")
        result = np.empty(x.shape)
        fill_gradient(cotangent.ravel(), tanh.ravel(), sech.ravel(), n, result.ravel())
        return result

    return gradient


_FUNCTIONS = {"Unpack": _unpack, "FactorGradient": _gradient}


class KernelCall(Op):
    """Stands for the op whose class is called `replaces`."""

    __props__ = ("replaces", "n")

    def __init__(self, replaces: str, n: int) -> None:
        self.replaces, self.n = replaces, n

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        results = _FUNCTIONS[self.replaces](self.n)(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@register_funcify_default_op_cache_key(KernelCall)
def _compile(op: KernelCall, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    return numba_njit(_FUNCTIONS[op.replaces](op.n)), _CACHE_VERSION
