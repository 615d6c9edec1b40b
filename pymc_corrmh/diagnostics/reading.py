"""Turn whatever holds the draws (array or trace; matrices or factors) into matrices."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_corrmh.diagnostics.axes import by_name, by_position
from pymc_corrmh.diagnostics.packed import (
    labels_of_rows,
    matrix_size,
    refuse_lookalikes,
    unpack_upper_triangle,
)

# Wide enough for float32, which a trace may have stored as float64.
ROUNDING = 1e-5


class Draws(NamedTuple):
    """Correlation matrices, and what is known about their axes."""

    matrices: np.ndarray  # (chain, draw, ..., n, n), in float64
    labels: list[str]  # of the n variables
    coords: dict[str, np.ndarray]  # of each axis before the last two, in order
    precision: float  # machine epsilon of the input


def read_draws(source: Any, var_name: str | None, argument: str) -> Draws:
    """Read `source`, which the user passed as `argument`."""
    groups = []
    if hasattr(source, "data_vars") or callable(getattr(source, "groups", None)):
        groups = _groups(source, ("posterior", "prior", "observed_data"))
        source, argument = _variable(source, var_name, argument), f"{argument}[{var_name!r}]"
    try:
        values = np.asarray(source)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"`{argument}` must be a trace, or an array of matrices of one size, "
            f"got {type(source).__name__}."
        )
    precision = float(np.finfo(np.result_type(values, np.float32)).eps)

    if values.size == 0:
        raise ValueError(f"`{argument}` holds no draws: pass at least one.")
    if not np.isfinite(values).all():
        raise ValueError(f"`{argument}` holds NaN or infinity: drop those draws.")

    named = by_name(source, argument) if isinstance(source, xr.DataArray) else None
    values, dims, indexes = named or by_position(values)
    if named and (n := _packed_size(values)):
        refuse_lookalikes(source, dims[-1], values, groups, argument)
        labels = labels_of_rows(list(indexes.get(dims[-1], [])), argument)
        values = _checked_triangles(unpack_upper_triangle(values, n), argument)
    elif values.ndim >= 4 and values.shape[-1] == values.shape[-2] >= 2:
        matrix_dims = dims[-2:] if named else getattr(source, "dims", ())[-2:]
        labels = _labels(source, matrix_dims)
    else:
        raise ValueError(
            f"`{argument}` must hold many square matrices of size 2 or more, rows and columns "
            f"last, with shape (draw, n, n) or (chain, draw, n, n); got {np.shape(source)}."
        )
    leading = zip(dims, values.shape[:-2], strict=False)
    return Draws(
        as_matrices(values, argument),
        labels or [str(i) for i in range(values.shape[-1])],
        {dim: indexes.get(dim, np.arange(length)) for dim, length in leading},
        precision,
    )


def read_one_variable(source: Any, var_name: str | None, argument: str) -> Draws:
    """As `read_draws`, for callers that need one matrix in each draw."""
    draws = read_draws(source, var_name, argument)
    if draws.matrices.ndim > 4:
        raise ValueError(
            f"`{argument}` has a batch of shape {draws.matrices.shape[2:-2]} in each draw. "
            "Select one matrix, as in idata.posterior['R'][:, :, 0]."
        )
    return draws


def _groups(trace: Any, names: tuple[str, ...]) -> list[Any]:
    """Works alike on InferenceData, DataTree and one group of either."""
    found = [trace[name] for name in names if name in trace] + [trace]
    return [group for group in found if hasattr(group, "data_vars")]


def _variable(trace: Any, var_name: str | None, argument: str) -> xr.DataArray:
    variables = [group.data_vars for group in _groups(trace, ("posterior", "prior"))]
    for group in variables:
        if isinstance(var_name, str) and var_name in group:
            return group[var_name]
    names = sorted({str(name) for group in variables for name in group})
    raise ValueError(f"`var_name` must name a variable of `{argument}` {names}, got {var_name!r}.")


def _labels(source: Any, matrix_dims: Any) -> list[str]:
    """Those of the rows, or else of the columns."""
    indexes = [source.indexes[dim] for dim in matrix_dims if dim in source.indexes]
    labelled = (index for index in indexes if list(index) != list(range(len(index))))
    return [str(label) for label in next(labelled, [])]


def _packed_size(values: np.ndarray) -> int | None:
    """The size of the matrices, if `values` are better read as vectors along their last axis."""
    if values.ndim < 3:
        return None
    if values.ndim > 3 and values.shape[-1] == values.shape[-2] > 1:
        # A batch of vectors can be square, but is then neither symmetric nor triangular.
        used = np.any(values, axis=tuple(range(values.ndim - 2)))
        is_triangular = not (np.triu(used, 1).any() and np.tril(used, -1).any())
        if is_triangular or np.abs(values - values.mT).max() <= ROUNDING:
            return None
    # An entry that is always 1 is a diagonal, in the wrong place.
    return None if (values == 1).all(axis=(0, 1)).any() else matrix_size(values.shape[-1])


def _checked_triangles(matrices: np.ndarray, argument: str) -> np.ndarray:
    if np.linalg.eigvalsh(matrices).min() < -ROUNDING:
        raise ValueError(
            f"`{argument}` holds vectors that are not the upper triangles of correlation matrices. "
            "Pass a variable that holds the matrices or their lower Cholesky factors."
        )
    return matrices


def as_matrices(values: np.ndarray, argument: str) -> np.ndarray:
    """Multiply out lower factors, and refuse what cannot be correlation matrices."""
    values = values.astype(np.float64, copy=False)
    are_factors = not np.triu(np.any(values, axis=tuple(range(values.ndim - 2))), 1).any()
    if not are_factors and np.abs(values - values.mT).max() > ROUNDING:
        raise ValueError(
            f"`{argument}` is neither symmetric nor lower triangular. Pass correlation matrices "
            "or their lower Cholesky factors (transpose upper ones), with rows and columns last."
        )
    matrices = values @ values.mT if are_factors else values
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    if max(np.abs(diagonal - 1).max(), matrices.max() - 1, -1 - matrices.min()) > ROUNDING:
        raise ValueError(
            f"`{argument}` does not hold correlations, which have a unit diagonal and lie in "
            "[-1, 1]. Divide covariances by their standard deviations; for pm.LKJCholeskyCov "
            "use the variable whose name ends in '_corr'."
        )
    return matrices
