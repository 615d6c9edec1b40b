"""The rewrites by which Numba and JAX draw from the distributions."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.random.basic import GammaRV, NormalRV

from pymc_corrmh.distributions.dimension import batch_shape
from pymc_corrmh.transforms.graphs import matrix_from_factor, smallest_diagonal


def register_backends(op_type: type) -> None:
    """Teach Numba and JAX to draw from `op_type`, by rewrites that touch no other op."""
    for backend, rewrite, position in [
        # After the rewrite that lets a draw advance its generator in place, and before Numba's.
        ("numba", _as_whole_batch, 90),
        # Early, so that JAX's own rewrites see the result.
        ("jax", _as_normals_and_gammas, 0.05),
    ]:
        rewriter = in2out(node_rewriter([op_type])(rewrite))
        name = f"corrmh_{backend}_draws"
        optdb.register(name, rewriter, backend, position=position, overwrite_existing=True)


def _as_whole_batch(fgraph: Any, node: Apply) -> list[Variable]:
    """Numba would loop over a batch one matrix at a time, which forgoes the threads."""
    # Imported late, because PyTensor's Numba backend is slow to load and adds warning filters.
    from pymc_corrmh.distributions.numba_draws import BatchDraw

    op, (rng, size, _, eta) = node.op, node.inputs
    size = eta.shape if rv_size_is_none(size) else size
    batch_draw = BatchDraw(op.n, op.cholesky, op.dtype, eta.ndim, op.inplace, op.region)
    return Apply(batch_draw, [rng, size, eta], [out.type() for out in node.outputs]).outputs


def _as_normals_and_gammas(fgraph: Any, node: Apply) -> list[Variable] | None:
    """JAX cannot call our generator, so state the same construction as a graph."""
    op, (rng, size, _, eta) = node.op, node.inputs
    if op.region is not None:  # It has no such construction, and JAX refuses the op.
        return None
    n, rv = op.n, node.outputs[1]
    batch = rv.type.shape[:-2]
    if None in batch:
        batch = batch_shape(size, eta)
    half_degrees = eta[..., None] + ((n - 1 - np.arange(n)) / 2).astype(eta.dtype)
    rng, normals = NormalRV().make_node(rng, (*batch, n, n), 0.0, 1.0).outputs
    rng, gammas = GammaRV().make_node(rng, (*batch, n), half_degrees, 2.0).outputs
    diagonal = pt.maximum(pt.sqrt(gammas), smallest_diagonal(rv.dtype))
    rows = normals * np.tri(n, k=-1) + diagonal[..., None] * np.eye(n)
    factor = (rows / pt.sqrt(pt.sqr(rows).sum(axis=-1, keepdims=True))).astype(rv.dtype)
    return [rng, factor if op.cholesky else matrix_from_factor(factor, n)]
