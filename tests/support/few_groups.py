"""Three groups of two rows, with draws from their prior that owe nothing to the package."""

from functools import cache

import numpy as np
import pymc as pm
from oracles import PROPOSALS, lkj_by_rejection
from scipy import stats

from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.chains.log_density import LogDensity

GROUP, X = np.array([0, 0, 1, 1, 2, 2]), np.array([-1.0, 0.5, 0.0, 1.0, -0.5, 1.5])
REAL, COUNTS = np.array([0.3, 1.4, -0.8, -0.1, 0.9, 1.1]), np.array([0, 2, 1, 0, 3, 4])
SD, NOISE, SHAPE = stats.expon(scale=0.7), stats.lognorm(0.3), stats.gamma(4)


def draw(law, seed, *shape):
    return law.rvs(size=(PROPOSALS, *shape), random_state=seed)


@cache
def prior_draws(n=2, groups=3):
    R, sd = lkj_by_rejection(np.random.default_rng(0), n, PROPOSALS, 1.5), draw(SD, 1, n)
    b = sd[:, None] * (draw(stats.norm, 2, groups, n) @ np.linalg.cholesky(R).mT)
    others = {
        "beta": draw(stats.norm(0, 0.6), 3, 2),
        "noise": draw(NOISE, 4),
        "shape": draw(SHAPE, 5),
    }
    return {"R": R, "sd": sd, "b": b} | others


def effects(centred, n=2, sd_dist=None):
    """The graphs of the variables that `prior_draws` stands for."""
    chol, R, sd = pm.LKJCholeskyCov(
        "C", n=n, eta=1.5, sd_dist=pm.Exponential.dist(1 / 0.7) if sd_dist is None else sd_dist
    )
    b = (
        pm.MvNormal("b", 0, chol=chol, shape=(3, n))
        if centred
        else pm.Normal("z", shape=(3, n)) @ chol.T
    )
    return {"R": R, "sd": sd, "b": b, "beta": pm.Normal("beta", 0, 0.6, shape=2)}


def predictor(v):
    """Works alike on graphs, and on draws along a first axis."""
    level, slope = (v["beta"][..., j, None] + v["b"][..., GROUP, j] for j in (0, 1))
    return level + slope * X


def assert_gradient_is_right(step, point, is_whitened=False):
    """A wrong gradient would leave the chain exact, and only slow."""
    density, position = (
        step._plan.blocks[0].load(point).walker.density,
        step._chain.states[0].position,
    )
    if is_whitened:
        [state] = step._chain.states
        density.whiten_by(state.quadratics(density.target.quadratics.sigma), state.metric())
    gradient, unused = np.empty((2, len(position)))
    density(position, gradient)
    steps = 1e-5 * np.eye(len(position))
    differences = [density(position + h, unused) - density(position - h, unused) for h in steps]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-4, atol=1e-5)


def assert_lp_is_right(plan):
    """The statistic `lp`, from the sum that the block reports, is the model's logp."""
    chain, reader, rng = Chain(plan, True, None), plan.reader, np.random.default_rng(0)
    point, log_density = dict(reader.start), LogDensity(plan)
    assert plan.has_lone_block and set(reader.model.observed_RVs) <= {*plan.blocks[0].summed_terms}
    for tuning in [True] * 25 + [False] * 5:
        values, statistics, _ = chain.draw(rng, tuning, point)
        expected = sum(map(np.sum, map(reader.evaluation(point), reader.all_logps.values())))
        assert np.isfinite(statistics["lp"])
        np.testing.assert_allclose(log_density.completed(statistics, values)["lp"], [expected])
