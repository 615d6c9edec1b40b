"""`sample`: one call in place of `pm.sample`, which picks the sampler from the model."""

from pymc_corrmh.sampling.entry import sample

__all__ = ["sample"]
