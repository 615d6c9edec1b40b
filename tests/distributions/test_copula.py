"""GaussianCopula as a PyMC distribution: rows of mixed cells, the trace, and bad input."""

import arviz as az
import cloudpickle
import copula
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import effective_size
from orthants import box_probability
from pytensor.graph.traversal import ancestors
from references import assert_agrees
from scipy import special, stats

import pymc_corrmh
from pymc_corrmh import GaussianCopula, MvOrderedProbit, MvProbit, UniformCorrelationCholesky
from pymc_corrmh._compat import PYMC_6, trace_of

NAN = np.nan
R = np.array([[1, 0.6, -0.3, 0.4], [0.6, 1, 0.2, 0.5], [-0.3, 0.2, 1, 0.1], [0.4, 0.5, 0.1, 1]])
# A count, an amount, a yes or no, and an amount that is censored at 0.
MIXED = np.array(
    [
        [2, 0.7, 1, 0.0],
        [0, 2.5, 0, 1.3],
        [5, NAN, 1, 0.0],
        [NAN, 0.2, NAN, 0.4],
        [1, 1.1, NAN, NAN],
        [NAN, NAN, NAN, NAN],
    ]
)
FRAME = pd.DataFrame(MIXED, columns=["count", "amount", "yes", "spent"])
QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def mixed_margins(t):
    return [
        pm.Poisson.dist(2 * pt.exp(t)),
        pm.Gamma.dist(2, pt.exp(t)),
        pm.Bernoulli.dist(logit_p=t),
        pm.Censored.dist(pm.Normal.dist(t, 1), 0, None),
    ]


def mixed_model(y=FRAME, **matrix):
    with pm.Model() as model:
        matrix = matrix or {"chol": UniformCorrelationCholesky("L", n=4, eta=2)}
        GaussianCopula("y", mixed_margins(pm.Normal("t", 0, 0.5)), observed=y, **matrix)
    return model


def exact_logps(t, R):
    """The fixed cells' density, times the probability of the others given those."""
    laws = [
        stats.poisson(2 * np.exp(t)),
        stats.gamma(2, scale=np.exp(-t)),
        stats.bernoulli(special.expit(t)),
        stats.norm(t),
    ]
    found = []
    for y in MIXED:
        upper = special.ndtri([law.cdf(x) for law, x in zip(laws, y, strict=True)])
        lower = special.ndtri([laws[0].cdf(y[0] - 1), 0, laws[2].cdf(y[2] - 1), 0])
        is_fixed = np.array([False, y[1] > 0, False, y[3] > 0])
        f, o = np.flatnonzero(is_fixed), np.flatnonzero(~is_fixed & ~np.isnan(y))
        logp = sum(laws[j].logpdf(y[j]) - stats.norm.logpdf(upper[j]) for j in f)
        if f.size:
            logp += stats.multivariate_normal(cov=R[np.ix_(f, f)]).logpdf(upper[f])
        slopes = np.linalg.solve(R[np.ix_(f, f)], R[np.ix_(f, o)]).T
        rest = R[np.ix_(o, o)] - slopes @ R[np.ix_(f, o)]
        sds = np.sqrt(rest.diagonal())
        low, high = ((x[o] - slopes @ upper[f]) / sds for x in (lower, upper))
        if o.size > 1:
            logp += np.log(box_probability(low, high, rest / np.outer(sds, sds)))
        elif o.size:
            logp += np.log(special.ndtr(high[0]) - special.ndtr(low[0]))
        found.append(logp)
    return np.array(found)


@pytest.mark.parametrize("spelling", ["list", "one"])
def test_with_normal_margins_the_logp_is_mvnormals(spelling):
    rng, sd = np.random.default_rng(0), np.array([0.5, 1, 2, 30])
    mu, y = rng.normal(size=(2, 7, 4)) * [[[1]], [[50]]]
    margins = pm.Normal.dist(mu, sd)
    if spelling == "list":
        margins = [pm.Normal.dist(mu[:, j], sd[j]) for j in range(4)]
    with pm.Model() as model:
        GaussianCopula("y", margins, corr=R, observed=y)
    assert not model.free_RVs
    exact = pm.logp(pm.MvNormal.dist(mu, R * np.outer(sd, sd)), y).eval()
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(), exact, rtol=1e-12)
    value, table = pt.dmatrix(), GaussianCopula.dist(margins, corr=R)
    slopes = pytensor.grad(pm.logp(table, value).sum(), value).eval({value: y})
    np.testing.assert_allclose(slopes, (mu - y) @ np.linalg.inv(R * np.outer(sd, sd)))


@pytest.mark.parametrize("cuts", [None, np.array([-0.5, 1.0])])
def test_with_probit_margins_the_model_is_the_probit_tables(cuts):
    """At every point, uniforms included, so the posteriors are the same."""
    y, logps = np.array([[0, 1, 1], [1, NAN, 0], [0, 0, 1]]) * (1 if cuts is None else 2), []
    for is_copula in (False, True):
        with pm.Model() as model:
            mu, L = pm.Normal("mu", shape=3), UniformCorrelationCholesky("L", n=3)
            if is_copula and cuts is None:
                GaussianCopula("y", pm.Bernoulli.dist(pm.math.invprobit(mu)), L, observed=y)
            elif is_copula:
                GaussianCopula("y", pm.OrderedProbit.dist(mu, cuts), L, observed=y)
            elif cuts is None:
                MvProbit("y", mu, L, observed=y)
            else:
                MvOrderedProbit("y", mu, cuts, L, observed=y)
        logps.append(model.compile_logp()(random_point(model, scale=5)))
    assert np.isfinite(logps[0]) and logps[1] == pytest.approx(logps[0], rel=1e-12)


def random_point(model, scale=0.5):
    rng = np.random.default_rng(0)
    return {key: scale * rng.normal(size=x.shape) for key, x in model.initial_point().items()}


@pytest.mark.slow
def test_mixed_and_missing_cells_match_quadrature():
    exact, table = exact_logps(0.3, R), GaussianCopula.dist(mixed_margins(0.3), corr=R)
    np.testing.assert_allclose(pm.logp(table, MIXED).eval(), exact, atol=0.01)
    assert pm.logp(table, MIXED[1]).eval() == pytest.approx(exact[1], abs=0.01)
    impossible = MIXED[0] + np.array([[0.5, 0, 0, 0], [-3, 0, 0, 0], *np.diag([1, -1, 1, -1])[1:]])
    assert (pm.logp(table, impossible).eval() == -np.inf).all()

    # The model's logp has the same likelihood as its mean over the uniforms.
    model = mixed_model(np.tile(MIXED, (4000, 1)), corr=R)
    point, rng = model.initial_point() | {"t": np.array(0.3)}, np.random.default_rng(0)
    name = model.rvs_to_values[model["y_uniforms"]].name
    assert point[name].shape == (1, 4000 * 18)
    point[name] = rng.logistic(size=point[name].shape)
    weights = np.exp(model.compile_logp(model["y"], sum=False)(point)[0].reshape(-1, 6) - exact)
    assert (abs(weights.mean(axis=0) - 1) < 1e-9 + 4 * weights.std(axis=0) / 4000**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "JAX"])
def test_gradient(mode):
    model = mixed_model()
    if mode == "JAX":  # It takes long to compile the gradient of a gamma's tail.
        with pm.Model() as model:
            t, L = pm.Normal("t"), UniformCorrelationCholesky("L", n=3)
            margins = [pm.Weibull.dist(2, pt.exp(t)), *mixed_margins(t)[2:]]
            GaussianCopula("y", margins, L, observed=MIXED[:, 1:])
    point, logp, numerical = random_point(model), model.compile_logp(), []
    for value in model.value_vars:
        x = point[value.name]
        for step in 1e-6 * np.eye(np.size(x)).reshape(-1, *np.shape(x)):
            ends = [logp(point | {value.name: x + sign * step}) for sign in (1, -1)]
            numerical.append((ends[0] - ends[1]) / 2e-6)
    if mode == "JAX":  # As PyMC's JAX samplers do it.
        import jax
        from pymc.sampling.jax import get_jaxified_logp

        given = [point[value.name] for value in model.value_vars]
        found, slopes = jax.value_and_grad(get_jaxified_logp(model))(given)
        found = found, np.concatenate([np.ravel(x) for x in slopes])
    else:
        found = model.compile_fn([model.logp(), model.dlogp()])(point)
    assert found[0] == pytest.approx(logp(point))
    np.testing.assert_allclose(found[1], numerical, atol=1e-5)


def test_the_graph_grows_neither_with_the_rows_nor_with_the_columns_of_one_margin():
    def size(rows, n):
        with pm.Model() as model:
            margins = pm.Poisson.dist(pm.HalfNormal("mu", shape=n))
            L = UniformCorrelationCholesky("L", n=n)
            GaussianCopula("y", margins, L, observed=np.eye(rows, n))
        return len([*ancestors([model.dlogp()])])

    assert size(5, 4) == size(500, 30)


@pytest.mark.slow
def test_draws_have_the_margins_and_the_correlations():
    margins = [pm.Gamma.dist(2, 1), pm.Poisson.dist(3), pm.StudentT.dist(4), pm.Logistic.dist()]
    draws = pm.draw(GaussianCopula.dist(margins, corr=R, size=3000), random_seed=1)
    laws = {0: stats.gamma(2), 2: stats.t(4), 3: stats.logistic()}
    z = np.array([special.ndtri(law.cdf(draws[:, j])) for j, law in laws.items()])
    np.testing.assert_allclose(z @ z.T / 3000, R[np.ix_([*laws], [*laws])], atol=0.1)
    assert abs(draws[:, 1].mean() - 3) < 4 * np.sqrt(3 / 3000)


def test_shapes():
    margins = [pm.Normal.dist(np.zeros(5)), pm.Bernoulli.dist(0.5)]
    table = GaussianCopula.dist(margins, np.eye(2))
    tables = {
        (5, 2): table,
        (3, 5, 2): pm.distributions.shape_utils.change_dist_size(table, 3, expand=True),
        (2,): GaussianCopula.dist(pm.Normal.dist(), np.eye(2)),
        (4, 2): GaussianCopula.dist(pm.Normal.dist(shape=(4, 2)), np.eye(2)),
        (6, 2): GaussianCopula.dist(pm.Normal.dist(), np.eye(2), shape=(6, 2)),
    }
    for shape, x in tables.items():
        assert (draw := pm.draw(x)).shape == shape
        assert pm.logp(x, draw).eval().shape == shape[:-1]


@pytest.mark.parametrize("spelling", ["plain", "dims", "data"])
def test_predictions_for_new_rows(spelling):
    x = np.linspace(-1, 1, 30)
    y = np.column_stack([x, x > 0])
    y[0, 0] = np.inf if spelling == "data" else NAN
    with pm.Model(coords={"outcome": ["a", "b"]}) as model:
        eta = pm.Data("x", x, dims="row") * pm.Normal("beta")
        margins = [pm.Normal.dist(eta, 0.1), pm.Bernoulli.dist(logit_p=eta)]
        options = {"dims": ("row", "outcome")} if spelling == "dims" else {}
        observed = pm.Data("outcomes", y) if spelling == "data" else y
        GaussianCopula("y", margins, corr=R[:2, :2], observed=observed, **options)
        assert model.initial_point()["y_uniforms_interval__"].shape == (1, 31)
        prior = pm.sample_prior_predictive(5, random_seed=1).prior_predictive["y"]
        assert prior.shape == (1, 5, 30, 2)
        pm.set_data({"x": [0.0, 9.0, -9.0]})
        if spelling == "data":
            pm.set_data({"outcomes": np.zeros((3, 2))})
            assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
        trace = xr.Dataset({"beta": (("chain", "draw"), np.ones((1, 300)))})
        found = pm.sample_posterior_predictive(trace, predictions=True, random_seed=1)
    new = found.predictions["y"].values[0]
    np.testing.assert_allclose(new.mean(axis=0), [[0, 0.5], [9, 1], [-9, 0]], atol=0.12)
    assert np.mean((new[:, 0, 0] > 0) == new[:, 0, 1]) > 0.6


def test_a_frame_may_mix_types():
    words = pd.CategoricalDtype(["no", "yes"], ordered=True)
    yes = FRAME["yes"].map({0: "no", 1: "yes"}).astype(words)
    for frame in FRAME.astype({"count": "Int64", "yes": "boolean"}), FRAME.assign(yes=yes):
        model = mixed_model(frame, corr=R)
        np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), MIXED)


@pytest.mark.slow
def test_a_model_can_be_copied_pickled_and_printed():
    model = mixed_model()
    point = random_point(model)
    logps = [x.compile_logp()(point) for x in (model, model.copy())]
    assert logps[0] == logps[1] == cloudpickle.loads(cloudpickle.dumps(model)).compile_logp()(point)
    assert "y ~ GaussianCopula(" in model.str_repr()


@pytest.mark.slow
def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        model = mixed_model(corr=R)
        point = model.initial_point()
        assert np.isfinite(model.compile_dlogp()(point)).all()
        found = model.compile_logp()(point)
    double = mixed_model(corr=R)
    assert found == pytest.approx(double.compile_logp()(double.initial_point()), rel=1e-5)


def assert_follows(draws, grid, weights):
    mean, ess = weights @ grid, effective_size(draws[..., None])[0]
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert abs(draws.mean() - mean) < 4 * sd / ess**0.5
    assert abs(draws.std() / sd - 1) < 4 / min(ess, draws.size / 3) ** 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_each_rows_log_likelihood_needs_only_a_placeholder_for_the_uniforms():
    t = np.random.default_rng(0).normal(0, 0.2, (1, 40))
    placeholder = ("chain", "draw", "a", "b"), np.full((1, 40, 1, 1), 0.5)
    posterior = xr.Dataset({"t": (("chain", "draw"), t), "y_uniforms": placeholder})
    idata = trace_of({"posterior": posterior.assign_coords(chain=[0], draw=range(40))}, {})
    idata = pm.stats.compute_log_likelihood(
        idata, model=mixed_model(MIXED[:5], corr=R), progressbar=False
    )
    exact = [exact_logps(x, R)[:5] for x in t[0, :3]]
    np.testing.assert_allclose(idata.log_likelihood["y"][0, :3], exact, atol=0.02)
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()


GRID = np.linspace(-0.9995, 0.9995, 2000)


def sign_and_number():
    """Given the number, the sign is a probit. Returns the posterior of r on `GRID` too."""
    z = np.random.default_rng(0).multivariate_normal([0, 0], R[:2, :2], 100)
    y = np.column_stack([np.where(np.arange(100) < 80, z[:, 0] > 0, NAN), z[:, 1]])
    with pm.Model() as model:
        margins = [pm.Bernoulli.dist(logit_p=0.0), pm.Normal.dist()]
        GaussianCopula("y", margins, corr=pymc_corrmh.UniformCorrelation("R", 2), observed=y)
    scaled = np.outer(GRID / np.sqrt(1 - GRID**2), np.sign(z[:80, 0]) * z[:80, 1])
    return model, special.softmax(special.log_ndtr(scaled).sum(axis=1))


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_gives_the_posterior_and_a_small_trace(sampler):
    model, weights = sign_and_number()
    options = QUIET | {"chains": 1, "tune": 200, "compute_convergence_checks": False}
    idata = pymc_corrmh.sample(500, model=model, nuts_sampler=sampler, **options)
    assert idata.posterior["y_uniforms"].shape == (1, 500, 1, 1)
    assert np.isnan(idata.observed_data["y"]).sum() == 20
    assert_follows(idata.posterior["R"].values[..., 0, 1], GRID, weights)


@pytest.mark.slow
def test_verify_needs_no_uniforms_in_the_trace():
    (model, weights), rng = sign_and_number(), np.random.default_rng(0)
    for shift, expected in [(0, "passed"), (-0.06, "failed")]:
        r = rng.choice(GRID, (2, 300), p=weights) + shift
        matrices = np.eye(2) + r[..., None, None] * (1 - np.eye(2))
        trace = xr.Dataset({"R": (("chain", "draw", "a", "b"), matrices)})
        assert pymc_corrmh.verify(trace, model).verdict == expected


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map_is_refused_only_if_there_are_uniforms():
    with pm.Model(), pytest.raises(ValueError, match=r"find_MAP.* wrong on a .*copula"):
        GaussianCopula("y", pm.Normal.dist(pm.Normal("m")), corr=R[:2, :2], observed=[[NAN, 1]])
        pm.find_MAP(progressbar=False)
    with pm.Model():
        GaussianCopula("y", pm.Normal.dist(pm.Flat("m")), corr=R[:2, :2], observed=[[1, 2], [4, 5]])
        assert pm.find_MAP(progressbar=False)["m"] == pytest.approx(3, abs=1e-4)


def test_a_free_variable_with_atoms_has_no_logp():
    with pm.Model() as model:
        GaussianCopula("x", pm.Normal.dist(), corr=R)
        assert np.isfinite(model.compile_logp()(model.initial_point()))
        GaussianCopula("y", mixed_margins(0.0), corr=R)
    with pytest.raises(ValueError, match="no sampler would find its atoms"):
        model.logp()


def table(observed=FRAME, **changed):
    margins = dict(zip(FRAME, mixed_margins(0.0), strict=True)) | changed
    return GaussianCopula("y", [*margins.values()], corr=R, observed=observed)


def two_sided(y):
    return pm.logp(pm.DiscreteUniform.dist(-9, 9), y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: table(FRAME * [0.5, 1, 1, 1]), "'count' .* 2.5, but its margin is discrete"),
        (lambda: table(FRAME * [-1, 1, 1, 1]), "'count' .* -2, which is outside the support"),
        (lambda: table(FRAME * [1, -1, 1, 1]), "'amount' .* -0.7, which is outside"),
        (lambda: table(FRAME * [1, 0, 1, 1]), "'amount' .* 0, .* pm.Censored"),
        (lambda: table(FRAME * [1, 1, 2, 1]), "'yes' .* 2, .* count from 0"),
        (lambda: table(FRAME * [1, 1, 1, -1]), "'spent' .* -1.3, which is outside"),
        (lambda: table(FRAME.assign(amount=np.inf)), "'amount' .* infinity"),
        (lambda: table(FRAME.assign(yes="y")), "'yes' .* pd.Categorical"),
        (lambda: table(FRAME.iloc[:, :3]), "4 distributions for the 3 columns"),
        (lambda: table(amount=pm.Normal("x")), "'amount' is the model's variable 'x'.* `.dist"),
        (lambda: table(amount=pm.Normal), "'amount' is no distribution"),
        (lambda: table(amount=pm.Dirichlet.dist([1, 1])), "'amount' is multivariate"),
        (lambda: table(amount=pm.SkewNormal.dist()), "'amount' is a .*SkewNormal with no logcdf"),
        (lambda: table(amount=pm.Flat.dist()), "'amount' is a .*Flat"),
        (lambda: table(amount=pm.CustomDist.dist(random=np.ones)), "'amount' has no logp"),
        (lambda: table(count=pm.CustomDist.dist(logp=two_sided, dtype="int64")), "'count' .* -1"),
        (lambda: table(amount=pm.Normal.dist(np.zeros(5))), r"'amount' has shape \(5,\)"),
        (lambda: table(amount=pm.Normal.dist(0, pm.Normal("s"))), "'amount' needs sigma > 0"),
        (lambda: table(yes=pm.OrderedLogistic.dist(0, [1, 0])), "'yes' needs .*cutpoints"),
        (
            lambda: table(spent=pm.Censored.dist(pm.Normal.dist(), pm.Normal("c"), None)),
            "'spent' is censored at a random limit",
        ),
        (
            lambda: table(FRAME.assign(yes=1), yes=pm.Bernoulli.dist(logit_p=pm.Flat("b"))),
            "column 'yes' .* proper prior",
        ),
        (lambda: GaussianCopula("y", pm.Normal.dist(), np.eye(3), observed=FRAME), "4 columns"),
        (
            lambda: GaussianCopula("y", pm.Normal.dist(), corr=2 * R, observed=FRAME),
            "'count' a var",
        ),
        (lambda: GaussianCopula("y", mixed_margins(0.0), np.eye(3)), "4 distributions for the 3"),
    ],
)
def test_bad_input(make, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        make()
    assert not {"y", "y_uniforms"} & {*model.named_vars}


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.skipif(not PYMC_6, reason="PyMC 5 cannot keep nutpie from starting far in a tail")
def test_real_measurements_agree_with_their_reference():
    assert_agrees(pymc_corrmh.sample(500, model=copula.build("bodies"), **QUIET), "bodies")
