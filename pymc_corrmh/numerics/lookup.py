"""Find numbers in an array."""

import numpy as np


def places_in(distinct: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The flat index in `distinct` of each of `wanted`, all of which it must hold."""
    order = np.argsort(distinct, axis=None)
    return order[np.searchsorted(distinct.ravel(), wanted, sorter=order)]
