"""Models written with PyMC's own LKJ priors, where the step is the only change."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import PYMC_6, posterior, run_alone, sample
from oracles import (
    PROPOSALS,
    Y,
    assert_matches_weighted,
    assert_same_posterior,
    covariance,
    lkj_by_rejection,
    log_density,
)
from plans import kinds, proved_plan
from scipy import stats

from pymc_corrmh import CholRowMetropolis

pytestmark = pytest.mark.compiled


def lkj_matrix(eta, **options):
    if PYMC_6:
        L = pm.LKJCorr("C", n=3, eta=eta, **options)
        return L @ L.T
    return pm.LKJCorr("C", n=3, eta=eta, return_matrix=True, **options)


def matrices(eta):
    return lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS, eta)


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["informed", "perturb"])
@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_lkj_corr(proposal, options):
    with pm.Model():
        R = lkj_matrix(2.0, **options)
        pm.MvNormal("y", 0, cov=R, observed=Y)
        chain = run_alone({"R": R}, draws=3000, proposal=proposal, sweeps=2)
    R = matrices(2.0)
    assert_matches_weighted(chain, {"R": R}, log_density(Y, np.zeros(3), R))


SD_DISTS = {
    "exponential": (lambda: pm.Exponential.dist(1.0), stats.expon()),
    "vector": (lambda: pm.Gamma.dist([3, 4, 5], 4), stats.gamma([3, 4, 5], scale=0.25)),
    "normal": (lambda: pm.Normal.dist(0, 1.2), stats.halfnorm(0, 1.2)),
    "Weibull": (lambda: pm.Weibull.dist(3, 1.2), stats.weibull_min(3, scale=1.2)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "proposal", "rows"),
    [
        *((name, "informed", 4) for name in SD_DISTS),
        ("vector", "perturb", 4),
        ("vector", "auto", 0),
    ],
)
def test_lkj_cholesky_cov(name, proposal, rows):
    make, prior = SD_DISTS[name]
    with pm.Model():
        chol, R, sd = pm.LKJCholeskyCov("C", n=3, eta=1.5, sd_dist=make())
        if rows:
            pm.MvNormal("y", 0, chol=chol, observed=Y)
        sweeps = 10 if proposal == "perturb" else 2
        chain = run_alone({"R": R, "sd": sd}, draws=3000, proposal=proposal, sweeps=sweeps)
    draws = {"R": matrices(1.5), "sd": prior.rvs((PROPOSALS, 3), random_state=1)}
    log_weights = log_density(Y[:rows], np.zeros(3), covariance(draws["R"], draws["sd"]))
    assert_matches_weighted(chain, draws, log_weights)


@pytest.mark.slow
def test_stacked_priors_of_two_groups():
    make, prior = SD_DISTS["vector"]
    with pm.Model():
        chols, R, sd = zip(
            *(pm.LKJCholeskyCov(name, n=3, eta=2, sd_dist=make()) for name in "AB"), strict=True
        )
        chol = pt.stack(chols)[[1, 0, 0, 1]]
        pm.MvNormal("y", 0, chol=chol, observed=Y)
        chain = run_alone({"R": R[1], "sd": sd[1]}, draws=3000, proposal="informed", sweeps=1)
        # Neither variable sees all the observations, so their mean moves as a regression's.
        pm.MvNormal("z", pm.Normal("mu", shape=3), chol=chol, observed=Y)
        assert kinds(proved_plan()) == ["Regression"]
    draws = {"R": matrices(2.0), "sd": prior.rvs((PROPOSALS, 3), random_state=1)}
    log_weights = log_density(Y[::3], np.zeros(3), covariance(draws["R"], draws["sd"]))
    assert_matches_weighted(chain, draws, log_weights)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["LKJCorr", "LKJCholeskyCov"])
def test_same_posterior_as_nuts(prior):
    y = np.concatenate([Y, 0.5 * Y[:, ::-1]])
    with pm.Model() as model:
        if prior == "LKJCorr":
            R, sd = lkj_matrix(3.0), pm.LogNormal("scales", 0, 0.4, shape=3)
            spread = {"cov": R * pt.outer(sd, sd)}
        else:
            chol, R, sd = pm.LKJCholeskyCov("C", n=3, eta=3.0, sd_dist=pm.LogNormal.dist(0, 0.4))
            spread = {"chol": chol}
        pm.Deterministic("R", R), pm.Deterministic("sd", sd)
        pm.MvNormal("y", pm.Normal("mu", shape=3), observed=y, **spread)
        step = CholRowMetropolis(proposal="informed")
        assert set(step.vars) == set(model.value_vars)
        ours = sample(1500, step=step)
        nuts = sample(1500, tune=500, nuts_sampler="pymc", init="adapt_diag")
    assert_same_posterior(posterior(ours, "R", "sd", "mu"), posterior(nuts, "R", "sd", "mu"))


@pytest.mark.skipif(PYMC_6, reason="only PyMC 5 packs LKJCorr")
def test_packed_triangle_unpacked_by_hand():
    index = np.array([[0, 0, 1], [0, 0, 2], [1, 2, 0]])
    for order, informed in ((index, True), (index[::-1, ::-1], False)):
        with pm.Model():
            R = pt.fill_diagonal(pm.LKJCorr("C", n=3, eta=1.0)[order], 1.0)
            pm.MvNormal("y", 0, cov=R, observed=Y)
            if informed:
                assert len(CholRowMetropolis(proposal="informed").vars) == 1
            else:
                with pytest.raises(ValueError, match="not plain"):
                    CholRowMetropolis(proposal="informed")
