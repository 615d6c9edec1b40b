"""The extended onion method (Lewandowski, Kurowicka and Joe, 2009).

A k by k matrix grows by the column A w, where A is any square root of it and w is a point in the
unit ball. With the Cholesky factor as A, w is itself the next row of the factor.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL, normalise


@kernel
def fill_factors(rng: np.random.Generator, etas: np.ndarray, out: np.ndarray) -> None:
    """Write factors into the zeroed stack `out`; `etas` has one entry, or one for each."""
    n = out.shape[1]
    for m, factor in enumerate(out):
        factor[0, 0] = 1.0
        for k in range(1, n):
            # The squared radius is Beta. As two gammas, one minus it is accurate too.
            inside = rng.standard_gamma(0.5 * k)
            outside = rng.standard_gamma(etas[m % etas.size] + 0.5 * (n - 1 - k))
            point = factor[k, :k]
            for j in range(k):
                point[j] = rng.standard_normal()
            normalise(point)
            point *= math.sqrt(inside / (inside + outside))
            factor[k, k] = max(math.sqrt(outside / (inside + outside)), SMALLEST_DIAGONAL)
