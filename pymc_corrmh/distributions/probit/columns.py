"""Match the columns of a frame to those of the model by label, and its categories by value."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

ORDER_THEM = "Convert it with pd.Categorical(..., categories=[lowest, ..., highest], ordered=True)."


class Columns(NamedTuple):
    """What a model knows of a table's columns. Each field is empty, or has an entry for each."""

    coords: Sequence = ()
    labels: Sequence = ()
    """Those of the frame that the model was built with."""
    categories: Sequence[list | None] = ()
    """The category of each level, or None for a column that was given as numbers."""

    def matched(self, x: Any, argument: str, axes: Sequence[int] = (-1,)) -> Any:
        """`x` with these axes in the model's order, if it has labels."""
        if isinstance(x, xr.DataArray) and x.ndim:
            for dim in (x.dims[axis] for axis in axes if x.dims[axis] in x.indexes):
                x = x.isel({dim: self._order(x.indexes[dim], argument)})
        elif isinstance(x, pd.DataFrame | pd.Series):
            for axis in (axis % x.ndim for axis in axes):
                x = x.take(self._order(x.axes[axis], argument), axis=axis)
        return x

    def _order(self, given: pd.Index, argument: str) -> Sequence[int]:
        namings = [[*x] for x in (self.coords, self.labels) if len(x) == len(given)]
        for wanted in namings:
            if wanted == [*given]:
                return range(len(given))
            if given.is_unique and {*wanted} == {*given}:
                return [given.get_loc(label) for label in wanted]
        for wanted in () if isinstance(given, pd.RangeIndex) else namings:
            if any(x != y and x in wanted for x, y in zip(given, wanted, strict=True)):
                raise ValueError(
                    f"`{argument}` has the labels {[*given]}, but the model's columns are "
                    f"{wanted}. Give it those labels, or give an array in that order."
                )
        return range(len(given))


def column_coords(model: pm.Model | None, dims: Any) -> Sequence:
    """The coords of the last of a table's `dims`."""
    last = dims if dims is None or isinstance(dims, str) else [None, *dims][-1]
    return (model and model.coords.get(last)) or ()


def level_categories(column: pd.Series, levels: float, is_new: bool) -> list | None:
    """The category of each level, or None if the column's values stand for themselves.

    `levels` is the number that its law has: infinite for a count, and 0 for an amount.
    `is_new` says that the model was built with numbers in this column.
    """
    if column.dtype != "category":
        return None
    categories, has = [*column.cat.categories], f"Column {column.name!r} of `observed` has"
    numbers = pd.to_numeric(pd.Series(categories, dtype=object), errors="coerce").astype(float)
    if not 0 < levels < np.inf:
        if numbers.notna().all():
            return None
        if is_new or not levels or (numbers.dropna() != numbers.dropna().index).any():
            raise ValueError(
                f"{has} the categories {categories}, but its margin is one of numbers. Give "
                "numbers, or an ordinal margin such as pm.OrderedProbit."
            )
    elif is_new and numbers.isin(range(int(levels))).all():
        return None
    if not column.cat.ordered:
        raise ValueError(f"{has} categories with no order. {ORDER_THEM}")
    if levels not in (len(categories), np.inf):
        raise ValueError(
            f"{has} {len(categories)} categories, but the model gives it {levels} levels. List a "
            "category for each level, used or not, or give it one cutpoint fewer than categories."
        )
    return categories


def numbers_of(column: pd.Series, categories: list | None, is_frame: bool) -> np.ndarray:
    """Floats, with NaN for a missing cell, and its level for each of the `categories`.

    Plain numbers are levels already, except in a frame where the categories are numbers too.
    """
    numbers, is_seen = np.full(len(column), np.nan), column.notna().to_numpy()
    seen, holds = column[is_seen], f"Column {column.name!r} of `observed` holds"
    if categories is not None:
        codes, distinct = pd.factorize(seen)
        is_plain = column.dtype != "category" and all(map(_is_number, distinct))
        if not is_plain or (is_frame and any(map(_is_number, categories))):
            level = {category: k for k, category in enumerate(categories)}
            for value in (x for x in distinct if x not in level):
                raise ValueError(
                    f"{holds} {value!r}, which is none of the categories that the model was built "
                    f"with: {categories}. Recode it, with NaN for a missing cell."
                )
            seen = pd.Series([level[x] for x in distinct], dtype=float).take(codes)
    try:
        numbers[is_seen] = seen.to_numpy(float)
    except (TypeError, ValueError):
        raise ValueError(f"{holds} something other than numbers. {ORDER_THEM}") from None
    return numbers


def _is_number(x: Any) -> bool:
    return isinstance(x, Real | np.bool_)
