"""Draws from PyMC's own `LKJCorr`: a second opinion that shares no code with this package."""

from functools import lru_cache
from typing import Any

import numpy as np

from pymc_corrmh.diagnostics.packed import unpack_upper_triangle
from pymc_corrmh.diagnostics.reading import as_matrices

REFERENCE_DRAWS = 2000


def draw_lkjcorr(n: int, eta: float, rng: np.random.Generator) -> np.ndarray:
    """REFERENCE_DRAWS correlation matrices."""
    draw = _compile_lkjcorr(n, eta)
    for shared in draw.get_shared():
        if isinstance(shared.get_value(borrow=True), np.random.Generator):
            shared.set_value(np.random.default_rng(rng.integers(2**32, size=4)))
    values = draw()
    packed = values.ndim == 2  # PyMC 5; PyMC 6 gives lower factors
    return as_matrices(unpack_upper_triangle(values, n) if packed else values, "pm.LKJCorr")


@lru_cache(maxsize=8)
def _compile_lkjcorr(n: int, eta: float) -> Any:
    import pymc as pm

    return pm.compile([], pm.LKJCorr.dist(n=n, eta=eta, size=REFERENCE_DRAWS))
