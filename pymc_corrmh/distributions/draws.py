"""Forward draws of the distributions, on arrays."""

from typing import Any

import numpy as np

from pymc_corrmh.checks.arguments import positive_numbers
from pymc_corrmh.constraints.region import Region
from pymc_corrmh.generators import sample_correlation
from pymc_corrmh.generators.constrained import fill_constrained
from pymc_corrmh.generators.memory import allocate_matrices
from pymc_corrmh.transforms.graphs import smallest_diagonal


def draw(
    rng: np.random.Generator,
    size: Any,
    eta: np.ndarray,
    n: int,
    cholesky: bool,
    dtype: str,
    region: Region | None = None,
) -> np.ndarray:
    """Draws, with PyTensor's meaning of `size`."""
    # Python numbers are the quickest to check, which tells over many single draws.
    shape = eta.shape if size is None else [int(length) for length in size]
    etas = eta.item() if eta.size == 1 else eta
    if region is None:
        draws = sample_correlation(n, shape, eta=etas, cholesky=cholesky, rng=rng)
    else:
        draws, etas = allocate_matrices(tuple(shape), n), positive_numbers("eta", etas)
        fill_constrained(rng, region, etas, cholesky, draws)
    if draws.dtype == dtype:
        return draws
    draws = draws.astype(dtype)
    if cholesky:
        diagonal = np.einsum("...ii->...i", draws)
        np.maximum(diagonal, smallest_diagonal(dtype), out=diagonal)
    return draws
