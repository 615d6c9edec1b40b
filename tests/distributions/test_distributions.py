"""Draws and densities, against closed forms and against `pm.LKJCorr`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distribution_helpers import (
    FACTOR,
    LEVEL,
    MATRIX,
    VALID,
    Z_LIMIT,
    as_matrix,
    assert_lkj_marginals,
    assert_valid,
    both,
    correlation_law,
    lkj_matrices,
)
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from scipy import stats

from pymc_corrmh import UniformCorrelation, UniformCorrelationCholesky


@both
@pytest.mark.parametrize(("n", "eta"), [(2, 1.0), (3, 0.5), (6, 1.0), (6, 4.0)])
def test_correlations_have_beta_marginals(dist, n, eta):
    draws = pm.draw(dist.dist(n, eta, size=10_000), random_seed=1)
    assert_valid(dist, draws)
    assert_lkj_marginals(as_matrix(dist, draws), eta)


def test_squared_diagonal_of_the_factor_is_beta():
    n, eta = 5, 1.5
    factors = pm.draw(UniformCorrelationCholesky.dist(n, eta, size=10_000), random_seed=2)
    for k in range(2, n + 1):
        law = stats.beta((n - k) / 2 + eta, (k - 1) / 2)
        assert stats.kstest(factors[:, k - 1, k - 1] ** 2, law.cdf).pvalue > LEVEL


@both
def test_repeated_draws_are_exact_and_independent(dist):
    matrices = as_matrix(dist, pm.draw(dist.dist(3), draws=2000, random_seed=3))
    assert_lkj_marginals(matrices, 1.0)
    r = matrices[:, 2, 1]
    assert abs(np.corrcoef(r[1:], r[:-1])[0, 1]) < Z_LIMIT / np.sqrt(r.size)


@both
def test_each_matrix_of_a_batch_has_its_own_eta(dist):
    etas = [0.7, 8.0]
    draws = pm.draw(dist.dist(3, etas, size=(4000, 2)), random_seed=4)
    for index, eta in enumerate(etas):
        assert_lkj_marginals(as_matrix(dist, draws[:, index]), eta)


@pytest.mark.parametrize("eta", [1.0, 3.0])
def test_draws_agree_with_lkjcorr(eta):
    def summaries(matrices):
        return np.column_stack([matrices[:, *np.tril_indices(4, -1)], np.linalg.eigvalsh(matrices)])

    theirs = summaries(lkj_matrices(4, eta, 5000, seed=5))
    for dist in VALID:
        ours = summaries(as_matrix(dist, pm.draw(dist.dist(4, eta, size=5000), random_seed=6)))
        p_values = stats.ks_2samp(ours, theirs).pvalue
        assert p_values.min() > LEVEL / p_values.size


@pytest.mark.parametrize(
    ("n", "volume"), [(1, 1), (2, 2), (3, np.pi**2 / 2), (4, 32 * np.pi**2 / 27)]
)
def test_uniform_density_is_one_over_the_volume(n, volume):
    rv = UniformCorrelation.dist(n)
    np.testing.assert_allclose(pm.logp(rv, pm.draw(rv, 3, random_seed=7)).eval(), -np.log(volume))


@pytest.mark.parametrize("eta", [0.05, 1.0, 2.5, 1e6])
def test_density_at_n_2_is_the_beta_density(eta):
    law = correlation_law(2, eta)
    r = law.ppf([0.3, 0.5, 0.6])
    matrices = np.array([[[1, x], [x, 1]] for x in r])
    for dist, value in zip(VALID, [matrices, np.linalg.cholesky(matrices)], strict=True):
        np.testing.assert_allclose(pm.logp(dist.dist(2, eta), value).eval(), law.logpdf(r))


@both
@pytest.mark.parametrize(("n", "eta"), [(3, 1.0), (3, 2.5), (4, 1.5)])
def test_density_integrates_to_one_over_the_lower_entries(dist, n, eta):
    count, pairs = 40_000, n * (n - 1) // 2
    lower = np.zeros((count, n, n))
    lower[:, *np.tril_indices(n, -1)] = np.random.default_rng(8).uniform(-1, 1, (count, pairs))
    if dist is UniformCorrelation:
        value = lower + lower.mT + np.eye(n)
    else:
        value = lower + np.sqrt(np.maximum(1 - (lower**2).sum(-1, keepdims=True), 0)) * np.eye(n)
    symbol = pt.tensor3()
    weights = 2**pairs * np.exp(pm.logp(dist.dist(n, eta), symbol).eval({symbol: value}))
    assert abs(weights.mean() - 1) < Z_LIMIT * stats.sem(weights)


def test_density_is_a_power_of_the_determinant():
    logp = pm.logp(UniformCorrelation.dist(3, 3.5), np.stack([MATRIX, np.eye(3)])).eval()
    np.testing.assert_allclose(logp[0] - logp[1], 2.5 * np.log(np.linalg.det(MATRIX)))


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="LKJCorr is a factor only in PyMC 6")
def test_density_of_the_factor_equals_that_of_lkjcorr():
    ours = UniformCorrelationCholesky.dist(5, 2.5)
    value = pm.draw(ours, random_seed=9)
    theirs = pm.LKJCorr.dist(n=5, eta=2.5)
    np.testing.assert_allclose(pm.logp(ours, value).eval(), pm.logp(theirs, value).eval())


@both
def test_logp_broadcasts_over_eta_and_size(dist):
    separate = [pm.logp(dist.dist(3, eta), VALID[dist]).eval() for eta in (0.5, 2.0)]
    together = pm.logp(dist.dist(3, [0.5, 2.0], size=(4, 2)), VALID[dist]).eval()
    assert together.shape == (4, 2)
    np.testing.assert_allclose(together, [separate] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "mode"),
    # Each backend has its own way to report a failed factorisation.
    [*((dist, "FAST_COMPILE") for dist in VALID), (UniformCorrelation, "NUMBA")],
)
def test_logp_is_minus_infinity_off_the_support(dist, mode):
    valid = VALID[dist]
    invalid = [
        FACTOR if dist is UniformCorrelation else MATRIX,
        valid + 0.01 * np.eye(3, k=1),
        1.01 * valid,
        valid * [1, 1, -1],
        np.ones((3, 3)),
        np.eye(3)[[0, 1, 1]],
        1.9 * np.eye(3) - 0.9,
        np.where(np.eye(3, k=-2), np.nan, valid),
        np.where(np.eye(3, k=2), np.inf, valid),
    ]
    symbol = pt.tensor3()
    with np.errstate(invalid="ignore"):
        logp = pm.logp(dist.dist(3), symbol).eval({symbol: [valid, *invalid]}, mode=mode)
    assert np.isfinite(logp[0])
    assert (logp[1:] == -np.inf).all()


@both
def test_symbolic_eta_is_checked_when_evaluated(dist):
    eta = pt.scalar()
    with pytest.raises(ParameterValueError, match="eta > 0"):
        pm.logp(dist.dist(3, eta), VALID[dist]).eval({eta: -0.3})
    with pytest.raises(ValueError, match="`eta`"):
        dist.dist(3, eta).eval({eta: -0.3})


@both
@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ({"n": 1}, (1, 1)),
        ({"n": 3, "size": 2}, (2, 3, 3)),
        ({"n": 3, "size": 0}, (0, 3, 3)),
        ({"shape": (4, 2, 2)}, (4, 2, 2)),
        ({"n": 2, "eta": [[1, 2, 3]]}, (1, 3, 2, 2)),
        ({"n": 2, "eta": [1, 2, 3], "shape": (5, 3, 2, 2)}, (5, 3, 2, 2)),
    ],
)
def test_shapes(dist, arguments, shape):
    rv = dist.dist(**arguments)
    assert rv.type.shape == shape
    assert pm.draw(rv, random_seed=0).shape == shape
    assert change_dist_size(rv, 7, expand=True).type.shape == (7, *shape)


@pytest.mark.parametrize("eta", [0.05, 1e6])
def test_extreme_eta_gives_valid_factors_with_finite_logp(eta):
    rv = UniformCorrelationCholesky.dist(6, eta, size=2000)
    factors = pm.draw(rv, random_seed=10)
    assert_valid(UniformCorrelationCholesky, factors)
    assert np.isfinite(pm.logp(rv, factors).eval()).all()
    assert_lkj_marginals(factors @ factors.mT, eta)
    matrices = pm.draw(UniformCorrelation.dist(6, eta, size=200), random_seed=10)
    assert_valid(UniformCorrelation, matrices)
    assert not np.isnan(pm.logp(UniformCorrelation.dist(6, eta), matrices).eval()).any()
