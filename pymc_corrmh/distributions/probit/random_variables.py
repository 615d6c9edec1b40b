"""The two probit distributions, and their op."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from typing_extensions import override

from pymc_corrmh.distributions.probit import parameters, separation
from pymc_corrmh.distributions.probit.columns import Columns, column_coords
from pymc_corrmh.distributions.probit.observed import Observed, read_levels, read_observed
from pymc_corrmh.distributions.probit.ops import no_uniforms
from pymc_corrmh.distributions.probit.table import (
    ENDLESS,
    Cells,
    CellUniformsRV,
    TableRV,
    follow_rows,
    refuse_total_size,
)
from pymc_corrmh.numerics.probit.truncated import MISSING


class ProbitRV(TableRV):
    """Its parameters are (mu, cutpoints, chol, uniforms).

    A column with fewer levels than others has its cutpoints filled up with infinity.
    """

    name = "MvProbit"
    extended_signature = "[rng],[size],(n),(m,k),(n,n),(a,b)->[rng],(n)"
    _print_name = ("MvProbit", r"\operatorname{MvProbit}")

    @classmethod
    def rv_op(cls, *given: TensorVariable, size: Any = None, rng: Any = None) -> TensorVariable:
        return cls.build(given, size, rng, lambda own: tuple(own[0].shape)[:-1], cls.values)

    @staticmethod
    @override
    def cells(own: Sequence, table: TensorVariable) -> Cells:
        mu, cutpoints = own
        mu, levels = pt.cast(mu, "float64"), pt.cast(table, "int64")
        n, top = levels.type.shape[-1] or levels.shape[-1], cutpoints.shape[1]
        # As in `edges_of`, with an empty interval for a level that no column has.
        inner, end = pt.cast(cutpoints, "float64") + pt.zeros((n, 1)), pt.full((n, 1), ENDLESS)
        edges = pt.concatenate(
            [-end, pt.clip(inner, -ENDLESS, ENDLESS), end, -end, end, end], axis=1
        )
        other = pt.switch(pt.eq(table, MISSING), top + 2, top + 3)
        places = pt.switch((levels >= 0) & (levels <= top) & pt.eq(levels, table), levels, other)
        # In memory each column stays in one piece, as the kernels take it.
        places = pt.moveaxis(places + pt.arange(n) * (top + 5), -1, 0)
        lower, upper = (pt.moveaxis(edges.ravel()[places + side], 0, -1) - mu for side in (0, 1))
        return Cells(lower, upper, pt.ones_like(lower, dtype="bool"), pt.zeros_like(lower))

    @staticmethod
    @override
    def values(own: Sequence, latent: TensorVariable, is_far: bool = False) -> TensorVariable:
        mu, cutpoints = own
        return ((mu + latent)[..., None] > cutpoints).sum(axis=-1, dtype="int64")

    @override
    def read(self, observed: Observed, own: Sequence[np.ndarray]) -> np.ndarray:
        mu, cutpoints = own
        parameters.check_mean(mu, observed.shape)
        cutpoints = np.broadcast_to(cutpoints, (observed.shape[-1], cutpoints.shape[1]))
        return read_levels(observed, cutpoints, is_binary=type(self) is ProbitRV).values

    @staticmethod
    @override
    def conditions(own: Sequence) -> dict[str, Variable]:
        cutpoints = own[1]
        increases = (cutpoints > _previous(cutpoints)) | pt.eq(cutpoints, np.inf)
        return {"the cutpoints increase": pt.all(increases)}


def _previous(cutpoints: Variable) -> Variable:
    # Never empty: PyTensor 3 can rewrite `all` of an empty constant to False.
    lowest = pt.full((cutpoints.shape[0], 1), -np.inf, cutpoints.dtype)
    return pt.concatenate([lowest, cutpoints[:, :-1]], axis=1)


class OrderedProbitRV(ProbitRV):
    name = "MvOrderedProbit"
    _print_name = ("MvOrderedProbit", r"\operatorname{MvOrderedProbit}")


class _Probit(pm.Discrete):
    """The argument handling that the two distributions share."""

    _parameters: Callable[..., parameters.Parameters]

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        model = pm.modelcontext(None)
        columns = Columns(column_coords(model, kwargs.get("dims")))
        if observed is None:
            return super().__new__(cls, name, *args, columns=columns, **kwargs)
        refuse_total_size(kwargs)
        # Everything is checked before the model gains a variable.
        data = read_observed(observed, columns)
        own = {key: kwargs.pop(key) for key in kwargs.keys() & {"mu", "cutpoints", "chol", "corr"}}
        given = cls._parameters(data.columns, *args, **own)
        start = parameters.check_start(model, given, data.shape, data.labels)
        table = read_levels(data, start.cutpoints, is_binary=cls.rv_type is ProbitRV)
        cells = ProbitRV.cells([given.mu, given.cutpoints], pt.as_tensor(table.values))
        by_column = given.mu, given.cutpoints.T, (given.cutpoints >= _previous(given.cutpoints)).T
        separation.check_proper(model, cells, table.labels, by_column)

        value = observed if isinstance(observed, Variable) else table.values
        follow_rows(kwargs, value, tuple(given.mu.shape)[:-1], start.mu.shape[:-1])
        size = pt.prod(pt.as_tensor(value.shape)[:-1], dtype="int64"), value.shape[-1]
        uniforms = CellUniformsRV.added_to(model, name, size)
        rv = super().__new__(cls, name, observed=value, checked=(*given, uniforms), **kwargs)
        rv.owner.op.columns = table.columns
        return rv

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> TensorVariable:
        """Create the random variable outside a model. Its logp is each row's log probability."""
        if (checked := kwargs.pop("checked", None)) is None:
            names = kwargs.keys() & {"mu", "cutpoints", "chol", "corr"}
            columns = kwargs.pop("columns", Columns())
            given = cls._parameters(columns, *args, **{key: kwargs.pop(key) for key in names})
            checked = (*given, no_uniforms())
        return super().dist(list(checked), **kwargs)


class MvProbit(_Probit):
    """Rows of zeros and ones: 1 where a Normal(mu, R) vector is positive.

    Parameters
    ----------
    name : str
        The name of the variable in the model. With `observed`, the model also gains a free variable
        `<name>_uniforms`, which has a number for each cell and no meaning of its own.
    mu : array or tensor
        The mean of the latent values. It broadcasts to (rows, columns).
    chol, corr : array or tensor
        One of them: the lower Cholesky factor of the correlation matrix R, or R itself. Either may
        be any expression; where that is no correlation matrix, the logp is -inf.
    observed : array or DataFrame, optional
        Integers, floats, booleans or ordered categoricals. NaN, `pd.NA` or a mask marks a missing
        cell. In `pm.Data`, and in the trace's `observed_data`, -1 does. A frame's columns are
        matched to the coords of `dims` by label.
    **kwargs
        As for any PyMC distribution: `dims`, `shape` and so on.

    Notes
    -----
    `pm.find_MAP` and variational inference raise a ValueError, since they would fit the uniforms
    where they should average over them. Every sampler is exact.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=4)
    ...     beta = pm.Normal("beta", shape=(X.shape[1], 4))
    ...     MvProbit("y", mu=X @ beta, chol=L, observed=answers)
    ...     idata = pymc_corrmh.sample()
    """

    rv_type = ProbitRV
    rv_op = ProbitRV.rv_op

    @staticmethod
    @override
    def _parameters(
        columns: Columns, mu: Any, chol: Any = None, corr: Any = None
    ) -> parameters.Parameters:
        return parameters.read(mu, np.zeros(1), chol, corr, columns)


class MvOrderedProbit(_Probit):
    """Rows of levels from 0: the number of cutpoints below each entry of a Normal(mu, R) vector.

    Takes the arguments of `MvProbit`, with `cutpoints` after `mu`.

    Parameters
    ----------
    cutpoints : array, tensor or list of them
        Increasing. For K levels, of shape (K - 1,) for all columns, or (columns, K - 1), or a list
        with a vector for each column where their numbers of levels differ.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=4)
    ...     start = np.tile([-1.0, 0.0, 1.0], (4, 1))
    ...     cuts = pm.Normal("cuts", start, 2, transform=pm.distributions.transforms.ordered)
    ...     MvOrderedProbit("y", mu=0, cutpoints=cuts, chol=L, observed=ratings)
    ...     idata = pymc_corrmh.sample()
    """

    rv_type = OrderedProbitRV
    rv_op = OrderedProbitRV.rv_op

    @staticmethod
    @override
    def _parameters(
        columns: Columns, mu: Any, cutpoints: Any, chol: Any = None, corr: Any = None
    ) -> parameters.Parameters:
        return parameters.read(mu, cutpoints, chol, corr, columns)
