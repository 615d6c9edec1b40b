"""What the ops of `fisher_z.py` become in a JAX graph: the steps of `numerics/exponential.py`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_corrmh.numerics.exponential import DEGREE, FLOOR, MOST_SQUARINGS, RADIUS
from pymc_corrmh.transforms.fisher_z import FisherZPullback, InverseFisherZ


def _matrices(z: Any) -> Any:
    n = (1 + math.isqrt(1 + 8 * z.shape[-1])) // 2
    lower = jnp.zeros((*z.shape[:-1], n, n), z.dtype).at[..., *np.tril_indices(n, -1)].set(z)
    a, identity = lower + lower.mT, jnp.eye(n, dtype=z.dtype)
    excess = jax.lax.stop_gradient(abs(a).sum(-1, keepdims=True).max(-2, keepdims=True)) / RADIUS
    squarings = jnp.ceil(jnp.log2(excess)).clip(1, MOST_SQUARINGS)
    a, power = a / jnp.maximum(2**squarings, excess), identity
    for k in range(DEGREE, 0, -1):
        power = identity + a @ power / k

    def square(k: Any, power: Any) -> Any:
        def squared(power: Any) -> Any:
            root = power / jax.lax.stop_gradient(power.max((-2, -1), keepdims=True))
            return jnp.where(k < squarings, root @ root.mT, power)

        return jax.lax.cond((k < squarings).any(), squared, lambda power: power, power)

    power = jax.lax.fori_loop(0, MOST_SQUARINGS, square, power)
    scales = (jnp.linalg.diagonal(power) + FLOOR) ** -0.5
    return jnp.where(identity > 0, 1.0, power * (scales[..., None] * scales[..., None, :]))


@jax_funcify.register(InverseFisherZ)
def _link(op: InverseFisherZ, **kwargs: Any) -> Callable:
    return _matrices


@jax_funcify.register(FisherZPullback)
def _pullback(op: FisherZPullback, **kwargs: Any) -> Callable:
    return lambda z, cotangent: jax.vjp(_matrices, z)[1](cotangent)[0]
