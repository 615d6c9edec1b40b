"""The probit move against importance sampling from the prior, with likelihoods by quadrature."""

import numpy as np
import probit
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import PYMC_6, posterior
from oracles import assert_matches_weighted, lkj_by_rejection
from orthants import row_logps
from references import assert_agrees, ess

import pymc_corrmh
from pymc_corrmh import (
    CholRowMetropolis,
    MvOrderedProbit,
    MvProbit,
    UniformCorrelation,
    UniformCorrelationCholesky,
)
from pymc_corrmh.moves.probit import matrix

pytestmark = pytest.mark.slow

ORDERED = pm.distributions.transforms.ordered
NAN = np.nan
X = np.array([-1.0, 0.4, 1.3, 0.2, -0.5])
BINARY = np.array([[1, 1, 0], [0, 0, 1], [1, 1, NAN], [1, 0, 0], [NAN, 1, 1]])
# The first column has four levels, of which one is unused, and the second has three.
RATINGS = np.array([[0, 0], [1, 1], [3, 2], [1, NAN], [1, 1]])


def fit(draws=10_000, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pymc_corrmh.sample(
        draws, **{"chains": 2, "cores": 1, "random_seed": 1} | quiet | options
    )


@pytest.fixture
def log(caplog):
    caplog.set_level("INFO", "pymc")
    return caplog


def assert_exact(idata, prior, y, mean, cutpoints, log_weights=0.0):
    weights = row_logps(y, mean, cutpoints, prior["R"]).sum(axis=1) + log_weights
    assert_matches_weighted(posterior(idata, *prior), prior, weights)


def test_binary_table_with_shared_and_own_coefficients(log):
    with pm.Model():
        R = UniformCorrelation("R", n=3, eta=1.7)
        mean = pm.Normal("a", 0.3, 0.7, shape=3) + pm.Normal("b", -0.4, 0.6) * X[:, None] + 0.2
        MvProbit("y", mean, corr=R, observed=BINARY)
        idata = fit()
    assert "loop of its own" in log.text
    rng, size = np.random.default_rng(0), 40_000
    a, b = rng.normal(0.3, 0.7, (size, 3)), rng.normal(-0.4, 0.6, size)
    prior = {"R": lkj_by_rejection(rng, 3, size, 1.7), "a": a, "b": b}
    mean = a[:, None] + b[:, None, None] * X[:, None] + 0.2
    assert_exact(idata, prior, BINARY, mean, [np.zeros((size, 1))] * 3)


def test_columns_with_cutpoints_of_their_own(log):
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=2, eta=0.7)
        pm.Deterministic("R", L @ L.T)
        c = pm.Normal("c", [-1, 0, 1], 0.8, transform=ORDERED)
        d = pm.Laplace("d", [-0.5, 0.5], 0.5, transform=ORDERED)
        mean = pm.HalfNormal("b", 0.8) * X[:, None]
        MvOrderedProbit("y", mean, [c, d], chol=L, observed=RATINGS)
        idata = fit()
    assert "loop of its own" in log.text
    rng, size = np.random.default_rng(0), 400_000
    c, d = rng.normal([-1, 0, 1], 0.8, (size, 3)), rng.laplace([-0.5, 0.5], 0.5, (size, 2))
    kept = (np.diff(c) > 0).all(axis=1) & (d[:, 1] > d[:, 0])
    c, d, b = c[kept], d[kept], abs(rng.normal(0, 0.8, kept.sum()))
    r = 2 * rng.beta(0.7, 0.7, (len(b), 1, 1)).clip(1e-12, 1 - 1e-12) - 1
    prior = {"R": np.where(np.eye(2), 1, r), "b": b, "c": c, "d": d}
    assert_exact(idata, prior, RATINGS, b[:, None, None] * X[:, None] * np.ones(2), [c, d])


def test_shared_cutpoints_made_of_sums_with_pymcs_prior(log):
    with pm.Model():
        if PYMC_6:
            L = pm.LKJCorr("L", n=2, eta=2.5)
            R = L @ L.T
        else:
            R = pm.LKJCorr("L", n=2, eta=2.5, return_matrix=True)
        R = pm.Deterministic("R", R)
        a, w = pm.Normal("a", -1, 0.6), pm.Gamma("w", 3, 4, shape=2)
        cutpoints = a + pt.concatenate([[0.0], pt.cumsum(w)])
        # One variable is in the mean and in the cutpoints.
        MvOrderedProbit("y", a * np.array([0.5, 0]), cutpoints, corr=R, observed=RATINGS)
        idata = fit()
    assert "loop of its own" in log.text
    rng, size = np.random.default_rng(0), 200_000
    a, w = rng.normal(-1, 0.6, size), rng.gamma(3, 1 / 4, (size, 2))
    prior = {"R": lkj_by_rejection(rng, 2, size, 2.5), "a": a, "w": w}
    cutpoints = np.column_stack([a, w]).cumsum(axis=1)
    mean = a[:, None, None] * np.tile([0.5, 0], (5, 1))
    assert_exact(idata, prior, RATINGS, mean, [cutpoints] * 2)


@pytest.mark.compiled
@pytest.mark.parametrize("law", ["Normal", "Logistic"])
def test_a_separated_table(law):
    """The first column is constant, and the second is so in one group. Only Normal is tabulated."""
    treated = np.array([0, 0, 1, 1, 1.0])[:, None]
    y = np.array([[1, 1], [1, 1], [1, 0], [1, 1], [1, 0]])
    with pm.Model():
        R = UniformCorrelation("R", n=2, eta=1.5)
        a, b = getattr(pm, law)("a", 0.5, 1.2, shape=2), pm.Normal("b", -0.3, 1, shape=2)
        MvProbit("y", a + treated * b, corr=R, observed=y)
        idata = fit(3000)
    rng, size = np.random.default_rng(0), 100_000
    a, b = getattr(rng, law.lower())(0.5, 1.2, (size, 2)), rng.normal(-0.3, 1, (size, 2))
    prior = {"R": lkj_by_rejection(rng, 2, size, 1.5), "a": a, "b": b}
    assert_exact(idata, prior, y, a[:, None] + treated * b[:, None], [np.zeros((size, 1))] * 2)


def test_what_the_table_bounds_on_one_side_mixes():
    """A control group at the top, a level that no one gives, and a constant column."""
    rng, treated = np.random.default_rng(0), np.arange(200)[:, None] >= 100
    latent = rng.multivariate_normal(np.zeros(4), 0.6 + 0.4 * np.eye(4), 200) + treated
    y = np.digitize(latent, [-0.5, 0.5])
    y[:100, 3], y[:, 0], y[:, 2] = 2, y[:, 0].clip(max=1), 2
    with pm.Model():
        cuts = pm.Normal("cuts", np.tile([-1.0, 1.0], (4, 1)), 10, transform=ORDERED)
        L, shift = UniformCorrelationCholesky("L", n=4), pm.Normal("shift", 0, 10, shape=4)
        MvOrderedProbit("y", treated * shift, cuts, chol=L, observed=y)
        idata = fit(1000)
        # The matrix is often nearly singular, so that the uniforms are hard to draw again.
        assert pymc_corrmh.verify(idata).verdict != "failed"
    draws = posterior(idata, "cuts", "shift", "L")
    entries = draws["L"][..., *np.tril_indices(4, -1)]
    assert ess(np.dstack([draws["cuts"].reshape(2, 1000, -1), draws["shift"], entries])).min() > 300


def curved_model():
    y = BINARY[:, :2]
    with pm.Model() as model:
        R = UniformCorrelation("R", n=2, eta=1.5)
        mean = pm.Normal("a", 0.3, 0.7, shape=2) + pt.sin(pm.Normal("b", 0.5, 0.8)) * X[:, None]
        MvProbit("y", mean, corr=R, observed=y)
    rng, size = np.random.default_rng(0), 100_000
    a, b = rng.normal(0.3, 0.7, (size, 2)), rng.normal(0.5, 0.8, size)
    prior = {"R": lkj_by_rejection(rng, 2, size, 1.5), "a": a, "b": b}
    mean = a[:, None] + np.sin(b)[:, None, None] * X[:, None]
    return model, (prior, y, mean, [np.zeros((size, 1))] * 2)


@pytest.mark.slow
@pytest.mark.compiled
def test_a_mean_that_is_not_linear_gets_the_latent_move(log):
    model, oracle = curved_model()
    idata = fit(1200, chains=1, model=model)
    assert "latent moves for R, a, b, y_uniforms; in a loop of its own" in log.text
    assert idata.posterior["y_uniforms"].shape == (1, 1200, 1, 1)
    assert_exact(idata, *oracle)


def test_a_mean_that_is_not_linear_moves_beside_nuts(log):
    model, oracle = curved_model()
    step = CholRowMetropolis([rv for rv in model.free_RVs if rv.name != "b"], model=model)
    idata = fit(1200, tune=100, chains=1, model=model, step=step)
    assert "probit moves for R, a, y_uniforms." in log.text
    assert_exact(idata, *oracle)


@pytest.mark.compiled
def test_nutpie_alone_is_exact():
    model, oracle = curved_model()
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    assert_exact(pm.sample(5000, model=model, nuts_sampler="nutpie", **options), *oracle)


def test_the_row_update_alone_keeps_the_law_of_the_matrix():
    rng, eta = np.random.default_rng(0), 1.8
    latent = rng.normal(size=(12, 3)) @ np.array([[1, 0.6, -0.3], [0, 0.8, 0.5], [0, 0, 0.8]])
    scatter, prior = latent.T @ latent, lkj_by_rejection(rng, 3, 400_000, eta)
    misfits = np.trace(np.linalg.solve(prior, scatter), axis1=1, axis2=2)
    weights = -6 * np.linalg.slogdet(prior)[1] - misfits / 2
    # Exact draws, by rejection, must stay exact however often they are updated.
    draws, accepted = prior[rng.random(len(prior)) < np.exp(weights - weights.max())][:4000], []
    for R in draws:
        precision = np.linalg.inv(R)
        for j in [0, 1, 2] * 8:
            accepted.append(matrix.update_row(rng, j, R, precision, scatter, 12, eta, 0.75))
    np.testing.assert_allclose(precision @ R, np.eye(3), atol=1e-8)
    assert np.mean(accepted) > 0.2
    assert_matches_weighted({"R": draws[None]}, {"R": prior}, weights)


@pytest.mark.parametrize("case", ["wheeze", "anger", "likert"])
def test_agrees_with_the_reference(case):
    assert ess(assert_agrees(fit(500, model=probit.build(case)), case)).min() > 100


@pytest.mark.parametrize("case", ["rare", "close"])
def test_hard_tables_mix(case):
    idata = fit(400, model=probit.build(case))
    assert ess(idata.posterior["R_corr"].values[:, :, *np.tril_indices(5, -1)]).min() > 100


def test_predictors_in_raw_units_and_far_from_zero():
    rng = np.random.default_rng(0)
    income, year = rng.normal(50_000, 10_000, 400), rng.uniform(1990, 2020, 400)
    mean = (income - 50_000) / 20_000 - (year - 2005) / 20
    latent = mean[:, None] + rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 400)
    with pm.Model():
        L, beta = UniformCorrelationCholesky("L", n=2), pm.Normal("beta", 0, 10, shape=2)
        cuts = pm.Normal("cuts", [-1, 1], 1000, transform=ORDERED)
        mu = (np.column_stack([income, year]) @ beta)[:, None]
        MvOrderedProbit("y", mu, cuts, chol=L, observed=np.digitize(latent, [-0.5, 0.5]))
        draws = posterior(fit(500, chains=4), "beta", "L")
    found = np.dstack([draws["beta"], draws["L"][..., 1, 0]])
    assert ess(found).min() > 300
    assert np.all(abs(found.mean(axis=(0, 1)) - [5e-5, -0.05, 0.5]) < 4 * found.std(axis=(0, 1)))


def test_the_step_takes_the_whole_table_and_resumes_from_its_state():
    with probit.build("wheeze") as model:
        step, other = CholRowMetropolis(rng=1), CholRowMetropolis(rng=2)
    assert set(step.vars) == set(model.value_vars)
    point = model.initial_point()
    for _ in range(30):
        point, _ = step.step(point)
    other.sampling_state = step.sampling_state
    first = second = point
    for _ in range(40):
        first, second = step.step(first)[0], other.step(second)[0]
    for name, value in first.items():
        np.testing.assert_array_equal(value, second[name])
        assert not np.array_equal(value, point[name])


def test_threads_give_the_draws_of_one_core():
    model = probit.build("wheeze")
    first, second = (fit(50, tune=30, model=model, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(first.posterior["beta"], second.posterior["beta"])


def test_a_matrix_that_something_else_reads_gets_the_latent_move(log):
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        MvProbit("y", 0, corr=R, observed=BINARY)
        pm.Potential("tilt", R[0, 1])
        CholRowMetropolis()
        CholRowMetropolis([R])
    assert "latent moves for R, y_uniforms" in log.text
    assert "more than the table 'y' depends on it" in log.text
