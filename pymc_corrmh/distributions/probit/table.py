"""What all tables with latent normal rows share: their op, its density, and their uniforms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scalar.basic import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV, UniformRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_corrmh._compat import logp_dispatch, support_point_dispatch
from pymc_corrmh.distributions.probit.columns import Columns
from pymc_corrmh.distributions.probit.observed import Observed
from pymc_corrmh.distributions.probit.ops import RowLogp
from pymc_corrmh.distributions.probit.parameters import TOLERANCE
from pymc_corrmh.numerics.probit.truncated import FAR

# `FAR` for graphs, where a Python float would take on single precision if that is the default.
ENDLESS = np.float64(FAR)


class Cells(NamedTuple):
    """What observed cells say of their standard normal latent values. All have one shape."""

    lower: Any
    upper: Any
    """They are equal in a cell that is not open. A missing cell is open, and has no bounds."""
    is_open: Any
    """It depends on data alone."""
    log_factor: Any
    """What a cell adds to the log density of the latent values."""


class CellUniformsRV(UniformRV):
    """One for each open cell. Its type leaves the shape open, so that a trace may hold fewer."""

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        return Apply(self, node.inputs, [node.outputs[0].type(), pt.dmatrix()])

    @classmethod
    def added_to(cls, model: pm.Model, table: str, size: tuple) -> Variable:
        rng = pytensor.shared(np.random.default_rng())
        uniforms = cls(dtype="float64").make_node(rng, size, 0.0, 1.0).outputs[1]
        return model.register_rv(uniforms, f"{table}_uniforms")


class TableRV(SymbolicRandomVariable):
    """Its parameters are (*own, chol, uniforms). Only the density reads the uniforms."""

    columns = Columns()
    """Those of the `observed` that it was built with."""

    def cells(self, own: Sequence, table: TensorVariable) -> Cells:
        raise NotImplementedError

    def values(self, own: Sequence, latent: TensorVariable, is_far: bool = False) -> TensorVariable:
        """The cells that these latent values give. If `is_far`, they may be far in a tail."""
        raise NotImplementedError

    def read(self, observed: Observed, own: Sequence[np.ndarray]) -> np.ndarray:
        """New rows as `cells` takes them, checked against these values of the parameters."""
        raise NotImplementedError

    def checked_uniforms(
        self, own: Sequence, table: Variable, uniforms: Variable, is_term: bool
    ) -> Variable:
        """The uniforms for a logp of `table`, which may be new. `is_term` says it is a model's."""
        return uniforms

    def conditions(self, own: Sequence) -> dict[str, Variable]:
        """What the parameters must meet."""
        return {}

    @classmethod
    def build(
        cls, given: Sequence, size: Any, rng: Any, batch: Callable, values: Callable, **options: Any
    ) -> TensorVariable:
        """A draw. Without a `size`, `batch(own)` is the shape of its rows."""
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        operands = [rng, normalize_size_param(size), *map(pt.as_tensor_variable, given)]
        if not rv_size_is_none(operands[1]):
            operands[1] = pt.as_tensor_variable(operands[1])
        inputs = [x.type() for x in operands]
        rng, size, *own, chol, _ = inputs
        rows = batch(own) if rv_size_is_none(operands[1]) else tuple(size)
        next_rng, noise = NormalRV().make_node(rng, (*rows, chol.shape[-1]), 0.0, 1.0).outputs
        outputs = [next_rng, values(own, noise @ pt.tril(chol).T)]
        return cls(inputs=inputs, outputs=outputs, **options)(*operands)


def by_column(x: TensorVariable) -> TensorVariable:
    """Cells as the kernels take them: a matrix with a row for each column of the table."""
    return (x if x.ndim == 2 else x.reshape((-1, x.shape[-1]))).T


@logp_dispatch.register(TableRV)
def _logp(op: TableRV, values: Sequence, *inputs: Variable, **kwargs: Any) -> TensorVariable:
    [value], (_, _, *own, chol, uniforms) = values, inputs
    # Only an optimiser leaves out the Jacobians. Uniforms with no owner are integrated out.
    if not kwargs.get("use_jacobian", True) and uniforms.owner is not None:
        raise ValueError(
            "pm.find_MAP, like any optimiser of the logp without Jacobians, would be wrong on a "
            "probit or copula table: it optimises the table's uniforms, which must be averaged "
            "over. Use pymc_corrmh.sample() with the default `init`, and take the posterior mean."
        )
    if isinstance(getattr(value.owner and value.owner.op, "scalar_op", None), Cast):
        [value] = value.owner.inputs  # PyMC has cut off any fractions in new data.
    uniforms = op.checked_uniforms(own, value, uniforms, is_term="use_jacobian" in kwargs)
    if value.type.shape[-1] is None or value.type.shape[-1] == 1:
        value = value + pt.zeros(chol.shape[-1:], value.dtype)
    cells = op.cells(own, value)
    lower, upper, is_open = map(by_column, (cells.lower, cells.upper, cells.is_open))
    rows = RowLogp()(lower, upper, chol, is_open, uniforms)
    if cells.lower.ndim != 2:
        rows = rows.reshape(cells.lower.shape[:-1], ndim=cells.lower.ndim - 1)
    is_unit = abs(pt.sqr(pt.tril(chol)).sum(axis=-1) - 1) < TOLERANCE
    is_factor = pt.all(is_unit & (pt.diagonal(chol) > 0))
    conditions = op.conditions(own) | {"the matrix is a correlation matrix": is_factor}
    logp = (rows + cells.log_factor.sum(axis=-1)).astype(pytensor.config.floatX)
    return check_parameters(logp, *conditions.values(), msg=", and ".join(conditions))


@support_point_dispatch.register(TableRV)
def _medians(op: TableRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    _, size, *own, chol, _ = inputs
    rows = () if rv_size_is_none(size) else tuple(size)
    return op.values(own, pt.zeros((*rows, chol.shape[-1])))


def refuse_total_size(kwargs: dict[str, Any]) -> None:
    if kwargs.pop("total_size", None) is not None:
        raise ValueError("`total_size` does not work with this distribution. Give it all rows.")


def follow_rows(kwargs: dict[str, Any], value: Any, rows: tuple, at_start: tuple) -> None:
    """Give `kwargs` a shape if they have none, so that predictions follow new predictors.

    `rows` is the shape that the parameters imply, without the columns, and `at_start` its value.
    """
    if not any(kwargs.get(key) is not None for key in ("dims", "shape", "size")):
        shape = value.data.shape if isinstance(value, Constant) else value.shape
        follows = isinstance(shape, tuple) and at_start == shape[:-1]
        kwargs["shape"] = (*rows, shape[-1]) if follows else tuple(shape)
