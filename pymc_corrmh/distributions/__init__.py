"""The uniform (LKJ) distribution of a correlation matrix, and of its Cholesky factor."""

from pymc_corrmh.distributions.random_variables import (
    ConstrainedCholeskyRV,
    ConstrainedCorrelationRV,
    UniformCorrelation,
    UniformCorrelationCholesky,
    UniformCorrelationCholeskyRV,
    UniformCorrelationRV,
)

__all__ = [
    "ConstrainedCholeskyRV",
    "ConstrainedCorrelationRV",
    "UniformCorrelation",
    "UniformCorrelationCholesky",
    "UniformCorrelationCholeskyRV",
    "UniformCorrelationRV",
]
