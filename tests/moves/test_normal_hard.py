"""The informed move at larger sizes: joint-distribution tests, awkward data, and real data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from chains import ROOT, holzinger_swineford, run_alone, standardised, walk
from oracles import assert_close, assert_same_posterior, effective_size, features, mean_and_error
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky
from pymc_corrmh.chains.chain import SETTLING

pytestmark = [pytest.mark.compiled, pytest.mark.slow]


@pytest.mark.parametrize(
    ("rows", "nu", "free_scales"),
    [(3, None, True), (24, None, True), (6, 5, True), (6, None, False)],
)
def test_joint_distribution(rows, nu, free_scales):
    """Alternating a draw of the data and a step must leave the prior intact (Geweke 2004)."""
    n, eta, rng = 5, 1.5, np.random.default_rng(0)
    with pm.Model() as model:
        L = UniformCorrelationCholesky("L", n=n, eta=eta, default_transform=None)
        sd = pm.LogNormal("sd", 0, 0.3, shape=n) if free_scales else np.ones(n)
        mu, y = pm.Normal("mu", 0, 0.3, shape=n), pm.Data("data", rng.normal(size=(rows, n)))
        if nu:
            pm.MvStudentT("y", nu=nu, mu=mu, chol=sd[:, None] * L, observed=y)
        else:
            pm.MvNormal("y", mu, chol=sd[:, None] * L, observed=y)
        step = CholRowMetropolis(proposal="informed", sweeps=1, rng=1)
    point, kept = model.initial_point(), []
    for draw in range(12_000):
        if draw == 200:
            step.stop_tuning()
        log_sd = point.get("sd_log__", np.zeros(n))
        noise = rng.standard_normal((rows, n)) @ (np.exp(log_sd)[:, None] * point["L"]).T
        stretch = np.sqrt(nu / rng.chisquare(nu, (rows, 1))) if nu else 1.0
        y.set_value(point["mu"] + noise * stretch)
        r = (point["L"] @ point["L"].T)[np.tril_indices(n, -1)]
        normals = np.concatenate([point["mu"], log_sd[: n * free_scales]]) / 0.3
        kept.append(np.concatenate([r * np.sqrt(2 * eta + n - 1), normals]))
        point, _ = step.step(point)
    x = np.array(kept)[None, 500:]
    standard = np.repeat([0.0, 1.0], x.shape[-1])
    assert_close(mean_and_error(features({"x": x}, 2), least_ess=50), (standard, 0))


def fit(y, scales="free", mean=None, **options):
    n = y.shape[1]
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=n)
        graphs = {"R": L @ L.T}
        if scales == "fixed":
            pm.MvNormal("y", 0, chol=L, observed=y)
        else:
            graphs["sd"] = sd = pm.HalfNormal("sd", 2, shape=n) if scales == "free" else scales()
            graphs["mu"] = mu = mean() if mean else pm.Normal("mu", 0, 1, shape=n)
            pm.MvNormal("y", mu, chol=sd[:, None] * L, observed=y)
        return run_alone(graphs, **{"draws": 1500, "tune": 200} | options)


@pytest.mark.parametrize(
    ("case", "proposal"), [("hs9", "auto"), ("hs9-fixed", "auto"), ("hs9-fixed", "independent")]
)
def test_holzinger_swineford_matches_long_nutpie_runs(case, proposal):
    y = standardised(holzinger_swineford())
    tune = 200 if proposal == "auto" else 800
    chain = fit(y, "fixed" if "fixed" in case else "free", proposal=proposal, tune=tune)
    parts = [chain["R"][(..., *np.tril_indices(9, -1))], *(chain[x] for x in chain if x != "R")]
    x = np.concatenate(parts, axis=-1)
    table = pd.read_csv(ROOT / "tests" / "data" / "reference" / f"{case}.csv")
    mean, sd, ess = (table[column].to_numpy() for column in ("mean", "sd", "ess"))
    assert_close(mean_and_error(x), (mean, sd / np.sqrt(ess)))
    assert_close(mean_and_error(((x - mean) / sd) ** 2), (1.0, np.sqrt(2 / ess)))


def test_overrelaxed_draws_beat_independent_ones_and_keep_the_spread():
    chain = fit(standardised(holzinger_swineford()), draws=3000)
    x = np.split(features(chain, 2), 2, axis=-1)[0]
    assert effective_size(x).min() > 3000
    assert effective_size((x - x.mean(axis=1)) ** 2).min() > 1500


@pytest.mark.parametrize("scales", ["free", "fixed"])
def test_nearly_collinear_columns(scales):
    rng = np.random.default_rng(0)
    base = rng.multivariate_normal([0, 0, 0], 0.5 + 0.5 * np.eye(3), 300)
    copies = np.column_stack([base[:, 0], base[:, 1], base[:, 0] - base[:, 2]])
    y = standardised(np.column_stack([base, copies + 1e-4 * rng.standard_normal((300, 3))]))
    R = fit(y, scales)["R"]
    assert effective_size(features({"R": R}, 2)).min() > 200
    # The conditional variances are where a chain that has not arrived would show.
    log_variances = -np.log(np.diagonal(np.linalg.inv(R), axis1=-2, axis2=-1))[0]
    observed = -np.log(np.diag(np.linalg.inv(np.corrcoef(y.T))))
    assert np.all(abs(log_variances.mean(axis=0) - observed) < 2 * log_variances.std(axis=0))
    assert np.all(abs(R[0].mean(axis=0) - np.corrcoef(y.T)) <= 2 * R[0].std(axis=0) + 1e-12)


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pm.Normal("mu", 0, 1e9, shape=9),
        lambda: pm.StudentT("mu", 3, sigma=1e8, shape=9),
        lambda: pm.Logistic("mu", 0, 1e8, shape=9),
    ],
    ids=["normal", "Student-t", "no closed form"],
)
def test_raw_units_give_the_posterior_of_standardised_data(mean):
    y, units, origin = standardised(holzinger_swineford()), np.logspace(-4, 4, 9), 1e6
    raw = fit(origin + units * y, lambda: pm.HalfFlat("sd", shape=9), mean)
    raw |= {"sd": raw["sd"] / units, "mu": (raw["mu"] - origin) / units}
    plain = fit(y, lambda: pm.HalfFlat("sd", shape=9), lambda: pm.Flat("mu", shape=9))
    assert_same_posterior(raw, plain)


def test_tight_scale_prior_gives_the_fixed_scale_posterior():
    y = standardised(holzinger_swineford())
    tight = fit(
        y, lambda: pm.LogNormal("sd", 0, 1e-5, shape=9), lambda: pm.Normal("mu", 0, 1e-5, shape=9)
    )
    assert_same_posterior({"R": tight["R"]}, fit(y, "fixed"))


def test_fewer_rows_than_columns_match_the_general_move():
    y = stats.zscore(holzinger_swineford()[:, :6])[:3]
    general = fit(y, "fixed", proposal="perturb", draws=3000, tune=500)
    assert_same_posterior(fit(y, "fixed", draws=3000), general)


def test_latent_effects_at_their_default_start_do_not_collapse_the_scales():
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=1.0, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("b", pm.Normal("mu", shape=3), chol=chol, shape=(20, 3))
        assert "informed moves for C" in CholRowMetropolis(proposal="informed")._plan.account
        step = CholRowMetropolis([model["C"], model["mu"]], proposal="informed", rng=1)
    start = model.initial_point()
    np.testing.assert_equal(walk(step, start, 3)[0][-1], start)
    start["b"] = np.random.default_rng(0).standard_normal((20, 3))
    assert walk(step, start, SETTLING + 3)[1][-1]["row_acceptance"] > 0


def test_observed_data_of_low_rank_do_not_hold_up_latent_effects():
    y = standardised(holzinger_swineford()[:4])
    with pm.Model() as model:
        L = UniformCorrelationCholesky("L", n=9)
        pm.MvNormal("y", 0, chol=L, observed=y)
        pm.MvNormal("new", 0, chol=L)
        step = CholRowMetropolis(proposal="informed", rng=1)
    start = model.initial_point() | {"new": np.random.default_rng(0).standard_normal(9)}
    name = step.vars[0].name
    assert np.all(walk(step, start, 3)[0][-1][name] != start[name])
