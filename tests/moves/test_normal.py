"""Each path of the informed move against importance sampling, at n = 3 with four observations."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import moved, posterior, run_alone, sample, walk
from oracles import (
    PROPOSALS,
    Y,
    assert_matches_weighted,
    covariance,
    lkj_by_rejection,
    log_density,
)
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.moves.normal import (
    last_row,
    mean,
    regression,
    sampler,
    scales,
    trajectory,
)
from pymc_corrmh.moves.normal.tails import reweigh
from pymc_corrmh.plan.normal.corrected import CorrectedBlock, _update

pytestmark = [pytest.mark.compiled, pytest.mark.slow]

ZERO = np.zeros(3)
SD = stats.lognorm(0.4)
MU = stats.norm(0.2, 0.5)


@cache
def matrices(eta=1.0, seed=0):
    return lkj_by_rejection(np.random.default_rng(seed), 3, PROPOSALS, eta)


def vectors(prior, seed):
    return prior.rvs((PROPOSALS, 3), random_state=seed)


def usual_priors(eta=1.0):
    """The variables in a model, and draws from the same priors."""
    L = UniformCorrelationCholesky("L", n=3, eta=eta)
    sd, mu = pm.LogNormal("sd", 0, 0.4, shape=3), pm.Normal("mu", 0.2, 0.5, shape=3)
    draws = {"R": matrices(eta), "sd": vectors(SD, 1), "mu": vectors(MU, 2)}
    return sd[:, None] * L, {"R": L @ L.T, "sd": sd, "mu": mu}, draws


def likelihood(draws, y=Y, nu=None):
    return log_density(y, draws["mu"], covariance(draws["R"], draws["sd"]), nu)


def switch_off(monkeypatch, *moves):
    """Leave out some kernels, so that they cannot hide an error in the others."""
    for module, name in moves:
        nothing = (0.0, False) if module is trajectory else 0.0  # It also says if it diverged.
        monkeypatch.setattr(module, name, lambda *arguments, nothing=nothing: nothing)


@pytest.mark.parametrize("eta", [1.0, 3.0])
@pytest.mark.parametrize("rows", [1, 2, 4])
def test_free_scales_and_mean(eta, rows):
    with pm.Model():
        chol, graphs, draws = usual_priors(eta)
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=Y[:rows])
        chain = run_alone(graphs, proposal="informed", sweeps=1)
    assert_matches_weighted(chain, draws, likelihood(draws, Y[:rows]))


@pytest.mark.parametrize(("sigma", "overrelaxation"), [(1.0, 0.0), (0.6, 0.0), (2.0, 0.5)])
def test_regression_moves_alone(monkeypatch, sigma, overrelaxation):
    monkeypatch.setattr(
        sampler.InformedSampler, "_overrelaxation", lambda *arguments: overrelaxation
    )
    switch_off(monkeypatch, (last_row, "sweep"), (trajectory, "move"), (scales, "move_each"))
    new_state = sampler.InformedSampler.new_state
    monkeypatch.setattr(
        sampler.InformedSampler,
        "new_state",
        lambda self: replace(new_state(self), sigma=np.full((1, 2), sigma)),
    )
    with pm.Model():
        chol, graphs, draws = usual_priors(1.5)
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=Y)
        chain = run_alone(graphs, sweeps=4, adapt=False)
    assert_matches_weighted(chain, draws, likelihood(draws))


def test_moves_that_keep_the_scales_or_the_correlations_alone(monkeypatch):
    switch_off(monkeypatch, (regression, "sweep"))
    with pm.Model():
        chol, graphs, draws = usual_priors()
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=Y)
        chain = run_alone(graphs, sweeps=1)
    assert_matches_weighted(chain, draws, likelihood(draws))


@pytest.mark.parametrize("left_out", [(last_row, "sweep"), (trajectory, "move")])
def test_each_fixed_scale_move_alone(monkeypatch, left_out):
    switch_off(monkeypatch, left_out)
    sd = np.array([0.8, -1.5, 1.1])
    with pm.Model():
        R = UniformCorrelation("R", n=3, eta=2.0)
        pm.MvNormal("y", 0.3, cov=R * np.outer(sd, sd), observed=Y)
        chain = run_alone({"R": R}, proposal="informed", sweeps=2)
    R = matrices(2.0)
    assert_matches_weighted(chain, {"R": R}, log_density(Y, ZERO + 0.3, covariance(R, sd)))


def test_free_mean_with_fixed_scales():
    sd = np.array([0.7, 1.5, 1.1])
    with pm.Model():
        L, mu = UniformCorrelationCholesky("L", n=3), pm.Normal("mu", 0.2, 0.5, shape=3)
        pm.MvNormal("y", mu, chol=np.diag(sd) @ L, observed=Y)
        chain = run_alone({"R": L @ L.T, "mu": mu}, sweeps=1)
    draws = {"R": matrices(), "mu": vectors(MU, 2), "sd": sd}
    assert_matches_weighted(chain, draws, likelihood(draws))


SCALE_PRIORS = {
    "half normal": (lambda: pm.HalfNormal("sd", 1.2, shape=3), stats.halfnorm(0, 1.2)),
    "half Cauchy": (lambda: pm.HalfCauchy("sd", 0.8, shape=3), stats.halfcauchy(0, 0.8)),
    "uniform": (lambda: pm.Uniform("sd", 0.5, 1.5, shape=3), stats.uniform(0.5, 1)),
    "no transform": (
        lambda: pm.Gamma("sd", 5, 4, shape=3, default_transform=None),
        stats.gamma(5, scale=0.25),
    ),
    "Weibull": (lambda: pm.Weibull("sd", 3, 1.2, shape=3), stats.weibull_min(3, scale=1.2)),
    "beta": (lambda: pm.Beta("sd", 4, 2, shape=3), stats.beta(4, 2)),
}


@pytest.mark.parametrize("name", SCALE_PRIORS)
def test_scale_priors(name):
    make, prior = SCALE_PRIORS[name]
    with pm.Model():
        R, sd = UniformCorrelation("R", n=3), make()
        pm.MvNormal("y", 0, cov=R * pt.outer(sd, sd), observed=Y)
        chain = run_alone({"R": R, "sd": sd}, sweeps=1)
    draws = {"R": matrices(), "sd": vectors(prior, 1), "mu": ZERO}
    assert_matches_weighted(chain, draws, likelihood(draws))


MEAN_COV = 0.3 * np.eye(3) + 0.2
MEAN_PRIORS = {
    "Laplace": (lambda: pm.Laplace("mu", 0.1, 0.3, shape=3), stats.laplace(0.1, 0.3)),
    "uniform": (lambda: pm.Uniform("mu", -1, 0.3, shape=3), stats.uniform(-1, 1.3)),
    "Gumbel": (lambda: pm.Gumbel("mu", 0, 0.4, shape=3), stats.gumbel_r(0, 0.4)),
    "joint": (lambda: pm.MvNormal("mu", ZERO, MEAN_COV), None),
}


@pytest.mark.parametrize(
    ("name", "left_out"),
    [*((name, None) for name in MEAN_PRIORS), ("Laplace", "move_each"), ("Laplace", "move_whole")],
)
def test_mean_priors(monkeypatch, name, left_out):
    if left_out:
        switch_off(monkeypatch, (mean, left_out))
    make, prior = MEAN_PRIORS[name]
    with pm.Model():
        R, mu = UniformCorrelation("R", n=3), make()
        pm.MvNormal("y", mu, cov=R, observed=Y)
        chain = run_alone({"R": R, "mu": mu}, sweeps=1)
    joint = np.random.default_rng(2).multivariate_normal(ZERO, MEAN_COV, PROPOSALS)
    draws = {"R": matrices(), "mu": vectors(prior, 2) if prior else joint, "sd": ZERO + 1}
    assert_matches_weighted(chain, draws, likelihood(draws))


@pytest.mark.parametrize("alone", [False, True])
def test_potential_on_scales_and_means_enters_the_ratio(monkeypatch, alone):
    if alone:
        switch_off(monkeypatch, (last_row, "sweep"), (trajectory, "move"), (scales, "move_each"))
    with pm.Model():
        chol, graphs, draws = usual_priors()
        sd, mu = graphs["sd"], graphs["mu"]
        pm.MvNormal("y", mu, chol=chol, observed=Y)
        pm.Potential("tie", -4 * (sd[0] - sd[2] - mu[1]) ** 2)
        chain = run_alone(graphs, proposal="informed", sweeps=3 if alone else 1)
    tie = -4 * (draws["sd"][:, 0] - draws["sd"][:, 2] - draws["mu"][:, 1]) ** 2
    assert_matches_weighted(chain, draws, likelihood(draws) + tie)


def test_named_scales_with_a_second_likelihood():
    with pm.Model() as model:
        chol, graphs, draws = usual_priors()
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=Y)
        pm.Normal("other", 0, graphs["sd"], observed=[2.0, 0.1, 0.5])
        assert moved(CholRowMetropolis()) == {"L", "mu"}
        chain = run_alone(graphs, vars=model.free_RVs, sweeps=1)
    other = stats.norm.logpdf([2.0, 0.1, 0.5], 0, draws["sd"]).sum(axis=1)
    assert_matches_weighted(chain, draws, likelihood(draws) + other)


@pytest.mark.parametrize("with_normal_term", [False, True])
def test_student_t(with_normal_term):
    with pm.Model():
        chol, graphs, draws = usual_priors()
        pm.MvStudentT("y", nu=3, mu=graphs["mu"], chol=chol, observed=Y)
        if with_normal_term:
            pm.MvNormal("z", 0, chol=chol, observed=Y[0, ::-1])
        chain = run_alone(graphs, proposal="informed", sweeps=1)
    log_weights = likelihood(draws, nu=3)
    if with_normal_term:
        log_weights += likelihood(draws | {"mu": ZERO}, Y[:1, ::-1])
    assert_matches_weighted(chain, draws, log_weights)


@pytest.mark.parametrize("form", ["normal", "fixed nu", "free nu", "shifted nu"])
def test_the_steady_kernels(monkeypatch, form):
    """They wait for plenty of rows, where a wrong Jacobian would hardly show."""
    monkeypatch.setattr(sampler.InformedSampler, "_is_ample", lambda *arguments: True)
    monkeypatch.delattr(sampler.InformedSampler, "_summaries")
    with pm.Model() as model:
        chol, graphs, draws = usual_priors(1.5)
        if form == "normal":
            nu = None
            pm.MvNormal("y", graphs["mu"], chol=chol, observed=Y)
        elif form == "fixed nu":
            nu = 3
            pm.MvStudentT("y", nu=nu, mu=graphs["mu"], chol=chol, observed=Y)
        else:
            shift, graphs["sd_nu"] = 2.0 * (form == "shifted nu"), pm.Gamma("nu", 4, 2)
            draws["sd_nu"] = np.random.default_rng(3).gamma(4, 0.5, PROPOSALS)
            nu = draws["sd_nu"] + shift
            pm.MvStudentT("y", nu=graphs["sd_nu"] + shift, mu=graphs["mu"], chol=chol, observed=Y)
        chain = run_alone(graphs, 20_000, vars=model.free_RVs, sweeps=1)
    assert_matches_weighted(chain, draws, likelihood(draws, nu=nu))


def test_the_scales_follow_nu_along_their_ridge():
    """With the rows held, only nu and a common factor move, and their product tells."""
    with pm.Model() as model:
        L, nu = UniformCorrelationCholesky("L", n=3), pm.LogNormal("nu", 0, 1)
        sd = pm.LogNormal("sd", 0, 2, shape=3, initval=np.ones(3))
        pm.MvStudentT("y", nu=nu, mu=0, chol=sd[:, None] * L, observed=Y)
        [block] = CholRowMetropolis(model.free_RVs)._plan.blocks
    problem, rng = block.load(model.initial_point()).problem, np.random.default_rng(1)
    [stratum], [tails], sd = problem.strata, problem.tails, np.ones(3)
    held, found = (problem.scales.table[0], np.zeros(3), stratum.columns), np.empty((2, 1, 20_000))
    for i in range(20_000):
        reweigh(rng, np.eye(3), sd, *held, tails.nu, sampler.HEAVY_OVERRELAXATION)
        found[:, 0, i] = sd[0], tails.nu.value[0]
    chain = {"sd": found[0], "sd_nu": found[1], "product": np.log(found).prod(axis=0)}
    # Three priors of the same log scale make one with a third of the variance.
    logs = np.random.default_rng(0).normal(0, [[2 / np.sqrt(3)], [1]], (2, PROPOSALS))
    draws = {"sd": np.exp(logs[0]), "sd_nu": np.exp(logs[1]), "product": logs.prod(axis=0)}
    cov = draws["sd"][:, None, None] ** 2 * np.eye(3)
    assert_matches_weighted(chain, draws, log_density(Y, ZERO, cov, draws["sd_nu"]))


def test_student_t_with_free_nu_and_a_hierarchical_prior():
    with pm.Model():
        R, nu = UniformCorrelation("R", n=3), pm.Gamma("nu", 4, 1)
        sd = pm.LogNormal("sd", pm.Normal("level", 0, 0.4), 0.3, shape=3)
        pm.MvStudentT("y", nu=nu, scale=R * pt.outer(sd, sd), observed=Y)
        step = CholRowMetropolis([R, sd], proposal="informed", sweeps=1)
        chain = posterior(sample(2500, tune=300, step=step), "R", "sd", "nu", "level")
    rng = np.random.default_rng(1)
    level, nu = rng.normal(0, 0.4, PROPOSALS), rng.gamma(4, size=PROPOSALS)
    sd = rng.lognormal(level[:, None], 0.3, (PROPOSALS, 3))
    draws = {"R": matrices(), "sd": sd, "nu": nu, "level": level, "mu": ZERO}
    assert_matches_weighted(chain, draws, likelihood(draws, nu=nu))


@pytest.mark.parametrize("spelling", ["loop", "batch", "index"])
def test_one_matrix_for_each_group(spelling):
    groups = Y[:2], Y[2:]
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=3, eta=[1.0, 2.0])
        sd, mu = pm.LogNormal("sd", 0, 0.4, shape=(2, 3)), pm.Normal("mu", 0.2, 0.5, shape=3)
        if spelling == "loop":
            for g, y in enumerate(groups):
                pm.MvNormal(f"y{g}", mu, chol=sd[g][:, None] * L[g], observed=y)
        elif spelling == "batch":
            pm.MvNormal("y", mu, chol=sd[..., None] * L, observed=np.stack(groups, axis=1))
        else:
            pm.MvNormal("y", mu, chol=(sd[..., None] * L)[[1, 0, 0, 1]], observed=Y[[2, 0, 1, 3]])
        chain = run_alone({"R": L @ L.mT, "sd": sd, "mu": mu}, draws=4000, sweeps=1)
    R = np.stack([matrices(), matrices(2.0, seed=1)], axis=1)
    sd, mu = np.stack([vectors(SD, 1), vectors(SD, 3)], axis=1), vectors(MU, 2)
    log_weights = sum(log_density(y, mu, covariance(R, sd)[:, g]) for g, y in enumerate(groups))
    assert_matches_weighted(chain, {"R": R, "sd": sd, "mu": mu}, log_weights)


def test_free_mean_with_fixed_scales_for_each_group():
    sd, group = np.array([[0.7, 1.5, 1.1], [1.2, 0.6, 0.9]]), [1, 0, 0, 1]
    with pm.Model():
        L, mu = UniformCorrelationCholesky("L", n=3, size=2), pm.Normal("mu", 0.2, 0.5, shape=3)
        chol = pt.stack([np.diag(sd[g]) @ L[g] for g in (0, 1)])
        pm.MvNormal("y", mu, chol=chol[group], observed=Y)
        chain = run_alone({"R": L @ L.mT, "mu": mu}, draws=3000, proposal="informed", sweeps=1)
    R, mu = np.stack([matrices(), matrices(seed=1)], axis=1), vectors(MU, 2)
    cov = covariance(R, sd)
    log_weights = log_density(Y[1:3], mu, cov[:, 0]) + log_density(Y[::3], mu, cov[:, 1])
    assert_matches_weighted(chain, {"R": R, "mu": mu}, log_weights)


def test_one_mean_for_each_group():
    with pm.Model():
        R, mu = UniformCorrelation("R", n=3, eta=2), pm.Normal("mu", 0.2, 0.5, shape=(2, 3))
        pm.MvNormal("y", mu[[1, 1, 0, 1]], cov=R, observed=Y)
        chain = run_alone({"R": R, "mu": mu}, sweeps=1)
    R, mu = matrices(2.0), np.stack([vectors(MU, 2), vectors(MU, 3)], axis=1)
    log_weights = log_density(Y[[2]], mu[:, 0], R) + log_density(Y[[0, 1, 3]], mu[:, 1], R)
    assert_matches_weighted(chain, {"R": R, "mu": mu}, log_weights)


def test_regression_with_scales_that_are_an_expression():
    x = np.array([-1.0, 0.0, 0.5, 1.0])
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=3)
        slope, spread = pm.Normal("slope", 0, 0.5, shape=3), pm.Normal("spread", 0, 0.4)
        sd = pt.exp(spread * x)[:, None, None]
        pm.MvNormal("y", x[:, None] * slope, chol=sd * L, observed=Y)
        pm.Deterministic("R", L @ L.T)
        step = CholRowMetropolis(proposal="informed", sweeps=1)
        assert moved(step) == {"L"}
        chain = posterior(sample(2000, tune=300, step=step), "R", "slope", "spread")
    slope, spread = vectors(stats.norm(0, 0.5), 1), vectors(stats.norm(0, 0.4), 2)[:, 0]
    log_weights = sum(
        log_density(Y[[i]], x[i] * slope, matrices() * np.exp(2 * spread * x[i])[:, None, None])
        for i in range(4)
    )
    assert_matches_weighted(chain, {"R": matrices(), "slope": slope, "spread": spread}, log_weights)


def test_centred_random_effects():
    with pm.Model():
        chol, graphs, draws = usual_priors()
        pm.Deterministic("R", graphs["R"])
        pm.Normal("y", pm.MvNormal("b", graphs["mu"], chol=chol, shape=(4, 3)), 0.5, observed=Y)
        model = pm.modelcontext(None)
        step = CholRowMetropolis(
            [model[x] for x in ("L", "sd", "mu")], proposal="informed", sweeps=1
        )
        chain = posterior(sample(2500, tune=300, step=step), "R", "sd", "mu")
    marginal = covariance(draws["R"], draws["sd"]) + 0.25 * np.eye(3)
    assert_matches_weighted(chain, draws, log_density(Y, draws["mu"], marginal))


def test_matrix_chosen_by_a_discrete_variable():
    with pm.Model():
        R = UniformCorrelation("R", n=3, eta=[1.0, 2.0])
        label = pm.Bernoulli("label", 0.5)
        pm.MvNormal("y", 0, cov=R[label], observed=Y)
        chain = posterior(sample(2500, step=CholRowMetropolis(proposal="informed")), "R", "label")
    R, label = np.stack([matrices(), matrices(2.0, seed=1)], axis=1), np.arange(PROPOSALS) % 2
    log_weights = log_density(Y, ZERO, R[np.arange(PROPOSALS), label])
    assert_matches_weighted(chain, {"R": R, "label": label}, log_weights)


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize("whole_row", [False, True])
def test_missing_values(whole_row):
    y = Y.copy()
    y[3, 0 if whole_row else 2 :] = np.nan
    with pm.Model():
        chol, graphs, draws = usual_priors()
        pm.Deterministic("R", graphs["R"])
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=y)
        model = pm.modelcontext(None)
        step = CholRowMetropolis(
            [model[x] for x in ("L", "sd", "mu")], proposal="informed", sweeps=1
        )
        chain = posterior(sample(2500, tune=300, step=step), "R", "sd", "mu")
    log_weights = likelihood(draws, Y[:3])
    if not whole_row:
        cov = covariance(draws["R"], draws["sd"])[:, :2, :2]
        log_weights += log_density(Y[3:, :2], draws["mu"][:, :2], cov)
    assert_matches_weighted(chain, draws, log_weights)


@pytest.mark.parametrize("trap", ["nugget", "mean"])
def test_models_that_only_look_gaussian(trap):
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        mu, cov = (ZERO, R + 0.5 * np.eye(3)) if trap == "nugget" else (R[0], R)
        pm.MvNormal("y", mu, cov=cov, observed=Y)
        chain = run_alone({"R": R}, draws=3000, sweeps=3)
    R = matrices()
    mu, cov = (ZERO, R + 0.5 * np.eye(3)) if trap == "nugget" else (R[:, 0], R)
    assert_matches_weighted(chain, {"R": R}, log_density(Y, mu, cov))


def test_the_end_of_tuning_does_not_decide_how_often_a_stand_in_is_trusted():
    """About 70% of its moves pass. A chain that believes 90% gets a tenth of the ESS."""
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=UniformCorrelation("R", n=3) + 0.5 * np.eye(3), observed=Y)
        step = CholRowMetropolis(sweeps=3)
    for seed in range(1, 5):
        step.set_rng(seed)
        walk(step, model.initial_point(), 300)
        assert step._chain.states[0].informed.kept < 0.9


@pytest.mark.parametrize("left_out", [None, "regression", "others", "walks"])
def test_a_stand_in_is_corrected(monkeypatch, left_out):
    """The walks are needed for a large nugget, where the stand-in's tails are far too light."""
    nugget = 0.01 if left_out in ("walks", "regression") else 0.2
    if left_out == "others":
        switch_off(monkeypatch, (trajectory, "move"), (scales, "move_each"))
    elif left_out == "regression":
        switch_off(monkeypatch, (regression, "sweep"))
    elif left_out == "walks":
        monkeypatch.setattr(
            CorrectedBlock,
            "move",
            lambda self, rng, state, *rest: [_update(self._informed, rng, state.informed, *rest)],
        )
    with pm.Model() as model:
        chol, graphs, draws = usual_priors()
        pm.MvNormal("y", graphs["mu"], chol @ chol.T + nugget * np.eye(3), observed=Y)
        pm.Potential("tilt", 2 * graphs["R"][1, 0] * pt.tanh(graphs["sd"][2]))
        chain = run_alone(graphs, 3000, vars=model.free_RVs, sweeps=2)
    cov, tilt = (
        covariance(draws["R"], draws["sd"]),
        2 * draws["R"][:, 1, 0] * np.tanh(draws["sd"][:, 2]),
    )
    assert_matches_weighted(
        chain, draws, log_density(Y, draws["mu"], cov + nugget * np.eye(3)) + tilt
    )


def test_a_tempered_student_t_potential_is_corrected():
    with pm.Model() as model:
        chol, graphs, draws = usual_priors()
        rows = pm.MvStudentT.dist(3, mu=graphs["mu"], chol=chol)
        pm.Potential("y", 0.7 * pm.logp(rows, Y).sum())
        chain = run_alone(graphs, 3000, vars=model.free_RVs, proposal="informed", sweeps=1)
    assert_matches_weighted(chain, draws, 0.7 * likelihood(draws, nu=3))


@pytest.mark.parametrize("tabulated", [True, False])
def test_only_the_corr_of_lkj_cholesky_cov(tabulated):
    with pm.Model():
        law = pm.LogNormal.dist(0, 0.4) if tabulated else pm.Weibull.dist(3, 1.2)
        _, R, sd = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=law)
        pm.MvNormal("y", 0, cov=R, observed=Y)
        chain = run_alone({"R": R, "sd": sd}, 3000, proposal="informed", sweeps=1)
    draws = {
        "R": matrices(2.0),
        "sd": vectors(SD if tabulated else stats.weibull_min(3, scale=1.2), 1),
    }
    assert_matches_weighted(chain, draws, log_density(Y, ZERO, draws["R"]))
