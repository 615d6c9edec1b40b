"""Draws and NUTS on the compiled backends. Run as a script, this file does the JAX part."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from distribution_helpers import (
    VALID,
    Z_LIMIT,
    as_matrix,
    assert_lkj_marginals,
    assert_valid,
    both,
    observe_pairs,
    posterior_on_grid,
    python_backend,  # noqa: F401
)

from pymc_corrmh import UniformCorrelation, UniformCorrelationCholesky, sample_correlation

COORDS = {"group": range(2), "row": range(3), "column": range(3)}
DATA = np.array([[0.9, 1.2], [-1.1, -0.4], [0.3, 0.8], [1.5, 0.2]])


def assert_mean(chains, expected):
    import arviz as az  # Late, because it loads JAX where that is installed.

    assert abs(chains.mean() - expected) < Z_LIMIT * az.mcse(chains, method="mean")
    assert az.ess(chains) > 200


def check_sampler(sampler, draws=4000, tune=500):
    """One model for every case, because compiling takes most of the time."""
    with pm.Model(coords=COORDS):
        eta = pm.Gamma("eta", alpha=8, beta=4)
        UniformCorrelationCholesky("L", eta=eta, dims=("group", "row", "column"))
        UniformCorrelation("one", 1)
        observe_pairs(UniformCorrelation("R", 2, 1.5), DATA)
        trace = pm.sample(
            draws,
            tune=tune,
            chains=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    eta, factors, matrices, one = (
        trace.posterior[name].values for name in ("eta", "L", "R", "one")
    )
    assert_valid(UniformCorrelationCholesky, factors)
    assert_valid(UniformCorrelation, matrices)
    assert (one == 1).all()

    # Nothing is observed below eta, so it keeps its prior only if the density is normalised.
    assert_mean(eta, 2.0)
    for k, j in zip(*np.tril_indices(3, -1), strict=True):
        r = (factors @ factors.mT)[:, :, 1, k, j]
        assert_mean(r**2 * (2 * eta + 2), 1.0)

    grid, weights = posterior_on_grid(DATA, 1.5)
    for power in (1, 2):
        assert_mean(matrices[..., 1, 0] ** power, np.average(grid**power, weights=weights))


def test_pymc_nuts():
    check_sampler("pymc", draws=800, tune=300)


def test_nutpie():
    check_sampler("nutpie")


def test_numpyro_and_draws_in_jax():
    # In its own process, because JAX's threads do not survive a later fork.
    result = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def check_jax():
    assert "jax" not in sys.modules
    with pm.Model(coords=COORDS | {"draws": range(2000)}):
        rvs = {
            dist: dist(dist.__name__, eta=[0.6, 5], dims=("draws", "group", "row", "column"))
            for dist in VALID
        }
    all_draws = pm.draw([*rvs.values()], draws=2, mode="JAX", random_seed=2)
    for dist, draws in zip(rvs, all_draws, strict=True):
        assert_valid(dist, draws)
        assert not np.array_equal(*draws)
        for group, eta in enumerate([0.6, 5]):
            assert_lkj_marginals(as_matrix(dist, draws[:, :, group].reshape(-1, 3, 3)), eta)
    check_sampler("numpyro")


@both
@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_a_large_batch_is_one_call_of_the_generator(dist, mode):
    rv = dist.dist(30, [1, 2], size=(500, 2))
    draw = pm.compile([], rv, mode=mode)
    rv.owner.inputs[0].set_value(np.random.default_rng(3))
    rng, cholesky = np.random.default_rng(3), dist is UniformCorrelationCholesky
    for _ in range(2):
        expected = sample_correlation(30, (500, 2), eta=[1, 2], cholesky=cholesky, rng=rng)
        np.testing.assert_array_equal(draw(), expected)


@pytest.mark.filterwarnings("error:.*object mode")
def test_single_draws_in_numba():
    rv = UniformCorrelation.dist(3, pm.Gamma.dist(3, 1), dtype="float32")
    draws = pm.draw(rv, 5, mode="NUMBA", random_seed=4)
    np.testing.assert_array_equal(draws, pm.draw(rv, 5, mode="FAST_COMPILE", random_seed=4))
    # Without updates, a graph must leave its generator as it found it.
    np.testing.assert_array_equal(rv.eval(mode="NUMBA"), rv.eval(mode="NUMBA"))


if __name__ == "__main__":
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        check_jax()
