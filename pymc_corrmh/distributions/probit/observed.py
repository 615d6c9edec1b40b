"""Read a table into numbers, or into levels from 0 that are checked against the cutpoints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_corrmh.distributions.dimension import current_value
from pymc_corrmh.distributions.probit.columns import Columns, level_categories, numbers_of
from pymc_corrmh.numerics.probit.truncated import MISSING


class Observed(NamedTuple):
    """A table as it was given, with its columns in the model's order."""

    frame: pd.DataFrame
    shape: tuple[int, ...]
    columns: Columns
    is_frame: bool
    is_tensor: bool

    @property
    def labels(self) -> list:
        return [*self.frame.columns]


class Table(NamedTuple):
    values: np.ndarray
    labels: list
    columns: Columns
    """What a model that is built with this table knows."""


def read_observed(observed: Any, columns: Columns, n: int | None = None) -> Observed:
    """The table must have `n` columns, if that is given."""
    is_tensor = isinstance(observed, Variable)
    if is_tensor and (observed := current_value(observed)) is None:
        raise ValueError("`observed` must be data: an array, a DataFrame or pm.Data.")
    if hasattr(observed, "columns") and not isinstance(observed, pd.DataFrame):  # As of Polars.
        observed = pd.DataFrame({label: [*observed[label]] for label in observed.columns})
    observed = columns.matched(observed, "observed")
    if is_frame := isinstance(observed, pd.DataFrame):
        frame, shape = observed, observed.shape
    else:
        array = observed if np.ma.isMaskedArray(observed) else np.asarray(observed)
        if (shape := array.shape) and array.size:
            frame = pd.DataFrame(array.reshape(-1, shape[-1]))
    if len(shape) < 2 or 0 in shape:
        raise ValueError(
            f"`observed` must have a row for each case and a column for each outcome, got shape "
            f"{shape}. Reshape it, or pivot a long table."
        )
    if n not in (None, shape[-1]):
        raise ValueError(
            f"`observed` has {shape[-1]} columns, but the model's table has {n}. Give every "
            "column, with NaN in those that are unknown."
        )
    if is_frame and not columns.labels:
        columns = columns._replace(labels=[*frame.columns])
    return Observed(frame, shape, columns, is_frame, is_tensor)


def read_numbers(observed: Observed, levels: Sequence[float]) -> Table:
    """Floats, with NaN for a missing cell. `levels` are as `level_categories` takes them."""
    known, values, categories = observed.columns.categories, [], []
    for j, (_, column) in enumerate(observed.frame.items()):
        categories.append((known and known[j]) or level_categories(column, levels[j], bool(known)))
        values.append(numbers_of(column, categories[-1], observed.is_frame))
    columns = observed.columns._replace(categories=categories)
    return Table(np.stack(values, axis=1).reshape(observed.shape), observed.labels, columns)


def read_levels(observed: Observed, cutpoints: np.ndarray, is_binary: bool) -> Table:
    """Integers, with `MISSING` for a missing cell. `cutpoints` has a row for each column."""
    tops = (cutpoints < np.inf).sum(axis=1)
    table = read_numbers(observed, (tops + 1).tolist())
    values = table.values
    # Data in a tensor cannot be masked. A table without zeros may well be coded as -1 and 1.
    if observed.is_tensor and (values == 0).any():
        if np.isnan(values).any():
            raise ValueError(f"`observed` is a tensor with NaN. Mark its empty cells by {MISSING}.")
        values[values == MISSING] = np.nan
    for label, column, top in zip(table.labels, np.moveaxis(values, -1, 0), tops, strict=True):
        _check_whole(label, seen := column[~np.isnan(column)])
        _check_top(label, seen, top, is_binary)
    return table._replace(values=np.where(np.isnan(values), MISSING, values).astype(np.int64))


def _check_whole(label: Any, seen: np.ndarray) -> None:
    if (wrong := seen[(seen != np.round(seen)) | (abs(seen) > 2**31)]).size:
        raise ValueError(
            f"Column {label!r} of `observed` holds {wrong[0]:g}, which is no level. Give whole "
            "numbers from 0, and NaN for a missing cell, not an imputed or averaged value."
        )
    if (seen < 0).any():
        raise ValueError(
            f"Column {label!r} of `observed` holds {seen.min():g}, but levels count from 0. "
            "Recode it, with NaN for a missing cell."
        )


def _check_top(label: Any, seen: np.ndarray, top: int, is_binary: bool) -> None:
    if (highest := seen.max(initial=0)) <= top:
        return
    if is_binary:
        allowed, more = "MvProbit takes 0 and 1", "use MvOrderedProbit"
    else:
        allowed = f"its {top} cutpoints make levels 0 to {top}"
        more = "give it one cutpoint fewer than it has levels"
    cure = "Recode it, with NaN for a missing cell"
    if highest == top + 1 and seen.min() > 0:
        cure = "Its levels seem to count from 1: subtract 1"
    raise ValueError(
        f"Column {label!r} of `observed` holds {highest:g}, but {allowed}. {cure}, or {more}."
    )
