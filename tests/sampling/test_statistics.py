"""The statistics that scripts read of NUTS."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from chains import PYMC_6
from chains import sample as pymc_sample
from oracles import Y
from test_sample import GROUP, plain, sample, unrecognised

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, MvProbit, UniformCorrelation
from pymc_corrmh.chains.statistics import version_number
from pymc_corrmh.moves.normal import trajectory

LOOPS = [{}, {"callback": lambda **_: None}]
OF_NUTS = {
    "diverging",
    "energy",
    "step_size",
    "n_steps",
    "tree_depth",
    "lp",
    "reached_max_treedepth",
}


def fixed_scales():
    y = np.random.default_rng(0).standard_normal((200, 3))
    with pm.Model() as model:
        pm.MvNormal("y", 0, UniformCorrelation("R", n=3), observed=y)
    return model


@pytest.mark.parametrize("loop", LOOPS)
def test_diverging_tells_of_the_trajectories_for_normal_data(monkeypatch, loop):
    with fixed_scales():
        statistics = sample(tune=100, **loop).sample_stats
        assert statistics["diverging"].dtype == bool and not statistics["diverging"].any()
        # With a gradient that is far too steep for its step, the energy explodes.
        move = trajectory.move
        monkeypatch.setattr(
            trajectory, "move", lambda r, f, root, *a: move(r, f, 30 * root, *a[:-1], 0.1)
        )
        statistics = sample(tune=0, **loop).sample_stats
    assert statistics["diverging"].any()
    assert not statistics["row_acceptance"].values[statistics["diverging"].values].any()


def test_few_rows_raise_no_false_alarm():
    with plain():
        assert not sample(300, tune=300).sample_stats["diverging"].any()


def slopes():
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    pm.Normal("y", (pm.Normal("z", shape=(2, 3)) @ chol.T)[GROUP], observed=Y)


def normal_rows():
    y = np.random.default_rng(0).standard_normal((200, 3))
    pm.MvNormal("y", pm.Normal("mu", shape=3), UniformCorrelation("R", n=3), observed=y)


def with_a_prediction():
    normal_rows()
    pm.Normal("next", pm.modelcontext(None)["mu"])


def heavy_tails():
    y = np.random.default_rng(0).standard_t(5, (200, 3))
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    pm.MvStudentT(
        "y", nu=pm.Gamma("nu", 2, 0.1), mu=pm.Normal("mu", shape=3), chol=chol, observed=y
    )


def regression():
    x, y = np.random.default_rng(0).standard_normal((2, 200, 3))
    pm.MvNormal("y", x @ pm.Normal("B", shape=(3, 3)), UniformCorrelation("R", n=3), observed=y)


def table():
    MvProbit("y", pm.Normal("mu", shape=3), corr=UniformCorrelation("R", n=3), observed=Y > 0)


def assert_lp_is_the_logp(idata):
    model = pm.modelcontext(None)
    logp, statistics = model.compile_logp(), idata.sample_stats
    for at in np.ndindex(2, 8):
        point = {value.name: idata.posterior[value.name].values[at] for value in model.value_vars}
        assert statistics["lp"][at] == pytest.approx(logp(point))
    assert np.isfinite(statistics["energy"]).all() and statistics["diverging"].dtype == bool


TRANSFORMED = {"idata_kwargs": {"include_transformed": True}}


@pytest.mark.parametrize(
    "define", [slopes, normal_rows, heavy_tails, regression, with_a_prediction, table, unrecognised]
)
def test_a_step_that_moves_everything_reports_what_arviz_reads(define):
    with pm.Model():
        define()
        idata = pymc_sample(8, 100, step=CholRowMetropolis(), **TRANSFORMED)
        assert_lp_is_the_logp(idata)
    assert set(idata.sample_stats) >= OF_NUTS
    bfmi = az.bfmi(idata)
    assert np.isfinite(bfmi["energy"] if PYMC_6 else bfmi).all()


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("define", [slopes, with_a_prediction])
def test_sample_gives_the_statistics_of_nuts_under_both_names(define, loop):
    with pm.Model():
        define()
        assert_lp_is_the_logp(idata := sample(8, tune=5, **TRANSFORMED, **loop))
    assert set(idata.sample_stats) >= OF_NUTS | {"depth", "logp", "mean_tree_accept"}


def test_beside_nuts_its_statistics_keep_their_shape():
    with pm.Model():
        slopes()
        pm.Laplace("other", pm.math.sin(pm.Normal("phase")), 1, observed=0.5)
        statistics = pymc_sample(3, 3, step=CholRowMetropolis()).sample_stats
    assert all(statistics[name].shape == (2, 3) for name in OF_NUTS)


@pytest.mark.parametrize("by_step", [True, False])
def test_the_options_of_nuts_steer_the_trajectories(by_step):
    def statistics(**options):
        if by_step:
            return pymc_sample(50, 150, step=CholRowMetropolis(**options)).sample_stats
        return sample(50, tune=150, **options).sample_stats

    with pm.Model():
        slopes()
        usual, careful = statistics(), statistics(target_accept=0.995, max_treedepth=2)
    assert careful["step_size"].max() < usual["step_size"].min()
    assert careful["tree_depth"].max() == 2 and careful["reached_max_treedepth"].any()
    assert not usual["reached_max_treedepth"].any()


@pytest.mark.parametrize(("version", "number"), [("0.3.0rc1", 300), ("1.2.dev3+g1", 10200)])
def test_any_version_has_a_number(version, number):
    assert version_number(version) == number


def test_each_trace_records_the_version():
    with pm.Model():
        UniformCorrelation("R", n=2)
        own = pymc_corrmh.sample(5, tune=5, chains=1, quiet=True)
        by_step = pm.sample(5, tune=5, chains=1, step=CholRowMetropolis(), quiet=True)
    assert own.posterior.attrs["pymc_corrmh_version"] == pymc_corrmh.__version__
    for idata in (own, by_step):
        [number] = {*idata.sample_stats["corrmh_version"].values.flat}
        assert f"{number // 10000}.{number // 100 % 100}.{number % 100}" == pymc_corrmh.__version__
