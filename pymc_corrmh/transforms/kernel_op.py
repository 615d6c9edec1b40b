"""An op that runs a kernel, and how each backend of PyTensor gets it.

Python calls the op's `function`, and Numba compiles that into its graph. A backend that cannot call
kernels, or that is faster without them, gets the op's `definition` through `define_for`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter

EVERY_MODE = "fast_run", "fast_compile", "minimum_compile"
# The order of our rewrites. They come early, so that all of PyTensor's see the result.
BEFORE_KERNELS, KERNELS, DEFINITIONS = 0.02, 0.03, 0.04


class KernelOp(Op):
    """A subclass writes `make_node`, `function` and `pullback`, and perhaps `definition`."""

    __props__: tuple[str, ...] = ()
    is_elementwise = False
    """Whether its outputs have the shape of its inputs, whatever their values."""

    def function(self) -> Callable:
        """A function from the inputs to the output, or to a tuple of them, that Numba can compile.

        It takes double precision in any layout. Its module's source keys PyTensor's cache.
        """
        raise NotImplementedError

    def definition(self, *inputs: Any) -> list[Variable]:
        """The outputs in PyTensor's own ops, from inputs that have no owner."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        results = self.function()(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    def L_op(self, *arguments: Any) -> list[Variable]:
        return self.pullback(*arguments)  # its name in PyTensor 3


class WithGradients(KernelOp):
    """Its outputs are a value, and then its gradient in each of the first inputs."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        count = len(node.outputs)
        return [[i < count - 1] * count for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        if any(map(is_connected, cotangents[1:])):
            found = [grad_not_implemented(self, i, inputs[i]) for i in range(len(outputs) - 1)]
        else:
            found = [cotangents[0] * gradient for gradient in outputs[1:]]
        return found + [DisconnectedType()() for _ in inputs[len(found) :]]


def is_connected(cotangent: Variable) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


def defined(op: KernelOp, types: Sequence) -> tuple[list[Variable], list[Variable]]:
    """New inputs of these types, and the op's definition in terms of them."""
    blanks = [make() for make in types]
    return blanks, op.definition(*blanks)


def applied(outputs: list[Variable], blanks: Sequence, inputs: Sequence) -> list[Variable]:
    """The `outputs`, with `inputs` in place of the `blanks`."""
    return graph_replace(outputs, dict(zip(blanks, inputs, strict=True)), strict=False)


def register(
    name: str, rewrite: Callable, ops: Sequence[type], modes: Sequence[str], position: float
) -> None:
    """Have every function that is compiled in one of `modes` apply `rewrite` to these ops."""
    rewriter = in2out(node_rewriter(list(ops))(rewrite))
    optdb.register(f"corrmh_{name}", rewriter, *modes, position=position, overwrite_existing=True)


def define_for(modes: Sequence[str], *ops: type[KernelOp]) -> None:
    """In these modes, replace the ops by their definitions, unless Numba has taken them."""
    register(f"define_{ops[0].__name__}", _as_graph, ops, modes, DEFINITIONS)


def _as_graph(fgraph: Any, node: Apply) -> list[Variable]:
    blanks, outputs = defined(node.op, [variable.type for variable in node.inputs])
    pairs = zip(node.outputs, applied(outputs, blanks, node.inputs), strict=True)
    return [old.type.filter_variable(new, allow_convert=True) for old, new in pairs]


def as_kernel(fgraph: Any, node: Apply) -> list[Variable] | None:
    if any(variable.dtype not in ("float64", "int64") for variable in node.inputs):
        return None
    # Imported late, because PyTensor's Numba backend is slow to load and adds warning filters.
    from pymc_corrmh.transforms.numba_ops import KernelCall

    return Apply(KernelCall(node.op), node.inputs, [x.type() for x in node.outputs]).outputs


register("kernels", as_kernel, [KernelOp], ["numba"], KERNELS)
