"""The log likelihood of rotated rows as an op."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from typing_extensions import override

from pymc_corrmh.numerics.related_rows import log_likelihood
from pymc_corrmh.transforms.kernel_op import WithGradients


class RelatedRows(WithGradients):
    """Has the inputs and outputs of `numerics.related_rows.log_likelihood`."""

    __props__ = ("is_factor",)

    def __init__(self, is_factor: bool) -> None:
        self.is_factor = is_factor

    def make_node(
        self, root: Variable, noise: Variable, residuals: Variable, squares: Any, count: Any
    ) -> Apply:
        varying = [pt.cast(x, "float64") for x in (root, noise, residuals)]
        fixed = [pt.cast(squares, "float64"), pt.cast(count, "int64")]
        return Apply(self, varying + fixed, [pt.dscalar(), *(x.type() for x in varying)])

    @override
    def function(self) -> Callable:
        is_factor = self.is_factor

        # Copies give the kernel one type of array.
        def logp(root: Any, noise: Any, residuals: Any, squares: Any, count: Any) -> tuple:
            total, of_root, of_noise, of_residuals = log_likelihood(
                root.copy(), noise.copy(), is_factor, residuals.copy(), squares.copy(), count.item()
            )
            return np.asarray(total), of_root, of_noise, of_residuals

        return logp
