"""What the tests of the distributions and transforms share. Nothing here uses our formulas."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_corrmh import UniformCorrelation, UniformCorrelationCholesky

both = pytest.mark.parametrize("dist", [UniformCorrelation, UniformCorrelationCholesky])

# The chance that a correct implementation fails any one statistical assertion.
LEVEL = 1e-4
Z_LIMIT = stats.norm.isf(LEVEL / 2)

MATRIX = np.array([[1.0, 0.5, -0.2], [0.5, 1.0, 0.3], [-0.2, 0.3, 1.0]])
FACTOR = np.linalg.cholesky(MATRIX)
VALID = {UniformCorrelation: MATRIX, UniformCorrelationCholesky: FACTOR}


def as_matrix(dist, value):
    return value @ value.mT if dist is UniformCorrelationCholesky else value


def assert_valid(dist, value):
    diagonal = np.linalg.diagonal(value)
    assert np.isfinite(value).all()
    if dist is UniformCorrelation:
        assert (diagonal == 1).all()
        assert (value == value.mT).all()
    else:
        assert (diagonal > 0).all()
        assert (np.triu(value, 1) == 0).all()
        tolerance = 50 * np.finfo(value.dtype).eps
        np.testing.assert_allclose(np.linalg.norm(value, axis=-1), 1, rtol=tolerance)


def correlation_law(n, eta):
    a = eta - 1 + n / 2
    return stats.beta(a, a, loc=-1, scale=2)


def assert_lkj_marginals(matrices, eta):
    n = matrices.shape[-1]
    pairs = matrices[:, *np.tril_indices(n, -1)]
    p_values = stats.kstest(pairs, correlation_law(n, eta).cdf).pvalue
    assert p_values.min() > LEVEL / p_values.size


def constrained(model, name):
    """A function from a point of `model` to the value of the variable `name`."""
    [value] = model.replace_rvs_by_values([model[name]])
    return model.compile_fn(value, inputs=model.value_vars, on_unused_input="ignore")


def observe_pairs(rv, pairs):
    """The likelihood of standard bivariate normal `pairs`, in a form that compiles quickly."""
    r = rv[1, 0]
    pm.Normal("y", r * pairs[:, 0], pm.math.sqrt(1 - r**2), observed=pairs[:, 1])


def posterior_on_grid(pairs, n, eta):
    """Values of the correlation of `pairs`, and weights in proportion to their posterior."""
    grid = np.linspace(-0.999, 0.999, 1000)
    likelihood = [stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(pairs).prod() for r in grid]
    return grid, correlation_law(n, eta).pdf(grid) * likelihood


def lkj_matrices(n, eta, size, seed):
    """Draws of `pm.LKJCorr`, which gives a packed triangle in PyMC 5 and a factor in PyMC 6."""
    draws = pm.draw(pm.LKJCorr.dist(n=n, eta=eta, size=size), random_seed=seed)
    if draws.ndim == 3:
        return draws @ draws.mT
    upper = np.zeros((size, n, n))
    upper[:, *np.triu_indices(n, 1)] = draws
    return upper + upper.mT + np.eye(n)
