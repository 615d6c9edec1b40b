"""Our own loop records Deterministics as PyMC's compiled function computes them."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats
from test_sample import plain, sample

from pymc_corrmh.model import stacked
from pymc_corrmh.model.graph.evaluation import interpret

X = np.linspace(-1, 1, 7)


def selected(m):
    x = m + X
    return x[x > 0].mean() if (x > 0).any() else np.nan


def added(m, places):
    return m * X + np.bincount(places, m + X[:3], len(X))


# Each is a graph of the scalar m, and the right answer in NumPy.
CASES = {
    "far_logit": (
        lambda m: pm.logp(pm.Bernoulli.dist(logit_p=60 + m), 0),
        lambda m: -np.logaddexp(0, 60 + m),
    ),
    "softplus": (lambda m: pt.log(1 + pt.exp(800 + m)), lambda m: 800 + m),
    "log_sum": (
        lambda m: pt.log(pt.exp(900 * X + m).sum()),
        lambda m: special.logsumexp(900 * X + m),
    ),
    "log_softmax": (
        lambda m: pt.log(pt.special.softmax(900 * X * m, axis=-1)),
        lambda m: special.log_softmax(900 * X * m),
    ),
    "tiny": (lambda m: 1e20 * (pt.exp(1e-20 * m) - 1), lambda m: m),
    "masked": (lambda m: (m + X)[m + X > 0].mean(), selected),
    "sliced": (
        lambda m: pt.as_tensor(X)[: (m > X).sum()].sum(),
        lambda m: X[: (m > X).sum()].sum(),
    ),
    "added_to_some": (lambda m: (m * X)[1::2].inc(m + X[:3]), lambda m: added(m, [1, 3, 5])),
    "added_twice": (lambda m: (m * X)[[1, 1, 5]].inc(m + X[:3]), lambda m: added(m, [1, 1, 5])),
    "sometimes_invalid": (
        lambda m: pm.logp(pm.Normal.dist(0, m), 1.0),
        lambda m: stats.norm(0, m).logpdf(1.0) if m > 0 else -np.inf,
    ),
    "in_python": (wrap_py([pt.dscalar], [pt.dscalar])(lambda m: np.asarray(m**3)), lambda m: m**3),
}


def test_they_are_stable_and_may_vary_in_shape_without_compiling(monkeypatch):
    monkeypatch.setattr(stacked.StackedFunction, "_compiled", lambda *_: pytest.fail("compiled"))
    with plain() as model:
        for name, (graph, _) in CASES.items():
            pm.Deterministic(name, graph(model["mu"][0]))
        posterior = sample(100, cores=2).posterior
    draws = posterior["mu"].values[..., 0]
    assert (draws > 0).any() and (draws < 0).any()
    for name, (_, right) in CASES.items():
        expected = [[right(m) for m in chain] for chain in draws]
        np.testing.assert_allclose(posterior[name], expected, 1e-7, 1e-9, err_msg=name)


def test_a_branch_that_is_not_taken_may_be_invalid():
    with plain() as model:
        m = model["mu"][0]
        entry = pt.as_tensor(X)[(m < 0) * 100]
        pm.Deterministic("lazy", pytensor.ifelse(m < 0, m, entry))
        posterior = sample().posterior
    draws = posterior["mu"].values[..., 0]
    assert np.array_equal(posterior["lazy"], np.where(draws < 0, draws, X[0]))


def test_a_summary_of_many_rows_takes_little_memory():
    x = np.random.default_rng(0).standard_normal(100_000)
    with plain() as model:
        sample(1)
        pm.Deterministic("spread", (model["mu"][0] * x + model["mu"][1]).var())
        tracemalloc.start()
        posterior = sample(250, tune=0, chains=1).posterior
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 50e6
    np.testing.assert_allclose(posterior["spread"], posterior["mu"][..., 0] ** 2 * x.var())


@pytest.mark.parametrize("lower", [True, False])
def test_linear_algebra_on_a_stack_is_that_of_pytensor(lower):
    roots = np.random.default_rng(0).normal(size=(4, 1, 3, 3))
    matrices, columns = pt.constant(roots @ roots.mT), pt.constant(roots[:2, 0])
    diagonal = pt.vectorize(pt.diag, "(n)->(n,n)")(columns)
    # The other triangle is full, and must not be read.
    solved = [pt.linalg.solve_triangular(matrices, columns, lower=lower, b_ndim=2)]
    solved += [pt.linalg.solve_triangular(matrices, columns[:, 0], lower=lower, b_ndim=1)]
    for graph in (diagonal, pt.linalg.cholesky(matrices, lower=lower), *solved):
        np.testing.assert_allclose(interpret(graph), graph.eval())
