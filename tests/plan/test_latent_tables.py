"""Which models get the latent move, and how it groups their effects."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from larger import lkj_chol
from plans import decision, kinds, proved_plan

from pymc_corrmh import (
    CholRowMetropolis,
    GaussianCopula,
    MvProbit,
    UniformCorrelationCholesky,
    inverse_fisher_z,
)
from pymc_corrmh.moves.multilevel.arrays import GROUPS, WIDTH

ROWS = 1600
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(ROWS, 1)), RNG.normal(size=(ROWS, 2))
FEW, OTHER, MANY = np.arange(ROWS) % 8, RNG.integers(8, size=ROWS), np.arange(ROWS) // 2


def scaled(name, *shape):
    return pm.Normal(name, shape=shape) * pm.HalfNormal(f"sd_{name}")


def correlated(name, groups):
    return pm.Normal(name, shape=(groups, 2)) @ lkj_chol(2, f"cov_{name}").T


def lines_by_column():
    lines = [correlated(name, 800)[MANY] for name in "ab"]
    return pt.stack([b[:, 0] + b[:, 1] * X[:, 0] for b in lines], axis=1)


def probit(mean):
    MvProbit("y", mean, chol=UniformCorrelationCholesky("L", n=2), observed=Y > 0)


# Each mean, with the width and the number of groups of each of its groupings.
MEANS = {
    "correlated": (lambda: correlated("z", 8)[FEW], [(2, 8)]),
    "centred": (lambda: pm.MvNormal("b", 0, chol=lkj_chol(2), shape=(8, 2))[FEW], [(2, 8)]),
    "one scale": (lambda: pm.Normal("b", 0, pm.HalfNormal("sd"), shape=(8, 2))[FEW], [(2, 8)]),
    "transposed": (lambda: scaled("z", 2, 8)[:, FEW].T, [(2, 8)]),
    "by a design": (lambda: np.eye(8)[FEW] @ scaled("z", 8, 2), [(2, 8)]),
    "slopes": (lambda: scaled("a", 800, 2)[MANY] + X * scaled("b", 800, 1)[MANY], [(3, 800)]),
    "crossed": (lambda: scaled("a", 8, 2)[FEW] + scaled("b", 8, 2)[OTHER], [(2, 8), (2, 8)]),
    "a matrix for each column": (lines_by_column, [(4, 800)]),
    "a fixed scale": (lambda: pm.Normal("b", shape=(800, 2))[MANY], [(2, 800)]),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_effects_of_one_group_are_whitened_together(name):
    mean, shapes = MEANS[name]
    with pm.Model():
        probit(mean())
        plan = proved_plan()
    assert kinds(plan) == ["Latent"] and plan.setback is None
    assert [*map(tuple, plan.blocks[0]._groupings.table[:, [WIDTH, GROUPS]])] == shapes


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pm.Normal("b", shape=(8, 2))[FEW],
        lambda: np.hstack([X, X**2]) @ pm.Normal("B", 0, pm.HalfNormal("t"), shape=(2, 2)),
    ],
)
def test_a_table_without_group_effects_keeps_the_probit_move(mean):
    with pm.Model():
        probit(mean())
        assert kinds(proved_plan())[0] == "Probit"


@pytest.mark.slow
def test_a_step_that_is_not_given_the_effects_keeps_the_probit_move():
    with pm.Model() as model:
        probit(pm.Normal("a") + pm.Normal("b", 0, pm.HalfNormal("sd"), shape=(8, 2))[FEW])
        without_scale = [rv for rv in model.free_RVs if rv.name != "sd"]
        plan = CholRowMetropolis(without_scale)._plan
    assert kinds(plan) == ["Probit"] and model["sd"] not in plan.moved


@pytest.mark.slow
def test_the_latent_values_move_only_a_matrix_that_serves_nothing_else():
    def own_matrix(define):
        with pm.Model():
            L = UniformCorrelationCholesky("L", n=2)
            define(L, pm.Normal("z", shape=(8, 2)) * pm.HalfNormal("sd"))
            [block] = proved_plan().blocks
        return [table.own_matrix is not None for table in block._tables]

    def observe(mean, name="y", **matrix):
        MvProbit(name, mean[FEW], observed=Y > 0, **matrix)

    def tilted(L, b):
        observe(b, chol=L)
        pm.Potential("tilt", L[1, 0])

    assert own_matrix(lambda L, b: observe(b, corr=L @ L.T)) == [True]
    assert own_matrix(lambda L, b: observe(b @ L.T, chol=L)) == [False]
    assert own_matrix(lambda L, b: observe(b, corr=(L @ L.T + np.eye(2)) / 2)) == [False]
    assert own_matrix(tilted) == [False]
    assert own_matrix(lambda L, b: [observe(b, name, chol=L) for name in "xy"]) == [False, False]


def factor_model():
    loadings = pm.Beta("loading", 2, 2, shape=(2, 1)) * UniformCorrelationCholesky("L", n=2)
    return pt.fill_diagonal(loadings @ loadings.T, 1.0)


MATRICES = {
    "factors": factor_model,
    "autoregressive": lambda: pm.Beta("r", 2, 2) ** np.array([[0, 1], [1, 0]]),
    "fixed": lambda: np.array([[1, 0.4], [0.4, 1]]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_any_expression_may_be_the_matrix(name):
    with pm.Model():
        MvProbit("y", pm.Normal("mu"), corr=MATRICES[name](), observed=Y[:100] > 0)
        plan = decision().plan
    assert kinds(plan) == ["Latent"] and plan.is_whole


@pytest.mark.parametrize("n", [2, 10])
def test_pooled_matrices_are_group_effects(n):
    with pm.Model():
        z = pm.Normal("z", pm.Normal("centre"), pm.HalfNormal("sd"), shape=(3, n * (n - 1) // 2))
        for g, y in enumerate(Y.reshape(-1, n)[:30].reshape(3, 10, n)):
            MvProbit(f"y{g}", 0, corr=inverse_fisher_z(z)[g], observed=y > 0)
        [block] = decision().plan.blocks
    shapes = block._groupings.table
    assert {*shapes[:, GROUPS]} == {3} and shapes[:, WIDTH].sum() == n * (n - 1) // 2


def test_a_tiny_table_with_no_correlation_variable_goes_to_nuts():
    with pm.Model():
        MvProbit("y", 0, corr=MATRICES["autoregressive"](), observed=Y[:10] > 0)
        choice = decision()
    assert choice.plan is None and "fewer than 200 cells" in choice.reason


@pytest.mark.parametrize("is_in_matrix", [True, False])
def test_many_shrunk_numbers_go_to_nuts_unless_they_make_the_matrix(is_in_matrix):
    with pm.Model():
        shrunk, y = pm.Laplace("b", 0, pm.HalfNormal("tau"), shape=66), Y.ravel()[:792]
        mean = 0 if is_in_matrix else shrunk[:12]
        corr = inverse_fisher_z(shrunk if is_in_matrix else pm.Normal("z", shape=66))
        margins = pm.Logistic.dist(mean, 1, shape=12)
        GaussianCopula("y", margins, corr=corr, observed=y.reshape(66, 12))
        assert (decision().plan is not None) == is_in_matrix


def test_a_copula_without_open_cells_has_no_uniforms_to_move():
    with pm.Model():
        margins = pm.Logistic.dist(pm.Normal("mu", shape=2), 1)
        GaussianCopula("y", margins, chol=UniformCorrelationCholesky("L", n=2), observed=Y)
        plan = proved_plan()
    assert kinds(plan) == ["Latent"] and not plan.left_out and not plan.blocks[0]._tables


@pytest.mark.slow
def test_a_latent_series_under_a_table_goes_to_nuts():
    with pm.Model():
        probit(correlated("z", 40).cumsum(axis=0)[np.arange(ROWS) // 40])
        choice = decision()
    assert choice.plan is None and "latent series" in choice.reason
