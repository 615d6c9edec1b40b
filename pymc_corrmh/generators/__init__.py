"""Random correlation matrices without a model. One method a file; none imports PyMC."""

from pymc_corrmh.generators.sample import sample_correlation

__all__ = ["sample_correlation"]
