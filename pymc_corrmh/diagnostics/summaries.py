"""Numbers that describe a whole matrix."""

import numpy as np

from pymc_corrmh.diagnostics.reading import ROUNDING


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """In rising order. Refuses matrices that are indefinite by more than rounding."""
    values = np.linalg.eigvalsh(matrices)
    if values.min() < -ROUNDING:
        raise ValueError(
            f"`draws` holds a matrix with eigenvalue {values.min():.3g}, which no correlation "
            "matrix has. Pass positive definite matrices or their Cholesky factors."
        )
    return values


def extremes(matrices: np.ndarray, spectrum: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries whose law has no closed form, and which depend on all entries jointly."""
    rows, columns = np.triu_indices(matrices.shape[-1], 1)
    return {
        "smallest eigenvalue": spectrum[..., 0],
        "largest eigenvalue": spectrum[..., -1],
        "strongest correlation": np.abs(matrices[..., rows, columns]).max(axis=-1),
    }


def residual_variances(matrices: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The variance of each variable after the first, given the earlier ones."""
    n = matrices.shape[-1]
    # Lift only those matrices that rounding has made singular, and no further than needed.
    lift = np.maximum(0.0, 8 * n * np.finfo(float).eps - spectrum[..., 0])
    factors = np.linalg.cholesky(matrices + lift[..., None, None] * np.eye(n))
    return np.diagonal(factors, axis1=-2, axis2=-1)[..., 1:] ** 2
