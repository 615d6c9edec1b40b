"""Variables that no data depend on are drawn from their priors, and cost the others nothing."""

from functools import partial

import numpy as np
import paths
import pymc as pm
import pytensor.tensor as pt
import pytest
from larger import model_of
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
from scipy import special, stats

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
    "a new curve": (
        lambda mu, sd, chol: pm.Gamma("x", 2, pt.exp(pt.tanh(mu) / sd) + pt.sqrt(sd.sum())),
        True,
    ),
    "the root of any number": (
        lambda mu, sd, chol: pm.Normal("x", 0, pm.Normal("s", 1) ** 0.5),
        False,
    ),
    "a mean that may be NaN": (
        lambda mu, sd, chol: pm.Normal("x", pt.log(pm.Normal("s", 1))),
        False,
    ),
    "a row whose mean may be NaN": (
        lambda mu, sd, chol: pm.MvNormal("x", pt.sqrt(pm.Normal("s", 1, shape=3)), np.eye(3)),
        False,
    ),
    "an sd that may be zero": (
        lambda mu, sd, chol: pm.Normal("x", 0, abs(pm.Normal("s", 1).round())),
        False,
    ),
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


def test_with_no_argument_the_step_takes_them():
    with pm.Model() as model:
        normal_data()
        pm.Normal("spare")
        assert {*CholRowMetropolis().vars} == {*model.value_vars}


@pytest.mark.slow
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


def assert_share(is_so, expected):
    """The share of draws in which something is so."""
    assert_close(mean_and_error(np.asarray(is_so, float).reshape(1, -1, 1)), (expected, 1e-12))


@pytest.mark.slow
@pytest.mark.parametrize("case", paths.RIGHT)
def test_what_forward_draws_would_get_wrong(case):
    statistic, expected = paths.RIGHT[case]
    posterior = pymc_corrmh.sample(1500, model=model_of(paths.MODELS[case]), **QUIET).posterior
    draws = {name: x.values for name, x in posterior.data_vars.items()}
    if expected == 1:
        assert statistic(draws).all()
    else:
        assert_share(statistic(draws), expected)
    if case == "sparse-weights":
        logs = np.log(draws["w"])
        assert_close(mean_and_error(logs), (special.digamma(0.03) - special.digamma(0.09), 0))


def test_a_law_that_is_not_pymcs_own_is_not_drawn_forward():
    with pm.Model():
        normal_data()
        shifted = pm.CustomDist.dist(
            1.0,
            dist=lambda s, size: pm.Normal.dist(0, s, size=size),
            logp=lambda x, s: x - x**2 / 2,
        )
        pm.Mixture("x", [0.5, 0.5], [shifted, pm.Normal.dist()])
        assert kinds(proved_plan()) == ["Informed", "Hyperparameter"]


def test_a_draw_on_the_edge_of_its_range_is_kept():
    with pm.Model():
        normal_data(np.random.default_rng(0).normal(size=(60, 3)))
        is_sparse = pm.Bernoulli("is_sparse", 0.5, initval=0)
        pm.Dirichlet("w", pt.switch(is_sparse, 0.03, 2.0) * np.ones(3))
        pm.Gamma("g", pt.switch(is_sparse, 0.001, 2.0), 1)
        assert kinds(proved_plan()) == ["Informed", "Forward"]
        draws = pymc_corrmh.sample(1200, **QUIET).posterior
    is_sparse = draws["is_sparse"].values == 1
    assert_share(draws["w"].values[is_sparse].argmax(-1) == 2, 1 / 3)
    assert_share(draws["g"].values[is_sparse] < 1e-100, stats.gamma(0.001).cdf(1e-100))


@pytest.mark.parametrize("law", [pm.Poisson, partial(pm.ZeroInflatedPoisson, psi=0.999999)])
def test_a_count_that_overflows_spoils_no_other(caplog, law):
    with pm.Model():
        normal_data(np.random.default_rng(0).normal(size=(60, 3)))
        law("count", mu=3 * pt.exp(pm.Normal("effect") * [50, 0]))
        draws = pymc_corrmh.sample(600, **QUIET | {"quiet": False}, progressbar=False).posterior
    is_far, counts = draws["effect"].values > 0.9, draws["count"].values
    assert_share(is_far, stats.norm.sf(0.9))
    assert (counts[is_far, 0] == np.iinfo(np.int64).max).all()
    assert_share(counts[is_far, 1] > 3, stats.poisson(3).sf(3))
    assert caplog.text.count("Some draws of 'count' are too large") == 1


def test_beside_nuts_a_count_that_overflows_is_rejected():
    with pm.Model() as model:
        normal_data()
        pm.Normal("z", pm.Normal("other"), observed=1.0)
        pm.Poisson("count", pt.exp(1000 * pm.Normal("effect")))
        step = CholRowMetropolis([rv for rv in model.free_RVs if rv.name != "other"], rng=1)
    point, logp = model.initial_point(), model.compile_logp()
    for _ in range(30):
        point, _ = step.step(point)
        assert logp(point) > -1e6
