"""An orthogonal map V of the levels, z = V w, as a product of Householder reflections.

With k reflections, the first k columns of V are chosen and the others only complete the basis. So
V costs O(k × levels), and at most as much as a dense matrix.
"""

import numpy as np

from pymc_corrmh.numerics.jit import kernel


def reflections_to(vectors: np.ndarray) -> np.ndarray:
    """Those of a V whose first columns are these orthonormal ones, but for their signs."""
    packed, factors = np.linalg.qr(vectors, mode="raw")
    return (
        np.ascontiguousarray(np.triu(packed, 1) + np.eye(*packed.shape)) * factors[:, None] ** 0.5
    )


@kernel
def rotate(reflections: np.ndarray, z: np.ndarray, back: bool) -> None:
    """Apply V, or its inverse, to each stretch of levels in the flat `z`."""
    count, levels = reflections.shape
    for turn in range(count):
        j = turn if back else count - 1 - turn
        for start in range(0, z.size, levels):
            first, along = np.uint64(start), 0.0
            for g in range(np.uint64(j), np.uint64(levels)):
                along += reflections[j, g] * z[first + g]
            for g in range(np.uint64(j), np.uint64(levels)):
                z[first + g] -= along * reflections[j, g]
