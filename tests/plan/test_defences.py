"""A gap in our reading must cost speed, not truth, and must not pass in silence."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import PYMC_6, moved, run_alone, sample, walk
from oracles import PROPOSALS, Y, assert_matches_weighted, lkj_by_rejection, log_density
from plans import kinds

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.model import reader
from pymc_corrmh.model.graph import dependence
from pymc_corrmh.model.multilevel import reading as multilevel
from pymc_corrmh.model.variables import priors as families

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")


def lkj_chol(n=3):
    return pm.LKJCholeskyCov("C", n=n, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]


def test_a_wrong_prior_table_falls_back_to_the_models_logp(monkeypatch, caplog):
    monkeypatch.setitem(families.FAMILIES, pm.Exponential.rv_type, lambda scale: {})
    with pm.Model():
        pm.MvNormal(
            "y", np.vander(range(4), 2) @ pm.Normal("B", shape=(2, 3)), chol=lkj_chol(), observed=Y
        )
        assert kinds(CholRowMetropolis()._plan)[0] == "General"
    assert "failed a check against the model's logp" in caplog.text


def test_a_wrong_likelihood_falls_back_to_the_models_logp(monkeypatch, caplog):
    normal = multilevel.LIKELIHOODS[pm.Normal.rv_type]
    wrong = multilevel.LIKELIHOODS[pm.StudentT.rv_type]._replace(family=normal.family)
    monkeypatch.setitem(multilevel.LIKELIHOODS, pm.StudentT.rv_type, wrong)
    with pm.Model():
        pm.StudentT("y", nu=3, mu=pm.Normal("z", shape=(4, 3)) @ lkj_chol().T, observed=Y)
        assert kinds(CholRowMetropolis()._plan) == ["Gradient"]
    assert "failed a check against the model's logp" in caplog.text


def test_a_move_that_cannot_be_checked_is_declined(caplog):
    with pm.Model():
        mu = pm.Normal("mu", shape=3)
        pm.MvNormal("y", mu, chol=lkj_chol(), observed=Y)
        pm.Potential("far", pt.switch(pm.Normal("x") > 50, 0.0, -np.inf))
        assert kinds(CholRowMetropolis()._plan) == ["General"]
    assert "no point near the start has a finite logp" in caplog.text


def test_a_missed_dependence_on_a_discrete_variable_is_caught(monkeypatch):
    monkeypatch.setattr(dependence, "_values_for_shape", lambda node: [])
    with pm.Model():
        R, k = UniformCorrelation("R", n=3, size=2), pm.DiscreteUniform("k", 1, 3)
        rows = pt.arange(4)
        which = pt.concatenate([pt.zeros_like(rows[:k]), pt.ones_like(rows[k:])])
        pm.MvNormal("y", np.zeros(3), R[which], observed=Y)
        assert kinds(CholRowMetropolis()._plan) == ["General"]


@pytest.mark.slow
@pytest.mark.compiled
def test_a_missed_term_still_counts(monkeypatch):
    reading = reader.ModelReader.terms_reading
    monkeypatch.setattr(reader.ModelReader, "terms_reading", lambda self, rv: reading(self, rv)[:1])
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        pm.MvNormal("y", 0, R, observed=Y)
        pm.Potential("tilt", 3 * R[2, 0])
        chain = run_alone({"R": R}, draws=2000, sweeps=3)
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS)
    assert_matches_weighted(chain, {"R": R}, log_density(Y, np.zeros(3), R) + 3 * R[:, 2, 0])


@pytest.mark.compiled
def test_lost_digits_in_the_models_own_graph_raise_no_alarm():
    with pm.Model():
        logit = pm.Normal("z", shape=(4, 2)) @ lkj_chol(2).T + pm.Normal("beta", 31, 1)
        pm.Bernoulli("y", pm.math.invlogit(logit), observed=Y[:, :2] > 0)
        step = CholRowMetropolis()
    assert kinds(step._plan) == ["Family"]


@pytest.mark.compiled
@pytest.mark.parametrize("draws", [100, 1000])
def test_a_fallback_that_does_not_mix_says_so(caplog, draws):
    ridge = np.random.default_rng(0).standard_normal(44)
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=10)
        entries = L[np.tril_indices(10, -1)]
        pm.Laplace("y", entries[1:] - entries[:-1], 0.002, observed=0.001 * ridge)
        sample(draws, tune=200, step=CholRowMetropolis(sweeps=1))
    warnings = [text for text in caplog.messages if "'L'" in text and "not reliable" in text]
    assert len(warnings) == 2
    assert all("because it enters the Laplace 'y'" in text for text in warnings)


def zero_latents(chol):
    return pm.MvNormal("x", 0, chol=chol, shape=(30, 3))


def identical_columns(chol):
    return pm.MvNormal(
        "x", 0, chol=chol, shape=(30, 3), initval=np.repeat(np.linspace(-1, 1, 30)[:, None], 3, 1)
    )


def on_their_means(chol):
    return pm.MvStudentT("x", nu=5, mu=np.random.default_rng(0).normal(size=(30, 3)), chol=chol)


def in_a_potential(chol):
    x = pm.Flat("x", shape=(30, 3))
    pm.Potential("prior", pm.logp(pm.MvNormal.dist(np.zeros(3), chol=chol), x))
    return x


def unrecognised(chol):
    return pm.MvNormal("x", 0, pt.maximum(chol @ chol.T, -9), shape=(30, 3))


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    "latent", [zero_latents, identical_columns, on_their_means, in_a_potential, unrecognised]
)
def test_no_collapse_from_a_degenerate_start(latent):
    y = np.random.default_rng(1).normal(0, 2, (30, 3))
    with pm.Model():
        pm.Logistic("y", latent(lkj_chol()), 0.2, observed=y)
        step = CholRowMetropolis(pm.modelcontext(None)["C"])
        start = pm.modelcontext(None).initial_point()
        np.testing.assert_equal(walk(step, start, 3)[0][-1], start)
        idata = sample(100, tune=100, chains=1, step=step, discard_tuned_samples=False)
    assert idata.warmup_posterior["C_stds"].min() > 0.05
    assert 1 < idata.posterior["C_stds"].mean() < 3


def test_imputed_cells_that_pymc_samples_do_not_collapse_their_column():
    y = np.random.default_rng(0).normal(size=(30, 3))
    y[:, 0] = np.nan
    with pm.Model() as model:
        pm.MvNormal("y", 0, chol=lkj_chol(), observed=y)
        step = CholRowMetropolis(model["C"])
    np.testing.assert_equal(walk(step, model.initial_point(), 3)[0][-1], model.initial_point())


@pytest.mark.skipif(not PYMC_6, reason="pm.LKJCorr is a factor from PyMC 6 on")
@pytest.mark.parametrize(
    ("spread", "hinted"),
    [
        (lambda L, sd: {"cov": L}, True),
        (lambda L, sd: {"cov": L * pt.outer(sd, sd)}, True),
        (lambda L, sd: {"chol": pt.linalg.cholesky(pt.diag(sd) @ L @ pt.diag(sd))}, True),
        (lambda L, sd: {"tau": L}, True),
        (lambda L, sd: {"chol": L}, False),
        (lambda L, sd: {"cov": L @ L.T}, False),
    ],
)
def test_a_factor_passed_as_a_covariance_gets_a_hint(caplog, spread, hinted):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        pm.MvNormal(
            "y", 0, **spread(pm.LKJCorr("L", n=3, eta=2), pm.HalfNormal("sd", shape=3)), observed=Y
        )
        CholRowMetropolis()
    assert ("Cholesky factor since PyMC 6" in caplog.text and "`chol=`" in caplog.text) == hinted


@pytest.mark.parametrize(
    ("spread", "cure"),
    [
        (lambda R, L: {"chol": R}, "`cov=`"),
        (lambda R, L: {"chol": np.arange(1.0, 4)[:, None] * R}, "`cov=`"),
        (lambda R, L: {"cov": L}, "`chol=`"),
        (lambda R, L: {"cov": R + L @ L.T}, ""),
        (lambda R, L: {"cov": pt.diag(np.ones(3)) @ R @ pt.diag(np.ones(3))}, ""),
    ],
)
def test_our_matrix_and_our_factor_are_told_apart(caplog, spread, cure):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        R, L = UniformCorrelation("R", n=3), UniformCorrelationCholesky("L", n=3)
        pm.MvNormal("y", 0, **spread(R, L), observed=Y)
        CholRowMetropolis()
    assert f"Pass it as {cure}" in caplog.text if cure else not caplog.text


@pytest.mark.slow
def test_a_step_from_a_submodel_follows_the_model_that_is_sampled():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 50)
    with pm.Model() as outer:
        with pm.Model("inner") as inner:
            R = UniformCorrelation("R", n=2)
            pm.MvNormal("few", 0, R, observed=y[:10] * [1, -1])
            early = CholRowMetropolis()
        pm.MvNormal("many", pm.Normal("mu", shape=2), R, observed=np.tile(y, (9, 1)))
        with inner:
            late = CholRowMetropolis()
            assert moved(late) == {"inner::R"}
    for model, step, sign in ((outer, early, 1), (outer, late, 1), (inner, late, -1)):
        with model:
            others = [pm.Slice([outer["mu"]])] if model is outer else []
            idata = sample(30, tune=20, chains=1, step=[step, *others])
        assert sign * idata.posterior["inner::R"].values[..., 0, 1].mean() > 0.5


def test_an_error_in_our_reading_does_not_stop_the_model(monkeypatch, caplog):
    for reading in ("read_multilevel", "read_any_likelihood"):
        monkeypatch.setattr(f"pymc_corrmh.plan.multilevel.kind.{reading}", lambda *given: 1 / 0)
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        pm.Normal("y", pm.Normal("z", shape=(4, 3)) @ lkj_chol().T, observed=Y)
        assert kinds(CholRowMetropolis()._plan) == ["General"]
    assert "reading it failed (ZeroDivisionError" in caplog.text
