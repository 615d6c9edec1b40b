"""Turn whatever holds the draws (array or trace; matrices or factors) into matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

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
    if hasattr(source, "data_vars") or callable(getattr(source, "groups", None)):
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

    if isinstance(source, xr.DataArray) and {"chain", "draw"} <= set(source.dims):
        values, dims, labels = _labelled_layout(source)
        indexes = dict(source.indexes)
    else:
        values = values[None] if values.ndim == 3 else values
        dims = ["chain", "draw", *(f"dim_{i}" for i in range(values.ndim - 4))]
        labels, indexes = None, {}

    if values.ndim < 4 or values.shape[-1] != values.shape[-2] or values.shape[-1] < 2:
        raise ValueError(
            f"`{argument}` must hold many square matrices of size 2 or more, with shape "
            f"(draw, n, n) or (chain, draw, n, n); got {np.shape(source)}."
        )
    if values.size == 0:
        raise ValueError(f"`{argument}` holds no draws: pass at least one.")
    return Draws(
        as_matrices(values, argument),
        [str(label) for label in labels or range(values.shape[-1])],
        {dim: np.asarray(indexes.get(dim, range(values.shape[i]))) for i, dim in enumerate(dims)},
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


def _variable(trace: Any, var_name: str | None, argument: str) -> xr.DataArray:
    """Works alike on InferenceData, DataTree and one group of either."""
    groups = [trace[name] for name in ("posterior", "prior") if name in trace] + [trace]
    variables = [getattr(group, "data_vars", {}) for group in groups]
    for group in variables:
        if isinstance(var_name, str) and var_name in group:
            return group[var_name]
    names = sorted({str(name) for group in variables for name in group})
    raise ValueError(f"`var_name` must name a variable of `{argument}` {names}, got {var_name!r}.")


def _labelled_layout(array: xr.DataArray) -> tuple[np.ndarray, list[str], list | None]:
    """Values with chain and draw first, the leading dimensions, and any labels."""
    # By position, because xarray cannot transpose a variable whose last two dims share a name.
    leading = [array.dims.index("chain"), array.dims.index("draw")]
    values = np.moveaxis(array.values, leading, [0, 1])
    dims = ["chain", "draw", *(str(dim) for dim in array.dims if dim not in ("chain", "draw"))]
    if values.ndim == 3 or (values.ndim > 3 and values.shape[-1] != values.shape[-2]):
        return unpack_upper_triangle(values), dims[:-1], None
    return values, dims[:-2], list(array.indexes.get(dims[-2], []))


def unpack_upper_triangle(packed: np.ndarray) -> np.ndarray:
    """Matrices from the layout of PyMC 5's `LKJCorr`. Any other length is returned as it came."""
    n = (1 + math.isqrt(1 + 8 * packed.shape[-1])) // 2
    if n * (n - 1) // 2 != packed.shape[-1]:
        return packed
    rows, columns = np.triu_indices(n, 1)
    matrices = np.ones((*packed.shape[:-1], n, n))
    matrices[..., rows, columns] = matrices[..., columns, rows] = packed
    return matrices


def as_matrices(values: np.ndarray, argument: str) -> np.ndarray:
    """Multiply out lower factors, and refuse what cannot be correlation matrices."""
    values = values.astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        raise ValueError(f"`{argument}` holds NaN or infinity: drop those draws.")
    are_factors = not np.triu(np.any(values, axis=tuple(range(values.ndim - 2))), 1).any()
    if not are_factors and np.abs(values - values.mT).max() > ROUNDING:
        raise ValueError(
            f"`{argument}` is neither symmetric nor lower triangular. Pass correlation matrices "
            "or their lower Cholesky factors (transpose upper ones)."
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
