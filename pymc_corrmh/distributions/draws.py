"""Forward draws of the distributions, on arrays."""

from typing import Any

import numpy as np

from pymc_corrmh.generators import sample_correlation
from pymc_corrmh.transforms.graphs import smallest_diagonal


def draw(
    rng: np.random.Generator, size: Any, eta: np.ndarray, n: int, cholesky: bool, dtype: str
) -> np.ndarray:
    """Exact draws, with PyTensor's meaning of `size`."""
    # Python numbers are the quickest to check, which tells over many single draws.
    shape = eta.shape if size is None else [int(length) for length in size]
    etas = eta.item() if eta.size == 1 else eta
    draws = sample_correlation(n, shape, eta=etas, cholesky=cholesky, rng=rng)
    if draws.dtype == dtype:
        return draws
    draws = draws.astype(dtype)
    if cholesky:
        diagonal = np.einsum("...ii->...i", draws)
        np.maximum(diagonal, smallest_diagonal(dtype), out=diagonal)
    return draws
