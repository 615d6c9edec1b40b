"""The multilevel move on rotated levels, against importance sampling from the prior."""

import pickle
from functools import cache
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import walk
from edges import correlated_rows
from few_groups import assert_gradient_is_right, assert_lp_is_right, prior_draws
from oracles import assert_matches_weighted, effective_size
from plans import kinds
from rotated import shocks
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky
from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.model.multilevel import related
from pymc_corrmh.moves.multilevel.rotated import strong_directions
from pymc_corrmh.moves.multilevel.rotation import reflections_to, rotate

pytestmark = pytest.mark.compiled

COUNTS = np.array([[0, 1], [1, 0], [2, 1], [3, 0]])


def test_the_strong_directions_take_few_products():
    rng, size = np.random.default_rng(0), 400
    vectors, values = np.linalg.qr(rng.normal(size=(size, size)))[0], 200 / np.arange(1, 401) ** 2
    product = mock.Mock(side_effect=(vectors * values @ vectors.T).dot)
    strengths, found = strong_directions(rng, product, size)
    assert product.call_count < size / 2 and 35 < len(strengths) < 45
    np.testing.assert_allclose(strengths[:10], values[:10], rtol=0.01)

    rotate(reflections_to(found), (transposed := np.eye(size)).ravel(), False)
    np.testing.assert_allclose(transposed @ transposed.T, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(abs(transposed[: len(strengths)]), abs(found.T), atol=1e-12)


@cache
def short_walk():
    with pm.Model() as model:
        chol, R, sd = pm.LKJCholeskyCov("C", n=2, eta=1.5, sd_dist=pm.Exponential.dist(1 / 0.7))
        b, beta = pm.Normal("z", shape=(4, 2)) @ chol.T, pm.Normal("beta", 0, 0.6, shape=2)
        pm.Poisson("y", pt.softplus(beta + b.cumsum(axis=0)), observed=COUNTS)
    return model, {"R": R, "sd": sd, "b": b, "beta": beta}


def new_step():
    with short_walk()[0], mock.patch.object(related, "LEAST_STRENGTH", 0.0):
        step = CholRowMetropolis(rng=1)
    assert kinds(step._plan) == ["Rotated"]
    return step


def tuned(step, model):
    point = walk(step, model.initial_point(), 150)[0][-1]
    step.stop_tuning()
    return point


@pytest.mark.slow
def test_the_draws_have_the_right_law():
    (model, graphs), step, draws = short_walk(), new_step(), prior_draws(2, 4)
    points, _ = walk(step, tuned(step, model), 4000)
    assert step._chain.states[0].reflections.shape == (4, 4)
    evaluate = interpreter(model.value_vars, model.replace_rvs_by_values([*graphs.values()]))
    rows = zip(*(evaluate(*(x[v.name] for v in model.value_vars)) for x in points), strict=True)
    chain = {name: np.stack(x)[None] for name, x in zip(graphs, rows, strict=True)}
    means = np.logaddexp(0, draws["beta"][:, None] + draws["b"].cumsum(axis=1))
    assert_matches_weighted(chain, draws, stats.poisson.logpmf(COUNTS, means).sum(axis=(1, 2)))
    assert_lp_is_right(step._plan)


@pytest.mark.slow
def test_a_stored_state_holds_the_rotation():
    step, other = new_step(), new_step()
    point = tuned(step, short_walk()[0])
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_allclose(*(walk(x, point, 100)[0][-1]["z"] for x in (step, other)))
    assert_gradient_is_right(step, point, is_whitened=True)


@pytest.mark.slow
def test_a_state_of_the_other_kind_of_block_starts_afresh():
    """With no free scale, the states of both blocks have the same sizes."""
    with pm.Model() as model:
        b = pm.Normal("z", shape=(30, 2)) @ UniformCorrelationCholesky("L", n=2).T
        level = pm.Normal("a", 4, 1, shape=2) + 0.2 * b.cumsum(axis=0)
        pm.Poisson("y", pt.exp(level), observed=np.full((30, 2), 50))
        rotated = CholRowMetropolis(rng=1)
        with mock.patch.object(related, "LEAST_STRENGTH", np.inf):
            family = CholRowMetropolis(model.free_RVs, rng=1)
    assert kinds(rotated._plan) + kinds(family._plan) == ["Rotated", "Family"]
    point, _ = tuned(rotated, model), tuned(family, model)
    rotated._chain.states, family._chain.states = family._chain.states, rotated._chain.states
    points, _ = walk(rotated, point, 30)
    assert np.std([p["a"] for p in points], axis=0).min() > 0.05
    walk(family, point, 1)
    assert not family._chain.states[0].reflections.size


@pytest.mark.slow
def test_large_counts_that_drift_apart_mix():
    """The start is far from them, and each series has most of its data at other times."""
    y = np.random.default_rng(0).poisson(np.exp(8 + 0.15 * correlated_rows(100, 2, -0.5).cumsum(0)))
    with pm.Model() as model:
        level = pm.Normal("mu", 0, 10, shape=2) + shocks(100, 2).cumsum(axis=0)
        pm.Poisson("y", pt.exp(level), observed=y)
        step = CholRowMetropolis(rng=1)
    points, _ = walk(step, tuned(step, model), 2000)
    chain = np.array([[np.concatenate([*p.values()], axis=None) for p in points]])
    assert effective_size(chain).min() > 0.2 * 2000 and step._chain.states[0].step > 0.2
