"""`sample` fits what `pm.sample` fits: a dozen ordinary models with no correlation matrix."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import effective_size
from plans import decision

import pymc_corrmh

RNG = np.random.default_rng(0)
T, X, NOISE = np.arange(30.0), np.linspace(-2, 2, 30), RNG.normal(size=30)
TIMES = 3 * RNG.weibull(1.5, 30) * np.exp(0.3 * X)
ORDERED = pm.distributions.transforms.ordered


def observe(mean, truth, sd=1.0):
    pm.Normal("y", mean, pm.HalfNormal("noise", 5), observed=truth + sd * NOISE)


def growth():
    """An entry of the gradient is 0 at PyMC's start."""
    observe(pm.Normal("a", 0, 10) * pt.exp(pm.Normal("b") * T), 2 * np.exp(0.1 * T))


def logistic_curve():
    curve = pt.sigmoid((T - pm.Normal("middle", 15, 5)) / pm.HalfNormal("width", 5))
    observe(pm.HalfNormal("top", 30) * curve, 20 / (1 + np.exp((12 - T) / 3)))


def saturation():
    curve = pm.LogNormal("most", 2, 1) * T / (pm.LogNormal("half", 1, 1) + T)
    observe(curve, 10 * T / (4 + T), 0.3)


def kernel():
    return pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 6, 5))


def marginal_gp():
    process, y = pm.gp.Marginal(cov_func=kernel()), np.sin(2 * X) + 0.3 * NOISE
    process.marginal_likelihood("y", X[:, None], y, sigma=pm.HalfNormal("noise"))


def hsgp():
    observe(pm.gp.HSGP([12], c=1.5, cov_func=kernel()).prior("f", X[:, None]), np.sin(2 * X), 0.5)


def normal_mixture():
    means = pm.Normal("means", [-2, 2], 3, transform=ORDERED)
    y = 3 * np.sign(X) + NOISE
    pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), means, pm.HalfNormal("sd"), observed=y)


def zero_inflated():
    y = RNG.poisson(4, 30) * (NOISE > -0.5)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pm.Gamma("rate", 2, 0.5), observed=y)


def censored_weibull():
    scale = pt.exp(pm.Normal("a", 1, 2) + pm.Normal("b") * X)
    law = pm.Weibull.dist(pm.Gamma("shape", 3, 2), scale)
    pm.Censored("y", law, lower=None, upper=4.0, observed=TIMES.clip(max=4.0))


def hazards_by_hand():
    log_rate = pm.Normal("a") + pm.Normal("b") * X
    pm.Potential("y", (TIMES < 4) * log_rate - pt.exp(log_rate) * TIMES.clip(max=4.0))


def logistic_regression():
    pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b", 0, 2) * X, observed=X + NOISE > 0)


def autoregression():
    rho, start = pm.Normal("rho", 0, 0.5, shape=2), pm.Normal.dist(0, 3, shape=2)
    pm.AR("y", rho, pm.HalfNormal("noise"), init_dist=start, observed=np.sin(T / 3) + 0.3 * NOISE)


def change_point():
    rates = pm.Exponential("rates", 0.2, shape=2)
    rate = pt.switch(pm.DiscreteUniform("day", 0, 29) > T, rates[0], rates[1])
    pm.Poisson("y", rate, observed=np.round(np.where(T < 12, 6, 2) + NOISE).clip(0))


MODELS = [growth, logistic_curve, saturation, marginal_gp, hsgp, normal_mixture, zero_inflated]
MODELS += [censored_weibull, hazards_by_hand, logistic_regression, autoregression, change_point]


@pytest.mark.parametrize("define", MODELS)
def test_no_choice_of_ours_reaches_them(define):
    """So the run is the one that `pm.sample` would make."""
    with pm.Model():
        define()
        chosen = decision()
    assert chosen.plan is None and not chosen.reductions and not chosen.low_rank


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("define", [growth, hsgp, censored_weibull])
def test_they_are_fitted(define):
    with pm.Model() as model:
        define()
        posterior = pymc_corrmh.sample(chains=2, cores=1, random_seed=1, quiet=True).posterior
    for rv in model.free_RVs:
        assert effective_size(posterior[rv.name].values.reshape(2, 1000, -1)).min() > 100
