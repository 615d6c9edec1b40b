"""The transforms: their definition, round trips, Jacobians and scale."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from distribution_helpers import (
    MATRIX,
    VALID,
    Z_LIMIT,
    as_matrix,
    assert_valid,
    both,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytensor.graph.traversal import ancestors
from scipy import special, stats

from pymc_corrmh import UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.transforms import CorrelationCholeskyTransform, CorrelationTransform

TRANSFORMS = {
    UniformCorrelation: CorrelationTransform,
    UniformCorrelationCholesky: CorrelationCholeskyTransform,
}
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
cases = st.sampled_from([(2, 1.0), (4, 0.05), (5, 30.0)])


def vectors(n, bound):
    return arrays(float, n * (n - 1) // 2, elements=st.floats(-bound, bound))


@cache
def round_trip(dist, n, eta):
    transform, vector = TRANSFORMS[dist](n, eta), pt.vector()
    value = transform.backward(vector)
    return pytensor.function([vector], [value, transform.forward(value)])


@cache
def jacobians(dist, n, eta):
    transform, vector = TRANSFORMS[dist](n, eta), pt.vector()
    entries = transform.backward(vector)[np.tril_indices(n, -1)]
    automatic = pytensor.gradient.jacobian(entries, vector)
    return pytensor.function([vector], [transform.log_jac_det(vector), automatic])


@both
@seeded
@given(cases, st.data())
def test_round_trip(dist, case, data):
    # A factor keeps far more than a matrix, whose smallest eigenvalue is lost to rounding.
    vector = data.draw(vectors(case[0], 1.5 if dist is UniformCorrelation else 40))
    value, returned = round_trip(dist, *case)(vector)
    assert_valid(dist, value)
    np.testing.assert_allclose(returned, vector, atol=1e-8)


@both
@seeded
@given(cases, st.data())
def test_jacobian_agrees_with_automatic_differentiation(dist, case, data):
    ours, automatic = jacobians(dist, *case)(data.draw(vectors(case[0], 2)))
    assert ours == pytest.approx(np.linalg.slogdet(automatic).logabsdet, abs=1e-7)


@both
@seeded
@given(cases, st.data())
def test_any_vector_gives_a_valid_value(dist, case, data):
    value, _ = round_trip(dist, *case)(data.draw(vectors(case[0], 1e6)))
    assert_valid(dist, value)


@both
def test_entries_are_scaled_partial_correlations(dist):
    value = pm.draw(dist.dist(5), random_seed=0)
    matrix, partials = as_matrix(dist, value), []
    for k, j in zip(*np.tril_indices(5, -1), strict=True):
        kept = [*range(j + 1), k]
        precision = np.linalg.inv(matrix[np.ix_(kept, kept)])
        partials.append(-precision[-1, -2] / np.sqrt(precision[-1, -1] * precision[-2, -2]))
    transform = TRANSFORMS[dist](5, 2.0)
    np.testing.assert_allclose(
        transform.forward(value).eval() * transform.scale, np.atanh(partials)
    )


@pytest.mark.parametrize("eta", [0.5, 1.0, 1e6, [1.0, 20.0]])
def test_prior_has_unit_variance(eta):
    with pm.Model() as model:
        rv = UniformCorrelationCholesky("L", 5, eta, size=(10_000, 2))
    squares = pm.draw(model.rvs_to_transforms[rv].forward(rv), random_seed=1) ** 2
    limit = stats.norm.isf(stats.norm.sf(Z_LIMIT) / squares[0].size)
    assert (abs(squares.mean(axis=0) - 1) < limit * stats.sem(squares)).all()


@both
def test_transform_ignores_an_eta_that_can_change(dist):
    with pm.Model() as model:
        rvs = [dist("a", 3, pm.Exponential("random")), dist("b", 3, pm.Data("data", 9.0))]
    for rv in rvs:
        np.testing.assert_array_equal(model.rvs_to_transforms[rv].scale, TRANSFORMS[dist](3).scale)


@both
@pytest.mark.quick
@pytest.mark.parametrize("eta", [0.05, 1.0, 1e6])
@pytest.mark.parametrize("spread", [1e-3, 1.0, 1e3])
def test_unconstrained_density_is_that_of_independent_betas(dist, eta, spread):
    with pm.Model() as model:
        rv = dist("x", 4, eta, size=2)
    scale = model.rvs_to_transforms[rv].scale
    vector = spread * np.random.default_rng(2).normal(size=(2, 6))
    point = {model.rvs_to_values[rv].name: vector}
    # (1 + tanh x) / 2 is Beta(a, a) where 2 x is its logit.
    a, logit = eta + (2 - np.tril_indices(4, -1)[1]) / 2, 2 * scale * vector
    logp = a * (special.log_expit(logit) + special.log_expit(-logit)) - special.betaln(a, a)
    assert model.compile_logp()(point) == pytest.approx((logp + np.log(2 * scale)).sum())
    gradient = -2 * a * scale * np.tanh(logit / 2)
    np.testing.assert_allclose(model.compile_dlogp()(point), gradient.ravel(), atol=1e-9)


def test_curvature_at_the_identity():
    with pm.Model() as model:
        rv = UniformCorrelation("R", 2, 3.0)
    hessian = model.compile_d2logp(negate_output=False)(model.initial_point())
    np.testing.assert_allclose(hessian[0], -6 * model.rvs_to_transforms[rv].scale ** 2)


def test_transformed_logp_needs_no_factorisation_and_no_loop():
    with pm.Model() as model:
        UniformCorrelation("R", initval=MATRIX)
    ops = " ".join(str(v.owner.op) for v in ancestors([model.logp(), model.dlogp()]) if v.owner)
    assert "Cholesky" not in ops
    assert "Scan" not in ops


@both
def test_logp_holds_when_another_transform_is_chained_to_ours(dist):
    box = pm.distributions.transforms.Interval(-5, 5)
    with pm.Model() as model:
        rv = dist("x", 3, 4.0, initval=VALID[dist], transform=box)
    logp = model.compile_logp(jacobian=False)(model.initial_point())
    assert logp == pytest.approx(pm.logp(rv, VALID[dist]).eval())
