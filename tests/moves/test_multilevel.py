"""The multilevel move against importance sampling from the prior, with three groups of two rows."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import moved, posterior, run_alone, sample, walk
from few_groups import (
    COUNTS,
    GROUP,
    NOISE,
    REAL,
    X,
    assert_gradient_is_right,
    assert_lp_is_right,
    draw,
    effects,
    predictor,
    prior_draws,
)
from oracles import (
    assert_close,
    assert_matches_weighted,
    effective_size,
    mean_and_error,
)
from scipy import special, stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.moves.multilevel import families, products, tuning
from pymc_corrmh.plan.multilevel.block import MultilevelBlock

pytestmark = [pytest.mark.compiled, pytest.mark.slow]


def run(graphs, draws=4000, **options):
    model = pm.modelcontext(None)
    return run_alone(graphs, draws, 150, vars=model.free_RVs, proposal="informed", **options)


def noise(v):
    return v.setdefault("noise", pm.LogNormal("noise", 0, 0.3))


def shape(v):
    return v.setdefault("shape", pm.Gamma("shape", 4, 1))


# The model's term, and SciPy's log likelihood.
FAMILIES = {
    "normal": (
        lambda v, eta: pm.Normal("y", eta, noise(v), observed=REAL),
        lambda d, eta: stats.norm.logpdf(REAL, eta, d["noise"][:, None]),
    ),
    "log-normal": (
        lambda v, eta: pm.LogNormal("y", eta, noise(v), observed=COUNTS + 0.5),
        lambda d, eta: stats.lognorm.logpdf(COUNTS + 0.5, d["noise"][:, None], 0, np.exp(eta)),
    ),
    "Student-t": (
        lambda v, eta: pm.StudentT("y", nu=shape(v), mu=eta, sigma=noise(v), observed=REAL),
        lambda d, eta: stats.t.logpdf(REAL, d["shape"][:, None], eta, d["noise"][:, None]),
    ),
    "Bernoulli": (
        lambda v, eta: pm.Bernoulli("y", logit_p=eta, observed=COUNTS > 0),
        lambda d, eta: special.log_expit(np.where(COUNTS > 0, eta, -eta)),
    ),
    "binomial": (
        lambda v, eta: pm.Binomial("y", 4 + GROUP, pm.math.invlogit(eta), observed=COUNTS),
        lambda d, eta: stats.binom.logpmf(COUNTS, 4 + GROUP, special.expit(eta)),
    ),
    "Poisson": (
        lambda v, eta: pm.Poisson("y", (1 + GROUP) * pt.exp(eta), observed=COUNTS),
        lambda d, eta: stats.poisson.logpmf(COUNTS, (1 + GROUP) * np.exp(eta)),
    ),
    "negative binomial": (
        lambda v, eta: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=shape(v), observed=COUNTS),
        lambda d, eta: stats.nbinom.logpmf(
            COUNTS, d["shape"][:, None], 1 / (1 + np.exp(eta) / d["shape"][:, None])
        ),
    ),
}


def log_likelihood(family, draws, eta):
    return np.nan_to_num(FAMILIES[family][1](draws, eta).sum(axis=1), nan=-np.inf)


@pytest.mark.parametrize("centred", [False, True], ids=["non-centred", "centred"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_likelihood_in_both_forms(family, centred):
    with pm.Model():
        graphs = effects(centred)
        FAMILIES[family][0](graphs, predictor(graphs))
        chain = run(graphs)
    draws = prior_draws()
    assert_matches_weighted(chain, draws, log_likelihood(family, draws, predictor(draws)))


@pytest.mark.filterwarnings("ignore:Data in more_y contains")
@pytest.mark.parametrize("family", FAMILIES)
def test_it_reports_the_models_logp(family):
    with pm.Model() as model:
        graphs = effects(centred=family == "Poisson")
        FAMILIES[family][0](graphs, eta := predictor(graphs))
        pm.Normal("more_y", eta, 0.8, observed=np.ma.array(REAL, mask=X > 0))
        pm.Normal("spare")
        assert_lp_is_right(CholRowMetropolis(model.free_RVs)._plan)


@pytest.mark.parametrize("options", [{}, {"adapt": False}], ids=["tuned", "untuned"])
def test_three_effects_with_separate_scales(options):
    with pm.Model():
        R, sd = UniformCorrelation("R", n=3, eta=1.5), pm.Exponential("sd", 1 / 0.7, shape=3)
        b = (pt.linalg.cholesky(R) @ pm.Normal("z", shape=(3, 3))).T * sd
        pm.Normal("y", (b[GROUP] * np.vander(X, 3)).sum(axis=1), 0.8, observed=REAL)
        chain = run({"R": R, "sd": sd, "b": b}, **options)
    draws = prior_draws(3)
    eta = (draws["b"][:, GROUP] * np.vander(X, 3)).sum(axis=-1)
    assert_matches_weighted(chain, draws, stats.norm.logpdf(REAL, eta, 0.8).sum(axis=1))


@pytest.mark.parametrize("family", ["normal", "Bernoulli"])
def test_crossed_with_a_centred_paired_comparison(family):
    first, second = np.array([0, 1, 2, 0, 1, 2]), np.array([1, 2, 0, 2, 0, 1])
    with pm.Model():
        graphs = effects(False)
        graphs["sd_skill"] = pm.Uniform("sd_skill", 0.2, 1.2)
        graphs["skill"] = skill = pm.Normal("skill", 0.3, graphs["sd_skill"], shape=3)
        FAMILIES[family][0](graphs, predictor(graphs) + skill[first] - skill[second])
        chain = run(graphs)
    draws = prior_draws() | {"sd_skill": draw(stats.uniform(0.2, 1), 6)}
    draws["skill"] = skill = 0.3 + draws["sd_skill"][:, None] * draw(stats.norm, 7, 3)
    eta = predictor(draws) + skill[:, first] - skill[:, second]
    assert_matches_weighted(chain, draws, log_likelihood(family, draws, eta))


def test_many_normal_rows_by_compression_and_by_cross_products(monkeypatch):
    used = []
    monkeypatch.setattr(
        "pymc_corrmh.plan.multilevel.rows.cross_products",
        lambda *a: used.append(products.cross_products(*a)) or used[-1],
    )
    rng, draws = np.random.default_rng(0), prior_draws()
    for items in (1, 8):
        rows, item = np.tile(np.arange(6), 24), rng.integers(items, size=144)
        y = REAL[rows] + 9.0 * (-1) ** (np.arange(144) // 6)
        with pm.Model():
            graphs = effects(True)
            extra = (
                (0.5 * pm.Normal("item", shape=8) * pm.Uniform("unit", 0.99, 1))[item]
                if items > 1
                else 0
            )
            pm.Normal("y", predictor(graphs)[rows] + extra, 9 * noise(graphs), observed=y)
            chain = run(graphs, 3000)
        eta = predictor(draws)[:100_000, rows]
        if items > 1:
            eta += (0.5 * draw(stats.norm, 6, 8) * draw(stats.uniform(0.99, 0.01), 7, 1))[
                :100_000, item
            ]
        few = {name: x[:100_000] for name, x in draws.items()}
        assert_matches_weighted(
            chain, few, stats.norm.logpdf(y, eta, 9 * few["noise"][:, None]).sum(axis=1)
        )
    assert [its.half_ztz.starts.size > 0 for its in used] == [False, True]


def test_priors_and_parameters_that_only_the_graph_knows():
    with pm.Model():
        width = pm.LogNormal("width", 0, 0.3)
        chol, R, sd = pm.LKJCholeskyCov("C", n=2, eta=1.5, sd_dist=pm.Weibull.dist(2, width))
        beta, precision = pm.Logistic("beta", 0, 0.4 * width, shape=2), pm.Gamma("precision", 6, 5)
        graphs = {"R": R, "sd": sd, "beta": beta, "width": width, "precision": precision}
        graphs["b"] = pm.Normal("z", shape=(3, 2)) @ chol.T
        pm.Potential("tie", -((beta[0] - beta[1]) ** 2))
        pm.Normal("y", predictor(graphs), tau=precision, observed=REAL)
        chain = run(graphs)
    base, width = prior_draws(), draw(NOISE, 6, 1)
    sd, beta = width * draw(stats.weibull_min(2), 7, 2), width * draw(stats.logistic(0, 0.4), 8, 2)
    draws = {
        "R": base["R"],
        "sd": sd,
        "beta": beta,
        "width": width,
        "b": base["b"] * (sd / base["sd"])[:, None],
    }
    draws["precision"] = draw(stats.gamma(6, scale=0.2), 9, 1)
    log_weights = stats.norm.logpdf(REAL, predictor(draws), draws["precision"] ** -0.5).sum(axis=1)
    assert_matches_weighted(chain, draws, log_weights - (beta[:, 0] - beta[:, 1]) ** 2)


@pytest.mark.filterwarnings("ignore:Data in y contains", "ignore:invalid value")
def test_two_terms_with_missing_responses_and_a_group_level_predictor():
    level, hidden = np.array([-1.0, 0.0, 1.0])[:, None], np.arange(6) == 1
    with pm.Model():
        L, sd = (
            UniformCorrelationCholesky("L", n=2, eta=1.5),
            pm.Exponential("sd", 1 / 0.7, shape=2),
        )
        beta = pm.Normal("beta", 0, 0.6, shape=2)
        b = pm.MvNormal("b", level * beta, chol=sd[:, None] * L)
        y = pm.Normal("y", b[GROUP, 0], 0.8, observed=np.ma.array(REAL, mask=hidden))
        k = pm.Binomial("k", 4, logit_p=b[GROUP, 1], observed=np.ma.array(COUNTS, mask=hidden))
        chain = run({"R": L @ L.T, "sd": sd, "b": b, "beta": beta, "y": y[1], "k": k[1]})
    draws = dict(prior_draws())
    draws["b"] = b = draws["b"] + level * draws["beta"][:, None]
    draws["y"] = b[:, 0, 0] + 0.8 * draw(stats.norm, 6)
    draws["k"] = np.random.default_rng(7).binomial(4, special.expit(b[:, 0, 1]))
    each = stats.norm.logpdf(REAL, b[:, GROUP, 0], 0.8) + stats.binom.logpmf(
        COUNTS, 4, special.expit(b[:, GROUP, 1])
    )
    assert_matches_weighted(chain, draws, each[:, ~hidden].sum(axis=1))


@pytest.mark.parametrize("family", ["normal", "Poisson"])
def test_second_tries_at_a_trajectory(monkeypatch, family):
    """With steps far too long, most moves are made by the retry."""
    monkeypatch.setattr(MultilevelBlock, "target_accept", 0.0)
    monkeypatch.setattr(tuning, "LARGEST_STEP", 3.0)
    monkeypatch.setattr(tuning, "_give_up_fixed_lengths", lambda state: None)
    with pm.Model():
        graphs = effects(False)
        FAMILIES[family][0](graphs, predictor(graphs))
        chain = run(graphs, 20_000)
    draws = prior_draws()
    assert_matches_weighted(chain, draws, log_likelihood(family, draws, predictor(draws)))


def test_a_stored_state_without_growths_keeps_its_warp():
    with pm.Model() as model:
        graphs = effects(False)
        FAMILIES["normal"][0](graphs, predictor(graphs))
        step = CholRowMetropolis(model.free_RVs, rng=1)
    point, ends = walk(step, model.initial_point(), 30)[0][-1], []
    step.stop_tuning()
    state = step.sampling_state
    [memory] = state.memories
    memory |= {"kind": "EffectsState", "pull": memory["score"], "drag": memory["cross_curvature"]}
    for growths in ({"growths": np.full_like(memory.pop("growths"), 0.3)}, {}):
        step.sampling_state = replace(state, memories=[memory | growths], version=2)
        ends.append(walk(step, point, 3)[0][-1]["z"])
    np.testing.assert_allclose(*ends)


def test_the_matrix_alone_beside_nuts():
    with pm.Model():
        graphs = effects(False)
        for name in ("R", "sd", "b"):
            pm.Deterministic(name, graphs[name])
        FAMILIES["Poisson"][0](graphs, predictor(graphs))
        step = CholRowMetropolis(pm.modelcontext(None)["C"])
        assert moved(step) == {"C"}
        idata = sample(1500, tune=300, step=step, target_accept=0.9)
    draws = prior_draws()
    assert "diverging" in idata.sample_stats
    assert_matches_weighted(
        posterior(idata, *graphs), draws, log_likelihood("Poisson", draws, predictor(draws))
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_is_that_of_the_density(family):
    with pm.Model() as model:
        graphs = effects(False, 3, pm.Weibull.dist(2, 1) if family == "normal" else None)
        item = pm.Normal("item", shape=2) * pm.Uniform("sd_item", 0, 2)
        eta = (
            predictor(graphs)
            + graphs["b"][GROUP, 2] * X**2
            + item[np.arange(6) % 2 if family == "Poisson" else GROUP // 2]
        )
        FAMILIES[family][0](graphs, eta)
        step = CholRowMetropolis(model.free_RVs, rng=1)
    assert_gradient_is_right(step, walk(step, model.initial_point(), 3)[0][-1])


@pytest.mark.parametrize("shape", [1e-8, 0.3, 40.0, 1e6, 1e12, 1e18, 1e100])
def test_shapes_over_their_whole_range(shape):
    """Against the limit, or below 1e9 against SciPy: values, and derivatives by the log shape."""
    y, mean = COUNTS.astype(float), np.exp(X)

    def ours(family, shape):
        rows = families.Segment(y, y, X, np.empty(6), np.empty(6), 6, 1.0, shape)
        value, _, by_shape = family.kernel(rows, True)
        return value, by_shape * shape, rows.score

    def student(nu):
        law = stats.t(nu) if nu < 1e9 else stats.norm
        return law.logpdf(y - X).sum() + 3 * np.log(np.pi)

    def negative_binomial(alpha):
        law = stats.nbinom(alpha, alpha / (alpha + mean)) if alpha < 1e9 else stats.poisson(mean)
        return (law.logpmf(y) + special.gammaln(y + 1)).sum()

    for family, theirs in (
        (families.STUDENT_T, student),
        (families.NEGATIVE_BINOMIAL, negative_binomial),
    ):
        value, derivative, score = ours(family, shape)
        np.testing.assert_allclose(value, theirs(shape), atol=1e-6)
        np.testing.assert_allclose(
            derivative, (theirs(shape * 1.001) - theirs(shape / 1.001)) / 2e-3, 1e-3, 1e-4
        )
        if shape > 1e9:
            np.testing.assert_allclose(score, y - (X if theirs is student else mean), atol=1e-8)


def test_a_hard_constraint_ends_trajectories_and_not_the_tuning():
    with pm.Model():
        graphs = effects(False)
        beta = graphs["beta"]
        pm.Potential("wall", pt.switch(beta[0] < 0.05, 0, -np.inf))
        FAMILIES["normal"][0](graphs, predictor(graphs))
        chain = run(graphs)
    draws = prior_draws()
    log_weights = log_likelihood("normal", draws, predictor(draws))
    assert_matches_weighted(
        chain, draws, np.where(draws["beta"][:, 0] < 0.05, log_weights, -np.inf)
    )


@pytest.mark.filterwarnings("ignore:Data in y contains")
def test_missing_rows_keep_their_constraints():
    hidden = np.arange(6) == 5
    with pm.Model():
        graphs = effects(False)
        graphs["c"] = c = pm.Normal("c", initval=0.5)
        pm.Normal(
            "y",
            predictor(graphs),
            pt.switch(hidden, c, 0.8),
            observed=np.ma.array(REAL, mask=hidden),
        )
        chain = run(graphs)
    draws = prior_draws() | {"c": draw(stats.halfnorm, 6)}
    assert_matches_weighted(
        chain, draws, stats.norm.logpdf(REAL, predictor(draws), 0.8)[:, :5].sum(axis=1)
    )


def test_nested_factors():
    with pm.Model():
        graphs = effects(False)
        graphs["sd_half"] = pm.Uniform("sd_half", 0.2, 1.2)
        graphs["half"] = half = pm.Normal("half", 0, graphs["sd_half"], shape=2)
        FAMILIES["Poisson"][0](graphs, predictor(graphs) + half[GROUP // 2])
        chain = run(graphs)
    draws = prior_draws() | {"sd_half": draw(stats.uniform(0.2, 1), 6)}
    draws["half"] = half = draws["sd_half"][:, None] * draw(stats.norm, 7, 2)
    eta = predictor(draws) + half[:, GROUP // 2]
    assert_matches_weighted(chain, draws, log_likelihood("Poisson", draws, eta))


def simulated(groups=40, each=10, sd=(1.0, 0.5), r=0.3, seed=0):
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), each), rng.standard_normal(groups * each)
    b = rng.multivariate_normal([0, 0], [[1, r], [r, 1]], groups) * sd
    return group, x, b[group, 0] + b[group, 1] * x, rng


def fit(group, x, observe, fixed=None, centred=False, unit=1.0):
    fixed = np.vander(x, 2) if fixed is None else fixed
    with pm.Model():
        chol, R, sd = pm.LKJCholeskyCov("C", n=2, eta=1.0, sd_dist=pm.HalfNormal.dist(2 * unit))
        size = group.max() + 1, 2
        b = (
            pm.MvNormal("b", 0, chol=chol, shape=size)
            if centred
            else pm.Normal("z", shape=size) @ chol.T
        )
        beta = (
            pm.Flat("beta", shape=2) if unit > 1 else pm.Normal("beta", 0, 3, shape=fixed.shape[1])
        )
        observe(fixed @ beta + b[group, 0] + b[group, 1] * x)
        chain = run({"r": R[1, 0], "sd": sd / unit, "beta": beta, "b": b[:3] / unit}, 1000)
    flat = np.concatenate([v.reshape(1, 1000, -1) for v in chain.values()], axis=-1)
    assert effective_size(flat).min() > 150
    return flat


@pytest.mark.parametrize("centred", [False, True], ids=["non-centred", "centred"])
@pytest.mark.parametrize(
    "hard",
    [{"sd": (1, 0)}, {"sd": (0, 0)}, {"r": 0.9999, "each": 50}, {"groups": 4, "each": 50}],
    ids=str,
)
def test_hard_normal_posteriors_mix(hard, centred):
    group, x, eta, rng = simulated(**hard)
    y = eta + rng.standard_normal(len(x))
    fit(
        group,
        x,
        lambda mean: pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y),
        centred=centred,
    )


def test_groups_of_zeros_and_large_counts_mix():
    group, x, eta, rng = simulated(each=6, sd=(3.0, 0.5))
    y = rng.random(len(x)) < special.expit(eta - 3)
    assert np.mean(np.bincount(group, y) == 0) > 0.3
    fit(group, x, lambda logit: pm.Bernoulli("y", logit_p=logit, observed=y))
    for level in (-3, 6):
        counts = rng.poisson(np.exp(level + 0.7 * eta))
        fit(group, x, lambda log_rate, k=counts: pm.Poisson("y", pt.exp(log_rate), observed=k))


def test_collinear_predictors_mix():
    group, x, eta, rng = simulated()
    fixed, y = np.column_stack([np.vander(x, 2), x, 2 * x + 1]), eta + rng.standard_normal(len(x))
    fit(group, x, lambda mean: pm.Normal("y", mean, 1.0, observed=y), fixed)


def test_milliseconds_and_calendar_years_give_the_posterior_of_standard_units():
    group, x, eta, rng = simulated()
    y, fits = eta + rng.standard_normal(len(x)), []
    for unit, origin, year in ((2.0, 0.0, 0.0), (4000.0, 1e6, 2015.0)):

        def observe(mean, unit=unit, origin=origin):
            pm.Normal("y", mean, pm.HalfNormal("noise", unit), observed=origin + unit * y)

        flat = fit(group, x, observe, np.vander(x + year, 2), unit=unit)
        slope, level = flat[..., 3], flat[..., 4]
        flat[..., 3:5] = np.stack([slope, level + year * slope - origin], axis=-1) / unit
        fits.append(mean_and_error(flat))
    assert_close(*fits)
