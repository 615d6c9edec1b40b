"""The log density of each row, and its gradient, as ops: their size is the same for any table."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from typing_extensions import override

from pymc_corrmh.numerics.probit.density import row_gradients, row_logp
from pymc_corrmh.transforms.kernel_op import BEFORE_KERNELS, EVERY_MODE, KernelOp, register

_NOT_FITTED = CheckAndRaise(
    ValueError,
    "Variational inference, such as ADVI, would be biased on a probit or copula table: it "
    "approximates the uniforms of the table too, which pulls the correlations towards zero. "
    "Use pymc_corrmh.sample() or pm.sample(), with the default `init`.",
)


class Gradient(IntEnum):
    """Whether rows without uniforms have one. It travels as the length of their empty matrix."""

    UNDEFINED, DEFINED, LOST = range(3)


def no_uniforms(gradient: Gradient = Gradient.UNDEFINED) -> Variable:
    """For rows whose open cells are to be integrated out, or that have none and so a gradient."""
    return pt.constant(np.zeros((gradient, 0)))


class RowLogp(KernelOp):
    """Of (lower, upper, factor, is_open, uniforms), which are all matrices.

    The bounds of the latent values and `is_open` have a row for each column of the table. With a
    uniform for each open cell it is the row's GHK weight, and otherwise its probability.
    """

    def make_node(self, *inputs: Variable) -> Apply:
        dtypes = "float64", "float64", "float64", "int64", "float64"
        operands = [pt.cast(x, dtype) for x, dtype in zip(inputs, dtypes, strict=True)]
        return Apply(self, operands, [pt.dvector()])

    @override
    def function(self) -> Callable:
        # Copies give the kernels one type of array.
        def logp(lower: Any, upper: Any, factor: Any, is_open: Any, u: Any) -> Any:
            return row_logp(lower.copy(), upper.copy(), factor.copy(), is_open.copy(), u.copy())

        return logp

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [True], [False], [True]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        if inputs[-1].type.shape == (Gradient.UNDEFINED, 0):
            found = [
                grad_undefined(self, i, inputs[i], "it has no `observed`") for i in (0, 1, 2, 4)
            ]
        elif inputs[-1].type.shape == (Gradient.LOST, 0):
            # Raised now: a sampler takes an error in a compiled gradient for a rejection.
            raise ValueError(
                "A GaussianCopula has censored or missing cells, but had none when it was built, "
                "so it lacks the uniforms that its gradient needs. Build the model anew, with "
                "these data as `observed`."
            )
        else:
            found = RowLogpGradient()(*inputs, pt.cast(cotangents[0], "float64"))
        return [*found[:3], DisconnectedType()(), found[3]]


class RowLogpGradient(KernelOp):
    """Takes a weight for each row too."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[i].type() for i in (0, 1, 2, 4)])

    @override
    def function(self) -> Callable:
        def gradient(low: Any, high: Any, factor: Any, is_open: Any, u: Any, weights: Any) -> Any:
            return row_gradients(
                low.copy(), high.copy(), factor.copy(), is_open.copy(), u.copy(), weights.copy()
            )

        return gradient


def _integrate_given_uniforms(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Uniforms that have lost their transform come from a trace, and not from a sampler.

    That is how `pm.compute_log_likelihood` asks. The other variables have the same posterior with
    the weights as with their expectations, so either is right for a sampler too.
    """
    *others, uniforms = node.inputs
    if uniforms.owner is not None or isinstance(uniforms, Constant):
        return None
    return [node.op(*others, no_uniforms())]


def _refuse_fitted_uniforms(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Make a function raise an error if it updates what the uniforms are computed from.

    Variational inference does so, and no sampler does. For several samples a step it uses a scan.
    """
    inputs = node.inputs[4:5]
    if isinstance(node.op, Scan):
        has_table = any(isinstance(x.op, RowLogpGradient) for x in node.op.fgraph.apply_nodes)
        inputs = node.inputs if has_table else []
    updated = {fgraph.inputs[i] for i in (fgraph.update_mapping or {}).values()}
    if updated and any(isinstance(x, SharedVariable) for x in updated & {*graph_inputs(inputs)}):
        # PyTensor would swallow an error that the rewrite itself raised.
        outputs = node.clone().outputs
        return [_NOT_FITTED(x, False) if isinstance(x, pt.TensorVariable) else x for x in outputs]
    return None


def _load_jax_ops(fgraph: Any, node: Apply) -> None:
    """Change nothing. JAX is slow to load, so its forms of the ops wait until they are needed."""
    import_module(f"{__package__}.jax_ops")


register("integrate", _integrate_given_uniforms, [RowLogp], EVERY_MODE, BEFORE_KERNELS)
optdb.register(
    "corrmh_refuse_fitted",
    in2out(node_rewriter([RowLogpGradient, Scan])(_refuse_fitted_uniforms), ignore_newtrees=True),
    *EVERY_MODE,
    position=BEFORE_KERNELS,
    overwrite_existing=True,
)
register("jax_probit", _load_jax_ops, [RowLogp, RowLogpGradient], ["jax"], BEFORE_KERNELS)
