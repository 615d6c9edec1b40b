"""The multilevel move on the model's own gradient, against importance sampling from the prior."""

from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import walk
from few_groups import (
    GROUP,
    REAL,
    X,
    assert_gradient_is_right,
    assert_lp_is_right,
    draw,
    effects,
    predictor,
    prior_draws,
)
from oracles import assert_matches_weighted, effective_size
from plans import kinds
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelation
from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.moves.multilevel import probes, tuning

pytestmark = [pytest.mark.compiled, pytest.mark.slow]


def gumbel():
    """Non-centred effects, of which one also sets the spread of the data."""
    graphs = effects(False)
    pm.Gumbel("y", predictor(graphs), pt.exp(0.3 * graphs["b"][GROUP, 1]), observed=REAL)
    draws = prior_draws()
    spread = np.exp(0.3 * draws["b"][:, GROUP, 1])
    return graphs, draws, stats.gumbel_r.logpdf(REAL, predictor(draws), spread).sum(axis=1)


def centred_and_crossed():
    """Centred effects with a mean and a nugget, beside intercepts, under a Potential."""
    R, sd = UniformCorrelation("R", n=2, eta=1.5), pm.Exponential("sd", 1 / 0.7, shape=2)
    beta, spread = pm.Normal("beta", 0, 0.6, shape=2), pm.Uniform("sd_item", 0.2, 1.2)
    b = pm.MvNormal("b", beta, R * pt.outer(sd, sd) + 0.09 * np.eye(2), shape=(3, 2))
    item = pm.Normal("item", 0.3, spread, shape=2)
    eta = b[GROUP, 0] + b[GROUP, 1] * X + item[np.arange(6) % 2]
    pm.Potential("y", -pt.log(pt.cosh(REAL - eta)).sum())
    graphs = {"R": R, "sd": sd, "beta": beta, "b": b, "sd_item": spread, "item": item}

    draws = prior_draws() | {"sd_item": draw(stats.uniform(0.2, 1), 6)}
    draws["b"] = b = draws["beta"][:, None] + draws["b"] + 0.3 * draw(stats.norm, 7, 3, 2)
    draws["item"] = 0.3 + draws["sd_item"][:, None] * draw(stats.norm, 8, 2)
    eta = b[:, GROUP, 0] + b[:, GROUP, 1] * X + draws["item"][:, np.arange(6) % 2]
    return graphs, draws, -np.logaddexp(REAL - eta, eta - REAL).sum(axis=1)


@cache
def problem(define):
    """One step for all tests of a model, since compiling its gradient is most of their cost."""
    with pm.Model() as model:
        graphs, draws, log_weights = define()
        step = CholRowMetropolis(model.free_RVs)
    assert kinds(step._plan) == ["Gradient"]
    return model, step, graphs, draws, log_weights


def tuned(define):
    model, step, *_ = problem(define)
    step.set_rng(1)
    point = walk(step, model.initial_point(), 150)[0][-1]
    step.stop_tuning()
    return step, point


def assert_exact(define, count=4000):
    model, _, graphs, draws, log_weights = problem(define)
    points, _ = walk(*tuned(define), count)
    evaluate = interpreter(model.value_vars, model.replace_rvs_by_values([*graphs.values()]))
    rows = [evaluate(*(point[x.name] for x in model.value_vars)) for point in points]
    chain = {
        name: np.stack(x)[None] for name, x in zip(graphs, zip(*rows, strict=True), strict=True)
    }
    assert_matches_weighted(chain, draws, log_weights)


@pytest.mark.parametrize("define", [gumbel, centred_and_crossed])
def test_the_draws_have_the_right_law(define):
    assert_exact(define)


@pytest.mark.parametrize("define", [gumbel, centred_and_crossed])
def test_wrong_quadratics_cost_only_speed(monkeypatch, define):
    fit = probes.ProbeFitter.fit

    def wrong(*given):
        right = fit(*given)
        return right._replace(
            curvature=3.0 * right.curvature,
            score=0.5 - right.score,
            cross_curvature=0.3 - right.cross_curvature,
            exponents=0.5 * right.exponents + 0.05,
        )

    monkeypatch.setattr(probes.ProbeFitter, "fit", wrong)
    assert_exact(define, 6000)


def test_the_no_u_turn_rule(monkeypatch):
    monkeypatch.setattr(tuning, "SHORT_STEP", np.inf)
    assert_exact(gumbel)
    assert problem(gumbel)[1]._chain.states[0].no_u_turn


@pytest.mark.parametrize("define", [gumbel, centred_and_crossed])
def test_the_gradient_is_that_of_the_density(define):
    assert_gradient_is_right(*tuned(define))


def test_tuning_finds_which_coordinates_are_scales():
    step, _ = tuned(centred_and_crossed)
    [state] = step._chain.states
    # The rows are for item, b and sigma. The coordinates are log sd, beta, and sd_item's logit.
    slopes = state.exponents[:3, 1:] - state.exponents[3, 1:]
    assert slopes[0, 4] > 0.15 and slopes[[1, 2], [0, 1]].min() > 0.3


def test_a_pickled_step_goes_on_with_the_same_draws():
    step, point = tuned(gumbel)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_allclose(*(walk(its, point, 5)[0][-1]["z"] for its in (copy, step)))


@pytest.mark.parametrize("define", [gumbel, centred_and_crossed])
def test_it_reports_the_models_logp(define):
    assert_lp_is_right(problem(define)[1]._plan)


def test_nested_factors_in_raw_units_mix():
    rng = np.random.default_rng(0)
    pupil, x = np.arange(900) // 6, rng.normal(size=900)
    lines = rng.normal(size=(150, 2)) * 0.6 + rng.normal(size=(15, 2))[np.arange(150) // 10]
    y = 5000 + 300 * (lines[pupil, 0] + lines[pupil, 1] * x + 0.2 * rng.logistic(size=900))
    with pm.Model() as model:
        b = pm.Normal("beta", 0, 1e4, shape=2)
        for name, group in (("pupil", pupil), ("school", pupil // 10)):
            chol = pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.HalfNormal.dist(1000))[0]
            b += (pm.Normal(f"z_{name}", shape=(group.max() + 1, 2)) @ chol.T)[group]
        pm.Logistic("y", b[:, 0] + b[:, 1] * x, pm.HalfNormal("noise", 500), observed=y)
        step = CholRowMetropolis(model.free_RVs, rng=1, sweeps=1)
    point = walk(step, model.initial_point(), 150)[0][-1]
    step.stop_tuning()
    points, _ = walk(step, point, 4000)
    chain = np.array([[np.concatenate([*p.values()], axis=None) for p in points]])
    assert effective_size(chain).min() > 0.3 * 4000 and step._chain.states[0].step > 0.2
    assert abs(np.mean([p["beta"][0] for p in points]) - y.mean()) < 50
