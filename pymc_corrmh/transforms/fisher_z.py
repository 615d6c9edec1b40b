"""Fisher's z for a whole correlation matrix: a link that no order of the columns changes."""

import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Apply, Variable
from typing_extensions import override

from pymc_corrmh._compat import vectorize_dispatch
from pymc_corrmh.checks.matrices import valid_matrices
from pymc_corrmh.numerics.exponential import fill_matrices, fill_pullback
from pymc_corrmh.transforms.kernel_op import DEFINITIONS, KernelOp, register

# A matrix at the edge of double precision needs about 400.
MOST_ITERATIONS = 2000


def inverse_fisher_z(z: Any) -> Any:
    """Map any n(n - 1)/2 real numbers to a correlation matrix. For n = 2 this is tanh.

    The result is exp(A) scaled to a unit diagonal, where A is symmetric and holds `z` below a
    diagonal of zeros. Relabelling the columns only relabels `z`.

    Parameters
    ----------
    z : array or tensor of shape (..., n(n - 1)/2)
        One number for each pair of columns, in the order of `np.tril_indices(n, -1)`.

    Returns
    -------
    An array or a tensor, as `z` is, of shape (..., n, n).

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.Normal("z", 0, 0.5, shape=(2, 6))
    ...     R = pm.Deterministic("R", pymc_corrmh.inverse_fisher_z(z))  # two 4 x 4 matrices
    """
    if any(isinstance(x, Variable) for x in (z if isinstance(z, list | tuple) else [z])):
        z = pt.atleast_1d(z)
        if z.type.shape[-1] is None:
            [length] = constant_fold([z.shape[-1]], raise_not_constant=False)
            if not isinstance(length, Variable):
                z = pt.specify_shape(z, (*z.type.shape[:-1], int(length)))
        return InverseFisherZ()(z).astype("float32" if z.dtype == "float32" else "float64")
    try:
        array = np.atleast_1d(np.ma.filled(np.ma.asarray(z, dtype=np.float64), np.nan))
    except (TypeError, ValueError):
        raise TypeError("`z` must be an array of numbers, or a tensor.") from None
    _columns(array.shape[-1])
    if not np.isfinite(array).all():
        raise ValueError("`z` has missing or infinite entries. Give a finite number for each pair.")
    return InverseFisherZ().function()(array)


def fisher_z(R: Any) -> np.ndarray:
    """The numbers that `inverse_fisher_z` maps to a correlation matrix. For n = 2 this is arctanh.

    Parameters
    ----------
    R : array of shape (..., n, n)
        Positive definite correlation matrices.

    Returns
    -------
    An array of shape (..., n(n - 1)/2), in the order of `np.tril_indices(n, -1)`.
    """
    if isinstance(R, Variable):
        raise TypeError(
            "`R` must be an array, and not a tensor. In a model, give z the prior, and write "
            "`R = inverse_fisher_z(z)`."
        )
    matrices = valid_matrices("`R`", R, np.float64)
    *batch, _, n = matrices.shape
    roots, below = np.linalg.cholesky(matrices).reshape(-1, n, n), np.tril_indices(n, -1)
    z, unsettled = np.empty((len(roots), len(below[0]))), np.arange(len(roots))
    # Scale the rows of each root until the logarithm of its square has a zero diagonal.
    for _ in range(MOST_ITERATIONS):
        vectors, values, _ = np.linalg.svd(roots)
        logarithms = 2 * vectors * np.log(values)[:, None] @ vectors.mT
        z[unsettled], diagonals = logarithms[:, *below], np.linalg.diagonal(logarithms)
        ratio = values[:, :1] / values[:, -1:]
        goes_on = (abs(diagonals) > 2e-15 * math.sqrt(n) * ratio).any(axis=1)
        if not goes_on.any():
            return z.reshape(*batch, z.shape[1])
        # The curvature lies between 2 and 2 h coth h, and this is the best step for that range.
        h = np.log(ratio).clip(min=1e-8)
        roots = (roots * np.exp(-diagonals / (1 + h / np.tanh(h)))[..., None])[goes_on]
        unsettled = unsettled[goes_on]
    raise ValueError("`R` is too close to singular. Drop redundant variables.")


def _columns(pairs: int) -> int:
    n = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if (fewer := n * (n - 1) // 2) != pairs:
        raise ValueError(
            f"The last axis of `z` must have one entry for each pair of columns, n(n - 1)/2, but "
            f"has {pairs}. {n} columns need {fewer}, and {n + 1} need {fewer + n}."
        )
    return n


class InverseFisherZ(KernelOp):
    """Maps (..., n(n - 1)/2) to (..., n, n), each index of the batch by itself."""

    def make_node(self, z: Variable) -> Apply:
        *batch, pairs = z.type.shape
        n = None if pairs is None else _columns(pairs)
        matrices = pt.tensor(dtype="float64", shape=(*batch, n, n))
        return Apply(self, [pt.cast(z, "float64")], [matrices])

    @override
    def function(self) -> Callable:
        def matrices(z: np.ndarray) -> np.ndarray:
            pairs = z.shape[-1]
            n = int(0.5 + math.sqrt(0.25 + 2 * pairs))
            if n * (n - 1) != 2 * pairs:
                raise ValueError("The last axis of `z` must have n(n - 1)/2 entries for n columns.")
            out = np.empty((*z.shape[:-1], n, n))
            count = out.size // (n * n)
            fill_matrices(z.copy().reshape(count, pairs), out.reshape(count, n, n))
            return out

        return matrices

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        [(*batch, pairs)] = arguments[-1]
        n = pt.cast(0.5 + pt.sqrt(0.25 + 2 * pt.cast(pairs, "float64")), "int64")
        return [(*batch, n, n)]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        return [FisherZPullback()(*inputs, *cotangents)]


class FisherZPullback(KernelOp):
    """The gradient in z of sum(cotangent * matrices)."""

    def make_node(self, z: Variable, cotangent: Variable) -> Apply:
        return Apply(self, [z, pt.cast(cotangent, "float64")], [z.type()])

    @override
    def function(self) -> Callable:
        def gradient(z: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
            n, out = cotangent.shape[-1], np.empty(z.shape)
            rows = cotangent.size // (n * n), z.shape[-1]
            stack = cotangent.copy().reshape(rows[0], n, n)
            fill_pullback(z.copy().reshape(rows), stack, out.reshape(rows))
            return out

        return gradient

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        return [arguments[-1][0]]


@vectorize_dispatch.register(InverseFisherZ)
def _vectorize(op: InverseFisherZ, node: Apply, z: Variable) -> Apply:
    return op.make_node(z)


def _load_jax_ops(fgraph: Any, node: Apply) -> None:
    import_module("pymc_corrmh.transforms.jax_ops")


register("fisher_z_in_jax", _load_jax_ops, [InverseFisherZ, FisherZPullback], ["jax"], DEFINITIONS)
