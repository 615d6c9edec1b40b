"""Constrained matrices in multilevel and probit models, against weighted draws from the prior."""

import numpy as np
import pymc as pm
import pytest
from chains import posterior
from few_groups import GROUP, REAL, X
from plans import kinds, proved_plan
from regions import assert_same_law, from_the_cube
from scipy import stats

import pymc_corrmh
from pymc_corrmh import UniformCorrelationCholesky

ETA = 1.7
PATTERN = {"known": {(0, 2): 0.4}, "lower": {(0, 1): 0.0}, "upper": {(1, 2): 0.5}}
TERMS = np.column_stack([np.ones(6), X, X**2 - 1])


def fit(draws):
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pymc_corrmh.sample(draws, random_seed=1, **options)


def multilevel(centred):
    L = UniformCorrelationCholesky("L", 3, ETA, **PATTERN)
    pm.Deterministic("R", L @ L.T)
    chol = pm.LogNormal("sd", -0.7, 0.4, shape=3)[:, None] * L
    if centred:
        b = pm.MvNormal("b", 0, chol=chol, shape=(3, 3))
    else:
        b = pm.Deterministic("b", pm.Normal("z", shape=(3, 3)) @ chol.T)
    return (b[GROUP] * TERMS).sum(axis=1)


@pytest.mark.compiled
def test_group_effects(caplog):
    caplog.set_level("INFO", "pymc")
    with pm.Model():
        pm.Normal("y", multilevel(False), 0.7, observed=REAL)
        idata = fit(3000)
    assert "multilevel moves for L, sd, z" in caplog.text
    assert "a loop of its own" in caplog.text
    rng = np.random.default_rng(2)
    R, weights = from_the_cube(rng, PATTERN, ETA, 400_000, 3)
    sd = rng.lognormal(-0.7, 0.4, (len(R), 3))
    b = sd[:, None] * (rng.standard_normal(R.shape) @ np.linalg.cholesky(R).mT)
    weights += stats.norm.logpdf(REAL, (b[:, GROUP] * TERMS).sum(axis=-1), 0.7).sum(axis=1)
    assert_same_law(PATTERN, posterior(idata, "R", "sd", "b"), {"R": R, "sd": sd, "b": b}, weights)


def test_centred_effects_crossed_with_those_of_a_plain_matrix():
    with pm.Model():
        chol = pm.LKJCholeskyCov("C", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        items = (pm.Normal("w", shape=(3, 2)) @ chol.T)[np.arange(6) % 3]
        pm.Normal("y", multilevel(True) + items[:, 0] + items[:, 1] * X, 0.7, observed=REAL)
        plan = proved_plan()
    assert kinds(plan) == ["Gradient"]
    assert not plan.left_out
