"""Checks that an array from the user is a correlation matrix, or the factor of one."""

from typing import Any

import numpy as np


def rounding_tolerance(dtype: Any) -> float:
    """How far from exact the symmetry and the unit diagonal may be."""
    # Double precision leaves room for data that were computed in single precision.
    return 1e-4 if np.dtype(dtype) == np.float32 else 1e-6


def square_matrices(name: str, value: Any) -> np.ndarray:
    """Return `value` as a float array, if it holds finite square matrices."""
    try:
        array = np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers with shape (..., n, n).") from None
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"{name} must have shape (..., n, n), got {array.shape}. Give the whole square matrix."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} has missing or infinite entries, which cannot be imputed. Give every entry."
        )
    return array


def valid_matrices(name: str, value: Any, dtype: Any) -> np.ndarray:
    """Return the correlation matrices in `value`, with their rounding errors removed."""
    array, tolerance = square_matrices(name, value), rounding_tolerance(dtype)
    problem = _matrix_problem(array, tolerance)
    if problem and not _factor_problem(array, tolerance):
        problem = "it is a Cholesky factor. Pass `L @ L.T`, or use UniformCorrelationCholesky"
    if problem:
        raise ValueError(f"{name} must be a correlation matrix, but {problem}.")
    identity = np.eye(array.shape[-1], dtype=bool)
    return np.where(identity, 1.0, (array + array.mT) / 2).astype(dtype)


def valid_factors(name: str, value: Any, dtype: Any) -> np.ndarray:
    """Return the correlation factors in `value`, with their rounding errors removed."""
    array, tolerance = square_matrices(name, value), rounding_tolerance(dtype)
    problem = _factor_problem(array, tolerance)
    if problem and not _matrix_problem(array, tolerance):
        problem = "it is the matrix itself. Pass `np.linalg.cholesky(R)`, or use UniformCorrelation"
    if problem:
        raise ValueError(
            f"{name} must be the Cholesky factor of a correlation matrix, but {problem}."
        )
    lower = np.tril(array)
    return (lower / np.linalg.norm(lower, axis=-1, keepdims=True)).astype(dtype)


def _matrix_problem(array: np.ndarray, tolerance: float) -> str | None:
    if np.any(np.abs(array - array.mT) > tolerance):
        return "it is not symmetric. Give each correlation on both sides of the diagonal"
    if np.any(np.abs(np.linalg.diagonal(array) - 1) > tolerance):
        return "its diagonal is not 1. Divide a covariance by `np.outer(sd, sd)`"
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        return (
            "it is not positive definite. Drop redundant variables, or shrink it towards the "
            "identity: `(1 - w) * R + w * np.eye(n)`"
        )
    return None


def _factor_problem(array: np.ndarray, tolerance: float) -> str | None:
    cure = "Pass `np.linalg.cholesky(R)` for a correlation matrix R"
    if np.any(np.abs(np.triu(array, 1)) > tolerance):
        return f"it is not lower triangular. {cure}"
    if np.any(np.abs(np.sum(array**2, axis=-1) - 1) > tolerance):
        return f"its rows do not have length 1. {cure}"
    if np.any(np.linalg.diagonal(array) <= 0):
        return f"its diagonal is not positive. {cure}"
    return None
