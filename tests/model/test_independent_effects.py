"""Which models with no matrix are read as group effects, and which are left to NUTS."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from plans import kinds, proved_plan

from pymc_corrmh import CholRowMetropolis
from pymc_corrmh.moves.multilevel.arrays import GROUPS, WIDTH

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains")

RNG = np.random.default_rng(0)
# Group 5 has no rows.
G, ITEM = np.arange(20) // 4, np.arange(20) % 4
X, Y = RNG.normal(size=(20, 6)), RNG.normal(size=20)
Z = np.column_stack([np.ones(20), X[:, 0]])


def z(*shape, name="z"):
    return pm.Normal(name, shape=shape)


def sd(*shape, name="sd"):
    return pm.HalfNormal(name, shape=shape)


def by_row(b):
    return (b[G] * Z).sum(axis=1)


def nested():
    region = pm.Normal("region", 0, sd(name="top"), shape=3)
    return pm.Normal("b", region[np.arange(6) // 2], sd())[G]


def beside_a_matrix():
    chol, _, _ = pm.LKJCholeskyCov("C", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))
    return by_row(z(6, 2) @ chol.T) + pm.ZeroSumNormal("item", sd(), shape=4)[ITEM]


# Each has a predictor, and the number of effects and of groups in each of its groupings.
SERVED = {
    "centred": (lambda: pm.Normal("b", X[:6] @ z(6), sd())[G], [(1, 6)]),
    "by precision": (lambda: (z(6) * pm.Gamma("tau", 2, 1) ** -0.5)[G], [(1, 6)]),
    "divided": (lambda: z(6)[G] / pt.sqrt(pm.Gamma("tau", 2, 1)), [(1, 6)]),
    "one hot": (lambda: np.eye(6)[G] @ z(6) * pt.exp(pm.Normal("log_sd")), [(1, 6)]),
    "a row each": (lambda: pm.Normal("b", 0, sd(), shape=20), [(1, 20)]),
    "two variables": (
        lambda: pm.Normal("a", 0, sd(name="t"), shape=6)[G] + sd() * z(6)[G] * X[:, 0],
        [(2, 6)],
    ),
    "columns": (lambda: by_row(z(6, 2) * sd(2)), [(2, 6)]),
    "rows": (lambda: by_row((pt.diag(sd(2)) @ z(2, 6)).T), [(2, 6)]),
    "one scale": (lambda: by_row(pm.Normal("b", z(2), sd(), shape=(6, 2))), [(2, 6)]),
    "crossed": (lambda: (sd() * z(6))[G] + sd(name="t") * z(6, name="w")[ITEM], [(1, 6), (1, 6)]),
    "nested": (nested, [(1, 3), (1, 6)]),
    "centred on non-centred": (
        lambda: pm.Normal("b", (sd(name="top") * z(3))[np.arange(6) // 2], sd())[G],
        [(1, 3), (1, 6)],
    ),
    "zero sum": (lambda: (sd() * pm.ZeroSumNormal("z", shape=6))[G], [(1, 6)]),
    "two zero sums": (
        lambda: by_row(pm.ZeroSumNormal("b", sd(2, 1), shape=(2, 6)).T),
        [(2, 6)],
    ),
    "beside a matrix": (beside_a_matrix, [(1, 4), (2, 6)]),
}


def groupings(plan):
    assert not plan.left_out, plan.left_out
    return sorted(map(tuple, plan.blocks[0]._groupings.table[:, [WIDTH, GROUPS]].tolist()))


@pytest.mark.parametrize(("kind", "law"), [("Family", pm.Normal), ("Gradient", pm.Gumbel)])
@pytest.mark.parametrize("name", SERVED)
def test_spellings(name, kind, law):
    predictor, shapes = SERVED[name]
    with pm.Model():
        law("y", predictor(), 1.0, observed=Y)
        plan = proved_plan()
    assert (kinds(plan), groupings(plan)) == ([kind], shapes)


def test_only_tiny_models_with_no_funnel_have_a_drawback():
    for name, is_tiny in (("centred", False), ("columns", True)):
        with pm.Model():
            pm.Normal("y", SERVED[name][0](), observed=Y)
            assert bool(proved_plan().setback) == is_tiny


def test_a_curve_for_each_group():
    with pm.Model():
        height, rate = (pm.Normal(name, 1, sd(name=f"sd_{name}"), shape=6)[G] for name in "ab")
        pm.Normal("y", height * pt.exp(-rate * X[:, 0]), observed=Y)
        plan = proved_plan()
    assert (kinds(plan), groupings(plan)) == (["Gradient"], [(2, 6)])


def test_a_likelihood_that_is_one_potential():
    with pm.Model():
        pm.Potential("y", -pt.sum((Y - by_row(z(6, 2) * sd(2))) ** 2))
        assert groupings(proved_plan()) == [(2, 6)]


def test_likelihoods_that_share_a_parameter_move_together():
    with pm.Model():
        level = pm.Normal("level")
        pm.Normal("y", level + sd() * z(6)[G], observed=np.ma.array(Y, mask=ITEM == 0))
        pm.Poisson("k", pt.exp(level + sd(name="t") * z(4, name="w")[ITEM]), observed=G)
        plan = proved_plan()
    assert (kinds(plan)[0], groupings(plan)) == ("Family", [(1, 4), (1, 6)])


def test_a_zero_sum_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(20), "group": range(6)}):
        b = pmd.HalfNormal("sd") * pmd.ZeroSumNormal("z", core_dims="group")
        group, y = (pmd.as_xtensor(x, dims=("row",)) for x in (G, Y))
        pmd.Normal("y", b.isel(group=group), observed=y)
        assert groupings(proved_plan()) == [(1, 6)]


@pytest.mark.compiled
def test_a_guarded_logit_link_in_raw_units():
    with pm.Model():
        p, eps = pt.sigmoid(sd() * z(6)[G] + 500 * X[:, 0] * z(name="b")), np.finfo(float).eps
        p = pt.switch(pt.eq(p, 0), eps, p)
        pm.Bernoulli("y", pt.switch(pt.eq(p, 1), 1 - eps, p), observed=Y > 0)
        assert kinds(proved_plan()) == ["Family"]


def groups():
    return sd(name="t") * z(6, name="w")[G]


SHARED_ROWS = "several entries of 'z' enter the same observations"
DECLINED = {
    "ridge": (lambda: X @ pm.Normal("z", 0, sd(), shape=6), SHARED_ROWS),
    "walk": (lambda: groups() + sd() * z(20).cumsum(), SHARED_ROWS),
    "kernel": (
        lambda: groups() + pt.linalg.cholesky(pm.gp.cov.Matern32(6, sd())(X)) @ z(20),
        SHARED_ROWS,
    ),
    "horseshoe": (lambda: z(20) * sd() * sd(20, name="local"), "'z' have nearly a scale each"),
    "lasso": (
        lambda: groups() + X @ pm.Laplace("b", 0, sd(), shape=6),
        "'b' has a prior with free parameters",
    ),
    "clusters": (
        lambda: (sd() * z(3))[pm.Categorical("k", np.ones(3) / 3, shape=20)],
        "'y' also reads 'k'",
    ),
    "curves": (
        lambda: z(6)[G] * pt.exp(-sd() * X[:, 0]),
        "no free correlation variable or group effects",
    ),
    "no free scale": (lambda: z(6)[G], "no free correlation variable or group effects"),
}


@pytest.mark.parametrize("name", DECLINED)
def test_look_alikes_are_left_to_nuts(name):
    predictor, reason = DECLINED[name]
    with pm.Model():
        pm.Normal("y", predictor(), observed=Y)
        with pytest.raises(ValueError, match=reason):
            CholRowMetropolis()


def test_a_caller_who_names_a_look_alike_beside_groups_is_warned(caplog):
    with pm.Model():
        pm.Normal("y", DECLINED["walk"][0](), observed=Y)
        assert groupings(proved_plan()) == [(1, 6)]
    assert caplog.text.count(SHARED_ROWS) == 1
