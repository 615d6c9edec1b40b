"""Coefficients, missing cells and nu against importance sampling, with four rows of three."""

from functools import cache, partial

import edges
import larger
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import posterior, run_alone, sample
from oracles import (
    PROPOSALS,
    Y,
    assert_close,
    assert_matches_weighted,
    covariance,
    effective_size,
    features,
    lkj_by_rejection,
    log_density,
    mean_and_error,
)
from references import assert_agrees
from scipy import stats

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky
from pymc_corrmh.moves.base import Report
from pymc_corrmh.moves.normal.sampler import InformedSampler
from pymc_corrmh.moves.normal.strata import student_log_likelihood
from pymc_corrmh.moves.regression import gaps, precision

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Data in y contains"),
]

X = np.array([[1.0, -1.0], [1.0, 0.2], [1.0, 0.6], [1.0, 1.0]])


def draw(law, seed, *shape):
    return law.rvs(size=(PROPOSALS, *shape), random_state=seed)


@cache
def error_draws():
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS, 1.5)
    return {"R": R, "sd": draw(stats.lognorm(0.4), 1, 3)}


def errors(n=3):
    L, sd = UniformCorrelationCholesky("L", n=n, eta=1.5), pm.LogNormal("sd", 0, 0.4, shape=n)
    return sd[:, None] * L, {"R": L @ L.T, "sd": sd}


def run(graphs, draws=4000, **options):
    return run_alone(graphs, draws, 150, vars=pm.modelcontext(None).free_RVs, **options)


def likelihood(draws, mean, y=Y, nu=None):
    """Of the observed cells of y, for a mean of shape (proposal, row, column)."""
    cov, total = covariance(draws["R"], draws["sd"]), 0.0
    for i, row in enumerate(y):
        if (seen := np.flatnonzero(np.isfinite(row))).size:
            total += log_density(row[None, seen], mean[:, i, seen], cov[:, seen][:, :, seen], nu)
    return total


SPREADS = np.array([[0.3, 0.6, 0.4], [0.5, 0.2, 0.5]])
PRIORS = {
    "normal": (lambda: pm.Normal("B", 0.1, 0.4, shape=(2, 3)), stats.norm(0.1, 0.4)),
    "separable": (
        lambda: pm.Normal("B", 0, np.outer([1, 0.5], SPREADS[0])),
        stats.norm(0, np.outer([1, 0.5], SPREADS[0])),
    ),
    "by entry": (lambda: pm.Normal("B", 0, SPREADS), stats.norm(0, SPREADS)),
    "Laplace": (lambda: pm.Laplace("B", 0.1, 0.3, shape=(2, 3)), stats.laplace(0.1, 0.3)),
    "Student-t": (
        lambda: pm.StudentT("B", nu=6, mu=0.1, sigma=0.3, shape=(2, 3)),
        stats.t(6, 0.1, 0.3),
    ),
    "half normal": (lambda: pm.HalfNormal("B", 0.4, shape=(2, 3)), stats.halfnorm(0, 0.4)),
    "Gumbel": (lambda: pm.Gumbel("B", 0, 0.3, shape=(2, 3)), stats.gumbel_r(0, 0.3)),
}
# The sizes up to which each solver is used: these force a diagonalisation, or none.
SOLVERS = {"factor": {}, "diagonalised": {"TINY": 0, "SMALL": 0}, "gradients": {"LARGE": 0}}


@pytest.mark.parametrize(
    ("prior", "solver"),
    [
        *((prior, "factor") for prior in PRIORS),
        *((p, "diagonalised") for p in [*PRIORS][:3]),
        ("by entry", "gradients"),
    ],
)
def test_priors_and_solvers(monkeypatch, prior, solver):
    for name, size in SOLVERS[solver].items():
        monkeypatch.setattr(precision, name, size)
    with pm.Model():
        chol, graphs = errors()
        graphs["B"] = PRIORS[prior][0]()
        pm.MvNormal("y", X @ graphs["B"], chol=chol, observed=Y)
        chain = run(graphs, 3000, sweeps=1)
    draws = error_draws() | {"B": draw(PRIORS[prior][1], 2, 2, 3)}
    assert_matches_weighted(chain, draws, likelihood(draws, X @ draws["B"]))


def test_other_predictors_in_each_equation_with_a_shared_coefficient_and_zero_sum_levels():
    x, level = X[:, 1], np.array([0, 1, 2, 1])

    def equations(v):
        own, shared = v["own"], v["shared"][..., None]
        return [
            own[..., :1] * x + shared,
            own[..., 1:] * x**2 - 2 * shared * x,
            v["levels"][..., level] + 0.3,
        ]

    with pm.Model():
        chol, graphs = errors()
        graphs |= {"own": pm.Normal("own", 0, 0.5, shape=2), "shared": pm.Normal("shared", 0, 0.4)}
        graphs["levels"] = pm.ZeroSumNormal("levels", 0.5, shape=3)
        pm.MvNormal("y", pt.stack(equations(graphs), axis=1), chol=chol, observed=Y)
        chain = run(graphs)
    levels = draw(stats.norm(0, 0.5), 4, 3)
    draws = error_draws() | {
        "own": draw(stats.norm(0, 0.5), 2, 2),
        "shared": draw(stats.norm(0, 0.4), 3),
    }
    draws["levels"] = levels - levels.mean(axis=1, keepdims=True)
    assert_matches_weighted(chain, draws, likelihood(draws, np.stack(equations(draws), axis=-1)))


def test_a_free_scale_of_the_prior():
    with pm.Model():
        chol, graphs = errors()
        graphs["sd_B"] = pm.LogNormal("sd_B", 0, 0.5)
        graphs["B"] = pm.Normal("B", 0.1, graphs["sd_B"] * SPREADS)
        pm.MvNormal("y", X @ graphs["B"], chol=chol, observed=Y)
        chain = run(graphs, 3000, sweeps=1)
    draws = error_draws() | {"sd_B": draw(stats.lognorm(0.5), 2)}
    draws["B"] = 0.1 + draws["sd_B"][:, None, None] * draw(stats.norm(0, SPREADS), 3, 2, 3)
    assert_matches_weighted(chain, draws, likelihood(draws, X @ draws["B"]))


@pytest.mark.parametrize("scales", ["separate", "pm.LKJCholeskyCov"])
def test_a_prior_in_units_of_the_errors(scales):
    y = Y.copy()
    y[1, 0] = y[2, 0] = y[2, 1] = y[2, 2] = np.nan
    with pm.Model():
        if scales == "separate":
            chol, graphs = errors()
        else:
            chol, R, sd = pm.LKJCholeskyCov("C", n=3, eta=1.5, sd_dist=pm.LogNormal.dist(0, 0.4))
            graphs = {"R": R, "sd": sd}
        graphs["sd_B"] = pm.LogNormal("sd_B", 0, 0.3)
        graphs["B"] = pm.Normal("B", 0.1, graphs["sd_B"] * graphs["sd"] * SPREADS)
        pm.MvStudentT("y", nu=7, mu=X @ graphs["B"], chol=chol, observed=y)
        chain = run(graphs, 2500, sweeps=1)
    draws = error_draws() | {"sd_B": draw(stats.lognorm(0.3), 2)}
    units = draws["sd_B"][:, None, None] * draws["sd"][:, None]
    draws["B"] = 0.1 + units * draw(stats.norm(0, SPREADS), 3, 2, 3)
    assert_matches_weighted(chain, draws, likelihood(draws, X @ draws["B"], y, 7))


@pytest.mark.parametrize("prior", ["MvNormal", "MvStudentT", "MatrixNormal"])
def test_a_prior_with_the_covariance_of_the_errors(prior):
    rows = np.array([[0.5, 0.0], [0.3, 0.4]]) if prior == "MatrixNormal" else np.eye(2)
    with pm.Model() as model:
        chol, graphs = errors()
        if prior == "MatrixNormal":
            B = pm.MatrixNormal("B", np.full((2, 3), 0.1), rowchol=rows, colchol=chol)
        else:
            options = {"nu": 3} if prior == "MvStudentT" else {}
            B = getattr(pm, prior)("B", mu=np.full((2, 3), 0.1), chol=chol, **options)
        pm.MvNormal("y", X / 4 @ B, chol=chol, observed=Y)
        assert len(CholRowMetropolis(model.free_RVs)._plan.blocks) == 1
        chain = run(graphs | {"B": B}, 3000, sweeps=1)
    draws, white = error_draws(), draw(stats.norm, 2, 2, 3)
    if prior == "MvStudentT":
        white /= np.sqrt(draw(stats.chi2(3), 3, 2, 1) / 3)
    B = 0.1 + rows @ white @ np.linalg.cholesky(covariance(draws["R"], draws["sd"])).mT
    assert_matches_weighted(chain, draws | {"B": B}, likelihood(draws, X / 4 @ B))


def test_group_means_with_a_matrix_of_their_own():
    group = np.array([0, 0, 1, 2])
    with pm.Model() as model:
        chol, graphs = errors()
        between, mu = UniformCorrelationCholesky("between", n=3, eta=1.5), pm.Normal("mu", 0, 0.4)
        B = pm.MvNormal("B", mu * np.ones(3), chol=0.5 * between, shape=(3, 3))
        pm.MvNormal("y", B[group], chol=chol, observed=Y)
        assert len(CholRowMetropolis(model.free_RVs)._plan.blocks) == 1
        chain = run(graphs | {"R_B": between @ between.T, "mu": mu, "B": B}, 3000)
    draws = error_draws() | {"R_B": error_draws()["R"][::-1], "mu": draw(stats.norm(0, 0.4), 2)}
    spread = draw(stats.norm(0, 0.5), 3, 3, 3) @ np.linalg.cholesky(draws["R_B"]).mT
    draws["B"] = draws["mu"][:, None, None] + spread
    assert_matches_weighted(chain, draws, likelihood(draws, draws["B"][:, group]))


def test_two_matrices_that_share_their_coefficients():
    with pm.Model():
        B, graphs = pm.Normal("B", 0, 0.4, shape=(2, 3)), {}
        for name, rows in (("R0", slice(2)), ("R1", slice(2, 4))):
            L = UniformCorrelationCholesky(name, n=3, eta=1.5)
            graphs[name] = L @ L.T
            pm.MvNormal(f"y{name}", X[rows] @ B, chol=SPREADS[0, :, None] * 3 * L, observed=Y[rows])
        chain = run(graphs | {"B": B}, 2000, sweeps=1)
    R = error_draws()["R"]
    draws = {"R0": R, "R1": R[::-1], "B": draw(stats.norm(0, 0.4), 2, 2, 3)}
    log_weights = sum(
        likelihood({"R": draws[name], "sd": 3 * SPREADS[0]}, X[rows] @ draws["B"], Y[rows])
        for name, rows in (("R0", slice(2)), ("R1", slice(2, 4)))
    )
    assert_matches_weighted(chain, draws, log_weights)


PATTERNS = {
    "cells": [(0, 1), (2, 0), (2, 2), (3, 0), (3, 2)],
    "a row": [(1, 0), (1, 1), (1, 2)],
    "a row and a cell": [(1, 0), (1, 1), (1, 2), (3, 1)],
    "a column and a cell": [(0, 0), (1, 0), (2, 0), (3, 0), (1, 2)],
}


@pytest.mark.parametrize("nu", [None, "free"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_missing_cells(pattern, nu):
    y, cells = Y.copy(), tuple(np.transpose(PATTERNS[pattern]))
    y[cells] = np.nan
    with pm.Model():
        chol, graphs = errors()
        graphs["B"] = B = pm.Normal("B", 0.1, 0.4, shape=(2, 3))
        if nu:
            graphs["nu"] = 5 + pm.Gamma("excess", 2, 0.5)
            whole = pm.MvStudentT(
                "y", nu=graphs["nu"], mu=X @ B, chol=chol, observed=pd.DataFrame(y)
            )
        else:
            whole = pm.MvNormal("y", X @ B, chol=chol, observed=np.ma.masked_invalid(y))
        chain = run(graphs | {"cell": whole[PATTERNS[pattern][0]]}, 3000, sweeps=1)
    draws = error_draws() | {
        "B": draw(stats.norm(0.1, 0.4), 2, 2, 3),
        "nu": 5 + draw(stats.gamma(2, scale=2), 3),
    }
    (row, column), mean, cov = (
        PATTERNS[pattern][0],
        X @ draws["B"],
        covariance(draws["R"], draws["sd"]),
    )
    # The first missing cell, from its law given the observed ones in its row.
    seen = np.flatnonzero(np.isfinite(y[row]))
    known, within = y[row, seen] - mean[:, row, seen], cov[:, seen][:, :, seen]
    slopes = np.linalg.solve(within, cov[:, seen, column, None])[..., 0]
    variance = cov[:, column, column] - (slopes * cov[:, seen, column]).sum(axis=1)
    if nu:
        distance = (known * np.linalg.solve(within, known[..., None])[..., 0]).sum(axis=1)
        variance *= (draws["nu"] + distance) / np.random.default_rng(4).chisquare(
            draws["nu"] + len(seen)
        )
    draws["cell"] = (
        mean[:, row, column]
        + (slopes * known).sum(axis=1)
        + np.sqrt(variance) * draw(stats.norm, 5)
    )
    assert_matches_weighted(chain, draws, likelihood(draws, mean, y, draws["nu"] if nu else None))


@pytest.mark.parametrize("prior", ["tabulated", "any other"])
def test_nu_with_a_plain_mean(prior):
    law = stats.gamma(2, scale=2) if prior == "tabulated" else stats.weibull_min(2, scale=4)
    with pm.Model():
        chol, graphs = errors()
        graphs["nu"] = pm.Gamma("nu", 2, 0.5) if prior == "tabulated" else pm.Weibull("nu", 2, 4)
        graphs["mu"] = pm.Normal("mu", 0, 0.4, shape=3)
        pm.MvStudentT(
            "y", nu=graphs["nu"], mu=graphs["mu"], chol=chol, observed=Y * [[1], [1], [3], [1]]
        )
        chain = run(graphs, 3000, sweeps=1)
    draws = error_draws() | {"nu": draw(law, 2), "mu": draw(stats.norm(0, 0.4), 3, 3)}
    cov = covariance(draws["R"], draws["sd"])
    assert_matches_weighted(
        chain, draws, log_density(Y * [[1], [1], [3], [1]], draws["mu"], cov, draws["nu"])
    )


@pytest.mark.parametrize(
    ("kind", "spread"), [("wide", 0.7), ("collinear", 0.7), ("collinear", 1e5)]
)
@pytest.mark.parametrize("solver", ["factor", "diagonalised"])
def test_more_predictors_than_rows_and_collinear_ones(monkeypatch, solver, kind, spread):
    """The coefficients integrate out in closed form, so only the covariance is left to weigh."""
    for name, size in SOLVERS[solver].items():
        monkeypatch.setattr(precision, name, size)
    x = (
        np.random.default_rng(0).normal(0, 0.5, (4, 6))
        if kind == "wide"
        else np.column_stack([X, X @ [1, 2]])
    )
    with pm.Model():
        chol, graphs = errors()
        B = pm.Normal("B", 0, spread, shape=(x.shape[1], 3))
        pm.MvNormal("y", x @ B, chol=chol, observed=Y)
        chain = run(graphs | {"B": B}, 3000, sweeps=2)
    left, singular, right = np.linalg.svd(x)
    singular = np.append(singular, 0)[:4] * (np.append(singular, 0)[:4] > 1e-9)
    cov = covariance(*error_draws().values())
    log_weights = sum(
        log_density(row[None], np.zeros(3), cov + (spread * s) ** 2 * np.eye(3))
        for row, s in zip(left.T @ Y, singular, strict=True)
    )
    unseen = (right[-1] @ chain.pop("B")) / spread
    assert_matches_weighted(chain, error_draws(), log_weights)
    assert_close(mean_and_error(features({"x": unseen}, 2)), (np.repeat([0, 1], 3), 0))


@pytest.mark.parametrize("scales", ["tabulated", "any other", "fixed"])
def test_scarce_columns_move_without_the_informed_move(monkeypatch, scales):
    report = Report(np.ones((1, 2)), np.ones((1, 2)))
    monkeypatch.setattr(InformedSampler, "sample", lambda *_: report)
    y, fixed = Y.copy(), 3 * SPREADS[0]
    y[[0, 1, 2], [0, 1, 2]] = np.nan
    monkeypatch.setattr(gaps, "SCARCE_IF_CHEAP", 1.0)
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=3, eta=1.5)
        graphs = {"R": L @ L.T, "B": pm.Normal("B", 0.1, 0.4, shape=(2, 3))}
        if scales == "any other":
            graphs["sd"] = pm.Weibull("sd", 3, 1, shape=3)
        elif scales == "tabulated":
            graphs["sd"] = pm.LogNormal("sd", 0, 0.4, shape=3)
        pm.MvNormal("y", X @ graphs["B"], chol=graphs.get("sd", fixed)[:, None] * L, observed=y)
        chain = run(graphs, 2500, sweeps=1)
    draws = error_draws() | {"B": draw(stats.norm(0.1, 0.4), 2, 2, 3)}
    if scales != "tabulated":
        draws["sd"] = fixed if scales == "fixed" else draw(stats.weibull_min(3), 3, 3)
    assert_matches_weighted(chain, draws, likelihood(draws, X @ draws["B"], y))


@pytest.mark.parametrize("design", ["never together", "selected"])
def test_columns_that_are_seldom_seen_mix(design):
    y = edges.correlated_rows(750, 4, 0.8)
    if design == "selected":
        y[y[:, 0] < 1.5, 2:] = np.nan
    else:
        y[:, 1:][np.arange(750)[:, None] % 3 != np.arange(3)] = np.nan
    with pm.Model() as model:
        chol, _ = errors(4)
        pm.MvNormal("y", pm.Normal("mu", 0, 20, shape=4), chol=chol, observed=y)
        idata = sample(
            700, chains=1, step=CholRowMetropolis(), var_names=[*map(str, model.free_RVs)]
        )
    L, others = idata.posterior["L"].values, posterior(idata, "mu", "sd")
    assert effective_size(features({"R": L @ L.mT} | others, 2)).min() > 200
    assert pymc_corrmh.verify(idata, model).verdict != "failed"


def test_a_column_that_is_never_observed_mixes_however_many_rows_there_are():
    y = np.random.default_rng(0).standard_normal((300, 3))
    y[:, 1] = np.nan
    with pm.Model():
        chol, graphs = errors()
        graphs["mu"] = pm.Normal("mu", shape=3)
        pm.MvNormal("y", graphs["mu"], chol=chol, observed=y)
        chain = run(graphs, 3000)
    assert effective_size(features(chain, 2)).min() > 900
    # Its correlations keep their prior, whose variance is 1 / (2 eta + n - 1).
    r = chain["R"][..., 1, ::2]
    assert_close(mean_and_error(features({"x": r}, 2)), (np.repeat([0, 0.2], 2), 0))


def test_empty_rows_belong_to_the_covariance_of_their_own_draw():
    y = np.vstack([Y, np.full((10, 3), np.nan)])
    with pm.Model():
        chol, _ = errors()
        white = pt.linalg.inv(chol) @ pm.MvNormal("y", 0, chol=chol, observed=y)[4:].T
        chain = run({"x": (white**2).mean()}, 1000, sweeps=1)
    assert_close(mean_and_error(chain["x"][..., None]), (1.0, 0))


def test_a_scale_of_the_prior_stays_positive():
    with pm.Model():
        chol, _ = errors()
        spread = pm.Normal("spread", 0.1, 0.3)
        pm.MvNormal("y", X @ pm.Normal("B", 0, spread, shape=(2, 3)), chol=chol, observed=Y)
        assert run({"spread": spread}, 300, sweeps=1)["spread"].min() > 0


@pytest.mark.parametrize("nu", [None, 5])
def test_hyperparameters_carry_bounded_coefficients_within_their_bounds(nu):
    y = Y.copy()
    y[1] = y[2, 0] = np.nan
    with pm.Model():
        chol, graphs = errors()
        graphs |= {"mu": pm.Normal("mu", 0, 0.4), "sd_B": pm.LogNormal("sd_B", -1, 0.4, shape=3)}
        options = {"default_transform": pm.distributions.transforms.log, "initval": SPREADS}
        graphs["B"] = B = pm.Normal("B", graphs["mu"], graphs["sd_B"], shape=(2, 3), **options)
        law = partial(pm.MvStudentT, nu=nu) if nu else pm.MvNormal
        law("y", mu=X @ B, chol=chol, observed=y)
        chain = run(graphs, 3000, sweeps=1)
    draws = error_draws() | {"mu": draw(stats.norm(0, 0.4), 2)}
    draws["sd_B"] = draw(stats.lognorm(0.4, scale=np.exp(-1)), 3, 3)
    draws["B"] = draws["mu"][:, None, None] + draws["sd_B"][:, None] * draw(stats.norm, 4, 2, 3)
    log_weights = likelihood(draws, X @ draws["B"], y, nu)
    is_positive = (draws["B"] > 0).all(axis=(1, 2))
    assert_matches_weighted(chain, draws, np.where(is_positive, log_weights, -np.inf))


def test_positive_coefficients_agree_with_their_reference():
    model = larger.model_of(edges.positive_coefficients)
    idata = pymc_corrmh.sample(model=model, chains=2, cores=1, random_seed=1, quiet=True)
    assert "cov_accept" in idata.sample_stats
    assert_agrees(idata, "positive-coefficients")


@pytest.mark.parametrize("nu", [1e12, 1e17, 1e100])
def test_student_t_rows_become_normal_ones(nu):
    distances, nus = np.array([0.3, 7.0, 2.0]), np.array([nu, nu, 2 * nu])
    normal = -0.5 * 0.7 * distances.sum() - 3 * 2.5 * np.log(2)
    assert student_log_likelihood(distances, 0.7, nus, 5) == pytest.approx(normal, abs=1e-9)


def test_student_t_rows_have_scipys_density():
    nus = np.array([1e-3, 1e-3, 4.0, 300.0])
    ours = student_log_likelihood((Y**2).sum(axis=1), 1.0, nus, 3) - 4 * 1.5 * np.log(np.pi)
    laws = [stats.multivariate_t(np.zeros(3), df=nu) for nu in nus]
    assert ours == pytest.approx(sum(law.logpdf(y) for law, y in zip(laws, Y, strict=True)))
