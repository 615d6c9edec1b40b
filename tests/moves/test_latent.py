"""The latent move with a few rows, against importance sampling from the prior and quadrature."""

from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import walk
from few_groups import assert_lp_is_right
from oracles import assert_matches_weighted, lkj_by_rejection
from orthants import box_probability, row_logps
from plans import kinds
from scipy import special, stats

from pymc_corrmh import (
    CholRowMetropolis,
    GaussianCopula,
    MvOrderedProbit,
    UniformCorrelation,
    UniformCorrelationCholesky,
    inverse_fisher_z,
)
from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.moves.latent import sampler
from pymc_corrmh.moves.latent.latents import move_latents
from pymc_corrmh.moves.latent.weight import BoundedRows, log_weight_and_gradient

SIZE, ETA, NAN = 100_000, 1.8, np.nan
GROUP, X = np.array([0, 0, 1, 1, 2]), np.array([-1.0, 0.5, 0.0, 1.0, -0.5])
RATINGS = np.array([[0, 0], [2, 1], [1, NAN], [2, 2], [NAN, 0]])
# A count, an amount that is censored at 0, and a positive amount.
MIXED = np.array([[0, 0.0, 0.9], [3, 1.2, 1.6], [NAN, 0.0, 0.3], [1, 0.7, NAN], [2, 0.0, 0.6]])


def ordinal():
    """Centred slopes that one matrix correlates, in a table whose own matrix is bounded."""
    R = UniformCorrelation("R", n=2, eta=ETA, lower=-0.2)
    chol, between, sd = pm.LKJCholeskyCov("C", n=2, eta=2.5, sd_dist=pm.Gamma.dist(4, 5))
    b = pm.MvNormal("b", pm.Normal("mu", 0, 0.5, shape=2), chol=chol, shape=(3, 2))
    cuts = pm.Normal("cuts", [-0.5, 0.5], 0.5, transform=pm.distributions.transforms.ordered)
    mean = b[GROUP, :1] + b[GROUP, 1:] * X[:, None] * [1, -0.5]
    MvOrderedProbit("y", mean, cuts, corr=R, observed=RATINGS)

    rng = np.random.default_rng(0)
    draws = {"R": lkj_by_rejection(rng, 2, SIZE, ETA), "sd": rng.gamma(4, 1 / 5, (SIZE, 2))}
    draws["R_between"] = lkj_by_rejection(rng, 2, SIZE, 2.5)
    z = rng.normal(size=(SIZE, 3, 2)) @ np.linalg.cholesky(draws["R_between"]).mT
    draws["b"] = rng.normal(0, 0.5, (SIZE, 1, 2)) + draws["sd"][:, None] * z
    draws["cuts"] = rng.normal([-0.5, 0.5], 0.5, (SIZE, 2))
    kept = (draws["R"][:, 0, 1] > -0.2) & (np.diff(draws["cuts"])[:, 0] > 0)
    draws = {name: x[kept] for name, x in draws.items()}
    mean = draws["b"][:, GROUP, :1] + draws["b"][:, GROUP, 1:] * X[:, None] * [1, -0.5]
    weights = row_logps(RATINGS, mean, [draws["cuts"]] * 2, draws["R"]).sum(axis=1)
    return {"R": R, "R_between": between, "sd": sd, "b": b, "cuts": cuts}, draws, weights


def mixed_logp(R, rate, mean, sigma, scale):
    """Of `MIXED`: the density of each row's exact cells, times the others' chance given those."""
    total = 0.0
    for i, (count, amount, positive) in enumerate(MIXED):
        exact, boxes = {}, {}
        if not np.isnan(count):
            boxes[0] = [special.ndtri(stats.poisson.cdf(k, rate[:, i])) for k in (count - 1, count)]
        if amount == 0:
            boxes[1] = [np.full(len(R), -np.inf), -mean[:, i] / sigma]
        else:
            exact[1] = (amount - mean[:, i]) / sigma
            total += stats.norm.logpdf(amount, mean[:, i], sigma)
        if not np.isnan(positive):
            exact[2] = special.ndtri(stats.weibull_min.cdf(positive, 1.5, scale=scale))
            total += stats.weibull_min.logpdf(positive, 1.5, scale=scale)
        a, b, z = [*exact], [*boxes], np.stack([*exact.values()], axis=1).clip(-8, 8)
        inverse, cross = np.linalg.inv(R[:, a][:, :, a]), R[:, b][:, :, a]
        total += 0.5 * np.linalg.slogdet(inverse)[1]
        total += 0.5 * np.einsum("di,dij,dj->d", z, np.eye(len(a)) - inverse, z)
        rest = R[:, b][:, :, b] - cross @ inverse @ cross.mT
        sd, centre = np.sqrt(rest.diagonal(0, 1, 2)), (cross @ inverse @ z[..., None])[..., 0]
        lower, upper = (np.transpose([*boxes.values()], (1, 2, 0)) - centre) / sd
        if len(b) == 1:
            total += np.log((special.ndtr(upper) - special.ndtr(lower))[:, 0].clip(1e-300))
        else:
            total += np.log(box_probability(lower, upper, rest / sd[:, None] / sd[..., None]))
    return total


def copula(has_effects):
    L = UniformCorrelationCholesky("L", n=3, eta=ETA)
    graphs = {"R": L @ L.T, "beta": pm.Normal("beta", 0.3, 0.5, shape=2)}
    graphs["sd"] = pm.LogNormal("sd", 0, 0.4, shape=2)
    rng, predictor = np.random.default_rng(0), graphs["beta"] + np.zeros((5, 1))
    draws = {"R": lkj_by_rejection(rng, 3, SIZE, ETA), "beta": rng.normal(0.3, 0.5, (SIZE, 2))}
    draws["sd"] = rng.lognormal(0, 0.4, (SIZE, 2))
    drawn = draws["beta"][:, None] + np.zeros((5, 1))
    if has_effects:
        graphs["sd_b"] = pm.Gamma("sd_b", 4, 10, shape=2)
        graphs["b"] = pm.Normal("z", shape=(3, 2)) * graphs["sd_b"]
        draws["sd_b"] = rng.gamma(4, 1 / 10, (SIZE, 2))
        draws["b"] = rng.normal(size=(SIZE, 3, 2)) * draws["sd_b"][:, None]
        predictor, drawn = predictor + graphs["b"][GROUP], drawn + draws["b"][:, GROUP]
    margins = [
        pm.Poisson.dist(pt.exp(predictor[:, 0])),
        pm.Censored.dist(pm.Normal.dist(predictor[:, 1], graphs["sd"][0]), lower=0, upper=None),
        pm.Weibull.dist(1.5, graphs["sd"][1]),
    ]
    GaussianCopula("y", margins, chol=L, observed=MIXED)
    weights = mixed_logp(draws["R"], np.exp(drawn[..., 0]), drawn[..., 1], *draws["sd"].T)
    return graphs, draws, weights


def expressions():
    """Two tables, and no correlation variable. One matrix is invalid for a quarter of its prior.

    The parameter of the other also sets the bounds of a variable, and has data of its own.
    """
    z = pm.Normal("z", 0.2, 0.6)
    r = pm.Normal("r", pm.Uniform("v", z - 0.5, z + 0.3), 0.2)
    pm.Poisson("k", pt.exp(z), observed=1)
    MvOrderedProbit("y", 0, [-0.5, 0.5], corr=inverse_fisher_z(z[None]), observed=RATINGS)
    censored = pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None)
    margins = [pm.Poisson.dist(1), censored, pm.Weibull.dist(1.5, 1)]
    GaussianCopula("w", margins, corr=r + (1 - r) * np.eye(3), observed=MIXED)

    graphs, rng = {"z": z, "r": r}, np.random.default_rng(0)
    z = rng.normal(0.2, 0.6, SIZE)
    r = rng.normal(rng.uniform(z - 0.5, z + 0.3), 0.2)
    z, r = (x[(r > -0.5) & (r < 1)] for x in (z, r))
    pair, triple = (np.where(np.eye(n), 1, x[:, None, None]) for n, x in [(2, np.tanh(z)), (3, r)])
    ones, cuts = np.ones((len(z), 5)), np.tile([-0.5, 0.5], (len(z), 1))
    weights = row_logps(RATINGS, np.zeros((len(z), 5, 2)), [cuts] * 2, pair).sum(axis=1)
    weights += mixed_logp(triple, ones, 0 * ones, ones[:, 0], ones[:, 0])
    return graphs, {"z": z, "r": r}, weights + stats.poisson.logpmf(1, np.exp(z))


MODELS = {"ordinal": ordinal, "copula": lambda: copula(False), "effects": lambda: copula(True)}
MODELS["expressions"] = expressions


@cache
def problem(name):
    """One step for all tests of a model, since compiling its gradient is most of their cost."""
    with pm.Model() as model:
        graphs, draws, log_weights = MODELS[name]()
        step = CholRowMetropolis(model.free_RVs, sweeps=1)
    assert kinds(step._plan) == ["Latent"]
    return model, step, graphs, draws, log_weights


def tuned(name, tune=150):
    model, step, *_ = problem(name)
    step.set_rng(1)
    point = walk(step, model.initial_point(), tune)[0][-1] if tune else model.initial_point()
    step.stop_tuning()
    return step, point


def assert_exact(name, tune=150):
    model, _, graphs, draws, log_weights = problem(name)
    points, _ = walk(*tuned(name, tune), 6000)
    evaluate = interpreter(model.value_vars, model.replace_rvs_by_values([*graphs.values()]))
    rows = [evaluate(*(point[x.name] for x in model.value_vars)) for point in points]
    stacks = (np.stack(x)[None] for x in zip(*rows, strict=True))
    assert_matches_weighted(dict(zip(graphs, stacks, strict=True)), draws, log_weights)


@pytest.mark.slow
@pytest.mark.compiled
class TestFewRows:
    @pytest.mark.parametrize("name", MODELS)
    def test_the_draws_have_the_right_law(self, name):
        assert_exact(name)
        # So the copulas' matrices have moved with the latent values too.
        assert {*problem(name)[1]._chain.states[0].is_loose} == {True}

    def test_the_worst_order_and_no_tuning_cost_only_speed(self, monkeypatch):
        best = sampler.tightest_first
        monkeypatch.setattr(sampler, "tightest_first", lambda table: best(table)[::-1].copy())
        assert_exact("copula", tune=0)

    @pytest.mark.parametrize("name", MODELS)
    def test_it_reports_the_models_logp(self, name):
        assert_lp_is_right(problem(name)[1]._plan)

    def test_a_trajectory_starts_from_the_matrix_that_the_latent_values_moved(self, monkeypatch):
        step, point = tuned("effects", 30)
        walker, [state] = step._plan.blocks[0].load(point).walker, step._chain.states
        [latents], moved = walker._latents, []

        def noted(*given):
            shares = move_latents(*given)
            moved.append(latents.table.factor.copy())
            return shares

        monkeypatch.setattr(sampler, "move_latents", noted)
        walker._whiten_by(state)
        before = latents.table.factor.copy()
        walker._move_latents(np.random.default_rng(0), state)
        assert latents.own_matrix.eta == ETA and not np.allclose(before, moved[0])
        np.testing.assert_allclose(latents.table.factor, moved[0], atol=1e-10)

    def test_a_pickled_step_goes_on_with_the_same_draws(self):
        step, point = tuned("effects", 30)
        copy = cloudpickle.loads(cloudpickle.dumps(step))
        ends = [walk(its, point, 5)[0][-1]["z"] for its in (copy, step)]
        np.testing.assert_allclose(*ends, rtol=1e-5)


@pytest.mark.slow
def test_the_moves_of_the_latent_values_and_the_matrix_alone():
    """A trajectory after each would hide a wrong one."""
    rng, (count, amount, positive) = np.random.default_rng(0), MIXED.T
    exact = special.ndtri(stats.weibull_min.cdf(positive, 1.5))
    lower = [special.ndtri(stats.poisson.cdf(count - 1, 1)), np.where(amount, amount, NAN), exact]
    upper = [special.ndtri(stats.poisson.cdf(count, 1)), amount, exact]
    lower, upper = (np.where(np.isnan(x), end, x) for x, end in [(lower, -np.inf), (upper, np.inf)])
    table = BoundedRows(lower, upper, (lower < upper).astype(np.int64), np.eye(3))
    shares, order, chain = rng.random((3, 5)), np.arange(3), []
    for _ in range(20_000):
        old, order = order, rng.permutation(3)
        shares = move_latents(rng, table, shares, old, order, 1, ETA)
        chain.append(table.factor @ table.factor.T)
    R, ones = lkj_by_rejection(rng, 3, SIZE, ETA), np.ones((SIZE, 5))
    weights = mixed_logp(R, ones, 0 * ones, ones[:, 0], ones[:, 0])
    assert_matches_weighted({"R": np.array([chain])}, {"R": R}, weights)


def small_table():
    """Intervals with one end, two or none, and fixed cells."""
    rng = np.random.default_rng(0)
    lower, kind = rng.normal(size=(3, 8)), np.arange(24).reshape(3, 8) % 5
    upper = np.choose(kind, [lower, lower + 0.7, np.inf, lower, np.inf])
    factor = np.linalg.cholesky(lkj_by_rejection(rng, 3, 1, 3.0)[0])
    return BoundedRows(
        np.where(kind > 2, -np.inf, lower), upper, (kind > 0).astype(np.int64), factor
    )


def test_the_gradient_of_the_weight_in_another_order():
    """A wrong one would leave the chain exact, and only slow."""
    table, order, rng = small_table(), np.array([2, 0, 1]), np.random.default_rng(1)
    shares = rng.random((3, 8))
    _, *gradient = log_weight_and_gradient(table, shares, order)
    steps = {"lower": rng.normal(size=(3, 8)), "upper": rng.normal(size=(3, 8))}
    steps["factor"] = np.tril(rng.normal(size=(3, 3)))
    for (name, step), derivative in zip(steps.items(), gradient, strict=True):
        moved = (table._replace(**{name: getattr(table, name) + h * step}) for h in (1e-6, -1e-6))
        above, below = (log_weight_and_gradient(x, shares, order)[0] for x in moved)
        np.testing.assert_allclose((derivative * step).sum(), (above - below) / 2e-6, rtol=1e-5)


def test_a_matrix_with_no_factor_has_no_weight():
    table = small_table()._replace(factor=np.full((3, 3), NAN))
    assert log_weight_and_gradient(table, np.full((3, 8), 0.5), np.arange(3))[0] == -np.inf


def test_an_empty_interval_has_no_weight():
    table = small_table()
    table.upper[0, 1] = table.lower[0, 1]
    assert log_weight_and_gradient(table, np.full((3, 8), 0.5), np.arange(3))[0] == -np.inf
