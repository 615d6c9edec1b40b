"""Every private import from PyMC and PyTensor, and every difference between their versions."""

from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.transforms import _default_transform as default_transform_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue

__all__ = [
    "TransformedValue",
    "default_transform_dispatch",
    "logp_dispatch",
    "support_point_dispatch",
]
