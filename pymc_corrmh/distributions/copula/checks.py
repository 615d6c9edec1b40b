"""Check a copula's margins against its table. Every error names the column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable

from pymc_corrmh.distributions.copula.custom import check_custom
from pymc_corrmh.distributions.copula.laws import Law
from pymc_corrmh.distributions.copula.reading import Unfit, read_margin
from pymc_corrmh.distributions.dimension import current_value
from pymc_corrmh.distributions.probit.observed import Observed, Table, read_numbers
from pymc_corrmh.distributions.probit.parameters import broadcasts, start_values
from pymc_corrmh.distributions.probit.table import Cells
from pymc_corrmh.numerics.probit.truncated import FAR


def _read_values(observed: Observed, laws: Sequence[Law]) -> Table:
    """pm.Data refuses NaN, so in a tensor an infinity marks a missing cell too."""
    levels = [law.levels() for law in laws]
    table = read_numbers(observed, levels if laws[1:] else levels * observed.shape[-1])
    if observed.is_tensor:
        return table._replace(values=np.where(np.isinf(table.values), np.nan, table.values))
    for *_, j in np.argwhere(np.isinf(table.values))[:1]:
        raise ValueError(
            f"Column {table.labels[j]!r} of `observed` holds an infinity. Give NaN for a missing "
            "cell, and the limit of a pm.Censored for one that is beyond it."
        )
    return table


def read_margins(margins: Any, labels: Sequence | None) -> list[Law]:
    """One for each column, or one for all."""
    is_list = isinstance(margins, list | tuple)
    if is_list and (len(margins) < 2 or (labels is not None and len(margins) != len(labels))):
        columns = "" if labels is None else f" for the {len(labels)} columns {list(labels)}"
        raise ValueError(
            f"`margins` lists {len(margins)} distributions{columns}. Give one for each of two or "
            "more columns, in their order, or a single `.dist()` whose last axis is the columns."
        )
    laws = []
    for j, margin in enumerate(margins if is_list else [margins]):
        try:
            laws.append(read_margin(margin))
        except Unfit as error:
            which = f"column {j if labels is None else labels[j]!r}" if is_list else "every column"
            raise ValueError(f"The margin of {which} {error}") from None
    return laws


def at_start(model: pm.Model, laws: Sequence[Law], chol: Variable, labels: Sequence) -> list[Law]:
    """The laws where PyMC would start. The matrix is checked there."""
    *values, _ = start_values(model, [x for law in laws for x in law.parameters()], chol, labels)
    constants = map(pt.constant, values)
    return [law.given(constants) for law in laws]


def read_table(observed: Observed, laws: Sequence[Law]) -> tuple[Table, tuple]:
    """The table, checked against laws of constant parameters, and the shape of their rows."""
    table, shapes = _read_values(observed, laws), []
    for j, law in enumerate(laws):
        y, labels = table.values, table.labels
        y, labels = (y[..., j], labels[j : j + 1]) if len(laws) > 1 else (y, labels)
        which = f"column {labels[0]!r}" if len(laws) > 1 else "every column"
        if not broadcasts(shape := np.asarray(current_value(law.zeros())).shape, y.shape):
            raise ValueError(
                f"The margin of {which} has shape {shape}, which does not broadcast to the "
                f"{y.shape} of its cells. Give its parameters one value for all, or one for each. "
                "For new rows, set their predictors by pm.set_data."
            )
        shapes.append(shape if len(laws) > 1 else shape[:-1])
        check_custom(law, y, which)
        try:
            with np.errstate(all="ignore"):
                cells = current_value(pt.stack(law.cells(pt.constant(y))))
        except ParameterValueError as error:
            raise ValueError(
                f"The margin of {which} needs {error} where sampling would start. Give its "
                "parameters priors that keep to that, or an `initval`."
            ) from None
        assert cells is not None
        columns = np.concatenate([y[None], cells]).reshape(5, -1, len(labels)).transpose(2, 0, 1)
        for label, (column, *parts) in zip(labels, columns, strict=True):
            _check_column(label, column, Cells(*parts), law.is_discrete)
    return table, np.broadcast_shapes(*shapes)


def _check_column(label: Any, y: np.ndarray, cells: Cells, is_discrete: bool) -> None:
    holds = f"Column {label!r} of `observed` holds"
    for value in y[is_discrete & (y % 1 > 0)][:1]:
        raise ValueError(
            f"{holds} {value:g}, but its margin is discrete. Give whole numbers, and NaN for a "
            "missing cell, not an imputed or averaged value; or choose a continuous margin."
        )
    is_inside = (cells.lower < FAR / 2) & (cells.upper > -FAR / 2) & np.isfinite(cells.log_factor)
    for value in y[~is_inside][:1]:
        cure = "A value at its edge needs a pm.Censored, or a hurdle."
        if is_discrete:
            cure = "Levels count from 0."
        raise ValueError(
            f"{holds} {value:g}, which is outside the support of its margin. {cure} Recode it, "
            "with NaN for a missing cell; or choose another margin; or, if a parameter sets the "
            "support, give that an `initval` at which the value is inside."
        )
