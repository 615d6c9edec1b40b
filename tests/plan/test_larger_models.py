"""The step on larger models: what it takes, its state, its seed, and changed data."""

import pickle
import tracemalloc

import edges
import larger
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from chains import moved, sample, walk
from pymc.step_methods.state import equal_dataclass_values

from pymc_corrmh import CholRowMetropolis
from pymc_corrmh.chains.chain import MOST_WAITS

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")

RNG = np.random.default_rng(0)
GROUP, X, ROWS = np.arange(60) % 6, RNG.normal(size=60), RNG.normal(size=(60, 2))


def lkj_chol():
    return pm.LKJCholeskyCov("C", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]


def slopes(centred=False, group=GROUP, x=X, y=2 * X + ROWS[:, 0]):
    beta, size = pm.Normal("beta", 0, 5, shape=2), (group.max() + 1, 2)
    b = (
        pm.MvNormal("b", beta, chol=lkj_chol(), shape=size)
        if centred
        else beta + pm.Normal("z", shape=size) @ lkj_chol().T
    )
    group, x, y = pm.Data("group", group), pm.Data("x", x), pm.Data("data", y)
    pm.Normal("y", b[group, 0] + b[group, 1] * x, pm.HalfNormal("noise"), observed=y)


def centred():
    slopes(centred=True)


def counts():
    b = pm.Normal("z", shape=(6, 2)) @ lkj_chol().T
    pm.Poisson("y", pt.exp(pm.Logistic("beta") + b[GROUP, 0] + b[GROUP, 1] * X), observed=GROUP)


def regression():
    beta = pm.Normal("beta", 0, pm.HalfNormal("spread", 5), shape=2)
    y = pm.Data("data", 2 * X[:, None] + ROWS)
    pm.MvStudentT(
        "y",
        nu=pm.Gamma("nu", 2, 0.1),
        mu=pm.Data("x", X)[:, None] * beta,
        chol=lkj_chol(),
        observed=y,
    )


def gaps():
    pm.MvNormal(
        "y", pm.Normal("mu", shape=2), chol=lkj_chol(), observed=np.where(ROWS > 1, np.nan, ROWS)
    )


def nugget():
    chol = lkj_chol()
    pm.MvNormal("y", pm.Normal("mu", shape=2), chol @ chol.T + 0.01 * np.eye(2), observed=ROWS)


def einsum():
    chol = lkj_chol()
    pm.MvNormal("y", pm.Normal("mu", shape=2), pt.einsum("ik,jk->ij", chol, chol), observed=ROWS)


@pytest.mark.quick
@pytest.mark.parametrize("define", [slopes, centred, counts, regression, gaps, nugget, einsum])
def test_with_no_argument_it_takes_all_that_fast_moves_serve(define):
    with pm.Model() as model:
        define()
        step = CholRowMetropolis(rng=1)
    assert {*step.vars} == {*model.value_vars}
    start = model.initial_point()
    end = walk(step, start, 5)[0][-1]
    assert not [name for name in start if np.all(end[name] == start[name])]


def test_it_moves_nothing_that_it_leaves_to_pymc():
    with pm.Model() as model:
        slopes()
        pm.Laplace("other", pt.sin(pm.Normal("phase")), 1, observed=X)
        step = CholRowMetropolis(rng=1)
        assert moved(step) == {"C", "z", "beta", "noise"}
    assert walk(step, model.initial_point(), 5)[0][-1]["phase"] == 0


@pytest.mark.parametrize("left", ["beta", "noise", "z"])
def test_explicit_vars_are_all_that_moves(left):
    with pm.Model() as model:
        slopes()
        named = [model["C"]] if left == "z" else [rv for rv in model.free_RVs if rv.name != left]
        step = CholRowMetropolis(named, rng=1)
    start = model.initial_point()
    # The matrix first waits for effects that are left at their start.
    end = walk(step, start, 5 + MOST_WAITS * (left == "z"))[0][-1]
    assert {name for name in start if np.any(end[name] != start[name])} == {
        v.name for v in step.vars
    }


@pytest.mark.slow
@pytest.mark.parametrize("tuning", [True, False])
@pytest.mark.parametrize("define", [slopes, centred, counts, regression, gaps, nugget])
def test_a_pickled_state_resumes_with_the_same_bits(define, tuning):
    with pm.Model() as model:
        define()
        step, fresh = (CholRowMetropolis(model.free_RVs, rng=seed) for seed in (1, 2))
    point = walk(step, model.initial_point(), 13)[0][-1]
    step.tune = tuning
    stored = pickle.dumps(step.sampling_state)
    assert stored.count(b"pymc_corrmh") == 1
    expected = walk(step, point, 13)
    fresh.sampling_state = pickle.loads(stored)
    np.testing.assert_equal(walk(fresh, point, 13), expected)
    assert equal_dataclass_values(fresh.sampling_state, step.sampling_state)


@pytest.mark.parametrize("define", [slopes, regression, nugget])
def test_nothing_adapts_after_tuning(define):
    with pm.Model() as model:
        define()
        step = CholRowMetropolis(model.free_RVs, rng=1)
    point = walk(step, model.initial_point(), 13)[0][-1]
    step.stop_tuning()
    before = step.sampling_state.memories
    walk(step, point, 50)
    after = step.sampling_state.memories
    for state in (*before, *after):
        state.pop("position", None)
    np.testing.assert_equal(before, after)


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("define", [slopes, regression])
def test_a_seed_fixes_the_draws_and_new_data_are_followed(define):
    with pm.Model() as model:
        define()
        step = CholRowMetropolis(model.free_RVs)
        first, second = (sample(60, tune=40, step=step, cores=cores).posterior for cores in (1, 2))
        assert first.equals(second) and first["beta"][..., 1].mean() > 1.5
        data = {"x": -X[:40], "data": model["data"].get_value()[:40]}
        pm.set_data(data | ({"group": GROUP[:40]} if define is slopes else {}))
        assert sample(60, tune=40, step=step, cores=2).posterior["beta"][..., 1].mean() < -1.5
        point = walk(step, model.initial_point(), 20)[0][-1]
        pm.set_data({"x": X[:40]})
        assert np.mean([p["beta"][1] for p in walk(step, point, 80)[0][-20:]]) > 1


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        centred()
        beta = sample(100, step=CholRowMetropolis(model.free_RVs)).posterior["beta"]
    assert beta.dtype == np.float32 and abs(beta[..., 1].mean() - 2) < 0.5


@pytest.mark.slow
def test_normal_rows_are_compressed_and_memory_is_linear_in_the_groups():
    peaks, rows = [], []
    for groups, each in ((10, 10), (300, 10), (3000, 10), (300, 100)):
        group = np.repeat(np.arange(groups), each)
        with pm.Model() as model:
            slopes(group=group, x=RNG.normal(size=len(group)), y=RNG.normal(size=len(group)))
            tracemalloc.start()
            [block] = CholRowMetropolis(model.free_RVs)._plan.blocks
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        rows.append(len(block._rows.response))
    assert peaks[2] < 12 * peaks[1] and rows[3] == rows[1]


def test_with_no_argument_many_coefficients_under_a_dear_prior_are_left_to_pymc():
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), shape=(2, 60))
        pm.MvNormal("y", level.T, chol=lkj_chol(), observed=ROWS)
        assert [rv.name for rv in CholRowMetropolis()._plan.left_out] == ["level"]
        assert moved(CholRowMetropolis(model.free_RVs)) == {"level", "C"}


def test_with_no_argument_a_table_that_other_data_read_is_left_to_pymc():
    with larger.model_of(edges.measured_twice):
        step = CholRowMetropolis()
        assert moved(step) == {"cov"} and [rv.name for rv in step._plan.left_out] == ["z"]


def test_a_latent_term_that_other_data_read_keeps_its_matrix_apart():
    with pm.Model() as model:
        between = pm.LKJCholeskyCov("between", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
        level = pm.MvNormal("level", 0, chol=between, shape=(6, 2))
        pm.MvNormal("y", level[GROUP], chol=lkj_chol(), observed=ROWS)
        pm.Laplace("other", level[GROUP, 0], 1, observed=X)
        account = CholRowMetropolis(model.free_RVs)._plan.account
    assert account == "informed moves for between; informed moves for C, level"
