"""Variables that no data depend on are drawn from their priors, and cost the others nothing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import (
    PROPOSALS,
    Y,
    assert_close,
    assert_matches_weighted,
    covariance,
    features,
    lkj_by_rejection,
    log_density,
    mean_and_error,
)
from plans import kinds, proved_plan
from scipy import stats

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky

QUIET = {"chains": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}


def normal_data(y=Y):
    L, sd = UniformCorrelationCholesky("L", n=3), pm.LogNormal("sd", 0, 0.4, shape=3)
    pm.Deterministic("R", L @ L.T)
    mu = pm.Normal("mu", 0, 0.4, shape=3)
    pm.MvNormal("y", mu, chol=sd[:, None] * L, observed=y)
    return mu, sd, sd[:, None] * L


def slopes():
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    mu, noise = pm.Normal("mu", shape=3), pm.HalfNormal("noise", shape=3)
    pm.Normal("y", mu + pm.Normal("z", shape=(4, 3)) @ chol.T, noise, observed=Y)
    return mu, noise, chol


# Each with whether the other moves may leave it out.
SPARES = {
    "alone": (lambda mu, sd, chol: pm.Normal("x"), True),
    "discrete": (lambda mu, sd, chol: pm.Poisson("x", 3, shape=2), True),
    "a family": (lambda mu, sd, chol: pm.Poisson("x", pm.Gamma("g", 2, pm.HalfNormal("h"))), True),
    "two paths": (
        lambda mu, sd, chol: pm.Normal("x", pm.Normal("g", h := pm.Normal("h")) + h),
        True,
    ),
    "a simplex": (lambda mu, sd, chol: pm.Dirichlet("x", [1, 2, 3]), True),
    "a new row": (lambda mu, sd, chol: pm.MvNormal("x", mu, chol=chol), True),
    "a new cell": (lambda mu, sd, chol: pm.Normal("x", mu[0], 2 * sd[0]), True),
    "a new label": (lambda mu, sd, chol: pm.Bernoulli("x", logit_p=mu), True),
    "an sd of any sign": (lambda mu, sd, chol: pm.Normal("x", 0, 1 + pm.Normal("s")), False),
    "a class": (lambda mu, sd, chol: pm.Categorical("x", pm.Dirichlet("p", [1, 2])), False),
    "cut off": (
        lambda mu, sd, chol: pm.Normal(
            "x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
        ),
        False,
    ),
}


@pytest.mark.parametrize("build", [normal_data, slopes])
@pytest.mark.parametrize("spare", SPARES)
def test_they_leave_the_fast_move_as_it_was(build, spare):
    add, is_integrable = SPARES[spare]
    with pm.Model():
        add(*build())
        plan = proved_plan()
    assert kinds(plan)[0] in ("Informed", "Family") and not plan.left_out, plan.left_out
    assert plan.has_lone_block == is_integrable
    assert any(block.replaces_nuts for block in plan.blocks)


def test_with_no_argument_the_step_leaves_them_to_pymc():
    with pm.Model() as model:
        normal_data()
        pm.Normal("spare")
        assert [*CholRowMetropolis()._plan.left_out] == [model["spare"]]


def test_the_joint_law_keeps_what_a_prior_demands_of_its_parents():
    with pm.Model():
        mu, _, chol = normal_data()
        pm.MvNormal("new", mu, chol=chol)
        pm.Normal("wide", 1, pm.Normal("width", 0.3, 0.5))
        idata = pymc_corrmh.sample(2500, tune=200, **QUIET)
    rng = np.random.default_rng(0)
    draws = {
        "R": lkj_by_rejection(rng, 3, PROPOSALS),
        "sd": rng.lognormal(0, 0.4, (PROPOSALS, 3)),
        "mu": rng.normal(0, 0.4, (PROPOSALS, 3)),
        "width": stats.truncnorm(-0.6, np.inf, 0.3, 0.5).rvs(PROPOSALS, random_state=rng),
    }
    cov = covariance(draws["R"], draws["sd"])
    errors = np.linalg.cholesky(cov) @ rng.normal(size=(PROPOSALS, 3, 1))
    draws |= {"new": draws["mu"] + errors[..., 0], "wide": rng.normal(1, draws["width"])}
    chain = {name: idata.posterior[name].values for name in draws}
    assert_matches_weighted(chain, draws, log_density(Y, draws["mu"], cov))


def test_they_follow_a_batch_draw_by_draw():
    with pm.Model() as model:
        mu, _, _ = normal_data(np.random.default_rng(0).normal(size=(60, 3)))
        pm.Deterministic("error", 1e3 * (pm.Normal("near", mu, 1e-3) - mu))
        pm.Deterministic("score", (pm.Uniform("u", 2, 4, shape=3) - 3) * pt.sqrt(3.0))
        idata = pymc_corrmh.sample(1000, **QUIET, idata_kwargs={"include_transformed": True})
    chain = {name: idata.posterior[name].values for name in ("error", "score")}
    assert_close(mean_and_error(features(chain, 2)), (np.repeat([0, 1], 6), 0))
    last = {x.name: idata.posterior[x.name].values[0, -1] for x in model.value_vars}
    assert idata.sample_stats["lp"][0, -1] == pytest.approx(model.compile_logp()(last))
