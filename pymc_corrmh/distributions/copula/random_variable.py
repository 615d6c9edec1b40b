"""`GaussianCopula`, and its op."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from typing_extensions import override

from pymc_corrmh.distributions.copula import checks
from pymc_corrmh.distributions.copula.custom import check_custom
from pymc_corrmh.distributions.copula.laws import Law
from pymc_corrmh.distributions.dimension import current_value
from pymc_corrmh.distributions.probit.columns import Columns, column_coords
from pymc_corrmh.distributions.probit.observed import Observed, read_observed
from pymc_corrmh.distributions.probit.ops import Gradient, no_uniforms
from pymc_corrmh.distributions.probit.parameters import read_factor
from pymc_corrmh.distributions.probit.separation import check_proper
from pymc_corrmh.distributions.probit.table import (
    Cells,
    CellUniformsRV,
    TableRV,
    follow_rows,
    refuse_total_size,
)


def _filled(laws: Sequence[Law], own: Sequence) -> list[Law]:
    parameters = iter(own)
    return [law.given(parameters) for law in laws]


def _columns(laws: Sequence[Law], table: Variable) -> list[tuple[Law, Variable]]:
    """Each law with its part of the table."""
    return [(law, table[..., j] if len(laws) > 1 else table) for j, law in enumerate(laws)]


def _joined(parts: Sequence[Variable]) -> Variable:
    """The inverse. In memory each column stays in one piece, as the kernels take it."""
    return pt.moveaxis(pt.stack(pt.broadcast_arrays(*parts)), 0, -1) if parts[1:] else parts[0]


def _cells(laws: Sequence[Law], table: Variable) -> Cells:
    parts = [law.cells(y) for law, y in _columns(laws, table)]
    return Cells(*map(_joined, zip(*parts, strict=True)))


def _open_count(laws: Sequence[Law], table: Variable) -> Variable:
    return sum(law.is_open(y).sum() for law, y in _columns(laws, table))


def _values(laws: Sequence[Law], own: Sequence, latent: Variable, is_far: bool = False) -> Variable:
    columns = _columns(_filled(laws, own), pt.cast(latent, "float64"))
    return _joined([law.quantile(z, is_far) for law, z in columns]).astype(pytensor.config.floatX)


def _rows(laws: Sequence[Law], own: Sequence) -> tuple:
    """The shape of the rows that the parameters imply."""
    shape = tuple(reduce(add, [law.zeros() for law in _filled(laws, own)]).shape)
    return shape if len(laws) > 1 else shape[:-1]


class CopulaRV(TableRV):
    """Its own parameters are those of its laws: one for each column, or one for all."""

    name = "GaussianCopula"
    _ndim_supp = 1
    _print_name = ("GaussianCopula", r"\operatorname{GaussianCopula}")

    def __init__(self, *args: Any, blank_laws: Sequence[Law], **kwargs: Any) -> None:
        self.blank_laws = blank_laws
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls, *given: Variable, laws: Sequence[Law], size: Any = None, rng: Any = None
    ) -> TensorVariable:
        laws = [law.mapped(lambda x: x.type()) for law in laws]
        axes = (",".join(f"p{i}_{k}" for k in range(x.ndim)) for i, x in enumerate(given[:-2]))
        signature = f"[rng],[size],{''.join(f'({x}),' for x in axes)}(n,n),(a,b)->[rng],(n)"
        parts = partial(_rows, laws), partial(_values, laws)
        return cls.build(given, size, rng, *parts, blank_laws=laws, extended_signature=signature)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, laws=self.blank_laws, **kwargs)

    def laws(self, own: Sequence) -> list[Law]:
        return _filled(self.blank_laws, own)

    @override
    def cells(self, own: Sequence, table: TensorVariable) -> Cells:
        return _cells(self.laws(own), table)

    @override
    def checked_uniforms(
        self, own: Sequence, table: Variable, uniforms: Variable, is_term: bool
    ) -> Variable:
        """A `.dist()` first meets its values here, and so do those of pm.set_data."""
        laws, data = self.laws(own), current_value(table)
        if is_term and data is None and not all(law.is_continuous for law in laws):
            raise ValueError(
                "A GaussianCopula with discrete or censored margins has no `observed`, and no "
                "sampler would find its atoms. Add it to the model after sampling, and draw it "
                "by pm.sample_posterior_predictive; or give it `observed`, with NaN for unknowns."
            )
        if data is not None and data.shape[-1] == 1:
            data = data.repeat(len(laws), axis=-1)
        for j, law in enumerate(laws):
            label = self.columns.labels[j] if self.columns.labels else j
            y = data[..., j] if laws[1:] and data is not None else data
            check_custom(law, y, f"column {label!r}" if laws[1:] else "every column")
        has_none = data is not None and uniforms.type.shape == (Gradient.DEFINED, 0)
        is_lost = has_none and current_value(_open_count(laws, pt.constant(data)))
        return no_uniforms(Gradient.LOST) if is_lost else uniforms

    @override
    def values(self, own: Sequence, latent: TensorVariable, is_far: bool = False) -> TensorVariable:
        return _values(self.blank_laws, own, latent, is_far)

    @override
    def read(self, observed: Observed, own: Sequence[np.ndarray]) -> np.ndarray:
        return checks.read_table(observed, self.laws([*map(pt.constant, own)]))[0].values


class GaussianCopula(pm.Distribution):
    """Rows of outcomes of any kind: cell j is F_j⁻¹(Φ(z_j)), for a Normal(0, R) vector z.

    Parameters
    ----------
    name : str
        The name of the variable in the model. If `observed` has discrete, censored or missing
        cells, the model also gains a free variable `<name>_uniforms`, which has a number for each
        of them and no meaning of its own.
    margins : list of distributions, or one
        A `.dist()` for each column, or one whose last axis is the columns. Each needs a logp, and
        a continuous one a logcdf. Their parameters may be any expressions, and may vary by row.
    chol, corr : array or tensor
        One of them: the lower Cholesky factor of the correlation matrix R, or R itself. Either may
        be any expression; where that is no correlation matrix, the logp is -inf.
    observed : array or DataFrame, optional
        Numbers, booleans or ordered categoricals. NaN, `pd.NA` or a mask marks a missing cell. In
        `pm.Data`, which refuses those, `np.inf` does. A frame's columns are matched to the coords
        of `dims` by label, and `margins` follow the coords.
    **kwargs
        As for any PyMC distribution: `dims`, `shape` and so on.

    Notes
    -----
    With uniforms, `pm.find_MAP` and variational inference raise a ValueError, as for `MvProbit`.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=3)
    ...     eta = X @ pm.Normal("beta", shape=(X.shape[1], 3))
    ...     margins = [
    ...         pm.LogNormal.dist(eta[:, 0], pm.HalfNormal("sd")),
    ...         pm.Poisson.dist(pm.math.exp(eta[:, 1])),
    ...         pm.Bernoulli.dist(logit_p=eta[:, 2]),
    ...     ]
    ...     GaussianCopula("y", margins, chol=L, observed=outcomes)
    ...     idata = pymc_corrmh.sample()
    """

    rv_type = CopulaRV
    rv_op = CopulaRV.rv_op

    def __new__(
        cls,
        name: str,
        margins: Any,
        chol: Any = None,
        corr: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        columns = Columns(column_coords(model, kwargs.get("dims")))
        if observed is None:
            return super().__new__(cls, name, margins, chol, corr, columns=columns, **kwargs)
        refuse_total_size(kwargs)
        # Everything is checked before the model gains a variable.
        given = read_observed(observed, columns)
        laws = checks.read_margins(margins, given.labels)
        factor = read_factor(chol, corr, given.columns)
        started = checks.at_start(model, laws, factor, given.labels)
        table, rows_at_start = checks.read_table(given, started)
        # PyMC would turn an array with NaN into a variable for each missing cell.
        data = pt.constant(table.values.astype(pytensor.config.floatX))
        value = observed if isinstance(observed, Variable) else data
        check_proper(model, _cells(laws, data), table.labels)

        own = [x for law in laws for x in law.parameters()]
        follow_rows(kwargs, value, _rows(laws, own), rows_at_start)
        count = _open_count(laws, value)
        uniforms = no_uniforms(Gradient.DEFINED)
        if now := int(np.asarray(current_value(count))):
            # Limits of censoring may be pm.Data too.
            may_change = any(isinstance(x, SharedVariable) for x in graph_inputs([count]))
            uniforms = CellUniformsRV.added_to(model, name, (1, count if may_change else now))
        rv = super().__new__(cls, name, laws, factor, observed=value, uniforms=uniforms, **kwargs)
        rv.owner.op.columns = table.columns
        return rv

    @classmethod
    def dist(
        cls, margins: Any, chol: Any = None, corr: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create the random variable outside a model. Its logp is each row's log likelihood."""
        laws = margins
        if (uniforms := kwargs.pop("uniforms", None)) is None:
            chol = read_factor(chol, corr, kwargs.pop("columns", Columns()))
            n = chol.type.shape[-1]
            laws = checks.read_margins(margins, None if n is None else range(n))
            uniforms = no_uniforms(Gradient(all(law.is_continuous for law in laws)))
            if kwargs.get("shape") is None and kwargs.get("size") is None:
                kwargs["size"] = _stated_rows(margins, laws)
        own = [x for law in laws for x in law.parameters()]
        return super().dist([*own, chol, uniforms], laws=laws, **kwargs)


def _stated_rows(margins: Any, laws: Sequence[Law]) -> tuple | None:
    """The shape of the rows, which the margins' own `shape` may state. A law does not keep that."""
    stated = [x.type.shape for x in margins] if len(laws) > 1 else [margins.type.shape[:-1]]
    frames = [pt.zeros([length or 1 for length in shape]) for shape in stated]
    implied = pt.zeros(_rows(laws, [x for law in laws for x in law.parameters()]))
    return tuple(reduce(add, frames, implied).shape) or None
