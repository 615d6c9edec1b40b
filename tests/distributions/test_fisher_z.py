"""The link, against SciPy's matrix exponential and its derivative."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from scipy.linalg import expm, expm_frechet

from pymc_corrmh import fisher_z, inverse_fisher_z, sample_correlation


def symmetric(z, n):
    lower = np.zeros((n, n))
    lower[np.tril_indices(n, -1)] = z
    return lower + lower.T


def by_scipy(z, n):
    power = expm(symmetric(z, n))
    return power / np.sqrt(np.outer(np.diag(power), np.diag(power)))


def gradient_by_scipy(z, weights):
    """Of sum(weights * R), one entry of z at a time."""
    n, slopes = len(weights), []
    for direction in np.eye(len(z)):
        power, change = expm_frechet(symmetric(z, n), symmetric(direction, n))
        d, growth = np.diag(power), np.diag(change) / np.diag(power)
        change = (change - power * np.add.outer(growth, growth) / 2) / np.sqrt(np.outer(d, d))
        slopes.append((weights * change).sum())
    return np.array(slopes)


def exchangeable(n, r):
    return r + (1 - r) * np.eye(n)


def test_two_columns_have_fishers_z():
    z = np.array([-4, -0.3, 0, 1e-12, 0.7, 3.8])
    np.testing.assert_allclose(inverse_fisher_z(z[:, None])[:, 1, 0], np.tanh(z), rtol=1e-14)
    np.testing.assert_allclose(fisher_z(inverse_fisher_z(z[:, None]))[:, 0], z, atol=1e-12)
    assert inverse_fisher_z(0.7)[0, 1] == pytest.approx(np.tanh(0.7))


@pytest.mark.parametrize(("n", "spread"), [(3, 0.01), (3, 3), (10, 1), (100, 0.05), (100, 0.3)])
def test_it_is_the_scaled_exponential_and_has_a_way_back(n, spread):
    z = np.random.default_rng(n).normal(0, spread, n * (n - 1) // 2)
    R = inverse_fisher_z(z)
    np.testing.assert_allclose(R, by_scipy(z, n), atol=1e-13)
    assert (R == R.T).all()
    assert (np.diag(R) == 1).all()
    np.testing.assert_allclose(fisher_z(R), z, atol=1e-13 * np.linalg.cond(R))


@pytest.mark.parametrize("n", [3, 100])
def test_a_round_trip_keeps_strong_correlations(n):
    walk = 0.999 ** abs(np.subtract.outer(np.arange(n), np.arange(n)))
    R = np.stack([exchangeable(n, 0.999), walk, np.eye(n), sample_correlation(n, rng=0)])
    np.testing.assert_allclose(inverse_fisher_z(fisher_z(R)), R, atol=1e-10)
    # An exchangeable A has the eigenvalues (n - 1) z and -z.
    np.testing.assert_allclose(fisher_z(R[0]), np.log1p(n * 999) / n, rtol=1e-10)


def test_relabelling_the_columns_relabels_z():
    rng, below = np.random.default_rng(0), np.tril_indices(6, -1)
    z, order = rng.normal(size=15), np.ix_(*[rng.permutation(6)] * 2)
    R, moved = inverse_fisher_z(z), symmetric(z, 6)[order][below]
    np.testing.assert_allclose(inverse_fisher_z(moved), R[order], atol=1e-14)
    np.testing.assert_allclose(fisher_z(R[order]), moved, atol=1e-10)


@pytest.mark.parametrize("shape", [(2, 3, 6), (0, 6), (2, 0), (1, 1)])
def test_batches(shape):
    z = np.random.default_rng(0).normal(size=shape[::-1]).T
    R = inverse_fisher_z(z)
    for index in np.ndindex(shape[:-1]):
        np.testing.assert_array_equal(R[index], inverse_fisher_z(list(z[index])))
    np.testing.assert_allclose(fisher_z(R), z, atol=1e-10, strict=True)


@pytest.mark.parametrize("size", [50, 1e3, 1e300])
def test_huge_numbers_give_a_correlation_matrix(size):
    R = inverse_fisher_z([[size, 0, 0, 0, 0, 0], [size, -size, 1, 2, size, 3]])
    assert abs(R).max() == 1
    assert R[0, 1, 0] == pytest.approx(1)
    assert np.linalg.eigvalsh(R).min() > -1e-14


@pytest.mark.quick
@pytest.mark.compiled
@pytest.mark.parametrize("mode", ["NUMBA", "CVM", "JAX"])
def test_each_backend_has_the_value_and_the_gradient(mode):
    """At zero, at tied eigenvalues, near 1, and with a length that the graph does not know."""
    rng, z = np.random.default_rng(0), pt.matrix("z")
    points = np.stack([np.zeros(6), np.full(6, 0.3), np.full(6, 2.1), rng.normal(size=6)])
    weights, R = rng.normal(size=(4, 4)), inverse_fisher_z(z)
    mode = pytensor.Mode("cvm", "fast_run") if mode == "CVM" else mode
    total = (weights * R).sum() + (weights * inverse_fisher_z(z[-1])).sum()
    matrices, gradients = pytensor.function([z], [R, pt.grad(total, z)], mode=mode)(points)
    for point, matrix, gradient in zip(
        points, matrices, gradients / np.c_[[1, 1, 1, 2]], strict=True
    ):
        np.testing.assert_allclose(matrix, by_scipy(point, 4), atol=1e-13)
        np.testing.assert_allclose(gradient, gradient_by_scipy(point, weights), atol=1e-12)


def test_tensors_as_models_have_them():
    with pm.Model(coords={"pair": range(3)}):
        z = pm.Normal("z", dims="pair")
        for given in (z, [z[0], 0.5, z[2]], z.astype("float32"), pt.ones(3, "int64")):
            values, R = pm.draw([pt.as_tensor(given), inverse_fisher_z(given)], random_seed=0)
            np.testing.assert_allclose(R, by_scipy(values, 3), atol=1e-6)
        assert inverse_fisher_z(z).shape.eval().tolist() == [3, 3]
    one, stack = pt.vector(shape=(3,)), np.arange(6.0).reshape(2, 3) / 5
    stacked = vectorize_graph(inverse_fisher_z(one), {one: pt.constant(stack)})
    np.testing.assert_array_equal(stacked.eval(), inverse_fisher_z(stack))


def test_a_data_frame_of_correlations():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3))).corr()
    np.testing.assert_allclose(inverse_fisher_z(fisher_z(table)), table, atol=1e-13)


@pytest.mark.parametrize(
    ("function", "given", "error", "message"),
    [
        (inverse_fisher_z, np.zeros(4), ValueError, "has 4. 3 columns need 3, and 4 need 6"),
        (inverse_fisher_z, pt.zeros((3, 5)), ValueError, "has 5"),
        (inverse_fisher_z, [0, np.nan, 0], ValueError, "missing or infinite"),
        (inverse_fisher_z, np.ma.array([1.0], mask=True), ValueError, "missing or infinite"),
        (inverse_fisher_z, "z", TypeError, "array of numbers"),
        (fisher_z, 2 * np.eye(2), ValueError, "diagonal is not 1"),
        (fisher_z, np.ones((2, 2)), ValueError, "not positive definite"),
        (fisher_z, [[1, 0.1], [0.2, 1]], ValueError, "not symmetric"),
        (fisher_z, [[1, 0], [0.6, 0.8]], ValueError, "Cholesky factor"),
        (fisher_z, [[1, np.inf], [np.inf, 1]], ValueError, "missing or infinite"),
        (fisher_z, np.zeros(3), ValueError, "shape"),
        (fisher_z, pt.eye(2), TypeError, "not a tensor"),
    ],
)
def test_bad_input_names_its_cause(function, given, error, message):
    with pytest.raises(error, match=message):
        function(given)
