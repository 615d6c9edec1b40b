"""What the ops of `ray_ops.py` become in a Numba graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_corrmh.constraints.rays import Rays, rays_of
from pymc_corrmh.constraints.region import Region
from pymc_corrmh.numerics.fingerprint import cache_version
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.transforms.ray_kernels import gradient, unfold

_CACHE_VERSION = cache_version(__name__)


@kernel
def _writable(rays: Rays) -> Rays:
    """Numba freezes the arrays of a closure, and would compile each kernel again for those."""
    apex, whitener, i, j, units, is_signed, walls, room = rays
    return Rays(
        apex.copy(),
        whitener.copy(),
        i.copy(),
        j.copy(),
        units.copy(),
        is_signed.copy(),
        walls.copy(),
        room.copy(),
    )


def _unfold(region: Region) -> Callable:
    rays, n, size = rays_of(region), region.n, region.size

    def function(vectors: np.ndarray) -> tuple:
        if vectors.shape[-1] != size:
            raise ValueError("An unconstrained correlation value must have each free entry.")
        matrices, factors, jacobians = unfold(_writable(rays), vectors.copy().reshape((-1, size)))
        batch = vectors.shape[:-1]
        shape = (*batch, n, n)
        return matrices.reshape(shape), factors.reshape(shape), jacobians.reshape(batch)

    return function


def _gradient(region: Region) -> Callable:
    rays, n, size = rays_of(region), region.n, region.size

    def function(
        vectors: Any, factors: Any, of_matrices: Any, of_factors: Any, of_jacobians: Any
    ) -> np.ndarray:
        count = vectors.size // size
        return gradient(
            _writable(rays),
            vectors.copy().reshape((count, size)),
            factors.copy().reshape((count, n, n)),
            of_matrices.copy().reshape((count, n, n)),
            of_factors.copy().reshape((count, n, n)),
            np.asarray(of_jacobians).copy().reshape(count),
        ).reshape(vectors.shape)

    return function


_FUNCTIONS = {"Unfold": _unfold, "UnfoldGradient": _gradient}


class RayKernelCall(Op):
    """Stands for the op whose class is called `replaces`."""

    __props__ = ("replaces", "region")

    def __init__(self, replaces: str, region: Region) -> None:
        self.replaces, self.region = replaces, region

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        results = _FUNCTIONS[self.replaces](self.region)(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@register_funcify_default_op_cache_key(RayKernelCall)
def _compile(op: RayKernelCall, node: Apply, **kwargs: Any) -> tuple[Callable, int]:
    return numba_njit(_FUNCTIONS[op.replaces](op.region)), _CACHE_VERSION
