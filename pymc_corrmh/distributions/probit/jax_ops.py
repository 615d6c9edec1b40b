"""What the ops of `ops.py` become in a JAX graph: one scan over the columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from pytensor.link.jax.dispatch import jax_funcify

from pymc_corrmh.distributions.probit.ops import RowLogp, RowLogpGradient
from pymc_corrmh.numerics.probit.density import row_logp
from pymc_corrmh.numerics.probit.special import TINY
from pymc_corrmh.numerics.probit.truncated import MISSING

# Stands for an infinite bound.
FAR = 1e10


def _log_weights(mean: Any, cutpoints: Any, factor: Any, table: Any, u: Any) -> Any:
    ends = jnp.full((len(cutpoints), 1), FAR)
    edges = jnp.hstack([-ends, jnp.clip(cutpoints, -FAR, FAR), ends])
    levels, is_missing = table.T, table.T == MISSING
    lower = jnp.where(is_missing, -FAR, jnp.take_along_axis(edges, levels, 1, mode="clip"))
    upper = jnp.where(is_missing, FAR, jnp.take_along_axis(edges, levels + 1, 1, mode="clip"))

    def column(centres: Any, inputs: tuple) -> tuple:
        j, lower, upper, shares, loadings = inputs
        a, b = (lower - centres[j]) / loadings[j], (upper - centres[j]) / loadings[j]
        sign = jnp.where(a + b > 0, -1.0, 1.0)
        from_a, from_b = ndtr(sign * a), ndtr(sign * b)
        noise = sign * ndtri(jnp.clip(from_a + shares * (from_b - from_a), TINY, 1 - 1e-16))
        return centres + loadings[:, None] * noise, jnp.log(sign * (from_b - from_a))

    columns = jnp.arange(len(factor)), lower, upper, u.T, jnp.tril(factor).T
    logp: Any = jax.lax.scan(column, jnp.asarray(mean).T, columns)[1].sum(axis=0)
    return jnp.where((table >= MISSING).all(axis=1), logp, -jnp.inf)


@jax_funcify.register(RowLogp)
def _logp(op: RowLogp, **kwargs: Any) -> Callable:
    def logp(*arrays: Any) -> Any:
        table, u = arrays[3:]
        if u.shape == table.shape:
            return _log_weights(*arrays)
        result = jax.ShapeDtypeStruct(table.shape[:1], "float64")
        return jax.pure_callback(_in_numba, result, *arrays, vmap_method="sequential")

    return logp


def _in_numba(*arrays: Any) -> Any:
    return row_logp(*(jax.device_get(x).copy() for x in arrays))


@jax_funcify.register(RowLogpGradient)
def _gradient(op: RowLogpGradient, **kwargs: Any) -> Callable:
    def gradient(mean: Any, cutpoints: Any, factor: Any, table: Any, u: Any, weights: Any) -> Any:
        def total(mean: Any, cutpoints: Any, factor: Any, u: Any) -> Any:
            return weights @ _log_weights(mean, cutpoints, factor, table, u)

        return jax.grad(total, (0, 1, 2, 3))(mean, cutpoints, factor, u)

    return gradient
