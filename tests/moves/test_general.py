"""The perturb and independent moves against closed forms, quadrature and importance sampling."""

from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import posterior, run_alone, sample, walk
from oracles import (
    PROPOSALS,
    Z_LIMIT,
    Y,
    assert_close,
    assert_matches_weighted,
    assert_same_posterior,
    features,
    lkj_by_rejection,
    log_density,
    mean_and_error,
)
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.moves.general import independent

pytestmark = [pytest.mark.compiled, pytest.mark.slow]
MOVES = ["perturb", "independent", "auto"]


@pytest.mark.parametrize("proposal", MOVES)
def test_prior_has_beta_marginals(proposal):
    n, etas = 5, np.array([0.7, 1.0, 3.0])
    with pm.Model():
        R = UniformCorrelation("R", n=n, eta=etas)
        chain = run_alone({"R": R}, proposal=proposal)
    variances = np.repeat(1 / (2 * etas + n - 1), n * (n - 1) // 2)
    assert_close(mean_and_error(features(chain, 2)), (np.append(0 * variances, variances), 0))


def test_prior_draws_are_all_accepted_and_independent():
    with pm.Model():
        UniformCorrelation("R", n=4)
        idata = sample(2000, step=CholRowMetropolis())
    assert (idata.sample_stats["R_accept"] == 1).all()
    r = idata.posterior["R"].values[..., 3, 1].ravel()
    assert abs(np.corrcoef(r[1:], r[:-1])[0, 1]) < 4 / np.sqrt(r.size)
    assert stats.kstest((r + 1) / 2, stats.beta(2, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("likelihood", [False, True])
def test_one_step_has_the_law_of_the_papers_kernel(likelihood):
    n, sigma, repeats = 4, 0.01, 4000
    row = np.array([0.6, np.sqrt(0.64 - 0.012**2), 0.012])
    start = np.eye(n)
    start[2, :3] = row
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=n, default_transform=None)
        if likelihood:
            pm.Potential("flat", 1e-300 * L[2, 0])
        step = CholRowMetropolis(proposal="perturb", sigma=sigma, adapt=False, sweeps=1, rng=1)
    ours = np.array([step.step({"L": start})[0]["L"][2, :3] for _ in range(repeats)])

    rng = np.random.default_rng(2)
    proposed = row + sigma * rng.standard_normal((50 * repeats, 3))
    proposed /= np.linalg.norm(proposed, axis=1, keepdims=True)
    # The third row of four is the paper's row i = 2.
    accepted = (proposed[:, 2] >= 0) & (rng.random(len(proposed)) <= (proposed[:, 2] / row[2]) ** 2)
    papers = np.where(accepted[:, None], proposed, row)

    def summary(rows):
        x = np.column_stack([(rows != row).any(axis=1), rows - row, (rows - row) ** 2])
        return x.mean(axis=0), x.std(axis=0) / np.sqrt(len(x))

    assert_close(summary(ours), summary(papers))


@pytest.mark.parametrize("proposal", [*MOVES[:2], "informed"])
@pytest.mark.parametrize("eta", [0.6, 2.0])
def test_two_variables_match_quadrature(proposal, eta):
    with pm.Model():
        R = UniformCorrelation("R", n=2, eta=eta)
        pm.MvNormal("y", 0, cov=R, observed=Y[:3, :2])
        chain = run_alone({"R": R}, proposal=proposal)
    angle = np.linspace(-np.pi / 2, np.pi / 2, 20_001)[1:-1]
    r = np.sin(angle)
    matrices = np.eye(2) + r[:, None, None] * (1 - np.eye(2))
    weights = np.exp(log_density(Y[:3, :2], np.zeros(2), matrices)) * np.cos(angle) ** (2 * eta - 1)
    exact = np.array([weights @ r, weights @ r**2]) / weights.sum()
    assert_close(mean_and_error(features(chain, 2)), (exact, 0))


@pytest.mark.parametrize("proposal", MOVES)
@pytest.mark.parametrize("as_factor", [False, True])
def test_likelihood_and_potential_match_importance_sampling(proposal, as_factor):
    with pm.Model():
        if as_factor:
            L = UniformCorrelationCholesky("L", n=3, eta=1.5)
            R = L @ L.T
        else:
            R = UniformCorrelation("R", n=3, eta=1.5)
        pm.MvNormal("y", 0, cov=R, observed=Y)
        pm.Potential("tilt", 2 * R[2, 0] - R[2, 1] ** 2)
        chain = run_alone({"R": R}, draws=3000, proposal=proposal, sweeps=3)
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS, eta=1.5)
    tilt = 2 * R[:, 2, 0] - R[:, 2, 1] ** 2
    assert_matches_weighted(chain, {"R": R}, log_density(Y, np.zeros(3), R) + tilt)


@pytest.mark.parametrize("proposal", MOVES[:2])
@pytest.mark.parametrize("bad", [np.nan, -np.inf, np.inf])
def test_proposals_without_a_density_are_rejected(proposal, bad):
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        pm.Potential("wall", pt.switch(R[1, 0] > 0.2, bad, 0.0))
        chain = run_alone({"R": R}, draws=2000, proposal=proposal)
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS)
    assert chain["R"][..., 1, 0].max() <= 0.2
    assert_matches_weighted(chain, {"R": R}, np.where(R[:, 1, 0] > 0.2, -np.inf, 0))


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_likelihood_without_a_gradient():
    @wrap_py(itypes=[pt.dmatrix], otypes=[pt.dscalar])
    def largest_eigenvalue(matrix):
        return np.asarray(np.linalg.eigvalsh(matrix)[-1])

    with pm.Model():
        R = UniformCorrelation("R", n=3)
        pm.Normal("y", largest_eigenvalue(R), 0.3, observed=2.4)
        chain = run_alone({"R": R}, draws=2000, sweeps=4)
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS)
    log_weights = stats.norm.logpdf(2.4, np.linalg.eigvalsh(R)[:, -1], 0.3)
    assert_matches_weighted(chain, {"R": R}, log_weights)


def test_several_and_batched_variables_that_share_a_term():
    with pm.Model():
        first = UniformCorrelation("R1", n=3, eta=[1.0, 2.0])
        second = UniformCorrelation("R2", n=2)
        pm.Normal("y", first[0, 1, 0] + first[1, 2, 1] - second[1, 0], 0.4, observed=1.0)
        chain = run_alone({"R1": first, "R2": second}, draws=3000, sweeps=3)
    rng = np.random.default_rng(0)
    first = np.stack([lkj_by_rejection(rng, 3, PROPOSALS, eta) for eta in (1, 2)], axis=1)
    second = lkj_by_rejection(rng, 2, PROPOSALS)
    fitted = first[:, 0, 1, 0] + first[:, 1, 2, 1] - second[:, 1, 0]
    assert_matches_weighted(chain, {"R1": first, "R2": second}, stats.norm.logpdf(1, fitted, 0.4))


def test_random_eta_and_a_discrete_variable():
    with pm.Model():
        eta = pm.Deterministic("eta", 1.0 + 3.0 * pm.Bernoulli("concentrated", 0.5))
        pm.MvNormal("y", 0, cov=UniformCorrelation("R", n=3, eta=eta), observed=Y)
        chain = posterior(sample(3000, step=CholRowMetropolis()), "R", "concentrated")
    rng = np.random.default_rng(0)
    R = np.concatenate([lkj_by_rejection(rng, 3, PROPOSALS // 4, eta) for eta in (1, 4)])
    proposals = {"R": R, "concentrated": np.repeat([0, 1], PROPOSALS // 4)}
    assert_matches_weighted(chain, proposals, log_density(Y, np.zeros(3), R))


def test_a_transform_whose_bounds_depend_on_the_matrix():
    with pm.Model():
        R = UniformCorrelation("R", n=2)
        pm.Normal("y", pm.Uniform("u", R[1, 0], 1.0), 0.3, observed=0.1)
        chain = posterior(
            sample(2500, step=[CholRowMetropolis(), pm.Slice([pm.modelcontext(None)["u"]])]),
            "R",
            "u",
        )
    rng = np.random.default_rng(0)
    R = lkj_by_rejection(rng, 2, PROPOSALS)
    u = rng.uniform(R[:, 1, 0], 1)
    assert_matches_weighted(chain, {"R": R, "u": u}, stats.norm.logpdf(0.1, u, 0.3))


def test_non_centred_varying_slopes_match_nuts():
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 4)
    effects = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 8)
    y = effects[:, :1] + effects[:, 1:] * x + rng.standard_normal((8, 4))
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=2)
        pm.Deterministic("R", L @ L.T)
        sd = pm.LogNormal("sd", 0, 0.3, shape=2)
        b = pm.Normal("z", shape=(8, 2)) @ (sd[:, None] * L).T
        pm.Normal("y", b[:, :1] + b[:, 1:] * x, 1.0, observed=y)
        ours = sample(2000, tune=500, step=CholRowMetropolis())
        nuts = sample(2000, tune=500, nuts_sampler="pymc", target_accept=0.9)
    assert_same_posterior(posterior(ours, "R", "sd", "z"), posterior(nuts, "R", "sd", "z"))


@pytest.mark.parametrize(("power", "share"), [(2.0, 0.8), (0.5, 0.0)])
def test_auto_draws_afresh_only_where_that_wins(monkeypatch, power, share):
    """Tuning can learn a near-normal posterior, but no normal law fits a cusp."""
    with pm.Model() as model:
        L = UniformCorrelationCholesky("L", n=10)
        pm.Potential("near", -100 * (abs(pt.tril(L, -1)) ** power).sum())
        step = CholRowMetropolis(sweeps=4, rng=1)
    step.setup_chain(1, 150, 100)
    points, _ = walk(step, model.initial_point(), 150)
    step.stop_tuning()
    spy = Mock(wraps=independent.sweep)
    monkeypatch.setattr(independent, "sweep", spy)
    walk(step, points[-1], 100)
    assert abs(spy.call_count - 400 * share) <= Z_LIMIT * np.sqrt(400 * share * (1 - share))
