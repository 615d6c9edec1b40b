"""Related effects are integrated out in many spellings, and what only looks so is left alone.

A reduction is made only if it agrees with the model's own logp, so to be made is to pass that test.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

from pymc_corrmh.model.graph.start import fixed_start
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.related import integration, reading, separable
from pymc_corrmh.model.related.rotation import singular_triples
from pymc_corrmh.model.related.search import EffectsSearch
from pymc_corrmh.numerics.related_rows import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")

LEVELS, N = 24, 2
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, LEVELS, N))
A = 0.8 ** abs(np.arange(LEVELS)[:, None] - np.arange(LEVELS)) + 0.2 * np.eye(LEVELS)
G = np.linalg.cholesky(A)
REPEATED = RNG.integers(LEVELS - 4, size=40)
STEPS = np.where(np.arange(LEVELS) % 9, abs(X[:, 0]), 0)
GAPS = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
EMPTY_ROWS = np.where(np.arange(LEVELS)[:, None] % 5 == 0, np.nan, Y)


def root(name="C"):
    lower = np.tril(np.ones((N, N)))
    return pm.LogNormal(name, 0, 0.5, shape=(N, N)) * lower


def sd(shape=()):
    return pm.HalfNormal("sd", shape=shape)


def z(*shape):
    return pm.Normal("z", shape=shape or (LEVELS, N))


def effects():
    return z() @ root().T


def rows(mean, y=Y):
    pm.MvNormal("y", mean + pm.Normal("mu", shape=N), chol=root("L"), observed=y)


def cells(mean, y=Y, shape=()):
    pm.Normal("y", pm.Normal("mu") + mean, pm.HalfNormal("noise", shape=shape), observed=y)


def covariance(name="C"):
    return (factor := root(name)) @ factor.T


def long_format(spread=lambda x: {"sigma": x}, scale=lambda trait: 1.0):
    level, trait = np.divmod(RNG.permutation(Y.size), N)
    noise = spread(pm.HalfNormal("noise", shape=N)[trait])
    pm.Normal("y", (G @ effects())[level, trait] * scale(trait), **noise, observed=Y[level, trait])


def series(mean):
    cells(mean, RNG.normal(size=mean.type.shape))


def one_for_each_trait():
    return [pm.Normal(f"z{j}", shape=LEVELS) for j in range(N)]


def a_term_for_each_trait():
    merit = G @ effects()
    for j in range(N):
        pm.Normal(
            f"y{j}", merit[:, j] + pm.Normal(f"mu{j}"), pm.HalfNormal(f"s{j}"), observed=Y[:, j]
        )


def by_hand():
    normals, rho = z(), pm.Uniform("rho", -1, 1)
    u, v = G @ normals[:, 0], G @ normals[:, 1]
    rows(pt.stack([u, rho * u + pt.sqrt(1 - rho**2) * v], axis=1) * sd(N))


def with_a_forecast():
    level, noise = effects().cumsum(0), root("L")
    pm.MvNormal("y", level[:-3], chol=noise, observed=Y[:-3])
    pm.MvNormal("ahead", level[-3:], chol=noise)


def scanned(step, *others):
    first = pm.Normal("first", shape=N)
    return pytensor.scan(step, z(), first, [*others], return_updates=False)


def walk(kind, shape, **options):
    return kind("z", pm.Normal("drift", 0, 0.1), shape=shape, **options)


SPELLINGS = {
    "left first": lambda: rows(G @ z() @ root().T),
    "right first, with predictors": lambda: rows(G @ effects() + X @ pm.Normal("B", shape=(N, N))),
    "transposed": lambda: rows((root() @ z(N, LEVELS) @ G.T).T),
    "transposed data": lambda: cells(root() @ z(N, LEVELS) @ G.T, Y.T, (N, 1)),
    "einsum": lambda: rows(pt.einsum("il,lk,jk->ij", G, z(), root())),
    "sum of products": lambda: rows((G[:, :, None] * effects()).sum(1)),
    "flat": lambda: rows(G @ z(LEVELS * N).reshape((N, -1)).T @ root().T),
    "kron": lambda: rows((pt.linalg.kron(G, root()) @ z(LEVELS * N)).reshape((LEVELS, N))),
    "by hand": by_hand,
    "one factor": lambda: rows((G @ z(LEVELS))[:, None] * pm.Normal("loading", 1, shape=N)),
    "one response": lambda: cells(sd() * G @ z(LEVELS), Y[:, 0]),
    "independent columns": lambda: cells(G @ z() * sd(N), shape=N),
    "free prior": lambda: cells(G @ pm.Normal("z", pm.Normal("m"), sd(N), shape=(LEVELS, N))),
    "cumsum first": lambda: rows(pt.cumsum(z(), axis=0) @ root().T / 3),
    "double cumsum": lambda: rows(effects().cumsum(0).cumsum(0)),
    "uneven steps": lambda: cells((z(LEVELS) * (sd() * abs(X[:, 0]))).cumsum(), Y[:, 0]),
    "from zero": lambda: rows(pt.concatenate([pt.zeros((1, N)), effects()[1:].cumsum(0)])),
    "centred on zero": lambda: rows((level := effects().cumsum(0)) - level.mean(0)),
    "scan": lambda: rows(scanned(lambda z, last, C: last + C @ z, root())),
    "autoregression": lambda: rows(scanned(lambda z, last, C: 0.8 * last + C @ z, root())),
    "moving average": lambda: rows(
        pt.signal.convolve1d(z(N, LEVELS + 2), X[:3, 0], "valid").T * sd()
    ),
    "precision": lambda: rows(pt.linalg.solve_triangular(G.T, effects(), lower=False)),
    "sparse": lambda: rows(pytensor.sparse.structured_dot(sparse.csr_matrix(G), effects())),
    "repeated records": lambda: rows((G @ effects())[REPEATED], RNG.normal(size=(40, N))),
    "singular": lambda: rows(G[REPEATED[:LEVELS]] @ effects()),
    "data": lambda: rows(
        pm.Deterministic("u", pm.Data("G", G) @ effects())[pm.Data("id", REPEATED[:LEVELS])],
        pm.Data("values", Y),
    ),
    "a curve beside": lambda: rows(G @ effects() + pt.exp(pm.Normal("rate") * X)),
    "precision of noise": lambda: pm.MvNormal("y", G @ effects(), tau=covariance("T"), observed=Y),
    "long format": long_format,
    "long format, by tau": lambda: long_format(lambda x: {"tau": x}),
    "long format, with functions": lambda: long_format(
        lambda x: {"sigma": pt.sqrt(0.1 + x)}, lambda trait: pt.exp(sd(N)[trait])
    ),
    "steps of no time": lambda: rows((z() * (sd(N) * np.sqrt(STEPS)[:, None])).cumsum(0)),
    "variance by time": lambda: cells((z(LEVELS) * pt.sqrt(sd() * STEPS)).cumsum(), Y[:, 0]),
    "precision by time": lambda: cells((z(LEVELS) * (sd() / A[0]) ** -0.5).cumsum(), Y[:, 0]),
    "as many series as times": lambda: series((z(20, 20) * sd()).cumsum(0)),
    "more series than times": lambda: series((z(20, 22) * sd(22)).cumsum(0)),
    "more walks than times": lambda: series(
        walk(pm.GaussianRandomWalk, (23, 21), sigma=sd(), init_dist=pm.Normal.dist())
    ),
    "MvNormal for each trait": lambda: rows(
        pm.MvNormal("z", 0, sd(N)[:, None, None] ** 2 * A, shape=(N, LEVELS)).T
    ),
    "MvNormal for each trait, by chol": lambda: rows(
        pm.MvNormal("z", 0, chol=sd((N, 1, 1)) * G, shape=(N, LEVELS)).T
    ),
    "a term for each trait": a_term_for_each_trait,
    "centred steps": lambda: rows(pm.MvNormal("z", 0, chol=root(), shape=(LEVELS, N)).cumsum(0)),
    "MatrixNormal": lambda: rows(pm.MatrixNormal("z", X, rowcov=A, colchol=root())),
    "MatrixNormal, transposed": lambda: rows(
        pm.MatrixNormal("z", 0, rowcov=covariance(), colchol=G).T
    ),
    "KroneckerNormal": lambda: rows(
        pm.KroneckerNormal("z", np.zeros(Y.size), covs=[A, covariance()]).reshape(Y.shape)
    ),
    "MvNormal": lambda: cells(pm.MvNormal("z", 0, sd() ** 2 * A), Y[:, 0]),
    "MvNormal by chol": lambda: cells(pm.MvNormal("z", 0, chol=sd() * G), Y[:, 0]),
    "MvNormal by tau": lambda: cells(pm.MvNormal("z", 0, tau=A / sd()), Y[:, 0]),
    "MvNormal by kron": lambda: rows(
        pm.MvNormal("z", 0, pt.linalg.kron(covariance(), A)).reshape((N, LEVELS)).T
    ),
    "walk": lambda: cells(
        walk(pm.GaussianRandomWalk, LEVELS, sigma=sd(), init_dist=pm.Laplace.dist(0, 1)), Y[:, 0]
    ),
    "walks": lambda: rows(
        walk(pm.GaussianRandomWalk, Y.T.shape, sigma=sd(N), init_dist=pm.Normal.dist()).T
    ),
    "correlated walks": lambda: rows(
        walk(
            pm.MvGaussianRandomWalk, Y.shape, chol=root(), init_dist=pm.MvNormal.dist(0, A[:2, :2])
        )
    ),
    "missing cells": lambda: rows(G @ effects(), GAPS),
    "missing cells of a Normal": lambda: cells(G @ effects(), GAPS, N),
    "empty rows": lambda: rows(G @ effects(), EMPTY_ROWS),
    "empty rows of a Normal": lambda: cells(G @ effects(), EMPTY_ROWS, N),
    "forecast": with_a_forecast,
}


def searched(define):
    with pm.Model() as model:
        define()
    return EffectsSearch(ModelReader(model, fixed_start(model, {}), {}), True)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_integrated_out(name):
    search = searched(SPELLINGS[name])
    assert search.reductions, search.refusals
    effects, *unobserved = search.reductions
    assert effects.integrated.name == "z" and search.beats_moves
    assert len(unobserved) == name.startswith(("empty", "forecast"))
    assert len(effects.rows.design) <= (LEVELS if "curve" in name or "missing" in name else 3)


def with_a_penalty():
    rows(G @ (u := effects()))
    pm.Potential("penalty", -(u[0] ** 4).sum())


def in_the_noise():
    level = effects().cumsum(0)
    pm.Normal("y", level, pt.exp(level[0]), observed=Y)


LOOK_ALIKES = [
    (lambda: rows(pt.clip(G @ effects(), -50, 50)), "passes through Clip"),
    (lambda: rows(G @ pt.maximum(effects(), -50)), "passes through"),
    (lambda: rows(pt.switch(sd() < 50, G @ effects(), 0)), "passes through Switch"),
    (lambda: rows((u := G @ effects()) + 1e-12 * u * u), "passes through Mul"),
    (lambda: rows(pt.where(sd() < 50, G, 0) @ effects()), "depends on 'sd'"),
    (lambda: rows(G @ (effects() * sd((LEVELS, 1)))), "differ in a free scale"),
    (lambda: rows(G @ effects() * X), "differ in a free scale"),
    (lambda: cells(G @ effects(), shape=(LEVELS, 1)), "noise"),
    (lambda: rows(G @ pm.Normal("z", shape=Y.shape, transform=ORDERED, initval=np.sort(Y))), "tra"),
    (lambda: rows(scanned(lambda z, last, a: a * last + z, sd())), "depends on 'sd'"),
    (lambda: rows(scanned(lambda z, last: last + pt.sin(last) + z)), "no autoregression"),
    (lambda: cells((z(LEVELS) * pt.exp(sd() * STEPS)).cumsum(), Y[:, 0]), "free scale"),
    (lambda: cells((z(LEVELS) * (sd() + STEPS) ** 0.5).cumsum(), Y[:, 0]), "free scale"),
    (lambda: rows(G @ pt.stack(one_for_each_trait(), 1) @ root().T), "as one variable"),
    (lambda: rows(pt.stack([G @ x for x in one_for_each_trait()], 1) * sd(N)), "as one variable"),
    (lambda: series((z(20, 101) * sd(101)).cumsum(0)), "more columns than levels"),
    (lambda: series(sd() * z(5001).cumsum()), "take long to decompose"),
    (lambda: series(z(22, 20) @ sd((20, 20))), None),
    (with_a_penalty, "enters the Potential 'penalty'"),
    (in_the_noise, "enters the noise"),
    (lambda: rows(G @ pm.Laplace("z", 0, 1, shape=Y.shape) @ root().T), None),
    (lambda: rows(effects()[REPEATED[:LEVELS]]), None),
    (lambda: rows(np.eye(LEVELS)[REPEATED[:LEVELS]] @ effects()), None),
    (lambda: cells(np.vstack([G] * 3) @ z(LEVELS), RNG.normal(size=3 * LEVELS)), None),
]
ORDERED = pm.distributions.transforms.ordered


@pytest.mark.parametrize(("define", "reason"), LOOK_ALIKES)
def test_a_look_alike_is_left_as_it_is(define, reason):
    search = searched(define)
    assert not search.reductions
    assert reason in search.refusals[0] if reason else not search.refusals


def test_of_two_effects_in_the_same_data_the_related_one_is_integrated_out():
    def repeatability():
        lasting = pm.Normal("lasting", shape=Y.shape) * sd(N)
        rows((lasting + G @ effects())[REPEATED], RNG.normal(size=(40, N)))

    assert [x.integrated.name for x in searched(repeatability).reductions] == ["z"]


def test_the_effects_of_each_term_are_integrated_out_of_it():
    def separate():
        for j, x in enumerate(one_for_each_trait()):
            scale, noise = pm.HalfNormal(f"sd{j}"), pm.HalfNormal(f"noise{j}")
            pm.Normal(f"y{j}", scale * G @ x, noise, observed=Y[:, j])

    assert [x.integrated.name for x in searched(separate).reductions] == ["z0", "z1"]


def test_a_matrix_that_would_not_fit_is_left_as_it_is(monkeypatch):
    monkeypatch.setattr(reading, "MOST_LEVELS", 20_000)
    monkeypatch.setattr(separable, "available_bytes", lambda: 10**9)
    search = searched(lambda: cells(sd() * z(20_000).cumsum(), np.zeros(20_000)))
    assert not search.reductions and "GB of memory is available" in search.refusals[0]


def test_a_wrong_twin_is_refused(monkeypatch):
    monkeypatch.setattr(integration, "LOG_ROOT_2_PI", 0.918)
    search = searched(SPELLINGS["left first"])
    assert not search.reductions and "did not agree" in search.refusals[0]


def test_a_step_of_no_time_leaves_the_gradient_finite():
    search = searched(SPELLINGS["variance by time"])
    reader, [reduction] = search.reader, search.reductions
    assert np.isfinite(reader.at_start([pt.grad(reduction.given.root.sum(), reader.model["sd"])]))


def test_the_twin_has_no_density_where_the_prior_has_none():
    search = searched(
        lambda: cells(pm.Normal("z", 0, pm.Normal("s", 2), shape=LEVELS).cumsum(), Y[:, 0])
    )
    reader, [reduction] = search.reader, search.reductions
    assert reader.evaluation(reader.start | {"s": -1.0})(reduction.logp()) == -np.inf


@pytest.mark.parametrize("left", [G, G[REPEATED]])
def test_the_logp_and_the_draws_are_those_of_the_dense_formula(left):
    y = RNG.normal(size=(len(left), N))
    search = searched(lambda: rows(left @ effects(), y))
    reader, [reduction] = search.reader, search.reductions
    evaluate = reader.evaluation(
        {key: RNG.normal(0, 0.5, x.shape) for key, x in reader.start.items()}
    )
    C, L, mu = (evaluate(reader.model[name]) for name in ("C", "L", "mu"))
    design, noise = np.kron(left, np.tril(C)), np.kron(np.eye(len(y)), np.tril(L) @ np.tril(L).T)
    marginal, residuals = design @ design.T + noise, (y - mu).ravel()
    expected = stats.multivariate_normal(cov=marginal).logpdf(residuals)
    np.testing.assert_allclose(evaluate(reduction.logp()), expected, rtol=1e-10)

    gain, count = np.linalg.solve(marginal, design).T, 4000
    law = stats.multivariate_normal(gain @ residuals, np.eye(Y.size) - gain @ design)
    given = (np.repeat(evaluate(x)[None], count, axis=0) for x in reduction.given)
    draws, logps = reduction.draws(np.random.default_rng(0), *given)
    np.testing.assert_allclose(logps, law.logpdf(draws := draws.reshape(count, -1)))
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (draws - law.mean).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert abs(np.cov(white) - np.eye(Y.size)).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("is_factor", [True, False])
@pytest.mark.parametrize(
    "C", [np.eye(3), np.zeros((3, 3)), np.ones((3, 1)), 1e-9 * np.eye(3), RNG.normal(size=(3, 4))]
)
def test_the_gradients_hold_at_tied_and_zero_eigenvalues(C, is_factor):
    noise = np.eye(3) + (C.shape[1] == 4) * np.tri(3) / 3
    arrays, squares = [C, noise, RNG.normal(size=(3, 5))], np.array([9.0, 2, 2, 0.1, 0])

    def at(C, noise, residuals):
        return log_likelihood(C, noise, is_factor, residuals, squares, 7)

    for i, gradient in enumerate(at(*arrays)[1:]):
        step = 1e-6 * RNG.normal(size=gradient.shape)
        up, down = (at(*arrays[:i], arrays[i] + x, *arrays[i + 1 :])[0] for x in (step, -step))
        np.testing.assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-6, atol=1e-13)


def test_small_singular_values_keep_their_digits():
    summed = np.linalg.matrix_power(np.tri(100), 4)
    left, values, right = singular_triples(summed)
    np.testing.assert_allclose(right / values @ left.T @ summed, np.eye(100), atol=1e-7)
