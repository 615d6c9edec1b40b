"""`compare_to_lkj`: its false alarms, its power, and what it reads."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_corrmh import compare_to_lkj, sample_correlation

N = 8  # one size throughout, because each size and eta compiles pm.LKJCorr anew


def wishart_correlations(rng, size, eta=1.0):
    """LKJ draws that owe nothing to this package: a Wishart matrix, scaled to a unit diagonal."""
    covariances = stats.wishart(N + 2 * eta - 1, np.eye(N)).rvs(size, random_state=rng)
    sd = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    return covariances / (sd[..., None] * sd[..., None, :])


def sticky_chains(rng, size, stay):
    """Two correct chains that repeat their last draw with probability `stay`."""
    index = np.cumsum(rng.random(2 * size) > stay)
    return wishart_correlations(rng, index[-1] + 2)[index].reshape(2, size, N, N)


def normalised_gaussian_rows(rng, size):
    factors = np.tril(rng.normal(size=(size, N, N)))
    return factors / np.linalg.norm(factors, axis=-1, keepdims=True)


def verdicts(make_draws, runs, **options):
    rng = np.random.default_rng(0)
    return [compare_to_lkj(make_draws(rng), rng=rng, **options).verdict for _ in range(runs)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_draws",
    [lambda rng: wishart_correlations(rng, 1000), lambda rng: sticky_chains(rng, 1600, stay=0.6)],
    ids=["independent", "autocorrelated"],
)
def test_false_alarms_stay_within_alpha(make_draws):
    runs, alpha = 30, 0.1
    results = verdicts(make_draws, runs, alpha=alpha)
    assert results.count("failed") <= stats.binom.isf(1e-3, runs, alpha)
    assert results.count("passed") > runs / 2


@pytest.mark.parametrize(
    "make_draws",
    [
        lambda rng: wishart_correlations(rng, 1000, eta=1.5),
        lambda rng: normalised_gaussian_rows(rng, 1000),
    ],
    ids=["eta 1.5", "normalised Gaussian rows"],
)
def test_power(make_draws):
    assert set(verdicts(make_draws, 5)) == {"failed"}


def test_the_table_points_at_one_bad_pair():
    matrices = wishart_correlations(np.random.default_rng(1), 1000)
    signs = np.ones((1000, N))
    signs[:, 5] = np.sign(matrices[:, 2, 5])  # changes no eigenvalue, and no other marginal
    report = compare_to_lkj(matrices * signs[:, :, None] * signs[:, None, :], rng=1)
    assert not report
    assert report.table.loc["each correlation", "worst"] == "location of 2, 5"
    assert repr(report).startswith("failed")


@pytest.mark.parametrize("eta", [1e6, 1e12, 1e300])
def test_scores_that_saturate_still_fail(eta):
    assert compare_to_lkj(sample_correlation(N, 1000, eta=eta, rng=2), rng=2).verdict == "failed"


@pytest.mark.quick
@pytest.mark.parametrize("method", ["exact", "onion", "vine", "polar", "metropolis"])
def test_every_generator_agrees_with_pymc(method):
    options = {"thin": 10} if method == "metropolis" else {}
    report = compare_to_lkj(sample_correlation(N, 4000, method=method, rng=3, **options), rng=4)
    assert report.passed, report
    assert set(report.table["against"]) == {"closed form", "pm.LKJCorr"}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("n", "eta"), [(2, 0.05), (N, 0.05), (2, 1e6)])
def test_rounding_at_extreme_eta_is_no_failure(n, eta, dtype):
    report = compare_to_lkj(sample_correlation(n, 4000, eta=eta, rng=5).astype(dtype), eta, rng=6)
    assert report.passed, report


@pytest.mark.parametrize(
    "make_draws",
    [
        lambda rng: wishart_correlations(rng, 3),
        lambda rng: wishart_correlations(rng, 200),
        lambda rng: sticky_chains(rng, 1000, stay=0.95),
        lambda rng: np.repeat(wishart_correlations(rng, 2)[:1], 1000, axis=0),
        lambda rng: sample_correlation(N, 5000, method="metropolis", sigma=0.01, rng=rng),
    ],
    ids=["three draws", "few draws", "sticky", "stuck", "the paper's settings"],
)
def test_too_few_effective_draws_are_inconclusive(make_draws):
    report = compare_to_lkj(make_draws(np.random.default_rng(7)), rng=7)
    assert report.verdict == "inconclusive"
    assert not report.passed
    assert "effective draws" in repr(report)


def test_matrices_factors_and_lists_give_one_report():
    matrices = wishart_correlations(np.random.default_rng(8), 300)
    expected = compare_to_lkj(matrices, rng=8).table["z"]
    for same in (np.linalg.cholesky(matrices), matrices.tolist(), matrices[None]):
        np.testing.assert_allclose(compare_to_lkj(same, rng=8).table["z"], expected, atol=1e-6)


@pytest.mark.quick
def test_pymcs_own_lkjcorr_passes():
    with pm.Model():
        pm.LKJCorr("R", n=N, eta=1)
        idata = pm.sample_prior_predictive(1000, random_seed=9)
    assert compare_to_lkj(idata, var_name="R", rng=10).passed


EYES = np.tile(np.eye(3), (5, 1, 1))
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"draws": np.eye(3)}, "`draws` must hold many"),
        ({"draws": np.ones((5, 1, 1))}, "`draws` must hold many"),
        ({"draws": EYES[:0]}, "`draws` holds no draws"),
        ({"draws": [np.eye(2), np.eye(3)]}, "`draws` must be a trace"),
        ({"draws": EYES[None, None]}, "`draws` has a batch"),
        ({"draws": EYES * np.nan}, "`draws` holds NaN"),
        ({"draws": EYES * 2}, "`draws` does not hold correlations"),
        ({"draws": [np.triu(INDEFINITE)] * 5}, "`draws` is neither symmetric"),
        ({"draws": [INDEFINITE] * 5}, "`draws` holds a matrix with eigenvalue"),
        *(({"eta": eta}, "`eta` must") for eta in (0, np.nan, [1, 2])),
        *(({"alpha": alpha}, "`alpha` must") for alpha in (0, 5)),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare_to_lkj(**{"draws": EYES, **mistake})


def test_example(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "compare_with_lkj.py"))
    reports = example["main"](tmp_path / "figure.png")
    assert [report.verdict for report in reports] == ["passed", "failed", "inconclusive"]
    assert (tmp_path / "figure.png").exists()
