"""The probit move under priors that have no table, and under transforms that tie entries."""

from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from chains import posterior
from oracles import assert_matches_weighted, lkj_by_rejection
from orthants import row_logps
from plans import kinds, proved_plan
from scipy import stats

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, MvOrderedProbit, MvProbit, UniformCorrelation
from pymc_corrmh.sampling import hand_over

ORDERED = pm.distributions.transforms.ordered
X = np.array([-1.0, 0.4, 1.3, 0.2, -0.5])
RATINGS = np.array([[0, 0], [1, 1], [3, 2], [1, np.nan], [1, 1]])
BINARY = np.minimum(RATINGS, 1)
COVARIANCE = np.array([[0.5, 0.45], [0.45, 0.6]])
SIZE = 200_000

pytestmark = [pytest.mark.slow, pytest.mark.compiled]


@pytest.fixture
def fit(caplog):
    """Samples the model, and makes sure that no step of PyMC's took part."""
    caplog.set_level("INFO", "pymc")

    def run(draws):
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pymc_corrmh.sample(draws, chains=2, cores=1, random_seed=1, **quiet)
        assert "probit moves" in caplog.text and "loop of its own" in caplog.text
        return idata

    return run


def test_few_rows_under_joint_skewed_and_tilted_priors(fit):
    with pm.Model():
        R = UniformCorrelation("R", n=2, eta=1.7)
        a = pm.MvNormal("a", [0.3, -0.2], COVARIANCE)
        b, h = pm.SkewNormal("b", mu=-0.5, sigma=1, alpha=4), pm.Weibull("h", 1.5, 0.6)
        t = pm.Normal("t", b, 0.5)  # Its prior would have a table if b stood still.
        pm.Potential("tilt", -2 * (t - a[0]) ** 4)
        MvProbit("y", a + X[:, None] * pt.stack([b, t]) - h, corr=R, observed=BINARY)
        idata = fit(10_000)
    rng = np.random.default_rng(0)
    a, h = rng.multivariate_normal([0.3, -0.2], COVARIANCE, SIZE), 0.6 * rng.weibull(1.5, SIZE)
    b = stats.skewnorm(4, -0.5).rvs(SIZE, rng)
    t = rng.normal(b, 0.5)
    prior = {"R": lkj_by_rejection(rng, 2, SIZE, 1.7), "a": a, "b": b, "h": h, "t": t}
    mean = (a - h[:, None])[:, None] + X[:, None] * np.column_stack([b, t])[:, None]
    weights = row_logps(BINARY, mean, [np.zeros((SIZE, 1))] * 2, prior["R"]).sum(axis=1)
    assert_matches_weighted(posterior(idata, *prior), prior, weights - 2 * (t - a[:, 0]) ** 4)


def test_few_rows_under_transforms_that_tie_entries(fit):
    with pm.Model():
        R = UniformCorrelation("R", n=2)
        w = pm.Dirichlet("w", np.array([2.0, 1.0, 3.0, 1.5]))
        d = pm.Beta("d", np.array([1.5, 3.0]), 2.0, transform=ORDERED)
        z = pm.ZeroSumNormal("z", 0.7, shape=2)
        f = pm.Logistic("f", [0.5, 0], 0.4, transform=type(ORDERED)(ascending=False))
        cutpoints = [4 * pt.cumsum(w)[:-1] - 2, 3 * d - 1.5]
        MvOrderedProbit("y", z + X[:, None] * f, cutpoints, corr=R, observed=RATINGS)
        idata = fit(10_000)
    rng = np.random.default_rng(0)
    d, f = rng.beta([1.5, 3], 2, (2 * SIZE, 2)), rng.logistic([0.5, 0], 0.4, (2 * SIZE, 2))
    kept = (d[:, 0] < d[:, 1]) & (f[:, 0] > f[:, 1])
    d, f, size = d[kept], f[kept], kept.sum()
    w, z = rng.dirichlet([2, 1, 3, 1.5], size), rng.normal(0, 0.7, (size, 2))
    z -= z.mean(axis=1, keepdims=True)
    prior = {"R": lkj_by_rejection(rng, 2, size, 1.0), "w": w, "d": d, "z": z, "f": f}
    mean = z[:, None] + X[:, None] * f[:, None]
    cutpoints = [4 * w.cumsum(axis=1)[:, :-1] - 2, 3 * d - 1.5]
    weights = row_logps(RATINGS, mean, cutpoints, prior["R"]).sum(axis=1)
    assert_matches_weighted(posterior(idata, *prior), prior, weights)


def test_many_rows_keep_the_score_identities(fit):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(400, 3)), rng.integers(6, size=400)
    latent = (
        0.3 * x + 0.1 * group[:, None] + rng.multivariate_normal([0] * 3, 0.5 + np.eye(3) / 2, 400)
    )
    with pm.Model() as model:
        R = UniformCorrelation("R", n=3)
        # Priors that are about as tight as the data, so that a wrong one would show.
        b = pm.MvStudentT("b", nu=4, mu=np.zeros(3), scale=0.01 * (0.9 + 0.1 * np.eye(3)))
        u = pm.ZeroSumNormal("u", 0.1, shape=6)
        c = pm.Gumbel("c", [-0.7, 0.7], pm.LogNormal("spread", -2, 0.3), transform=ORDERED)
        table = np.digitize(latent, [-0.3, 0.8])
        MvOrderedProbit("y", x * b + u[group, None], c, corr=R, observed=table)
        idata = fit(700)
    assert pymc_corrmh.verify(idata, model)


def test_the_step_takes_such_a_variable_and_resumes():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model() as model:
        R, b = UniformCorrelation("R", n=2), pm.Logistic("b")
        MvProbit("y", pm.Normal("a") + b * X[:, None], corr=R, observed=BINARY)
        step, other = (CholRowMetropolis(rng=seed) for seed in (1, 2))
        point = model.initial_point()
        for _ in range(25):
            point, _ = step.step(point)
        other.sampling_state = step.sampling_state
        assert step.step(point)[0]["b"] == other.step(point)[0]["b"] != point["b"]


def test_options_of_nuts_keep_their_meaning(monkeypatch):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model():
        R = UniformCorrelation("R", n=2)
        MvProbit("y", pm.Logistic("b") * X[:, None], corr=R, observed=BINARY)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        assert pymc_corrmh.sample(2, tune=2, target_accept=0.9, **options).posterior["b"].size == 2
        monkeypatch.setattr(hand_over, "sample_whole_model", Mock(side_effect=LookupError))
        with pytest.raises(LookupError):
            pymc_corrmh.sample(nuts_sampler="nutpie", **options)
    assert hand_over.sample_whole_model.call_args.kwargs["sampler"] == "nutpie"


@pytest.mark.parametrize(
    ("reader", "reason"),
    [
        (lambda b: pm.Poisson("k", pt.exp(b), observed=2), "'k' depends on it"),
        (lambda b: pm.Potential("p", pm.Uniform("v", b - 1, b + 1) ** 2), "sets the bounds of 'v'"),
    ],
)
def test_a_variable_that_no_prior_can_hold_needs_the_latent_move(reader, reason):
    """That follows the model's own logp, and takes a table only with all of its parameters."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model() as model:
        R, a, b = UniformCorrelation("R", n=2), pm.Normal("a"), pm.Logistic("b")
        MvProbit("y", a + b * X[:, None], corr=R, observed=BINARY)
        term = reader(b)
        plan = CholRowMetropolis([R, a, b, model["y_uniforms"]])._plan
        assert kinds(plan) == ["Latent"]
        assert term.name in [x.name for x in plan.blocks[0].summed_terms]
        assert kinds(proved_plan()) == ["Latent"]
        with pytest.raises(ValueError, match=reason):
            CholRowMetropolis([R, b, model["y_uniforms"]])
