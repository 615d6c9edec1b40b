"""Binary and ordinal tables whose rows are cut from correlated normal vectors."""

from pymc_corrmh.distributions.probit.random_variables import (
    CellUniformsRV,
    MvOrderedProbit,
    MvProbit,
    ProbitRV,
)

__all__ = ["CellUniformsRV", "MvOrderedProbit", "MvProbit", "ProbitRV"]
