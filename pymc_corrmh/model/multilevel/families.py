"""PyMC's distributions whose likelihood has a kernel, and how to find its predictor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.multilevel.links import Links
from pymc_corrmh.moves.multilevel import families


class Parts(NamedTuple):
    """A term's linear predictor, and the graphs of what else its kernel reads."""

    predictor: Polynomial
    sigma: Variable | None = None
    shape: Variable | None = None
    trials: Variable | None = None


class Spelling(NamedTuple):
    family: families.Family
    parts: Callable[..., Parts]
    """From the `Links` and the parameters of the op, which are not always the distribution's."""
    response: Callable[[np.ndarray], np.ndarray] | None = None
    """What turns the data into the kernel's response."""


def _normal(links: Links, mu: Variable, sigma: Variable) -> Parts:
    return Parts(links.identity(mu), sigma)


LIKELIHOODS = {
    pm.Normal.rv_type: Spelling(families.NORMAL, _normal),
    pm.LogNormal.rv_type: Spelling(families.NORMAL, _normal, np.log),
    pm.StudentT.rv_type: Spelling(
        families.STUDENT_T, lambda links, nu, mu, sigma: Parts(links.identity(mu), sigma, nu)
    ),
    pm.Bernoulli.rv_type: Spelling(families.BINOMIAL, lambda links, p: Parts(links.logit(p))),
    pm.Binomial.rv_type: Spelling(
        families.BINOMIAL, lambda links, n, p: Parts(links.logit(p), trials=n)
    ),
    pm.Poisson.rv_type: Spelling(families.POISSON, lambda links, mu: Parts(links.log(mu))),
    pm.NegativeBinomial.rv_type: Spelling(
        families.NEGATIVE_BINOMIAL,
        lambda links, n, p: Parts(links.log(n) - links.logit(p), shape=n),
    ),
}
