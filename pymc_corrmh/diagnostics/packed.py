"""Vectors of correlations, as PyMC 5's `LKJCorr` stores them, and what only looks like them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

# The dimension in the output of `correlations`. By this name a user vouches for a vector.
PAIR = "pair"


def matrix_size(length: int) -> int | None:
    """The n whose matrices have `length` entries above the diagonal, if there is one."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    return n if length and n * (n - 1) // 2 == length else None


def unpack_upper_triangle(packed: np.ndarray, n: int) -> np.ndarray:
    """Matrices from the entries above their diagonals, row by row."""
    rows, columns = np.triu_indices(n, 1)
    matrices = np.ones((*packed.shape[:-1], n, n))
    matrices[..., rows, columns] = matrices[..., columns, rows] = packed
    return matrices


def pair_labels(labels: Sequence[str]) -> list[str]:
    """A label for each entry above the diagonal."""
    return [f"{first}, {second}" for i, first in enumerate(labels) for second in labels[i + 1 :]]


def labels_of_rows(pairs: Sequence[Any], argument: str) -> list[str]:
    """Undo `pair_labels`. Gives none if `pairs` are not labels of that kind."""
    if not len(pairs) or not all(", " in str(pair) for pair in pairs):
        return []
    n, head = matrix_size(len(pairs)) or 0, str(pairs[0])
    # A label may itself hold a comma.
    for first in (head[:i] for i in range(len(head)) if head.startswith(", ", i)):
        labels = [first, *(str(pair)[len(first) + 2 :] for pair in pairs[: n - 1])]
        if pair_labels(labels) == list(pairs):
            return labels
    raise ValueError(f"`{argument}` holds only some pairs, or is reordered. Pass whole matrices.")


def refuse_lookalikes(
    array: xr.DataArray, dim: str, packed: np.ndarray, groups: Sequence[Any], argument: str
) -> None:
    """Raise unless the vectors `packed`, along `dim` of `array`, can only be correlations.

    `groups` are those of the trace that `array` came from.
    """
    if dim == PAIR:
        return
    n, name = matrix_size(packed.shape[-1]) or 0, str(array.name)
    variables = {str(key): value for group in groups for key, value in group.data_vars.items()}
    stem = name.removesuffix("_stds")
    if f"{stem}_corr" in variables and f"{stem}_stds" in variables:
        raise ValueError(
            f"`{argument}` holds the {'packed factor' if stem == name else 'scales'} of a "
            f"pm.LKJCholeskyCov. Its correlations are in '{stem}_corr': use that variable."
        )

    # The packed factor of a covariance of size n - 1 has the same length, and a positive diagonal.
    may_be_factor = n > 2 and (packed[..., np.cumsum(np.arange(1, n)) - 1] > 0).all()
    lengths = {
        length
        for key, variable in variables.items()
        for other, length in zip(variable.dims, variable.shape, strict=True)
        if key != name and other not in ("chain", "draw", "sample")
    }
    size_is_confirmed = n in lengths and n - 1 not in lengths
    if (may_be_factor and not size_is_confirmed) or any(map(_is_from_pymc_6, groups)):
        raise ValueError(
            f"`{argument}` holds vectors, which may not be correlations. For pm.LKJCholeskyCov use "
            f"'{stem}_corr', which compute_corr=True stores. If they are the entries above a "
            f"diagonal, as from PyMC 5's pm.LKJCorr, say so with .rename({{{dim!r}: {PAIR!r}}})."
        )


def _is_from_pymc_6(group: Any) -> bool:
    """From that version on, no distribution stores correlations as a vector."""
    major = str(group.attrs.get("inference_library_version")).partition(".")[0]
    return group.attrs.get("inference_library") == "pymc" and major.isdecimal() and int(major) >= 6
