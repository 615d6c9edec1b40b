"""Effects with no matrix against answers that are not from the package, with few groups."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import run_alone, walk
from few_groups import SD, assert_lp_is_right, draw
from oracles import assert_close, assert_matches_weighted, effective_size, mean_and_error
from plans import kinds
from scipy import stats

from pymc_corrmh import CholRowMetropolis
from pymc_corrmh.moves.multilevel.probes import ProbeFitter
from pymc_corrmh.plan.multilevel import block as multilevel

pytestmark = pytest.mark.compiled

# Unequal groups, so that the conditioning is oblique. A fourth would have no rows.
GROUP, ITEM = np.array([0, 0, 0, 0, 1, 1, 2]), np.array([0, 1, 2, 0, 1, 2, 0])
X = np.array([-1.0, 0.5, 0.0, 1.0, -0.5, 1.5, 1.0])
Y = np.array([1.3, 1.4, 0.8, 1.9, -0.9, 0.1, 0.4])
ROADS = {"Family": lambda mean: mean, "Gradient": lambda mean: pt.clip(mean, -1e6, 1e6)}


@pytest.mark.parametrize("road", ["Family", pytest.param("Gradient", marks=pytest.mark.slow)])
def test_effects_with_a_zero_sum_match_quadrature(road):
    """Given the scale, all is normal. So one integral over the scale gives the exact moments."""
    with pm.Model():
        sd = pm.Exponential("sd", 1 / 0.7)
        u = pm.ZeroSumNormal("u", sd, shape=3)
        pm.Normal("y", ROADS[road](u[GROUP]), 0.4, observed=Y)
        assert kinds(CholRowMetropolis()._plan) == [road]
        chain = run_alone({"sd": sd, "u": u}, 4000, 150)
    np.testing.assert_allclose(chain["u"].sum(axis=-1), 0, atol=1e-12)

    logs, Z = np.linspace(-8, 3, 2000), np.eye(3)[GROUP]
    prior = np.exp(2 * logs)[:, None, None] * (np.eye(3) - 1 / 3)
    of_y = Z @ prior @ Z.T + 0.4**2 * np.eye(len(Y))
    gain = prior @ Z.T @ np.linalg.inv(of_y)
    means, variances = gain @ Y, (prior - gain @ Z @ prior).diagonal(axis1=1, axis2=2)
    weights = np.exp(logs - 0.5 * np.linalg.solve(of_y, Y[:, None])[..., 0] @ Y)
    weights *= SD.pdf(np.exp(logs)) / np.sqrt(np.linalg.det(of_y))
    exact = weights @ np.column_stack([logs, means, logs**2, means**2 + variances]) / weights.sum()
    draws = np.concatenate([np.log(chain["sd"])[..., None], chain["u"]], axis=-1)
    assert_close(mean_and_error(np.concatenate([draws, draws**2], axis=-1)), (exact, 0.0))


def mixed_forms(road):
    """A centred intercept and a zero-sum slope for each group, crossed with items."""
    sd, noise = pm.Exponential("sd", 1 / 0.7, shape=3), pm.LogNormal("noise", 0, 0.3)
    level = pm.Normal("level", pm.Normal("mu"), sd[0], shape=4)
    slope, item = sd[1] * pm.ZeroSumNormal("z", shape=4), sd[2] * pm.Normal("w", shape=3)
    pm.Normal("y", ROADS[road](level[GROUP] + slope[GROUP] * X + item[ITEM]), noise, observed=Y)
    return {"sd": sd, "noise": noise, "level": level, "slope": slope, "item": item}


@pytest.mark.slow
@pytest.mark.parametrize("road", ROADS)
def test_mixed_forms_match_importance_sampling(road):
    with pm.Model():
        chain = run_alone(mixed_forms(road), 4000, 150)
    sd, z, noise = draw(SD, 1, 3), draw(stats.norm, 2, 12), draw(stats.lognorm(0.3), 3)
    level, item = z[:, :1] + sd[:, :1] * z[:, 1:5], sd[:, 2:] * z[:, 9:]
    slope = sd[:, 1:2] * (z[:, 5:9] - z[:, 5:9].mean(axis=1, keepdims=True))
    mean = level[:, GROUP] + slope[:, GROUP] * X + item[:, ITEM]
    draws = {"sd": sd, "noise": noise, "level": level, "slope": slope, "item": item}
    assert_matches_weighted(chain, draws, stats.norm.logpdf(Y, mean, noise[:, None]).sum(axis=1))


@pytest.mark.parametrize("road", ["Family", pytest.param("Gradient", marks=pytest.mark.slow)])
def test_gradient_logp_and_resuming(road):
    with pm.Model() as model:
        mixed_forms(road)
        step, other = CholRowMetropolis(rng=1), CholRowMetropolis(rng=2)
    assert kinds(step._plan) == [road]
    point = walk(step, model.initial_point(), 80)[0][-1]
    block, state = step._plan.blocks[0], step._chain.states[0]
    density, gradient = block.load(point).walker.density, np.empty(len(state.position))
    quadratics = state.quadratics(density.target.quadratics.sigma)
    stretches = np.linspace(-1, 1, len(state.score))[None]
    density.whiten_by(quadratics._replace(stretches=stretches), state.metric())
    density(state.position, gradient)
    np.testing.assert_allclose(density.position(), state.position, atol=1e-8)
    steps, unused = 1e-5 * np.eye(len(gradient)), gradient.copy()
    changes = [
        density(state.position + h, unused) - density(state.position - h, unused) for h in steps
    ]
    np.testing.assert_allclose(gradient, np.array(changes) / 2e-5, rtol=1e-4, atol=1e-5)

    other.sampling_state = step.sampling_state
    first, second = (walk(x, point, 70)[0][-1] for x in (step, other))
    np.testing.assert_equal(first, second)
    assert_lp_is_right(step._plan)


def test_a_state_of_other_groupings_is_learned_anew():
    """Earlier releases kept apart the effects that share their groups."""
    with pm.Model() as model:
        mixed_forms("Family")
        step = CholRowMetropolis(rng=1)
    point = walk(step, model.initial_point(), 30)[0][-1]
    state = step.sampling_state
    [memory] = state.memories
    whole, memory["curvature"] = memory["curvature"].size, memory["curvature"][:11]
    del memory["sums"]
    step.sampling_state = state
    assert not np.array_equal(walk(step, point, 5)[0][-1]["sd_log__"], point["sd_log__"])
    assert step.sampling_state.memories[0]["curvature"].size == whole


@pytest.mark.slow
def test_a_dear_search_for_the_mode_is_thrifty_and_finds_it(monkeypatch):
    rng, group, summaries = np.random.default_rng(0), np.arange(600) % 30, []
    design, truth = rng.normal(size=(600, 40)), rng.normal(size=40)
    y = rng.logistic(design @ truth + rng.normal(size=30)[group], 0.2)
    monkeypatch.setattr(multilevel, "SEARCH_COST", 0)
    with pm.Model() as model:
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=30)[group]
        mean = design @ pm.Normal("beta", shape=40) + effects
        pm.Logistic("y", mean, pm.HalfNormal("noise"), observed=y)
        monkeypatch.setattr(multilevel, "SEARCH_GRADIENTS", 2400)
        step = CholRowMetropolis(rng=1)
    summarise = ProbeFitter.summarise
    monkeypatch.setattr(ProbeFitter, "summarise", lambda *x: summaries.append(1) or summarise(*x))
    point, _ = step.step(model.initial_point())
    assert len(summaries) <= 6
    np.testing.assert_allclose(point["beta"], truth, atol=0.1)


def test_crossed_factors_with_strong_data_mix():
    """Only the prior tells the mean of one factor from that of the other."""
    rng = np.random.default_rng(0)
    row, column = rng.integers(0, 30, 2000), rng.integers(0, 8, 2000)
    y = rng.normal(rng.normal(size=30)[row] + rng.normal(size=8)[column], 0.3)
    with pm.Model():
        a = pm.Normal("a", 0, pm.HalfNormal("sd_a"), shape=30)
        b = pm.Normal("b", 0, pm.HalfNormal("sd_b"), shape=8)
        pm.Normal("y", pm.Normal("mu") + a[row] + b[column], pm.HalfNormal("noise"), observed=y)
        chain = run_alone({"b": b}, 1000, 150)
    assert effective_size(chain["b"]).min() > 400
