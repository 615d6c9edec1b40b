"""Effects whose levels are related are rotated only where that beats NUTS."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import rotated
from larger import lkj_chol, model_of
from plans import decision, kinds, proved_plan

from pymc_corrmh.model.multilevel import related

DAYS = 40
LAGS = np.subtract.outer(np.arange(DAYS), np.arange(DAYS))
ROOT = np.linalg.cholesky(np.exp(-abs(LAGS) / 8))
RECORDS = np.arange(4 * DAYS) // 4
REAL = np.random.default_rng(0).normal(size=(4 * DAYS, 2))
LARGE = np.random.default_rng(0).poisson(300, (DAYS, 2))


def shocks():
    return rotated.shocks(DAYS, 2)


def counts(level, y=LARGE):
    pm.Poisson("y", pt.exp(pm.Normal("mu", 0, 5, shape=2) + level), observed=y)


def transposed():
    counts(pm.Deterministic("level", lkj_chol(2) @ pm.Normal("z", shape=(2, DAYS)).cumsum(1)).T)


def centred_volatility():
    steps = pm.MvNormal("z", 0, chol=lkj_chol(2), shape=(DAYS, 2))
    pm.Normal("y", pm.Normal("mu", shape=2), pt.exp(steps.cumsum(axis=0)), observed=REAL[:DAYS])


def by_scan(phi=1.0):
    def step(shock, last, phi):
        return phi * last + shock

    start, phi = pt.zeros(2, "float64"), pt.as_tensor(phi)
    counts(pytensor.scan(step, shocks(), start, phi, return_updates=False))


def with_own_scales():
    """The scales are applied last, and nothing is added to them."""
    level = (pm.Normal("z", shape=(DAYS, 2)) @ lkj_chol(2).T).cumsum(0) * pm.HalfNormal("pace")
    pm.Binomial("y", 500, logit_p=level, observed=LARGE)


def records(observe):
    """Four of each level, in raw units."""
    chol = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(200))[0]
    mean = (
        pm.Normal("mu", 0, 1e4, shape=2)
        + (ROOT @ pm.Normal("z", shape=(DAYS, 2)) @ chol.T)[RECORDS]
    )
    observe(mean, pm.HalfNormal("noise", 30), observed=5000 + 50 * REAL)


def student(mean, noise, observed):
    pm.StudentT("y", nu=5, mu=mean, sigma=noise, observed=observed)


def dispersed_counts():
    mean = pt.exp(pm.Normal("mu", 0, 5, shape=2) + shocks().cumsum(0))
    pm.NegativeBinomial("y", mean, pt.exp(pm.Normal("log_alpha", 3)), observed=LARGE)


def free_range():
    counts((pm.Beta("phi", 8, 2) ** abs(LAGS) * (LAGS >= 0)) @ shocks())


def beside_groups():
    sites = pm.Normal("site", shape=5) * pm.HalfNormal("sd")
    counts(shocks().cumsum(0) + sites[np.arange(DAYS) % 5, None])


def one_series(days=4 * DAYS):
    """No matrix, and a free nu."""
    level = pm.HalfNormal("pace", 0.3) * pm.Normal("z", shape=days).cumsum()
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), sigma=pt.exp(level), observed=REAL[:days, 0])


def choice_for(define):
    with model_of(define):
        return decision()


@pytest.mark.parametrize(
    "define",
    [
        rotated.polls,
        transposed,
        centred_volatility,
        by_scan,
        with_own_scales,
        one_series,
        lambda: counts(ROOT @ shocks()),
        lambda: records(student),
    ],
)
def test_strong_data_are_rotated(define):
    choice = choice_for(define)
    assert choice.plan and kinds(choice.plan) == ["Rotated"], choice.reason


@pytest.mark.parametrize(
    ("define", "why"),
    [
        (lambda: counts(ROOT @ shocks(), LARGE % 3), "the data say little"),
        (free_range, "not one fixed matrix"),
        (lambda: by_scan(pm.Beta("phi", 8, 2)), "not one fixed matrix"),
        (
            lambda: student(shocks().cumsum(0), pm.HalfNormal("s"), REAL[:DAYS]),
            "'s' sets the noise",
        ),
        (dispersed_counts, "'log_alpha' sets the noise"),
        (beside_groups, "other group effects"),
        (lambda: one_series(DAYS), "enter the same observations"),
    ],
)
def test_the_others_go_to_nuts(define, why):
    choice = choice_for(define)
    assert choice.plan is None and why in choice.reason


def test_very_many_levels_go_to_nuts(monkeypatch):
    monkeypatch.setattr(related, "MOST_LEVELS", DAYS - 1)
    assert "more than 39 levels" in choice_for(transposed).reason


def test_only_a_step_rotates_normal_data():
    with model_of(lambda: records(lambda *x, observed: pm.Normal("y", *x, observed=observed))):
        assert decision().plan is None and kinds(proved_plan()) == ["Rotated"]
