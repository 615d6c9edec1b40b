"""Which spellings of larger models are read, and that each reading has the model's density."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from chains import PYMC_6
from plans import kinds, proved_plan

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.reading import reductions
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.planner import make_plan

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains")

RNG = np.random.default_rng(0)
# Group 3 has one row, and group 4 none.
G, ITEM = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 1, 0]), np.arange(12) % 6
X, Y, K = RNG.normal(size=12), RNG.normal(size=12), RNG.integers(0, 2, 12)
Z, W = np.column_stack([np.ones(12), X * (G != 2)]), RNG.normal(size=(5, 3))
ROWS = RNG.normal(size=(12, 3))


def packed(n=2, name="C"):
    return pm.LKJCholeskyCov(name, n=n, eta=2, sd_dist=pm.Exponential.dist(1.0))


def scales(n=2):
    return pm.HalfNormal("sd", shape=n)


def pymcs_factor(n=2):
    if PYMC_6:
        return pm.LKJCorr("C", n=n, eta=2)
    return pt.linalg.cholesky(pm.LKJCorr("C", n=n, eta=2, return_matrix=True))


def put_together_again(n=2):
    _, corr, stds = packed(n)
    return stds[:, None] * pt.linalg.cholesky(corr)


def rescaled(n=2):
    chol, _, stds = packed(n)
    return scales(n)[:, None] * (chol / stds[:, None])


def whole_covariance(n=2):
    sd = scales(n)
    return pt.linalg.cholesky(UniformCorrelation("C", n=n) * pt.outer(sd, sd))


CHOLS = {
    "packed": lambda n=2: packed(n)[0],
    "expanded": lambda n=2: pm.math.expand_packed_triangular(
        n, pm.LKJCholeskyCov("C", n=n, eta=2, sd_dist=pm.Weibull.dist(2, 1), compute_corr=False)
    ),
    "factor": lambda n=2: scales(n)[:, None] * UniformCorrelationCholesky("C", n=n),
    "diag": lambda n=2: pt.diag(scales(n)) @ pymcs_factor(n),
    "matrix": lambda n=2: scales(n)[:, None] * pt.linalg.cholesky(UniformCorrelation("C", n=n)),
    "covariance": whole_covariance,
    "together again": put_together_again,
    "rescaled": rescaled,
    "logs": lambda n=2: pt.exp(pm.Normal("log_sd", shape=n))[:, None] * pymcs_factor(n),
    "one scale": lambda n=2: pm.HalfCauchy("sd", 1) * UniformCorrelationCholesky("C", n=n),
    "fixed scales": lambda n=2: np.diag(np.arange(1.0, n + 1)) @ pymcs_factor(n),
}


def z(*shape, name="z"):
    return pm.Normal(name, shape=shape)


def by_hand(chol):
    first, second = z(5, name="z0"), z(5, name="z1")
    return pt.stack([chol[0, 0] * first, chol[1, 0] * first + chol[1, 1] * second], axis=1)


# Each makes the effects, as (group, effect).
EFFECTS = {
    "right": lambda chol: z(5, 2) @ chol.T,
    "left": lambda chol: pt.dot(chol, z(2, 5)).T,
    "both transposed": lambda chol: pt.dot(chol, z(5, 2).T).T,
    "einsum": lambda chol: pt.einsum("ij,gj->gi", chol, z(5, 2)),
    "tensordot": lambda chol: pt.tensordot(z(5, 2), chol, axes=[[1], [1]]),
    "summed": lambda chol: (chol * z(5, 1, 2)).sum(axis=-1),
    "flat": lambda chol: z(10).reshape((5, 2)) @ chol.T,
    "stacked": lambda chol: (chol @ pt.stack([z(5, name="z0"), z(5, name="z1")])).T,
    "by hand": by_hand,
    "wide normals": lambda chol: pm.Normal("z", 0, 3, shape=(5, 2)) @ chol.T,
    "unit MvNormal": lambda chol: pm.MvNormal("z", np.zeros(2), np.eye(2), shape=(5, 2)) @ chol.T,
    "with a mean": lambda chol: pm.Deterministic("b", W @ z(3, 2, name="gamma") + z(5, 2) @ chol.T),
    "centred": lambda chol: pm.MvNormal("b", z(2, name="mu"), chol=chol, shape=(5, 2)),
    "centred on predictors": lambda chol: pm.MvNormal(
        "b", W @ z(3, 2, name="gamma"), chol @ chol.T
    ),
    "centred in two levels": lambda chol: pm.MvNormal(
        "b",
        pm.MvNormal("region", 0, chol=packed(name="D")[0], shape=(2, 2))[[0, 0, 1, 1, 1]],
        chol=chol,
    ),
}


def in_a_loop(b):
    eta = pt.zeros(12)
    for g in range(4):
        eta = pt.set_subtensor(eta[np.flatnonzero(g == G)], Z[g == G] @ b[g])
    return eta


ONE_HOT = np.eye(5)[G]
PREDICTORS = {
    "row sums": lambda b: (b[G] * Z).sum(axis=1),
    "columns": lambda b: b[G, 0] + b[:, 1][G] * Z[:, 1],
    "data": lambda b: pt.sum(b[pm.Data("g", G)] * pm.Data("Z", Z), axis=-1) + pm.Data("offset", X),
    "einsum": lambda b: pt.einsum("ij,ij->i", Z, b[G]),
    "one hot": lambda b: ONE_HOT @ b[:, 0] + (ONE_HOT * X[:, None]) @ b[:, 1],
    "sparse": lambda b: pytensor.sparse.structured_dot(scipy.sparse.csr_matrix(ONE_HOT), b).mean(
        axis=1
    ),
    "flattened": lambda b: b.ravel()[2 * G + K],
    "switch": lambda b: pt.where(K == 1, b[G, 0], -b[G, 1] / 2),
    "paired": lambda b: (b[G] - b[np.roll(G, 1)]) @ np.array([1.0, 0.5]),
    "incremented": lambda b: pt.inc_subtensor(b[G, 0][[1, 1, 5]], b[:3, 1]),
    "loop": in_a_loop,
    "repeated": lambda b: pt.repeat(b[:4, 0], 3) + pt.tile(b[:4, 1], 3).cumsum(axis=0),
}


def hierarchy():
    top = pm.Normal("top", pm.Normal("grand"), pm.HalfNormal("sd_top"), shape=3)
    return pm.Normal("item", top[np.arange(6) // 2], pm.HalfNormal("sd_item"))[ITEM]


EXTRAS = {
    "none": lambda: 0,
    "scalars": lambda: pm.StudentT("a", 3) + pm.HalfNormal("c") * X - pm.Uniform("d", -1, 2) * X**2,
    "flat": lambda: pt.dot(ROWS, pm.Flat("beta", shape=3)),
    "joint": lambda: ROWS @ pm.MvNormal("beta", 0, np.eye(3) + 0.5),
    "shrunk": lambda: ROWS @ pm.Normal("beta", 0, pm.HalfNormal("tau"), shape=3),
    "horseshoe": lambda: (
        ROWS @ (z(3, name="raw") * pm.HalfCauchy("local", 1, shape=3) * pm.HalfCauchy("tau", 1))
    ),
    "zero sum": lambda: pm.ZeroSumNormal("levels", shape=6)[ITEM],
    "monotonic": lambda: pm.Normal("size") * pm.Dirichlet("steps", np.ones(6)).cumsum()[ITEM],
    "crossed": lambda: (z(6, name="item") * pm.Exponential("sd_item", 1))[ITEM],
    "crossed, two scales": lambda: (
        (z(6, 2, name="item") * pm.Exponential("sd_item", 1, shape=2))[ITEM] * Z
    ).sum(1),
    "crossed, by precision": lambda: pm.Normal("item", 0, tau=pm.Gamma("tau", 2, 1), shape=6)[ITEM],
    "crossed matrix": lambda: ((z(6, 2, name="item") @ packed(name="E")[0].T)[ITEM] * Z).sum(
        axis=1
    ),
    "nested": hierarchy,
    "many levels": lambda: pm.Normal("levels", 1, 2, shape=600)[ITEM * 100],
}
LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta, pm.HalfNormal("noise"), observed=Y),
    "known errors": lambda eta: pm.Normal("y", eta, 1 + X**2, observed=pm.Data("response", Y)),
    "weighted": lambda eta: pm.Normal("y", eta, pm.HalfNormal("noise") / (1 + K), observed=Y),
    "noise by kind": lambda eta: pm.Normal(
        "y", eta, pm.HalfNormal("noise", shape=2)[K], observed=Y
    ),
    "variance": lambda eta: pm.Normal(
        "y", eta, pt.sqrt(pm.InverseGamma("v", 3, 2) + X**2), observed=Y
    ),
    "table": lambda eta: pm.Normal("y", eta[:, None], 1.0, observed=ROWS),
    "missing": lambda eta: pm.Normal(
        "y", eta, pm.HalfNormal("noise"), observed=np.ma.array(Y, mask=G == 1)
    ),
    "Student-t": lambda eta: pm.StudentT(
        "y", nu=4, mu=eta, sigma=pm.HalfNormal("noise"), observed=Y
    ),
    "shifted nu": lambda eta: pm.StudentT(
        "y", nu=1 + pm.Exponential("nu", 0.1), mu=eta, observed=Y
    ),
    "logit_p": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=K),
    "named p": lambda eta: pm.Bernoulli(
        "y", pm.Deterministic("p", pm.math.sigmoid(eta))[::-1], observed=K
    ),
    "written out": lambda eta: pm.Binomial("y", 3, 1 / (1 + pt.exp(-eta)), observed=K),
    "odds": lambda eta: pm.Binomial("y", 1 + G, pt.exp(eta) / (pt.exp(eta) + 1), observed=K),
    "complement": lambda eta: pm.Bernoulli("y", 1 - pm.math.invlogit(eta), observed=K),
    "exposure": lambda eta: pm.Poisson("y", pm.Data("time", 1.0 + G) * pt.exp(eta), observed=K),
    "base rate": lambda eta: pm.Poisson(
        "y", pm.Gamma("rate", 2, 1) * pt.exp(eta)[::-1] / 2, observed=K
    ),
    "alpha": lambda eta: pm.NegativeBinomial(
        "y", mu=pt.exp(eta), alpha=pm.Gamma("alpha", 2, 1), observed=K
    ),
    "dispersion": lambda eta: pm.NegativeBinomial(
        "y", mu=pt.exp(eta) * (1 + G), alpha=1 / pm.HalfNormal("phi"), observed=K
    ),
    "two terms": lambda eta: (
        pm.Poisson("k", pt.exp(eta[:6]), observed=K[:6]),
        pm.Normal("y", eta[3:], observed=Y[3:]),
    ),
}
MULTILEVEL = {
    "chol": CHOLS,
    "effects": EFFECTS,
    "predictor": PREDICTORS,
    "extra": EXTRAS,
    "likelihood": LIKELIHOODS,
}


def assert_multilevel(**names):
    chol, effects, predictor, extra, likelihood = (
        table[names.get(part, next(iter(table)))] for part, table in MULTILEVEL.items()
    )
    with pm.Model():
        likelihood(predictor(effects(chol())) + extra())
        plan = proved_plan()
    assert kinds(plan) == ["Family"] and not plan.left_out, (plan.account, plan.left_out)


@pytest.mark.parametrize(
    ("part", "name"), [(part, name) for part, table in MULTILEVEL.items() for name in table]
)
def test_multilevel_spellings(part, name):
    assert_multilevel(**{part: name})


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("seed", range(40))
def test_random_multilevel_models(seed):
    rng = np.random.default_rng(seed)
    assert_multilevel(**{part: rng.choice([*table]) for part, table in MULTILEVEL.items()})


@pytest.mark.parametrize("centred", [False, True])
def test_a_matrix_for_each_kind_of_group(centred):
    kind = np.array([0, 1, 1, 0, 1])
    with pm.Model():
        chol = (
            pm.HalfNormal("sd", shape=(2, 2, 1)) * UniformCorrelationCholesky("C", n=2, size=2)
        )[kind]
        b = pm.MvNormal("b", 0, chol=chol) if centred else (chol @ z(5, 2, 1))[..., 0]
        LIKELIHOODS["normal"](PREDICTORS["row sums"](b))
        assert kinds(proved_plan()) == ["Family"]


def test_named_dimensions():
    import pymc.dims as pmd

    coords = {
        "row": range(12),
        "group": range(5),
        "effect": range(2),
        "other": range(2),
        "item": range(6),
    }
    with pm.Model(coords=coords):
        chol = pmd.as_xtensor(packed()[0], dims=("effect", "other"))
        b = pmd.math.dot(chol, pmd.Normal("z", dims=("other", "group")), dim="other")
        group, item = (pmd.as_xtensor(index, dims=("row",)) for index in (G, ITEM))
        eta = (b.isel(group=group) * pmd.as_xtensor(Z, dims=("row", "effect"))).sum("effect")
        eta += pmd.ZeroSumNormal("levels", core_dims="item").isel(item=item)
        pmd.Normal("y", eta, pmd.HalfNormal("noise"), observed=pmd.as_xtensor(Y, dims=("row",)))
        plan = proved_plan()
    assert kinds(plan) == ["Family"] and not plan.left_out


def normal(eta):
    return pm.Normal("y", eta, observed=Y)


def rows(b):
    return (b[G] * Z).sum(axis=1)


NOT_MULTILEVEL = {
    "passes through tanh": lambda chol: normal(pt.tanh(rows(z(5, 2) @ chol.T))),
    "passes through clip": lambda chol: normal(pt.clip(rows(z(5, 2) @ chol.T), -1e6, 1e6)),
    "depends on 'k'": lambda chol: normal(
        rows((z(5, 2) @ chol.T)[::-1][pm.Categorical("k", np.ones(5) / 5, shape=5)])
    ),
    "link is not the logit": lambda chol: pm.Bernoulli(
        "y", pm.math.invprobit(rows(z(5, 2) @ chol.T)), observed=K
    ),
    "the likelihood is the Laplace 'y'": lambda chol: pm.Laplace(
        "y", rows(z(5, 2) @ chol.T), 1, observed=Y
    ),
    "is a square": lambda chol: normal(rows(z(5, 2) @ chol.T) ** 2),
    "have a bounded range": lambda chol: pm.LogNormal(
        "y", rows(z(5, 2) @ chol.T), 1, observed=np.ma.masked_less(Y, 0)
    ),
    "passes through exp": lambda chol: pm.Normal(
        "y", 0, pt.exp(rows(z(5, 2) @ chol.T)), observed=Y
    ),
    "passes through log": lambda chol: pm.Poisson(
        "y", pm.Normal("a", 1) * pt.exp(rows(z(5, 2) @ chol.T)) * pm.Normal("c", 1), observed=K
    ),
    "Potential 'extra'": lambda chol: (
        normal(rows(z(5, 2) @ chol.T)),
        pm.Potential("extra", chol[1, 0]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("obstacle", NOT_MULTILEVEL)
def test_other_models_move_by_their_gradient(obstacle):
    with pm.Model():
        NOT_MULTILEVEL[obstacle](packed()[0])
        assert kinds(proved_plan()) == ["Gradient"]


@pytest.mark.parametrize(
    "predictor",
    [
        lambda chol: rows(z(5, 2) @ chol),
        lambda chol: rows(z(5, 2) @ chol.T @ chol),
        lambda chol: rows(z(5, 2) @ chol.T) + chol[1, 0],
    ],
)
def test_other_products_with_the_factor_are_no_group_effects(predictor):
    with pm.Model() as model:
        normal(predictor(packed()[0]))
        plan = CholRowMetropolis()._plan
        assert kinds(plan) == ["General"] and "normal group effects (z @ chol.T)" in plan.account
        with pytest.raises(ValueError, match="`vars` names 'z', which CholRowMetropolis cannot"):
            CholRowMetropolis([model["C"], model["z"]])


def assert_effects_are_found(**names):
    chol, effects, predictor, extra = (
        table[names.get(part, next(iter(table)))] for part, table in [*MULTILEVEL.items()][:4]
    )
    with pm.Model():
        pm.Gumbel("y", pt.tanh(predictor(effects(chol())) + extra()), 1, observed=Y)
        plan = proved_plan()
    assert kinds(plan) == ["Gradient"] and not plan.left_out, (plan.account, plan.left_out)


@pytest.mark.parametrize(
    ("part", "name"), [(part, name) for part, table in [*MULTILEVEL.items()][:4] for name in table]
)
def test_spellings_under_any_likelihood(part, name):
    assert_effects_are_found(**{part: name})


def test_too_many_other_variables_are_an_obstacle():
    with pm.Model() as model:
        noise = pm.Gamma("noise", 2, 1, shape=(40, 12))
        pm.Laplace("y", rows(z(5, 2) @ packed()[0].T), noise.mean(axis=0), observed=Y)
        with pytest.raises(ValueError, match="'noise' has too many entries"):
            CholRowMetropolis(model.free_RVs)


def lags():
    A = pm.Normal(
        "A", 0, pm.HalfNormal("tightness") / np.array([1, 2])[:, None, None], shape=(2, 3, 3)
    )
    return z(3, name="alpha") + sum(np.roll(ROWS, lag + 1, axis=0) @ A[lag] for lag in range(2))


def by_equation():
    return pt.stack(
        [pm.Normal(f"a{j}") + np.vander(X, 3)[:, :j] @ z(j, name=f"b{j}") for j in (1, 2, 3)]
    ).T


def lag_products():
    A = z(3, 2, 3, name="A")
    past = np.stack([np.roll(ROWS, lag, axis=0) for lag in (1, 2)], axis=1)
    return pt.stack([pm.math.sum(A[j] * past, axis=(1, 2)) for j in range(3)], axis=1)


MEANS = {
    "matrix": lambda: Z @ z(2, 3),
    "transposed": lambda: pt.dot(z(3, 2), pm.Data("Z", Z).T).T,
    "several": lambda: (
        pm.Flat("alpha", shape=3)
        + X[:, None] * z(3)
        + pt.einsum("ik,jk->ij", Z, pm.Laplace("B", 0, 1, shape=(3, 2)))
    ),
    "summed products": lambda: (Z[:, :, None] * z(2, 3)).sum(axis=1) / 2,
    "lags": lags,
    "lag products": lag_products,
    "by equation": by_equation,
    "by group": lambda: (
        pm.Normal("level", z(3), pm.HalfNormal("spread"), shape=(5, 3))[G]
        + pm.Normal("shared") * X[:, None]
    ),
    "zero sum": lambda: (
        z(3) + pm.ZeroSumNormal("level", pm.HalfNormal("spread"), shape=(3, 6)).T[ITEM]
    ),
    "joint prior": lambda: Z @ pm.MvNormal("B", 0, np.eye(3) + 0.5, shape=(2, 3)),
    "bounded": lambda: Z @ pm.Beta("B", 2, 2, shape=(2, 3)) - 0.5,
}
GAPS = np.where(RNG.random((12, 3)) < 0.3, np.nan, ROWS)
ERRORS = {
    "normal": lambda mean, chol: pm.MvNormal("y", mean, chol=chol, observed=ROWS),
    "covariance": lambda mean, chol: pm.MvNormal(
        "y", mean, pt.einsum("ik,jk->ij", chol, chol), observed=ROWS
    ),
    "Student-t": lambda mean, chol: pm.MvStudentT(
        "y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, chol=chol, observed=ROWS
    ),
    "nu by row": lambda mean, chol: pm.MvStudentT(
        "y", nu=3.0 + G, mu=mean, chol=chol, observed=GAPS
    ),
    "gaps": lambda mean, chol: pm.MvNormal("y", mean, chol=chol, observed=GAPS),
    "empty rows": lambda mean, chol: pm.MvNormal(
        "y", mean, chol=chol, observed=np.where(K[:, None], np.nan, ROWS)
    ),
    "two terms": lambda mean, chol: [
        pm.MvNormal(f"y{k}", mean[k == K], chol=chol, observed=ROWS[k == K]) for k in (0, 1)
    ],
    "correlated rows": lambda mean, chol: pm.MatrixNormal(
        "y", mean, rowcov=np.eye(12) + 0.3, colchol=chol, observed=ROWS
    ),
    "wrapped": lambda mean, chol: pm.CustomDist(
        "y",
        mean,
        chol,
        dist=lambda m, c, size: pm.MvNormal.dist(m, chol=c, size=size),
        signature="(n),(n,n)->(n)",
        observed=ROWS,
    ),
}
REGRESSION = {
    "chol": {k: v for k, v in CHOLS.items() if k not in ("logs", "one scale", "rescaled")},
    "mean": MEANS,
    "errors": ERRORS,
}


def assert_regression(**names):
    chol, mean, errors = (
        table[names.get(part, next(iter(table)))] for part, table in REGRESSION.items()
    )
    with pm.Model():
        errors(mean(), chol(3))
        plan = proved_plan()
    assert kinds(plan)[0] == "Regression" and not plan.left_out, (plan.account, plan.left_out)


@pytest.mark.parametrize(
    ("part", "name"), [(part, name) for part, table in REGRESSION.items() for name in table]
)
def test_regression_spellings(monkeypatch, part, name):
    monkeypatch.setattr("pymc_corrmh.model.linear.deferred.FEW_TERMS", 0)  # As with many rows.
    assert_regression(**{part: name})


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("seed", range(25))
def test_random_regressions(seed):
    rng = np.random.default_rng(seed)
    assert_regression(**{part: rng.choice([*table]) for part, table in REGRESSION.items()})


@pytest.mark.parametrize("is_reduced", [False, True])
def test_a_regression_is_read_one_response_at_a_time(is_reduced):
    rows, predictors, n = 2000, 40, 20
    x, y = np.split(np.random.default_rng(0).normal(size=(rows, predictors + n)), [predictors], 1)
    with pm.Model() as model:
        mean = pm.Normal("a", shape=n) + x @ z(predictors, n)
        pm.MvNormal("y", mean, chol=UniformCorrelationCholesky("L", n=n), observed=y)
    reader = ModelReader(model, model.initial_point(), {})
    tracemalloc.start()
    if is_reduced:
        assert reductions(reader, model.observed_RVs, integrates=False)
    else:
        assert make_plan(reader, model.free_RVs, Options(), check=False).is_whole
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * rows * predictors * n


def through_a_shape():
    k = pm.DiscreteUniform("k", 1, 5)
    return pt.ones_like(pt.as_tensor(X)[:k]).sum() / 3


def through_a_wrapper():
    return pm.CustomDist(
        "w", pm.HalfNormal("width"), dist=lambda w, size: pm.LogNormal.dist(0, w, size=size)
    )


def through_bounds():
    return pm.Uniform("u", 0.1, 1 + pm.HalfNormal("upper"))


# Each is a positive number that hides a free variable.
DEPENDENCES = [
    through_a_shape,
    through_a_wrapper,
    through_bounds,
    lambda: 1 + pt.nonzero(z(4, name="signs") > 0)[0].size / 2,
]


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("seed", range(40))
def test_a_hidden_dependence_anywhere_never_gives_a_wrong_density(seed):
    rng = np.random.default_rng(seed)

    def pick(table):
        return table[rng.choice([*table])]

    with pm.Model():
        hidden, place = DEPENDENCES[seed % 4](), rng.integers(4)
        prior, spread, slope, last = (hidden if place == i else 1.0 for i in range(4))
        n = int(rng.choice([2, 3]))
        chol = spread * pm.LKJCholeskyCov("C", n=n, eta=2, sd_dist=pm.HalfNormal.dist(prior))[0]
        if n == 2:
            eta = pick(PREDICTORS)(pick(EFFECTS)(chol)) + slope * X * pm.Normal("slope", 0, last)
            pick(LIKELIHOODS)(eta)
        else:
            pick(ERRORS)(pick(MEANS)() + slope * pm.Normal("slope", last, shape=3), chol)
        assert proved_plan().moved


def test_imputed_cells_that_a_lag_reads_stay_with_pymc():
    with pm.Model() as model:
        chol, A = packed(3)[0], z(3, 3, name="A")
        first = pm.MvNormal("first", z(3, name="mu"), chol=chol, observed=GAPS)
        pm.MvNormal("second", first @ A, chol=chol, observed=ROWS)
        assert model["first_unobserved"] in proved_plan().left_out


def test_a_missing_covariate_is_no_missing_response():
    with pm.Model() as model:
        x = pm.Normal("x", observed=np.ma.array(X, mask=G == 1))
        normal(rows(z(5, 2) @ packed()[0].T) + pm.Normal("slope") * x)
        [block] = proved_plan().blocks
    assert model["x_unobserved"] in block.rvs and not block.caveats.integrated_out


def test_two_terms_may_share_an_expression_for_nu():
    with pm.Model():
        eta, nu = rows(z(5, 2) @ packed()[0].T), 1 + pm.Exponential("nu", 0.1)
        for name in "ab":
            pm.StudentT(f"y{name}", nu=nu, mu=eta + pm.Normal(name), observed=Y)
        assert kinds(proved_plan()) == ["Family"]


def test_coefficients_do_not_move_in_one_block_with_a_scale_of_their_prior():
    with pm.Model() as model:
        sd = scales(3)
        chol = sd[:, None] * UniformCorrelationCholesky("C", n=3)
        pm.MvNormal("y", Z @ pm.Normal("B", 0, sd, shape=(2, 3)), chol=chol, observed=ROWS)
        blocks = proved_plan().blocks
    assert [block.rvs for block in blocks] == [[model["C"], sd], [model["B"]]]
