"""The acceptance study of Córdoba et al. (2018), with rows numbered as in that paper."""

from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_corrmh.checks.arguments import positive_numbers, whole_number
from pymc_corrmh.generators.metropolis import ChainSettings, run_row
from pymc_corrmh.generators.tasks import Seed, as_generator, run_seeded_tasks


def acceptance_rates(
    n: int,
    rows: ArrayLike,
    sigmas: ArrayLike,
    *,
    draws: int = 5000,
    burn_in: int = 1000,
    rng: Seed = None,
) -> xr.DataArray:
    """How often the paper's Metropolis sampler accepts, for each row and each sigma.

    Parameters
    ----------
    n : int
        Number of rows and columns of the uniformly distributed matrix.
    rows : int or sequence of int
        Rows of the paper's *upper* factor, from 1 to n - 1. Row i has n + 1 - i entries.
    sigmas : float or sequence of float
        Standard deviations of the proposal's noise.
    draws : int, default 5000
        Steps over which the rate is counted.
    burn_in : int, default 1000
        Steps before those, from a start that is uniform on the hemisphere.
    rng : int, SeedSequence or Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    xarray.DataArray
        The accepted fraction, with dimensions (row, sigma).
    """
    n = whole_number("n", n, minimum=2)
    row_numbers = [whole_number("rows", row) for row in _as_list("rows", rows)]
    if max(row_numbers) >= n:
        raise ValueError(
            f"`rows` must lie between 1 and n - 1 = {n - 1} (row n is constant), "
            f"got {max(row_numbers)}."
        )
    scales = _as_list("sigmas", positive_numbers("sigmas", sigmas))
    draws = whole_number("draws", draws)
    burn_in = whole_number("burn_in", burn_in, minimum=0)

    def rate(stream: np.random.Generator, cell: tuple[int, float]) -> float:
        row, sigma = cell
        settings = ChainSettings(eta=1.0, sigma=sigma, burn_in=burn_in, thin=1)
        return run_row(stream, n, n - row, settings, draws)

    rates = run_seeded_tasks(rate, list(product(row_numbers, scales)), as_generator(rng))
    return xr.DataArray(
        np.reshape(rates, (len(row_numbers), len(scales))),
        dims=("row", "sigma"),
        coords={"row": row_numbers, "sigma": scales},
        name="acceptance",
        attrs={"n": n, "draws": draws, "burn_in": burn_in},
    )


def _as_list(name: str, values: ArrayLike) -> list:
    array = np.atleast_1d(np.asarray(values, dtype=object))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"`{name}` must be a number or a flat, non-empty list, got shape {array.shape}."
        )
    return array.tolist()
