"""`sample` hands over the models on which its moves would lose, and keeps their neighbours."""

import logging

import any_likelihood
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from chains import moved
from edges import correlated_rows
from larger import lkj_chol, model_of
from plans import decision, kinds

from pymc_corrmh import CholRowMetropolis, MvProbit, UniformCorrelationCholesky

DAYS = 30
SERIES = np.random.default_rng(0).normal(size=(DAYS, 2))
GROUP = np.arange(DAYS) % 6


def shocks(count=DAYS):
    return pm.Normal("z", shape=(count, 2)) @ lkj_chol(2).T


def observe(level):
    pm.Normal("y", level, pm.HalfNormal("noise"), observed=SERIES)


def autoregression(phi, link=pt.identity):
    observe(link(np.tril(phi ** abs(np.arange(DAYS)[:, None] - np.arange(DAYS))) @ shocks()))


def level_by_scan():
    start = pt.zeros(2, "float64")
    observe(pytensor.scan(lambda a, b: a + b, shocks(), start, return_updates=False))


def smooth_curves():
    days = np.arange(DAYS)
    kernel = np.exp(-(((days[:, None] - days) / 12) ** 2)) + 1e-6 * np.eye(DAYS)
    level = np.linalg.cholesky(kernel) @ shocks()
    pm.Potential("y", -0.5 * ((SERIES - level) ** 2).sum())


def walk_beside_groups():
    trend = pm.Normal("steps", shape=120).cumsum()[::4] * pm.HalfNormal("pace")
    observe(shocks(6)[GROUP] + trend[:, None])


def paired_comparisons():
    ability = shocks(6)
    observe((ability - ability.mean(axis=0))[GROUP] - ability[GROUP[::-1]])


def probit_with(effects):
    mean = pm.Normal("a", shape=2) + effects[GROUP]
    MvProbit("y", mean, chol=UniformCorrelationCholesky("L", n=2), observed=SERIES > 0)


def choice_for(define, **arguments):
    with model_of(define):
        return decision(**arguments)


# With a callback, no effects are integrated out of normal data.
AS_WRITTEN = {"callback": print}


@pytest.mark.parametrize(
    "define",
    [
        level_by_scan,
        smooth_curves,
        walk_beside_groups,
        lambda: autoregression(0.9),
        lambda: autoregression(0.7, pt.tanh),
    ],
)
def test_a_latent_series_goes_to_nuts(define):
    choice = choice_for(define, **AS_WRITTEN)
    assert choice.plan is None and "latent series" in choice.reason


@pytest.mark.parametrize(
    "define", [any_likelihood.soup, paired_comparisons, lambda: autoregression(0.5)]
)
def test_groups_that_share_few_rows_stay_ours(define):
    assert choice_for(define, **AS_WRITTEN).plan


def test_a_latent_series_with_a_discrete_variable_is_left_to_pymcs_steps():
    choice = choice_for(lambda: observe(shocks().cumsum(axis=0) + pm.Bernoulli("shift", 0.5)))
    assert kinds(choice.plan) == ["General"] and pm.NUTS in choice.steps
    assert "latent series" in choice.reason


def test_with_no_argument_the_step_leaves_a_latent_series_to_nuts():
    with model_of(lambda: autoregression(0.9)):
        assert moved(CholRowMetropolis()) == {"cov"}


def test_a_step_that_is_given_a_latent_series_moves_it_and_warns(caplog):
    with model_of(lambda: autoregression(0.9)) as model, caplog.at_level(logging.WARNING):
        assert kinds(CholRowMetropolis(model.free_RVs)._plan) == ["Family"]
    assert "NUTS may be far faster, because many entries of 'z'" in caplog.text


@pytest.mark.parametrize(
    "effects", [lambda: shocks(6), lambda: pm.Normal("z", shape=(6, 2)) * pm.HalfNormal("sd")]
)
def test_a_probit_table_with_non_centred_effects_stays_ours(effects):
    choice = choice_for(lambda: probit_with(effects()))
    assert choice.plan and choice.reason.startswith("latent moves")


def test_a_probit_table_with_many_effects_that_are_not_normal_goes_to_nuts():
    def choice(groups):
        shape = groups, 2
        return choice_for(
            lambda: probit_with(pm.Laplace("z", 0, 1, shape=shape) * pm.Gamma("s", 2, 2))
        )

    assert choice(6).reason.startswith("latent moves")
    assert (many := choice(40)).plan is None and "no normal effects" in many.reason


@pytest.mark.parametrize(("rows", "reduced"), [(200, 1), (40, 0)])
def test_nuts_gets_all_of_a_model_that_fast_moves_take_in_part(rows, reduced):
    def with_a_curve():
        L = UniformCorrelationCholesky("L", n=20)
        mu = pt.tanh(pm.Normal("z", shape=20))
        pm.MvNormal("y", mu, chol=L, observed=correlated_rows(rows, 20))

    choice = choice_for(with_a_curve)
    assert choice.plan is None and "no fast move takes z" in choice.reason
    assert len(choice.reductions) == reduced
