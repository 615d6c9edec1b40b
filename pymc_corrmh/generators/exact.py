"""Exact draws: row k is k standard normals and one chi variate, scaled to unit length.

This is `numerics.sphere.draw_row` for whole batches, with normals made in bulk.
"""

import math

import numpy as np

from pymc_corrmh.generators.normals import LANES, fill_normals, seed_lanes
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL, surface_exponent

NORMALS_IN_CACHE = 2048


@kernel
def fill_factors(rng: np.random.Generator, etas: np.ndarray, out: np.ndarray) -> None:
    """Write factors into the zeroed stack `out`; `etas` has one entry, or one for each."""
    count, n, _ = out.shape
    # A row that does not fit discards the rest of the buffer: hold several, to waste little.
    wanted = min(count * n * (n + 1) // 2, max(NORMALS_IN_CACHE, 16 * n))
    normals = np.empty(LANES * (wanted // LANES + 1))
    lanes = seed_lanes(rng)
    used = normals.size
    for m in range(count):
        eta = etas[m % etas.size]
        out[m, 0, 0] = 1.0
        for k in range(1, n):
            if used + k + 1 > normals.size:
                fill_normals(rng, lanes, normals)
                used = 0
            free = normals[used : used + k]
            shape = 0.5 * (surface_exponent(n, k, eta) + 1.0)
            gamma = _try_gamma(shape, normals[used + k], rng.random())
            chi_squared = 2.0 * (gamma if gamma > 0.0 else rng.standard_gamma(shape))
            used += k + 1
            squared_length = chi_squared
            for j in range(k):
                squared_length += free[j] * free[j]
            shrink = 1.0 / math.sqrt(squared_length)
            for j in range(k):
                out[m, k, j] = free[j] * shrink
            out[m, k, k] = max(math.sqrt(chi_squared) * shrink, SMALLEST_DIAGONAL)


@kernel
def _try_gamma(shape: float, normal: float, uniform: float) -> float:
    """One round of Marsaglia and Tsang's (2000) gamma sampler: a draw, or 0 to start afresh."""
    if shape < 1.0:
        return 0.0
    centre = shape - 1.0 / 3.0
    cube = (1.0 + normal / math.sqrt(9.0 * centre)) ** 3
    if cube > 0.0 and (
        uniform < 1.0 - 0.0331 * normal**4
        or math.log(uniform) < 0.5 * normal**2 + centre * (1.0 - cube + math.log(cube))
    ):
        return centre * cube
    return 0.0
