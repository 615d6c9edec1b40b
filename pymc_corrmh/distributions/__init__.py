"""The uniform (LKJ) distribution of a correlation matrix, and of its Cholesky factor."""

from pymc_corrmh.distributions.random_variables import (
    UniformCorrelation,
    UniformCorrelationCholesky,
    UniformCorrelationCholeskyRV,
    UniformCorrelationRV,
)

__all__ = [
    "UniformCorrelation",
    "UniformCorrelationCholesky",
    "UniformCorrelationCholeskyRV",
    "UniformCorrelationRV",
]
