"""Each correlation once, with a label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_corrmh.diagnostics.known import with_known_entries
from pymc_corrmh.diagnostics.packed import PAIR, pair_labels
from pymc_corrmh.diagnostics.reading import Draws, read_draws


def correlations(
    idata: Any,
    var_name: str | None = None,
    *,
    partial: bool = False,
    labels: Sequence[Any] | None = None,
) -> xr.DataArray:
    """The distinct correlations of a variable, ready for `az.summary` and ArviZ's plots.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset, DataArray or array_like
        A trace, of which the posterior is searched and then the prior; or one of its groups; or
        the output of `az.extract`; or the draws themselves. Dimensions are read by their names.
    var_name : str
        The variable of a trace that holds correlation matrices or their lower Cholesky factors.
    partial : bool, default False
        Give each pair's correlation given all the other variables.
    labels : sequence, optional
        A name for each variable, in place of the coords. `pm.LKJCholeskyCov` takes no dims.

    Returns
    -------
    xarray.DataArray
        With dimensions (chain, draw, pair), and any batch dimensions before `pair`. Pairs are
        labelled "a, b" from the coords of the matrix's rows. For the plots of ArviZ 1, call
        `.to_dataset()` on it. If some pairs are the same in every draw, as those in `known` are,
        the boolean coordinate "known" marks them: `r.sel(pair=~r.known)` leaves them out.
    """
    draws, is_known = as_asked(read_draws(idata, var_name, "idata"), partial, labels)
    values, pairs = distinct_pairs(draws)
    known = is_known[..., *np.triu_indices(len(draws.labels), 1)].reshape(-1, len(pairs)).all(0)
    return xr.DataArray(
        values,
        dims=(*draws.coords, PAIR),
        coords={**draws.coords, PAIR: pairs} | ({"known": (PAIR, known)} if known.any() else {}),
        name=var_name or getattr(idata, "name", None) or "correlation",
    )


def as_asked(draws: Draws, partial: bool, labels: Sequence[Any] | None) -> tuple[Draws, np.ndarray]:
    """The draws under these options of `correlations`, and which of their entries are known."""
    if not isinstance(partial, bool | np.bool_):
        raise TypeError(f"`partial` must be True or False, got {partial!r}.")
    if labels is not None:
        is_list = np.ndim(labels) == 1
        texts = [str(x) for x in np.asarray(labels, object)] if is_list else []
        if not len(texts) == len({*texts}) == len(draws.labels):
            raise ValueError(
                f"`labels` must list {len(draws.labels)} distinct names, one for each row of the "
                f"matrix, got {labels!r}."
            )
        draws = draws._replace(labels=texts)
    matrices, is_known = with_known_entries(draws)
    if partial:
        matrices, is_known = with_known_entries(draws._replace(matrices=_partials(matrices)))
    return draws._replace(matrices=matrices), is_known


def difference(
    first: Draws, second: Draws, partial: bool, labels: Sequence[Any] | None
) -> tuple[Draws, np.ndarray]:
    """As `as_asked`, for `first` less `second`, draw by draw. One may be a batch, or both."""
    shapes = first.matrices.shape, second.matrices.shape
    batches = [shape[2:-2] for shape in shapes]
    if len({(*shape[:2], shape[-1]) for shape in shapes}) > 1 or len({*batches} - {()}) > 1:
        raise ValueError(
            "`minus` must hold draws of the same fit: one matrix of the same size, or a batch like "
            f"that of `idata`. Their shapes are {shapes[1]} and {shapes[0]}."
        )
    for dim in [*first.coords][2:]:
        ours, theirs = first.coords[dim].tolist(), second.coords.get(dim, np.zeros(0)).tolist()
        if ours != theirs and {*ours} == {*theirs}:
            raise ValueError(f"`minus` has its {dim!r} in another order than `idata`. Sort both.")
    numbers = [str(i) for i in range(len(first.labels))]
    if first.labels != second.labels and numbers not in (first.labels, second.labels):
        if sorted(first.labels) != sorted(second.labels):
            raise ValueError(
                f"`minus` has the variables {second.labels}, but `idata` has {first.labels}. "
                "Give both the same coords."
            )
        order = np.array([second.labels.index(label) for label in first.labels])
        second = second._replace(matrices=second.matrices[..., order[:, None], order])
    (first, is_known), (second, is_also) = (as_asked(x, partial, labels) for x in (first, second))
    ahead, behind = (np.moveaxis(x.matrices, (0, 1), (-2, -1)) for x in (first, second))
    matrices = np.moveaxis(ahead - behind, (-2, -1), (0, 1))
    coords = (first if batches[0] else second).coords
    return first._replace(matrices=matrices, coords=coords), is_known & is_also


def _partials(matrices: np.ndarray) -> np.ndarray:
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        raise ValueError(
            "`partial=True` needs positive definite matrices, but a draw is singular to rounding. "
            "Drop such draws, or leave `partial` out."
        ) from None
    inverse /= np.linalg.norm(inverse, axis=-2, keepdims=True)
    return 2 * np.eye(matrices.shape[-1]) - inverse.mT @ inverse


def distinct_pairs(draws: Draws) -> tuple[np.ndarray, list[str]]:
    """The entries above the diagonal, along a last axis, and their labels."""
    rows, columns = np.triu_indices(len(draws.labels), 1)
    return draws.matrices[..., rows, columns], pair_labels(draws.labels)
