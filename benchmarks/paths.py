"""Small models that each take a path of their own through the package."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from edges import correlated_rows
from larger import case_name, lkj_chol

from pymc_corrmh import UniformCorrelation


def one_zero():
    """Many rows contradict a known zero."""
    R, sd = UniformCorrelation("R", n=3, known={(1, 2): 0}), pm.HalfNormal("sd", 5, shape=3)
    pm.MvNormal("y", np.zeros(3), cov=R * pt.outer(sd, sd), observed=correlated_rows(2000, 3))


def _few_rows():
    pm.MvNormal("y", np.zeros(2), chol=lkj_chol(2), observed=correlated_rows(4, 2))


def root_of_variance():
    """Nothing reads x, but its term keeps the variance positive."""
    _few_rows()
    pm.Normal("x", 0, pt.sqrt(pm.Normal("variance", 0.5, 0.5)))


def custom_law():
    """The logp of x makes it a Normal(1, 1), whatever its forward draws are."""
    _few_rows()
    pm.CustomDist(
        "x",
        1.0,
        dist=lambda sd, size: pm.Normal.dist(0, sd, size=size),
        logp=lambda x, sd: x - (x / sd) ** 2 / 2,
    )


def sparse_weights():
    """Forward draws of these weights often round to the edge of the simplex."""
    _few_rows()
    pm.Dirichlet("w", np.full(3, 0.03))


def predicted_count():
    """Now and then the count's mean is too large for NumPy to draw from."""
    _few_rows()
    pm.Poisson("count", pt.exp(pm.Normal("effect", 0, pm.HalfCauchy("spread", 1))))


def started_at_data():
    """A latent table starts at its first measurement, so its residuals start near zero."""
    first = correlated_rows(40, 3)
    truth = pm.Normal("z", first.round(6), 1.0)
    pm.MvNormal("y", truth, chol=lkj_chol(3), observed=first)
    pm.Normal("again", truth, 0.2, observed=first + 0.6 * correlated_rows(40, 3, 0.7, seed=2))


UNREAD = [root_of_variance, custom_law, sparse_weights, predicted_count]
MODELS = {case_name(define): define for define in (one_zero, started_at_data, *UNREAD)}
# A statistic of the draws, and its exact posterior mean.
RIGHT = {
    "root-of-variance": (lambda draws: draws["variance"] > 0, 1.0),
    "custom-law": (lambda draws: draws["x"] > 1, 0.5),
    "sparse-weights": (lambda draws: draws["w"].argmax(-1) == 2, 1 / 3),
    "predicted-count": (lambda draws: draws["spread"] < 1, 0.5),
}
