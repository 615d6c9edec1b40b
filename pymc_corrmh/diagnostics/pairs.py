"""Each correlation once, with a label."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_corrmh.diagnostics.known import with_known_entries
from pymc_corrmh.diagnostics.packed import PAIR, pair_labels
from pymc_corrmh.diagnostics.reading import Draws, read_draws


def correlations(idata: Any, var_name: str | None = None) -> xr.DataArray:
    """The distinct correlations of a variable, ready for `az.summary` and ArviZ's plots.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset, DataArray or array_like
        A trace, of which the posterior is searched and then the prior; or one of its groups; or
        the output of `az.extract`; or the draws themselves. Dimensions are read by their names.
    var_name : str
        The variable of a trace that holds correlation matrices or their lower Cholesky factors.

    Returns
    -------
    xarray.DataArray
        With dimensions (chain, draw, pair), and any batch dimensions before `pair`. Pairs are
        labelled "a, b" from the coords of the matrix's rows. For the plots of ArviZ 1, call
        `.to_dataset()` on it. If some pairs are the same in every draw, as those in `known` are,
        the boolean coordinate "known" marks them: `r.sel(pair=~r.known)` leaves them out.
    """
    draws = read_draws(idata, var_name, "idata")
    matrices, is_known = with_known_entries(draws)
    values, labels = distinct_pairs(draws._replace(matrices=matrices))
    known = is_known[..., *np.triu_indices(len(draws.labels), 1)].reshape(-1, len(labels)).all(0)
    return xr.DataArray(
        values,
        dims=(*draws.coords, PAIR),
        coords={**draws.coords, PAIR: labels} | ({"known": (PAIR, known)} if known.any() else {}),
        name=var_name or getattr(idata, "name", None) or "correlation",
    )


def distinct_pairs(draws: Draws) -> tuple[np.ndarray, list[str]]:
    """The entries above the diagonal, along a last axis, and their labels."""
    rows, columns = np.triu_indices(len(draws.labels), 1)
    return draws.matrices[..., rows, columns], pair_labels(draws.labels)
