"""The log likelihood of reduced rows, and the product with their design, as ops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from typing_extensions import override

from pymc_corrmh.numerics.normal_rows import log_likelihood, sparse_product
from pymc_corrmh.transforms.kernel_op import KernelOp, WithGradients


class NormalRows(WithGradients):
    """Has the inputs and outputs of `numerics.normal_rows.log_likelihood`."""

    __props__ = ("are_factors",)

    def __init__(self, are_factors: bool) -> None:
        self.are_factors = are_factors

    def make_node(self, matrices: Variable, residuals: Variable, *layout: Any) -> Apply:
        varying = [pt.cast(x, "float64") for x in (matrices, residuals)]
        fixed = [pt.cast(x, "int64") for x in layout]
        return Apply(self, varying + fixed, [pt.dscalar(), *(x.type() for x in varying)])

    @override
    def function(self) -> Callable:
        are_factors = self.are_factors

        # Copies give the kernel one type of array.
        def logp(matrices: Any, residuals: Any, spans: Any, runs: Any, patterns: Any) -> tuple:
            total, of_matrices, of_residuals = log_likelihood(
                matrices.copy(),
                are_factors,
                residuals.copy(),
                spans.copy(),
                runs.copy(),
                patterns.copy(),
            )
            return np.asarray(total), of_matrices, of_residuals

        return logp


class SparseProduct(KernelOp):
    """A fixed matrix of this `shape`, given by its entries and their places, times a dense one."""

    __props__ = ("shape",)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def make_node(self, rows: Any, columns: Any, entries: Variable, x: Variable) -> Apply:
        inputs = [pt.cast(y, "int64") for y in (rows, columns)]
        inputs += [pt.cast(y, "float64") for y in (entries, x)]
        output = pt.tensor(dtype="float64", shape=(self.shape[0], x.type.shape[1]))
        return Apply(self, inputs, [output])

    @override
    def function(self) -> Callable:
        height = self.shape[0]

        def product(rows: Any, columns: Any, entries: Any, x: Any) -> np.ndarray:
            return sparse_product(rows.copy(), columns.copy(), entries.copy(), x.copy(), height)

        return product

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * 3 + [[True]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        rows, columns, entries, _ = inputs
        of_x = SparseProduct(self.shape[::-1])(columns, rows, entries, cotangents[0])
        return [*(DisconnectedType()() for _ in range(3)), of_x]
