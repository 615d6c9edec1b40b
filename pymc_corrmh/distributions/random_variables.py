"""The two distributions and their ops: arguments, shapes, and what PyMC dispatches to."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, maybe_resize
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_corrmh._compat import default_transform_dispatch, logp_dispatch, support_point_dispatch
from pymc_corrmh.checks.arguments import positive_numbers
from pymc_corrmh.checks.matrices import valid_factors, valid_matrices
from pymc_corrmh.distributions.backends import register_backends
from pymc_corrmh.distributions.density import log_density
from pymc_corrmh.distributions.dimension import (
    Claim,
    batch_shape,
    check_fits_batch,
    current_lengths,
    current_value,
    is_constant,
    last_two,
    settle_n,
)
from pymc_corrmh.distributions.draws import draw
from pymc_corrmh.distributions.guard import guard_draws, guarded, watch_lengths
from pymc_corrmh.transforms import (
    CorrelationCholeskyTransform,
    CorrelationTransform,
    PartialCorrelationTransform,
)


class _CorrelationRV(RandomVariable):
    """Inputs are (rng, size, n, eta). The input n is only for printing: `self.n` sets the shape."""

    __props__ = (*RandomVariable.__props__, "n")
    signature = "(),()->(n,n)"
    dtype = "floatX"
    cholesky: ClassVar[bool]

    def __init__(self, n: int, **kwargs: Any) -> None:
        self.n = n
        super().__init__(**kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple:
        return (pt.constant(self.n, dtype="int64"),) * 2

    def rng_fn(self, rng: np.random.Generator, n: Any, eta: np.ndarray, size: Any) -> np.ndarray:
        return draw(rng, size, eta, self.n, self.cholesky, self.dtype)


class UniformCorrelationRV(_CorrelationRV):
    """The op behind `UniformCorrelation`."""

    name = "UniformCorrelation"
    cholesky = False
    _print_name = ("UniformCorrelation", r"\operatorname{UniformCorrelation}")


class UniformCorrelationCholeskyRV(_CorrelationRV):
    """The op behind `UniformCorrelationCholesky`."""

    name = "UniformCorrelationCholesky"
    cholesky = True
    _print_name = ("UniformCorrelationCholesky", r"\operatorname{UniformCorrelationCholesky}")


register_backends(_CorrelationRV)
guard_draws(_CorrelationRV)


@logp_dispatch.register(_CorrelationRV)
def _logp(
    op: _CorrelationRV, values: Sequence[TensorVariable], *inputs: Variable, **kwargs: Any
) -> TensorVariable:
    [value], (rng, size, _, eta) = values, inputs
    logp = log_density(value, op.n, eta, cholesky=op.cholesky)
    return guarded(maybe_resize(logp, size), rng)


@support_point_dispatch.register(_CorrelationRV)
def _identity(op: _CorrelationRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    rng, size, _, eta = inputs
    identity = pt.alloc(np.eye(op.n, dtype=rv.dtype), *batch_shape(size, eta), op.n, op.n)
    return guarded(identity, rng)


@default_transform_dispatch.register(_CorrelationRV)
def _transform(op: _CorrelationRV, rv: TensorVariable) -> PartialCorrelationTransform:
    eta = rv.owner.inputs[-1]
    # Scaling by a variable eta would change the matrix whenever another step method moved eta.
    known = current_value(eta) if is_constant(eta) else None
    transform_type = CorrelationCholeskyTransform if op.cholesky else CorrelationTransform
    if known is None:
        transform = transform_type(op.n)
    else:
        transform = transform_type(op.n, known.item() if known.size == 1 else known)
    transform._repeats_starts = True
    return transform


def _checked_eta(eta: Any) -> TensorVariable:
    if isinstance(eta, list | tuple) and any(isinstance(entry, Variable) for entry in eta):
        eta = pt.stack(eta)
    if not isinstance(eta, Variable):
        return pt.constant(positive_numbers("eta", eta).astype(pytensor.config.floatX))
    if (known := current_value(eta)) is not None:
        positive_numbers("eta", known)
    return pt.as_tensor_variable(eta).astype(pytensor.config.floatX)


def _build_rv(
    cls: Any,
    n: int,
    eta: TensorVariable,
    *,
    changeable: Sequence[Variable] = (),
    size: Any = None,
    rng: Variable | None = None,
    dtype: str | None = None,
) -> TensorVariable:
    if size is not None:
        check_fits_batch("eta", eta.type.shape, size)
    if rng is None:
        rng = pytensor.shared(np.random.default_rng())
    watch_lengths(rng, n, changeable)
    return cls.rv_type(n, dtype=dtype).make_node(rng, size, n, eta).default_output()


def _for_each_matrix(initval: Any, rv: TensorVariable, transform: Any) -> Any:
    """An initial value for the batch of `rv`. PyMC can freeze a model only if it is not a graph."""
    if isinstance(initval, str):
        return initval
    _, size, _, eta = rv.owner.inputs
    shape = pt.as_tensor_variable(initval).type.shape
    batch = constant_fold(batch_shape(size, eta), raise_not_constant=False)
    check_fits_batch("initval", shape[:-2], batch)
    if len(shape) == rv.ndim and 1 not in shape[:-2]:
        return initval
    if not isinstance(initval, Variable):
        if getattr(transform, "_repeats_starts", False):
            # Repeated when used, so the batch may change. PyMC would check an array's shape now.
            return pt.constant(initval)
        lengths = [length for length in current_lengths(batch) if length is not None]
        if len(lengths) == len(batch):
            return np.broadcast_to(initval, (*lengths, *rv.type.shape[-2:])).copy()
    return pt.alloc(initval, *batch, *rv.type.shape[-2:])


class _CorrelationDistribution(pm.Continuous):
    """The argument handling that the two distributions share."""

    def __new__(
        cls,
        name: str,
        n: Any = None,
        eta: Any = 1.0,
        *,
        dims: Any = None,
        initval: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        dtype = kwargs.get("dtype") or pytensor.config.floatX
        claims: list[Claim] = []
        model = pm.Model.get_context(error_if_none=False)
        if dims is not None and model is not None:
            names = last_two("dims", convert_dims(dims))
            lengths = model.dim_lengths
            claims += [Claim("dims", lengths[name]) for name in names if name in lengths]
        if observed is not None:
            observed = cls._checked_value("observed", observed, dtype)
            claims.append(Claim("observed", observed.shape[-1]))
        if isinstance(initval, Constant):
            initval = initval.data
        if initval is not None and not isinstance(initval, str):
            initval = cls._checked_value("initval", initval, dtype)
            claims.append(Claim("initval", initval.shape[-1]))
        rv = super().__new__(
            cls, name, n, eta, dims=dims, observed=observed, claims=claims, **kwargs
        )
        if initval is not None and observed is None:
            model.set_initval(rv, _for_each_matrix(initval, rv, model.rvs_to_transforms[rv]))
        return rv

    @classmethod
    def dist(cls, n: Any = None, eta: Any = 1.0, **kwargs: Any) -> TensorVariable:
        """Create the random variable outside a model. Takes `shape` or `size`."""
        claims = [] if n is None else [Claim("n", n)]
        claims += kwargs.pop("claims", [])
        if (shape := convert_shape(kwargs.get("shape"))) is not None:
            claims += [Claim("shape", length) for length in last_two("shape", shape)]
        n, changeable = settle_n(claims)
        return super().dist([n, _checked_eta(eta)], changeable=changeable, **kwargs)

    @classmethod
    def _checked_value(cls, argument: str, value: Any, dtype: str) -> Any:
        valid = valid_factors if cls.rv_type.cholesky else valid_matrices
        if not isinstance(value, Variable):
            return valid(f"`{argument}`", value, dtype)
        if (known := current_value(value)) is not None:
            valid(f"`{argument}`", known, dtype)
        return value


class UniformCorrelation(_CorrelationDistribution):
    """A correlation matrix R, with density proportional to det(R) ** (eta - 1).

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    n : int, optional
        The number of rows and columns. It can be left to `dims`, `shape` or `observed`.
    eta : float, array or tensor, default 1
        Positive. 1 is uniform over all correlation matrices, and larger values favour the
        identity, as in the LKJ distribution. An array gives a batch of matrices.
    **kwargs
        As for any PyMC distribution: `dims`, `shape`, `size`, `initval`, `observed` and so on.

    Examples
    --------
    >>> with pm.Model():
    ...     R = UniformCorrelation("R", n=3)
    ...     pm.MvNormal("y", mu=0, cov=R, observed=standardised_data)
    """

    rv_type = UniformCorrelationRV
    rv_op: Any = classmethod(_build_rv)


class UniformCorrelationCholesky(_CorrelationDistribution):
    """The lower Cholesky factor L of a `UniformCorrelation` matrix R = L @ L.T.

    Takes the same arguments. Its logp is a density on the entries below the diagonal.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=3)
    ...     sd = pm.HalfNormal("sd", shape=3)
    ...     pm.MvNormal("y", mu=0, chol=sd[:, None] * L, observed=data)
    """

    rv_type = UniformCorrelationCholeskyRV
    rv_op: Any = classmethod(_build_rv)
