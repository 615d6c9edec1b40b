"""Turn the rows of a table so that they are independent once the effects are integrated out.

With G = U S Vᵀ, row i of Uᵀ (y - offset) has the covariance sᵢ² C Cᵀ + Σ, and the part of the data
outside the span of U has Σ.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from pymc_corrmh.model.related.separable import Matrix, dense, require_memory
from pymc_corrmh.numerics.qr import upper_root

# A Gram matrix keeps seven digits of eigenvalues down to this share of the largest.
RESOLVED = 1e-9
# A singular value under this share of the largest is what rounding makes of 0.
ZERO = 1e-11


class RotatedRows(NamedTuple):
    """The residuals are `values - coefficients.T @ design`, with a column for each turned row."""

    design: np.ndarray
    values: np.ndarray
    singular: np.ndarray
    """The s of the first columns. It is 0 for the others."""
    directions: np.ndarray
    """V."""
    records: int
    """The rows of the table."""


def rotated_rows(
    left: Matrix, labels: np.ndarray, design: sparse.csr_array, values: np.ndarray
) -> RotatedRows:
    """G is `left[labels]`. Repeated rows are decomposed once."""
    used, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    rows, width, sides = len(labels), design.shape[1], (len(used), left.shape[1])
    require_memory(3 * sides[0] * sides[1] + 4 * min(sides) ** 2 + 4 * rows * width)
    matrix = dense(left[used])
    matrix *= np.sqrt(counts)[:, None]
    basis, singular, directions = singular_triples(matrix)
    del matrix
    spread = sparse.csr_array((counts[labels] ** -0.5, labels, np.arange(rows + 1)))
    whole = np.hstack([design.toarray(), values])
    turned = basis.T @ (spread.T @ whole)
    if len(singular) < rows:
        turned = np.vstack([turned, upper_root(whole - spread @ (basis @ turned))])
    parts = turned[:, :width].T.copy(), turned[:, width:].T.copy()
    return RotatedRows(*parts, singular, directions, rows)


def singular_triples(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V with `matrix = U * s @ V.T`, without the values that are 0.

    The eigenvectors of the Gram matrix are several times cheaper, where they keep enough digits.
    """
    if len(matrix) > matrix.shape[1]:
        return singular_triples(matrix.T)[::-1]
    squares, left = scipy.linalg.eigh((matrix @ matrix.T).T, overwrite_a=True, driver="evd")
    right = matrix.T @ left
    values = np.sqrt(np.einsum("ij,ij->j", right, right))
    small = np.count_nonzero(squares <= RESOLVED * squares[-1])
    if (values[:small] <= ZERO * values[-1]).all():
        right[:, small:] /= values[small:]
        return left[:, small:], values[small:], right[:, small:]
    del left, right
    left, values, right = scipy.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(values > np.finfo(float).eps * values[0])
    return left[:, :rank], values[:rank], right[:rank].T
