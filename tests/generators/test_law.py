"""Each generator against closed forms written out here, and the bulk normals against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pymc_corrmh import sample_correlation
from pymc_corrmh.generators import normals

INDEPENDENT = ["exact", "onion", "vine", "polar"]
# The chance that correct code fails one test function, shared out among its comparisons.
FALSE_ALARM = 1e-4


def assert_lkj(factors, eta):
    n = factors.shape[-1]
    matrices = factors @ factors.mT
    a = eta - 1 + n / 2
    p_values = [
        stats.kstest(factors[:, k - 1, k - 1] ** 2, stats.beta((n - k) / 2 + eta, (k - 1) / 2).cdf)
        for k in range(2, n + 1)
    ] + [
        stats.kstest((matrices[:, i, j] + 1) / 2, stats.beta(a, a).cdf)
        for i in range(n)
        for j in range(i)
    ]
    assert min(result.pvalue for result in p_values) > FALSE_ALARM / len(p_values)


@pytest.mark.parametrize("method", INDEPENDENT)
@pytest.mark.parametrize(("n", "eta"), [(2, 0.3), (3, 0.05), (4, 0.75), (6, 1), (5, 3.5), (3, 1e6)])
def test_independent_methods_follow_lkj(method, n, eta):
    assert_lkj(sample_correlation(n, 20_000, eta=eta, method=method, cholesky=True, rng=1), eta)


@pytest.mark.parametrize(("eta", "sigma"), [(1, None), (4, None), (1e6, None), (1, 0.7)])
def test_metropolis_follows_lkj(eta, sigma):
    # Correlation times here are at most about 15 steps, so draws 100 apart are independent.
    options = {"eta": eta, "sigma": sigma, "thin": 100, "cholesky": True, "rng": 2}
    assert_lkj(sample_correlation(4, 4000, method="metropolis", **options), eta)


def test_default_burn_in_is_enough_far_from_the_start():
    n, eta = 40, 1e6
    factor = sample_correlation(n, eta=eta, method="metropolis", cholesky=True, rng=3)
    k = np.arange(2, n + 1)
    levels = stats.beta((n - k) / 2 + eta, (k - 1) / 2).cdf(np.diag(factor)[1:] ** 2)
    assert stats.kstest(levels, "uniform").pvalue > FALSE_ALARM


def test_tuning_makes_every_row_move():
    factors = sample_correlation(30, 2000, eta=50, method="metropolis", cholesky=True, rng=4)
    moved = (np.diff(factors[:, 1:, 0], axis=0) != 0).mean(axis=0)
    assert ((moved > 0.15) & (moved < 0.5)).all()  # where a random walk is nearly at its best


def test_long_rows_follow_lkj_and_are_independent():
    n, size = 300, 40
    factors = sample_correlation(n, size, cholesky=True, rng=5)
    k = np.arange(2, n + 1)
    diagonal = np.diagonal(factors, axis1=1, axis2=2)[:, 1:]
    levels = stats.beta((n - k) / 2 + 1, (k - 1) / 2).cdf(diagonal**2)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > FALSE_ALARM / 2
    # Reused normals would make two rows alike. Pairwise independence gives the standard error.
    squares = (factors @ factors.mT)[:, *np.triu_indices(n, 1)] ** 2
    assert abs(squares.mean() - 1 / (n + 1)) < 4.1 * squares.std() / np.sqrt(squares.size)


def test_each_lane_is_numpys_sfc64():
    streams = [np.random.SFC64(seed) for seed in range(normals.LANES)]
    lanes = np.column_stack([stream.state["state"]["state"] for stream in streams]).ravel()
    bits = np.empty((100, normals.LANES), dtype=np.uint64)
    normals.fill_bits(lanes, bits.ravel())
    np.testing.assert_array_equal(bits.T, [stream.random_raw(100) for stream in streams])


def test_ziggurat_layers_have_equal_area():
    edges = normals.EDGES
    areas = edges[1:-1] * np.diff(stats.norm.pdf(edges[1:]))
    base = edges[1] * stats.norm.pdf(edges[1]) + stats.norm.sf(edges[1])
    np.testing.assert_allclose(areas, base, rtol=1e-10)


def test_normals_are_right_in_the_body_and_far_into_the_tails():
    rng = np.random.default_rng(6)
    lanes, values = normals.seed_lanes(rng), np.empty(2**20)
    edges = np.array([-np.inf, *np.linspace(-5, 5, 101), np.inf])
    counts, tail = np.zeros(len(edges) - 1), []
    for _ in range(64):
        normals.fill_normals(rng, lanes, values)
        bins = np.clip(values * 10 + 51, 0, len(counts) - 1).astype(int)
        counts += np.bincount(bins, minlength=len(counts))
        tail.extend(np.abs(values[np.abs(values) > normals.TAIL_START]))
    expected = counts.sum() * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, expected).pvalue > FALSE_ALARM / 3
    beyond = stats.truncnorm(normals.TAIL_START, np.inf)
    assert stats.kstest(tail, beyond.cdf).pvalue > FALSE_ALARM / 3
    for lag in (1, normals.LANES):  # across lanes, and along one
        assert abs(np.mean(values[lag:] * values[:-lag])) < 4.4 / np.sqrt(values.size)
