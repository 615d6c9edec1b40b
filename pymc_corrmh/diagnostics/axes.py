"""Find the chains and the draws of a DataArray by their names."""

from typing import NamedTuple

import numpy as np
import xarray as xr


class Arranged(NamedTuple):
    """The values of an array, with chain and draw first."""

    values: np.ndarray
    dims: list[str]
    indexes: dict[str, np.ndarray]  # of those dimensions that have one


def by_position(values: np.ndarray) -> Arranged:
    """Read an array without names as (draw, n, n) or (chain, draw, ..., n, n)."""
    values = values[None] if values.ndim == 3 else values
    return Arranged(values, ["chain", "draw", *(f"dim_{i}" for i in range(values.ndim - 2))], {})


def by_name(array: xr.DataArray, argument: str) -> Arranged | None:
    """None if `array` says nothing about its leading dimensions."""
    # NumPy moves the axes, because xarray cannot if two dimensions share a name.
    values, dims = array.values, [str(dim) for dim in array.dims]
    indexes = {dim: np.asarray(array.indexes[dim]) for dim in dims if dim in array.indexes}
    marks = {name: array.coords[name] for name in ("chain", "draw") if name in array.coords}
    stacked = {str(dim) for mark in marks.values() for dim in mark.dims} - {"chain", "draw"}
    if not {"chain", "draw"} & set(dims):
        stacked = stacked or {"sample", "__sample__"} & set(dims)
        if not stacked and len(marks) < 2:
            if marks or any(dim in indexes for dim in dims[:-2]):
                raise _no_draws(argument, dims)
            return None
    if len(stacked) > 1 or (stacked and {"chain", "draw"} & set(dims)):
        raise _no_draws(argument, dims)

    if stacked:
        [dim] = stacked
        values, found = _unstacked(np.moveaxis(values, dims.index(dim), 0), marks)
        return Arranged(values, ["chain", "draw", *(d for d in dims if d != dim)], indexes | found)
    for name in ("chain", "draw"):
        if name not in dims:  # selected, as by .sel(chain=0)
            values, dims = values[None], [name, *dims]
            indexes[name] = np.atleast_1d(marks.get(name, 0))
    values = np.moveaxis(values, [dims.index("chain"), dims.index("draw")], [0, 1])
    others = [dim for dim in dims if dim not in ("chain", "draw")]
    return Arranged(values, ["chain", "draw", *others], indexes)


def _unstacked(values: np.ndarray, marks: dict) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Put draws back in the order drawn: `az.extract` interleaves or shuffles them."""
    chain = np.broadcast_to(marks.get("chain", 0), len(values))
    draw = np.broadcast_to(marks.get("draw", np.arange(len(values))), len(values))
    values = values[np.lexsort((draw, chain))]
    chains, draws = np.unique(chain), np.unique(draw)
    if len(set(zip(chain, draw, strict=True))) == len(values) == chains.size * draws.size:
        grid = values.reshape(chains.size, draws.size, *values.shape[1:])
        return grid, {"chain": chains, "draw": draws}
    return values[None], {}  # a subset: its chains follow one another


def _no_draws(argument: str, dims: list[str]) -> ValueError:
    return ValueError(
        f"`{argument}` has the dimensions {tuple(dims)}, which do not tell the draws from a batch "
        "of matrices. Keep 'chain' and 'draw', or name the dimension of the draws, as in "
        f".rename({{{dims[0] if dims else 'name'!r}: 'draw'}})."
    )
