"""Matrices that differ by group, through `inverse_fisher_z`: who samples them, and how well."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import assert_close, mean_and_error
from plans import decision, kinds, proved_plan
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_corrmh
from pymc_corrmh import inverse_fisher_z
from pymc_corrmh.model.reduction.op import NormalRows

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")

QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
ROWS = 240


def rows_with(R):
    normals = np.random.default_rng(0).normal(size=(*R.shape[:-1], 1))
    return (np.linalg.cholesky(R) @ normals)[..., 0]


def pooled(n=3, groups=12, is_centred=False, by_pair=False):
    pairs = n * (n - 1) // 2
    common = pm.Normal("common", 0, 0.5, shape=pairs)
    spread = pm.HalfNormal("spread", 0.2, shape=(pairs,) * by_pair)
    if is_centred:
        return pm.Normal("z", common, spread, shape=(groups, pairs))
    return common + spread * pm.Normal("z", shape=(groups, pairs))


def observe(z, mean=0.0, missing=0.0, sd_by_group=False):
    R, rng = inverse_fisher_z(z), np.random.default_rng(0)
    (groups, n, _), y = R.type.shape, rng.normal(size=(ROWS, R.type.shape[-1]))
    sd = pm.HalfNormal("sd", shape=(groups, n) if sd_by_group else n)
    cov = (sd[..., None] * R * sd[..., None, :])[np.arange(ROWS) % groups]
    pm.MvNormal("y", mean, cov, observed=np.where(rng.random(y.shape) < missing, np.nan, y))


def with_own_means():
    observe(pooled(5, 120), pm.Normal("mu", shape=(120, 5))[np.arange(ROWS) % 120])


@pytest.mark.parametrize(
    ("define", "widths"),
    [
        (lambda: observe(pooled(is_centred=True), sd_by_group=True), [3]),
        (lambda: observe(pooled(7, 4, by_pair=True)), [10, 11]),
        (lambda: observe(pooled(7, 60)), [21]),
        (lambda: observe(pooled(5), missing=0.4), [10]),
        (with_own_means, [15]),
    ],
)
def test_the_multilevel_move_takes_pooled_matrices_on_reduced_rows(define, widths):
    with pm.Model():
        define()
        plan = proved_plan()
    assert plan.setback is None and kinds(plan) == ["Gradient"]
    assert plan.blocks[0]._groupings.table[:, 0].tolist() == widths
    graphs = ancestors([plan.blocks[0]._function._output])
    assert any(x.owner and isinstance(x.owner.op, NormalRows) for x in graphs)


def walk(pairs=(3,)):
    steps = pm.HalfNormal("drift", 0.1) * pm.Normal("z", shape=(40, *pairs))
    return pm.Normal("start", 0, 0.5, shape=3) + steps.cumsum(axis=0).reshape((40, -1))


def network():
    return pm.HalfNormal("spread", 0.2) * pm.Normal("z", shape=(1, 15))


@pytest.mark.parametrize(
    ("define", "found"),
    [
        (walk, ["Rotated"]),
        (lambda: walk(()), ["Rotated"]),
        (lambda: pt.as_tensor(np.ones((40, 1))) * network(), []),
    ],
)
def test_the_steps_of_a_walk_are_rotated(define, found):
    with pm.Model():
        R = inverse_fisher_z(define())
        y = np.random.default_rng(0).normal(size=(40, 50, R.type.shape[-1]))
        pm.MvNormal("y", 0.0, R[:, None], observed=y)
        assert kinds(proved_plan()) == found


def test_nuts_gets_the_statistics_of_large_matrices_but_the_step_takes_them():
    with pm.Model():
        observe(pooled(13, 3))
        assert (chosen := decision()).plan is None and chosen.reductions
        assert not proved_plan().left_out


def test_a_predictor_in_raw_units_gets_low_rank_if_its_start_is_ours():
    with pm.Model() as model:
        observe(np.vander(np.arange(8), 2) @ pm.Normal("gamma", 0, 0.1, shape=(2, 3)))
        jitter = {"jitter_rvs": set(model.free_RVs)}
        assert decision().low_rank and not decision(compile_kwargs=jitter).low_rank


@pytest.mark.compiled
@pytest.mark.slow
def test_pooled_correlations_and_missing_cells_agree_with_quadrature():
    groups, rng = 14, np.random.default_rng(1)
    group = np.arange(4 * groups) % (groups - 1)  # The last has no rows.
    y = rows_with(inverse_fisher_z(rng.normal(0.4, 0.6, (groups, 1)))[group])
    y[:3, 0] = np.nan
    with pm.Model() as model:
        common, spread = pm.Normal("common", 0, 0.5), pm.HalfNormal("spread", 0.5)
        R = inverse_fisher_z(common + spread * pm.Normal("z", shape=(groups, 1)))
        pm.Deterministic("r", R[:, 1, 0])
        pm.MvNormal("y", 0.0, R[group], observed=y)
        idata = pymc_corrmh.sample(6000, idata_kwargs={"include_transformed": True}, **QUIET)
    assert "corrmh_version" in idata.sample_stats

    # The axes are the common z, the spread, a group's own z, and the groups.
    c, s, z = np.ix_(np.linspace(-2, 2, 61), np.arange(0.02, 2.4, 0.04), np.linspace(-6, 6, 121))
    r, (a, b) = np.tanh(c + s * z).clip(-1 + 1e-12, 1 - 1e-12)[..., None], y[3:].T
    count, squares, products = (
        np.bincount(group[3:], x, groups) for x in (None, a**2 + b**2, a * b)
    )
    logs = -0.5 * count * np.log(1 - r**2) - (0.5 * squares - r * products) / (1 - r**2)
    own = np.exp(logs - 0.5 * z[..., None] ** 2)
    weights = (
        own.sum(2).prod(-1, keepdims=True) * stats.norm.pdf(c, 0, 0.5) * stats.norm.pdf(s, 0, 0.5)
    )
    weights /= weights.sum()
    first, second = ((weights * (own * r**k).sum(2) / own.sum(2)).sum((0, 1)) for k in (1, 2))
    exact = [(weights * x).sum() for x in (c, s, c**2, s**2)], first, second
    exact += first[:3] * y[:3, 1], 1 + second[:3] * (y[:3, 1] ** 2 - 1)

    c, s, r, cells = (idata.posterior[x].values for x in ("common", "spread", "r", "y_unobserved"))
    draws = np.dstack([c, s, c**2, s**2, r, r**2, cells, cells**2])
    assert_close(mean_and_error(draws), (np.concatenate(exact), 0.0))
    logp = model.compile_logp(mode="FAST_COMPILE")
    for i in (0, 999):
        point = {x.name: idata.posterior[x.name].values[0, i] for x in model.value_vars}
        np.testing.assert_allclose(idata.sample_stats["lp"][0, i], logp(point), atol=1e-5)


@pytest.mark.compiled
@pytest.mark.slow
def test_intervals_for_a_predictor_s_effect_cover_the_truth():
    """One model holds many data sets, each with its own truth from the prior."""
    sets, X = 150, np.vander([-1.0, 0.0, 1.0], 2)
    truth = np.random.default_rng(1).normal(0, 0.5, (sets, 2, 3))
    group = np.repeat(np.arange(3 * sets), 15)
    y = rows_with(inverse_fisher_z(X @ truth).reshape(-1, 3, 3)[group])
    with pm.Model():
        R = inverse_fisher_z(pt.matmul(X, pm.Normal("gamma", 0, 0.5, shape=truth.shape)))
        pm.MvNormal("y", 0.0, R.reshape((-1, 3, 3))[group], observed=y)
        slopes = pymc_corrmh.sample(400, tune=200, **QUIET).posterior["gamma"].values[0, :, :, 0]
    assert slopes.std(axis=0).mean() < 0.25  # The prior's own intervals would cover it too.
    ranks = (slopes < truth[:, 0]).mean(axis=0)
    for level in (0.5, 0.9):
        covers = (abs(ranks - 0.5) < level / 2).mean(axis=1)
        assert abs(covers.mean() - level) < 3.5 * covers.std() / np.sqrt(sets)
