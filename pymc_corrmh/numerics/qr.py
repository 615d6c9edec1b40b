"""Replace many rows by a few with the same sums of squares and products."""

import numpy as np
from scipy import sparse

# Rows are made dense and factored in blocks of about this many numbers.
BLOCK = 2_000_000


def upper_root(*parts: np.ndarray | sparse.csr_array) -> np.ndarray:
    """The triangular factor of `parts` side by side, with at most a row for each nonzero column.

    Householder reflections keep the digits that the products of collinear columns would lose.
    """
    width = sum(part.shape[1] for part in parts)
    root, step = np.zeros((0, width)), max(BLOCK // max(width, 1), width)
    for first in range(0, parts[0].shape[0], step):
        block = [part[first : first + step] for part in parts]
        dense = np.hstack([x if isinstance(x, np.ndarray) else x.toarray() for x in block])
        stacked = np.vstack([root, dense]) if first else dense
        used = stacked.any(axis=0)
        root = np.zeros((min(np.count_nonzero(used), len(stacked)), width))
        root[:, used] = np.linalg.qr(stacked[:, used], mode="r")
    return root
