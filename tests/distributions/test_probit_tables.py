"""MvProbit and MvOrderedProbit: densities, draws, the trace, and bad input."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from orthants import row_logps
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_corrmh
from pymc_corrmh import (
    GaussianCopula,
    MvOrderedProbit,
    MvProbit,
    UniformCorrelation,
    UniformCorrelationCholesky,
)
from pymc_corrmh.numerics.probit import special as ours
from pymc_corrmh.numerics.probit.integration import ERROR_PER_CELL

ORDERED = pm.distributions.transforms.ordered
NAN = np.nan
R = np.array([[1, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]])
MU = np.array([0.3, -0.5, 0.1])
CUTS = [np.array([-1.0, 0.0, 0.8]), np.array([0.2]), np.array([-0.4, 0.9])]
RATINGS = np.array([[0, 1, 2], [3, 0, NAN], [1, 1, 0], [NAN, 0, 1], [2, NAN, NAN]])
BINARY = np.minimum(RATINGS, 1)
QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def exact_logps(y):
    return row_logps(y, np.tile(MU, (1, len(y), 1)), [x[None] for x in CUTS], R[None])[0]


def test_special_functions():
    x = np.linspace(-30, 8, 1001)
    np.testing.assert_allclose([ours.exp(v) for v in 15 * x], np.exp(15 * x), rtol=1e-12)
    np.testing.assert_allclose([ours.log(v) for v in np.exp(15 * x)], 15 * x, atol=1e-12)
    np.testing.assert_allclose([ours.scaled_cdf(v, 0.0) for v in x], special.ndtr(x), rtol=1e-11)
    p = special.ndtr(x)
    found = [ours.scaled_quantile(v, 0.0) for v in p]
    np.testing.assert_allclose(found, special.ndtri(p), atol=1e-11)
    far = ours.scaled_cdf(-45.1, -45.0)
    assert np.log(far) - 45**2 / 2 == pytest.approx(special.log_ndtr(-45.1), abs=1e-10)
    assert ours.scaled_quantile(far, -45.0) == pytest.approx(-45.1, abs=1e-10)


def test_logp_and_draws_match_quadrature():
    rows = np.array([*np.ndindex(4, 2, 3)])
    table, exact = MvOrderedProbit.dist(MU, CUTS, corr=R), exact_logps(rows.astype(float))
    assert np.exp(exact).sum() == pytest.approx(1)
    # Each copy of a row gets other points. What is promised is their standard error.
    errors = (pm.logp(table, np.tile(rows, (100, 1, 1))).eval() - exact)[:, exact > -10]
    assert np.sqrt(np.mean(errors**2)) < 3 * ERROR_PER_CELL
    assert abs(errors.mean(axis=0)).max() < 5 * 3 * ERROR_PER_CELL / np.sqrt(100)
    assert pm.logp(table, [0, 2, 0]).eval() == -np.inf
    draws = pm.draw(MvOrderedProbit.dist(MU, CUTS, corr=R, size=50_000), random_seed=1)
    counts = np.bincount(np.ravel_multi_index(draws.T, (4, 2, 3)), minlength=24)
    assert abs((counts - 50_000 * np.exp(exact)) / np.sqrt(1 + 50_000 * np.exp(exact))).max() < 4


@pytest.mark.parametrize(("n", "r"), [(10, 0.5), (25, 0.3), (6, 0.95)])
def test_the_stated_accuracy_holds_in_many_columns(n, r):
    """Given their one common factor, the columns are independent."""
    rng, cuts = np.random.default_rng(0), np.array([-np.inf, -1, 0, 0.7, np.inf])
    table = MvOrderedProbit.dist(0, cuts[1:-1], corr=r + (1 - r) * np.eye(n), size=200)
    y, common = pm.draw(table, random_seed=rng), np.linspace(-8, 8, 1001)[:, None, None]
    low, high = (special.ndtr((cuts[y + k] - r**0.5 * common) / (1 - r) ** 0.5) for k in (0, 1))
    exact = np.log(0.016 * stats.norm.pdf(common[:, 0, 0]) @ (high - low).prod(axis=-1))
    errors = pm.logp(table, y).eval() - exact
    assert np.sqrt(np.mean(errors**2)) < 1.3 * ERROR_PER_CELL * n


def test_logp_far_in_the_tails():
    found = pm.logp(MvProbit.dist([-60.0, 80.0], chol=np.eye(2)), [1, 0]).eval()
    assert found == pytest.approx(special.log_ndtr(-60) + special.log_ndtr(-80))


def ratings_model(y=RATINGS):
    with pm.Model() as model:
        L = UniformCorrelationCholesky("L", n=3)
        cuts = [pm.Normal(f"c{j}", x, 1, transform=ORDERED) for j, x in enumerate(CUTS)]
        MvOrderedProbit("y", pm.Normal("mu", MU, 1), cuts, chol=L, observed=y)
    return model


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "JAX"])
def test_gradient(mode):
    model, rng = ratings_model(), np.random.default_rng(0)
    point = {name: x + rng.normal(size=x.shape) / 2 for name, x in model.initial_point().items()}
    logp, numerical = model.compile_logp(), []
    for value in model.value_vars:
        x = point[value.name]
        for step in 1e-6 * np.eye(x.size).reshape(-1, *x.shape):
            ends = [logp(point | {value.name: x + sign * step}) for sign in (1, -1)]
            numerical.append((ends[0] - ends[1]) / 2e-6)
    found = model.compile_fn([model.logp(), model.dlogp()], mode=mode)(point)
    assert found[0] == pytest.approx(logp(point))
    np.testing.assert_allclose(found[1], numerical, atol=1e-5)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("mode", ["FAST_RUN", "JAX"])
def test_rewrites_keep_the_logp_of_a_table_with_one_cutpoint(mode):
    with pm.Model() as model:
        MvProbit("y", pm.Normal("mu", MU), corr=UniformCorrelation("R", n=3), observed=BINARY)
    plain, rewritten = (model.compile_logp(mode=x) for x in ("FAST_COMPILE", mode))
    assert -np.inf < rewritten(model.initial_point()) == pytest.approx(plain(model.initial_point()))


def test_the_graph_does_not_grow_with_the_columns():
    def size(n):
        with pm.Model() as model:
            L = UniformCorrelationCholesky("L", n=n)
            MvProbit("y", pm.Normal("mu", shape=n), chol=L, observed=np.eye(n))
        return len([*ancestors([model.dlogp()])])

    assert size(4) == size(30)


def assert_integrated(idata):
    draws = {name: x.values[0] for name, x in idata.posterior.items()}
    mean, matrices = np.repeat(draws["mu"][:, None], 5, axis=1), draws["L"] @ draws["L"].mT
    exact = row_logps(RATINGS, mean, [draws[f"c{j}"] for j in range(3)], matrices)
    np.testing.assert_allclose(idata.log_likelihood["y"][0], exact, atol=0.02)


def test_an_initval_does_not_stop_the_log_likelihood():
    with ratings_model() as model:
        model.set_initval(model["mu"], np.zeros(3))
        assert_integrated(pymc_corrmh.sample(20, idata_kwargs={"log_likelihood": True}, **QUIET))
    assert model.rvs_to_initial_values[model["mu"]] is not None


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_trace_is_small_and_gives_the_integrated_log_likelihood():
    with ratings_model():
        idata = pymc_corrmh.sample(60, idata_kwargs={"log_likelihood": True}, **QUIET)
        assert idata.posterior["y_uniforms"].shape == (2, 60, 1, 1)
        assert_integrated(idata)
        assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()
        idata = pymc_corrmh.sample(60, **QUIET)
        assert_integrated(pm.stats.compute_log_likelihood(idata, progressbar=False))
        names = ["L", "mu", "c0", "c1", "c2", "y_uniforms"]
        idata = pymc_corrmh.sample(60, var_names=names, **QUIET)
        assert idata.posterior["y_uniforms"].shape == (2, 60, 5, 3)
        assert idata.posterior["y_uniforms"].std("draw").min() > 0.1
        assert_integrated(pm.stats.compute_log_likelihood(idata, progressbar=False))


@pytest.mark.parametrize("spelling", ["plain", "dims", "data"])
def test_predictions_for_new_rows(spelling):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = x[:, None] * [1, -1] + rng.multivariate_normal([0, 0], R[:2, :2], 300) > 0
    with pm.Model(coords={"item": ["a", "b"]}):
        predictor = pm.Data("x", x, dims="row")
        mu = predictor[:, None] * pm.Normal("beta", dims="item")
        options = {"dims": ("row", "item")} if spelling == "dims" else {}
        observed = pm.Data("answers", y.astype(int)) if spelling == "data" else y
        MvProbit("y", mu, corr=UniformCorrelation("R", n=2), observed=observed, **options)
        prior = pm.sample_prior_predictive(20, random_seed=1).prior_predictive["y"]
        assert prior.shape == (1, 20, 300, 2) and 0.4 < prior.mean() < 0.6
        idata = pymc_corrmh.sample(200, **QUIET)
        pm.set_data({"x": [0.0, 5.0, -5.0]})
        if spelling == "data":
            pm.set_data({"answers": np.zeros((3, 2), int)})
        found = pm.sample_posterior_predictive(idata, predictions=True, random_seed=1)
    new = found.predictions["y"].values.reshape(-1, 3, 2)
    np.testing.assert_allclose(new.mean(axis=0), [[0.5, 0.5], [1, 0], [0, 1]], atol=0.1)
    assert np.mean(new[:, 0, 0] == new[:, 0, 1]) > 0.65


FRAME = pd.DataFrame(BINARY, columns=["a", "b", "c"])
WORDS = pd.CategoricalDtype(["no", "yes"], ordered=True)


@pytest.mark.parametrize(
    "observed",
    [
        BINARY.tolist(),
        np.ma.masked_equal(np.nan_to_num(BINARY, nan=9).astype(int), 9),
        np.ma.MaskedArray(BINARY == 1, np.isnan(BINARY)),
        FRAME,
        FRAME.astype("Int64"),
        FRAME.astype("boolean"),
        FRAME.astype("boolean").astype(object),
        FRAME.map({0: "no", 1: "yes"}.get).astype(WORDS),
        pytensor.shared(np.nan_to_num(BINARY, nan=-1)),
    ],
)
def test_kinds_of_table(observed):
    with pm.Model() as model:
        y = MvProbit("y", 0, corr=R, observed=observed)
    np.testing.assert_array_equal(model.rvs_to_values[y].eval(), np.nan_to_num(BINARY, nan=-1))


def scaled():
    return pm.HalfNormal("sd", shape=3)[:, None] * UniformCorrelationCholesky("L", n=3)


def flat_cutpoints():
    return pm.Flat("c", shape=(3, 2), transform=ORDERED, initval=np.tile([-1.0, 1.0], (3, 1)))


def binary(observed=FRAME, mu=0, **matrix):
    return MvProbit("y", mu, observed=observed, **matrix or {"corr": R})


def ordinal(cutpoints, observed=FRAME):
    return MvOrderedProbit("y", 0, cutpoints, corr=R, observed=observed)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: binary(FRAME + np.array([0, 1, 0])), "Column 'b' .* subtract 1"),
        (lambda: ordinal(CUTS, RATINGS + 1), "Column 0 .* levels 0 to 3.* subtract 1"),
        (lambda: binary(FRAME * [1, 1, 0.5]), "Column 'c' .* 0.5, which is no level"),
        (lambda: binary(2 * FRAME - 1), "Column 'a' .* count from 0"),
        (lambda: binary(FRAME.assign(b="yes")), "Column 'b' .* pd.Categorical"),
        (lambda: binary(FRAME.astype("category")), "Column 'a' .* no order"),
        (lambda: ordinal([0, 1], FRAME.assign(c="no").astype({"c": WORDS})), "'c' .* 2 categories"),
        (lambda: binary(BINARY[:, 0]), "a row for each case"),
        (lambda: binary(BINARY.T), "5 columns, but the matrix"),
        (lambda: binary(mu=np.zeros(5)), r"mu\[:, None\]"),
        (lambda: binary(FRAME.assign(b=0), pm.Flat("m", shape=3)), "column 'b' .* proper prior"),
        (lambda: ordinal(flat_cutpoints()), "column 'a' .* proper prior"),
        (lambda: ordinal([[0, 1], [1, 0], [0, 1]]), "column 'b' must increase.* Sort"),
        (lambda: ordinal(pm.Normal("c", shape=2)), "column 'a' must increase.* `initval`"),
        (lambda: ordinal([[0, 1], [0, 1]]), "2 rows for 3 columns"),
        (lambda: binary(corr=R + np.diag([0, 1, 0])), "column 'b' a variance of 2"),
        (lambda: binary(chol=scaled()), "column 'a' .* without standard deviations"),
        (lambda: binary(corr=UniformCorrelationCholesky("L", n=3)), "as `chol`"),
        (lambda: binary(chol=UniformCorrelation("R", n=3)), "as `corr`"),
        (lambda: binary(corr=1.9 * np.eye(3) - 0.9), "positive definite"),
        (lambda: binary(chol=np.eye(3), corr=R), "exactly one"),
        (lambda: binary(corr=np.stack([R, R])[[0, 0, 1, 1, 1]]), "a table for each group"),
        (lambda: binary(corr=pm.HalfNormal("r") ** (1 - np.eye(3))), "'r' an `initval`"),
    ],
)
def test_bad_input(make, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        make()
    assert not {"y", "y_uniforms"} & {*model.named_vars}


@pytest.mark.parametrize("argument", ["chol", "corr"])
@pytest.mark.parametrize("fault", ["indefinite", "indefinite, unchecked", "diagonal"])
def test_an_expression_has_no_density_where_it_is_no_correlation_matrix(argument, fault):
    """Half of the prior lies there, which must not stop the model from being built."""
    with pm.Model(check_bounds="unchecked" not in fault) as model:
        r = pm.Normal("r", 0, 1.2)
        matrix = pt.switch(np.eye(3), pt.maximum(1, 2 * r) if fault == "diagonal" else 1, r)
        for name in "abcdy":
            given = {argument: matrix if argument == "corr" else pt.linalg.cholesky(matrix)}
            table = MvProbit(name, 0, observed=BINARY, **given)
        logp, point = model.compile_logp(table), model.initial_point()
    assert np.isfinite(logp(point | {"r": 0.3})) and logp(point | {"r": 1.2}) == -np.inf


@pytest.mark.parametrize("is_copula", [False, True])
def test_separation_by_several_predictors_is_refused(is_copula):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)) * [1, 100, 0.01], rng.random((200, 2)) < 0.5

    def build():
        with pm.Model():
            mu = X @ pm.Flat("B", shape=(3, 2))
            if is_copula:
                GaussianCopula("y", pm.Bernoulli.dist(logit_p=mu), np.eye(2), observed=y)
            else:
                MvProbit("y", mu, np.eye(2), observed=y)

    build()
    y[:, 1] = X @ [1, 0.01, -100] > 0
    with pytest.raises(ValueError, match=r"column 1 .* proper prior"):
        build()


def test_flat_priors_that_the_data_bound_are_accepted():
    with pm.Model() as model:
        binary(FRAME.assign(b=0), pm.Flat("shared") * pt.ones(3))
    with pm.Model() as other:
        ordinal(flat_cutpoints(), 2 * FRAME)  # The middle level is unused.
    assert all(np.isfinite(m.compile_logp()(m.initial_point())) for m in (model, other))
