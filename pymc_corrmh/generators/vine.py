"""The C-vine method (Lewandowski, Kurowicka and Joe, 2009).

The partial correlation of variables j < k given the first j is Beta(b, b) on (-1, 1), with
b = eta + (n - 2 - j) / 2, and all are independent. Entry (k, j) of the factor is that partial
correlation times the standard deviation that the first j variables leave unexplained.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL


@kernel
def fill_factors(rng: np.random.Generator, etas: np.ndarray, out: np.ndarray) -> None:
    """Write factors into the zeroed stack `out`; `etas` has one entry, or one for each."""
    n = out.shape[1]
    for m, factor in enumerate(out):
        eta = etas[m % etas.size]
        for k in range(n):
            unexplained = 1.0
            for j in range(k):
                partial, complement = _partial_correlation(rng, eta + 0.5 * (n - 2 - j))
                factor[k, j] = partial * unexplained
                unexplained *= complement
            factor[k, k] = max(unexplained, SMALLEST_DIAGONAL)


@kernel
def _partial_correlation(rng: np.random.Generator, shape: float) -> tuple[float, float]:
    """p ~ Beta(shape, shape) on (-1, 1), and sqrt(1 - p²), which stays accurate as p nears 1."""
    normal = rng.standard_normal()
    chi_squared = 2.0 * rng.standard_gamma(shape)
    length = math.sqrt(normal * normal + chi_squared)
    return normal / length, math.sqrt(chi_squared) / length
