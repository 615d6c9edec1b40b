"""Replace many normal observations of the same groups by a few with the same likelihood."""

import numpy as np
from scipy import sparse

from pymc_corrmh.numerics.qr import upper_root


def compress(z: sparse.csr_array, dense: np.ndarray, groups: np.ndarray) -> tuple:
    """Rotate the rows of [z dense], and drop those that become zero. Returns the two parts.

    `groups` has a label for each column of z. Rows that touch the same groups are rotated together,
    which keeps z sparse.
    """
    # Rows that share a key by chance are merely rotated together too.
    keys = np.random.default_rng(0).integers(1, 2**40, groups.max() + 1)
    touched = sparse.csr_array(
        (np.ones(z.nnz), groups[z.indices], z.indptr.copy()), (z.shape[0], len(keys))
    )
    touched.sum_duplicates()
    touched.data[:] = 1.0
    _, cell, sizes = np.unique(touched @ keys, return_inverse=True, return_counts=True)
    order = np.argsort(cell, kind="stable")
    z, dense, ends = z[order], dense[order], np.cumsum(sizes)
    crowded = sizes > np.maximum.reduceat(np.diff(z.indptr), ends - sizes)
    alone = np.repeat(~crowded, sizes)
    row_of = np.repeat(np.arange(z.shape[0]), np.diff(z.indptr))

    entries, columns, lengths, kept, rest = [], [], [0], [], [dense[:0]]
    for start, stop in zip((ends - sizes)[crowded], ends[crowded], strict=True):
        at = slice(z.indptr[start], z.indptr[stop])
        used, places = np.unique(z.indices[at], return_inverse=True)
        block = np.zeros((stop - start, len(used)))
        block[row_of[at] - start, places] = z.data[at]
        upper = upper_root(block, dense[start:stop])
        for i, row in enumerate(upper[: len(used)]):
            entries.append(row[i : len(used)])
            columns.append(used[i:])
            lengths.append(len(used) - i)
        kept.append(upper[: len(used), len(used) :])
        rest.append(upper[len(used) :, len(used) :])
    if not kept:
        return z, dense
    pooled = upper_root(np.vstack(rest))
    pointers = np.cumsum(lengths + [0] * len(pooled))
    parts = np.concatenate([[], *entries]), np.concatenate([[], *columns]).astype(int), pointers
    rotated = sparse.csr_array(parts, (len(pointers) - 1, z.shape[1]))
    return sparse.vstack([z[alone], rotated], "csr"), np.vstack([dense[alone], *kept, pooled])
