"""The reduced log likelihood of normal rows is SciPy's, however the model is spelled."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_corrmh import inverse_fisher_z
from pymc_corrmh.model.graph.evaluation import Evaluation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction import reading
from pymc_corrmh.model.reduction.reading import reductions

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")

ROWS, N = 90, 3
RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((ROWS, 2)), RNG.standard_normal((ROWS, N)) + np.arange(N)
GROUP, GAPS = RNG.integers(3, size=ROWS), RNG.random((ROWS, N)) < 0.2
GAPS[0] = True


def normal(name, *shape):
    return pm.Normal(name, shape=shape)


def factor(*batch):
    return pt.tril(normal("L", *batch, N, N), -1) + pt.exp(normal("d", *batch, N, 1)) * np.eye(N)


def square(*batch):
    root = normal("A", *batch, N, 2)
    return root @ root.mT + np.eye(N)


MEANS = {
    "zero": lambda: 0.0,
    "scalar": lambda: normal("m"),
    "vector": lambda: normal("m") + normal("z", N) * pt.exp(normal("s")),
    "fixed": lambda: X @ np.ones((2, N)),
    "groups": lambda: pt.tanh(normal("m", 3, N))[GROUP],
    "curved groups": lambda: pt.exp(normal("m", 3, N)[GROUP] * (X[:, :1] > 0)),
    "design": lambda: X @ pt.exp(normal("B", 2, N)) + normal("m", N) + Y[::-1],
    "transposed": lambda: (normal("B", N, 2) @ pm.Data("X", X).T).T,
    "columns": lambda: pt.stack([normal("a") * X[:, 0], normal("b") + X[:, 1], 0 * X[:, 0]], 1),
    "growth": lambda: (X @ normal("a", 2))[:, None] + (X @ normal("b", 2))[:, None] * [0.3, 1, 7],
    "indicators": lambda: (X @ normal("B", 2, 2)) @ normal("loadings", N, 2).T,
    "slopes": lambda: normal("m", 3, N)[GROUP] * X[:, :1],
}
COVARIANCES = {
    "cov": lambda: {"cov": square()},
    "chol": lambda: {"chol": factor()},
    "upper": lambda: {"chol": factor().T, "lower": False},
    "tau": lambda: {"tau": square()},
    "fixed": lambda: {"cov": np.eye(N) + 1},
    "cov by group": lambda: {"cov": square(3)[GROUP, :, :]},
    "chol by group": lambda: {"chol": factor(3)[pm.Data("group", GROUP)]},
    "scales by group": lambda: {"chol": pt.exp(normal("sd", 3, N))[GROUP][..., None] * factor()},
    "switch": lambda: {"cov": pt.switch((X[:, 0] > 0)[:, None, None], square(), np.eye(N))},
    "link": lambda: {"cov": pm.Deterministic("R", inverse_fisher_z(normal("z", 5, 3)))[GROUP + 1]},
    "link by row": lambda: {"cov": inverse_fisher_z(normal("z", 3, 3)[GROUP])},
    "predictor": lambda: {"cov": inverse_fisher_z(np.vander(GROUP, 2) @ normal("gamma", 2, 3))},
    "summed": lambda: {"cov": (np.eye(3)[GROUP, :, None, None] * square(3)).sum(axis=1)},
    "two indices": lambda: {"cov": square(2, 2)[GROUP % 2, GROUP // 2]},
}


def reduced(model):
    reader = ModelReader(model, model.initial_point(0), {})
    return reductions(reader, model.observed_RVs, integrates=True)


def by_scipy(y, mean, cov):
    mean, cov = np.broadcast_to(mean, y.shape), np.broadcast_to(cov, (*y.shape, y.shape[1]))
    return sum(
        stats.multivariate_normal(m[seen], c[np.ix_(seen, seen)]).logpdf(row[seen])
        for row, m, c, seen in zip(y, mean, cov, ~np.isnan(y), strict=True)
        if seen.any()
    )


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    ("mean", "covariance"),
    [(mean, "cov") for mean in MEANS] + [("groups", x) for x in COVARIANCES if x != "cov"],
)
def test_the_logp_and_its_gradient(monkeypatch, mean, covariance, has_gaps):
    if has_gaps:  # So each mean is also read as it would be with many rows.
        monkeypatch.setattr("pymc_corrmh.model.linear.deferred.FEW_TERMS", 0)
    reduction = agreeing_reduction(MEANS[mean], COVARIANCES[covariance], has_gaps)
    assert reduction.rows.spans[-1, 1] <= 18


# Some of these groups have no rows, and many have fewer rows than columns.
SMALL_GROUP = RNG.geometric(0.08, ROWS).clip(max=40) - 1


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    ("mean", "covariance", "matrices"),
    [
        (lambda: normal("m", 40, N)[SMALL_GROUP], lambda: square(40)[SMALL_GROUP], SMALL_GROUP),
        (MEANS["design"], lambda: square(40)[SMALL_GROUP], SMALL_GROUP),
        (lambda: pt.exp(X @ normal("B", 2, N)), lambda: square(3)[GROUP], GROUP),
        (MEANS["vector"], lambda: inverse_fisher_z(X @ normal("gamma", 2, 3)), range(ROWS)),
        (MEANS["groups"], lambda: square(3)[GROUP].cumsum(axis=0), range(ROWS)),
    ],
)
def test_each_matrix_is_factored_once_even_if_rows_stay(mean, covariance, matrices, has_gaps):
    reduction = agreeing_reduction(mean, lambda: {"cov": covariance()}, has_gaps)
    assert len(reduction.rows.spans) == len({*matrices})


def test_the_statistics_of_many_groups_are_linear_in_those():
    groups, rows = 400, 8000
    group, y = np.arange(rows) % groups, np.random.default_rng(0).standard_normal((rows, N + 1))
    y[::3, 0] = np.nan
    with pm.Model() as model:
        mean = normal("m", groups, N)[group] + y[:, N:] * normal("slope", N)
        pm.MvNormal("y", mean, square(groups)[group], observed=y[:, :N])
    [reduction] = reduced(model)
    assert reduction.rows.values.shape == (2 * groups * (2 + N), N)
    assert reduction.rows.design.nnz == 2 * groups * 3


def agreeing_reduction(mean, covariance, has_gaps):
    y = np.where(GAPS & has_gaps, np.nan, Y)
    with pm.Model() as model:
        parameters = {"mu": mean(), **covariance()}
        pm.MvNormal("y", **parameters, observed=y)
    law = pm.MvNormal.dist(**parameters).owner
    [reduction] = reduced(model)
    rvs, rng = (
        [rv for rv in model.free_RVs if rv is not reduction.imputed],
        np.random.default_rng(1),
    )
    at, towards = ({rv: rng.normal(0, 0.5, rv.type.shape) for rv in rvs} for _ in range(2))

    def exact(step):
        evaluate = Evaluation({rv: np.asarray(at[rv] + step * towards[rv]) for rv in rvs})
        return by_scipy(y, *map(evaluate, law.op.dist_params(law)))

    logp, evaluate = reduction.logp(), Evaluation(at)
    np.testing.assert_allclose(evaluate(logp), exact(0.0), rtol=1e-11)
    gradients = map(evaluate, pytensor.grad(logp, rvs, consider_constant=rvs))
    slope = sum(np.sum(x * towards[rv]) for rv, x in zip(rvs, gradients, strict=True))
    np.testing.assert_allclose(slope, (exact(1e-5) - exact(-1e-5)) / 2e-5, rtol=1e-6)
    return reduction


def test_data_with_more_axes():
    with pm.Model() as model:
        pm.MvNormal("y", normal("m", 2, 1, N), square(), observed=Y.reshape(2, -1, N))
    [reduction] = reduced(model)
    assert reduction.rows.spans.tolist() == [[0, 2 + N, ROWS]]
    with pm.Model() as model:
        pm.MvNormal("y", 0, square(2), observed=Y.reshape(-1, 2, N))
    assert reduced(model)[0].rows.spans.tolist() == [[0, N, ROWS // 2], [N, 2 * N, ROWS // 2]]


def by_minibatch():
    pm.MvNormal("y", 0, square(), observed=pm.Minibatch(Y, batch_size=60), total_size=ROWS)


def with_cells_read():
    y = pm.MvNormal("y", 0, square(), observed=np.where(GAPS, np.nan, Y))
    pm.Normal("outcome", y.sum(axis=1), observed=X[:, 0])


@pytest.mark.parametrize(
    "define",
    [
        lambda: pm.MvNormal("y", pt.exp(X @ normal("B", 2, N)), square(), observed=Y),
        lambda: pm.MvNormal("y", normal("m", ROWS, N), square(), observed=Y),
        lambda: pm.MvNormal("y", 0, chol=normal("full", N, N) + 2 * np.eye(N) + 1, observed=Y),
        lambda: pm.MvNormal("y", 0, square(), observed=Y[:20]),
        lambda: pm.MvStudentT("y", nu=4, mu=0, scale=square(), observed=Y),
        by_minibatch,
        with_cells_read,
    ],
)
def test_what_is_not_proved_is_left_alone(define):
    with pm.Model() as model:
        define()
    assert reduced(model) == []


def test_a_wrong_reading_fails_the_check(monkeypatch):
    with pm.Model() as model:
        pm.MvNormal("y", normal("m", N), square(), observed=Y)
    monkeypatch.setattr(reading, "without_broadcast", lambda mean: 1.001 * mean)
    assert reduced(model) == []


@pytest.mark.parametrize("has_gaps", [False, True])
def test_raw_units_and_collinear_columns_keep_their_digits(has_gaps):
    """The third column is the sum of the others, but for a millionth of their spread."""
    chol, centre = np.array([[1e3, 0, 0], [0, 1e3, 0], [1e3, 1e3, 1e-3]]), np.array([1e6, 2e6, 3e6])
    noise = np.random.default_rng(2).standard_normal((ROWS, N))
    is_lost = GAPS[:, 2] & has_gaps
    y = np.where(is_lost[:, None] & [False, False, True], np.nan, centre + noise @ chol.T)
    with pm.Model() as model:
        mu, scales = pm.Normal("mu", centre, 1e4), pm.LogNormal("scales", 0, 1, shape=N)
        pm.MvNormal("y", mu, chol=chol * scales, observed=y)
    [reduction] = reduced(model)
    terms = stats.norm.logpdf(noise) - np.log(chol.diagonal())
    found = Evaluation({mu: centre, scales: np.ones(N)})(reduction.logp())
    np.testing.assert_allclose(found, terms[~np.isnan(y)].sum(), rtol=0, atol=1e-4)


def test_missing_cells_follow_their_conditional_law():
    y, cov, mean = (
        np.where(GAPS, np.nan, Y),
        0.6 + 0.4 * np.diag([1.0, 2, 3]),
        np.array([1, 0, 2.0]),
    )
    with pm.Model() as model:
        pm.MvNormal(
            "y", normal("m", N), cov * pt.exp(normal("s", 3))[GROUP, None, None], observed=y
        )
    [reduction] = reduced(model)
    evaluate, rng = Evaluation({model["m"]: mean, model["s"]: np.arange(3.0)}), RNG.spawn(1)[0]
    given = evaluate(reduction.matrices), evaluate(reduction.coefficients)
    tables = np.tile(y, (2000, 1, 1))
    tables[:, GAPS] = [reduction.draw(rng, *given)[0] for _ in tables]
    white = []
    for i in np.flatnonzero(GAPS.any(axis=1)):
        # With the observed cells first, the factor leaves standard normals for the others.
        order = np.argsort(GAPS[i], kind="stable")
        lower = np.linalg.cholesky(np.exp(GROUP[i]) * cov[np.ix_(order, order)])
        white += [*np.linalg.solve(lower, (tables[:, i] - mean)[:, order].T)[GAPS[i, order]]]
    errors = (np.inner(white, white) / 2000 - np.eye(len(white))) / np.sqrt(1 + np.eye(len(white)))
    assert abs(np.mean(white, axis=1)).max() < 4.5 / np.sqrt(2000)
    assert abs(errors).max() < 5 / np.sqrt(2000)
