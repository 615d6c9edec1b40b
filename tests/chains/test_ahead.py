"""A step that moves every variable draws ahead, which must never show."""

import pickle

import numpy as np
import pymc as pm
import pytest
from chains import walk

from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky
from pymc_corrmh.chains import ahead

Y = np.random.default_rng(0).normal(size=(200, 3))


def normal_data(data):
    chol = pm.HalfNormal("sd", 5, shape=3)[:, None] * UniformCorrelationCholesky("L", n=3)
    pm.MvNormal("y", pm.Normal("mu", 0, 10, shape=3), chol=chol, observed=data)


def group_effects(data):
    chol = pm.HalfNormal("sd", shape=3)[:, None] * UniformCorrelationCholesky("L", n=3)
    effects = pm.Normal("mu", 0, 10, shape=3) + pm.Normal("z", shape=(20, 3)) @ chol.T
    pm.Normal("y", effects[np.arange(200) % 20], pm.HalfNormal("noise"), observed=data)


def in_mid_batch(define):
    with pm.Model() as model:
        define(pm.Data("data", Y))
        step = CholRowMetropolis(model.free_RVs, rng=1)
    step.setup_chain(1, 150, 1000)
    point = walk(step, model.initial_point(), 150)[0][-1]
    step.stop_tuning()
    return model, step, walk(step, point, 20)[0][-1]


def means(step, point, draws):
    return np.array([x["mu"] for x in walk(step, point, draws)[0]])


KINDS = pytest.mark.parametrize("define", [normal_data, group_effects])


@pytest.mark.slow
@KINDS
def test_the_draws_are_those_made_one_by_one(define, monkeypatch):
    _, step, point = in_mid_batch(define)
    assert step._ahead.waiting
    monkeypatch.setattr(ahead, "MOST_DRAWS", 1)
    _, single, its_point = in_mid_batch(define)
    np.testing.assert_allclose(means(step, point, 30), means(single, its_point, 30), atol=1e-6)


@KINDS
def test_a_state_resumes_with_the_same_bits(define):
    model, step, point = in_mid_batch(define)
    other = CholRowMetropolis(model.free_RVs, model=model)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    np.testing.assert_array_equal(means(step, point, 80), means(other, point, 80))


@KINDS
def test_a_changed_point_voids_them(define):
    _, step, point = in_mid_batch(define)
    planned = step._ahead.waiting[-1][0]["mu"]
    point["mu"] += 0.1
    assert not np.isin(means(step, point, 1), planned).any() and not step._ahead.waiting


@KINDS
def test_new_data_void_them(define):
    model, step, point = in_mid_batch(define)
    planned = np.array([draw[0]["mu"] for draw in step._ahead.waiting])
    pm.set_data({"data": Y + 0.3}, model=model)
    drawn = means(step, point, 40)
    assert not np.isin(drawn, planned).any() and abs(drawn[5:].mean() - 0.3) < 0.1
