"""A call that works with `pm.sample` works with `pymc_corrmh.sample`."""

import logging
from functools import wraps
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from chains import PYMC_6
from plans import decision
from test_sample import no_matrix, plain, sample, unrecognised, with_a_curve, with_a_label

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, UniformCorrelation, _compat
from pymc_corrmh.sampling import hand_over, results
from pymc_corrmh.sampling.convergence import check_convergence

DATES = pd.date_range("2020", periods=3)
only_6 = pytest.mark.skipif(not PYMC_6, reason="PyMC 5 never chooses nutpie")
only_5 = pytest.mark.skipif(PYMC_6, reason="nutpie takes these on PyMC 6")


@pytest.fixture
def calls(monkeypatch):
    """The calls of `pm.sample`, which does nothing."""
    made = []
    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(lambda **given: made.append(given)))
    monkeypatch.setattr(results, "finish_nutpie_trace", lambda *_: None)
    return made


@pytest.mark.parametrize(
    ("coords", "options", "sampler"),
    [
        pytest.param([1, 2], {"idata_kwargs": {"log_likelihood": True}}, "nutpie", marks=only_6),
        pytest.param([1, 2], {"backend": "numba"}, "nutpie", marks=only_6),
        pytest.param([1, 2], {"backend": "c"}, "pymc", marks=only_6),
        pytest.param([1, 2], {"tune": 0}, "pymc", marks=only_5),
        pytest.param([1, 2], {"start": {"R": np.eye(3)}}, "pymc", marks=only_5),
        pytest.param(DATES, {}, "pymc", marks=only_5),
        pytest.param(DATES.to_period(), {}, "pymc", marks=only_5),
        pytest.param(pd.interval_range(0, 3), {}, "pymc", marks=only_5),
        (["a", "b"], {}, "nutpie"),
        ([1, 2], {"step_scale": 0.1}, "pymc"),
    ],
)
def test_nutpie_gets_the_calls_that_it_can_serve(calls, coords, options, sampler):
    with pm.Model(coords={"when": coords}):
        unrecognised()
        sample(**options)
    assert [call["nuts_sampler"] for call in calls] == [sampler]


@pytest.mark.parametrize("is_smooth", [True, False])
def test_a_term_may_read_the_value_variable_of_a_matrix(calls, caplog, is_smooth):
    with pm.Model() as model:
        pm.Potential("tilt", -(model.rvs_to_values[UniformCorrelation("R", n=3)] ** 2).sum())
        (pm.Normal if is_smooth else pm.Poisson)("x", 1.0)
        sample()
        with pytest.raises(ValueError, match="reads the value variable of 'R'"):
            CholRowMetropolis()
    assert len(calls) == 1 and "step" not in calls[0]
    assert "please report" not in caplog.text


def test_a_random_deterministic_or_an_old_nutpie_leave_the_model_to_pymc(calls, monkeypatch):
    with pm.Model():
        unrecognised()
        pm.Deterministic("noise", pm.Normal.dist())
        sample()
        sample(var_names=["R"])
        monkeypatch.setattr("nutpie.__version__", "0.9.1")
        monkeypatch.setattr(_compat, "version", lambda name: "0.9.1")
        sample(var_names=["R"], nuts={"adaptation": "low_rank"})
    assert [call["nuts_sampler"] for call in calls] == ["pymc", "nutpie", "pymc"]
    assert "nuts" not in calls[-1]


def test_pymc_takes_over_where_a_nutpie_that_nobody_asked_for_fails(calls, monkeypatch):
    def failing(**given):
        calls.append(given["nuts_sampler"])
        if given["nuts_sampler"] == "nutpie":
            raise NotImplementedError("no such op")

    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(failing))
    with pm.Model():
        unrecognised()
        sample()
        with pytest.raises(NotImplementedError):
            sample(nuts_sampler="nutpie")
    assert calls == ["nutpie", "pymc", "nutpie"]


def test_each_sampler_gets_only_its_own_options(calls):
    options = {"adaptation": "low_rank", "maxdepth": 5}
    with pm.Model():
        with_a_curve()
        pm.Poisson("count", pm.DiscreteUniform("k", 1, 3), observed=2)
        sample(nuts=options, slice={"w": 2})
    with pm.Model():
        unrecognised()
        sample(target_accept=0.9, nuts_sampler_kwargs=options)
    with pm.Model():
        with_a_label()
        sample(binary_gibbs_metropolis={"transit_p": 0.7}, nuts=options)
    beside, whole, discrete = calls
    assert beside["nuts"] == {"max_treedepth": 5} and "slice" not in beside
    assert whole["nuts"]["target_accept"] == 0.9
    assert whole["nuts" if PYMC_6 else "nuts_sampler_kwargs"].items() >= options.items()
    assert ("nuts_sampler_kwargs" in whole) != PYMC_6
    assert discrete["binary_gibbs_metropolis"] and "nuts" not in discrete


@pytest.mark.compiled
@pytest.mark.filterwarnings("error:.*ignored by the nutpie")
def test_nutpie_returns_the_variables_and_labels_that_pymc_would():
    labels = {"coords": {"day": DATES}, "dims": {"x": ["day"]}, "log_prior": True}
    with pm.Model():
        pm.HalfNormal("x", shape=3)
        idata = sample(nuts_sampler="nutpie", idata_kwargs=labels, discard_tuned_samples=False)
    assert idata.posterior.attrs["inference_library"] == "nutpie"
    assert idata.log_prior["x"].shape == (2, 40, 3)
    for group in (idata.posterior, idata.warmup_posterior):
        assert set(group.data_vars) == {"x"} and set(group.dims) == {"chain", "draw", "day"}
        assert np.array_equal(group["day"], DATES)


@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
@pytest.mark.parametrize(
    "idata_kwargs",
    [
        {"coords": {"a": DATES, "row": [*"pqrs"]}, "log_likelihood": True, "save_warmup": None},
        {"coords": {"draw": [10, 20, 30], "chain": ["one", "two"]}},
    ],
)
def test_its_own_loop_takes_idata_kwargs_as_pymcs_does(idata_kwargs):
    with plain():
        ours, pymcs = (
            _compat.groups_of(sample(3, tune=2, idata_kwargs=idata_kwargs, callback=call))
            for call in (None, lambda **_: None)
        )
    assert ours.keys() == pymcs.keys()
    for name, group in ours.items():
        xr.testing.assert_allclose(group, pymcs[name][[*group]], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("loop", [{}, {"keep_warning_stat": True}])
def test_quiet_is_quiet(caplog, capfd, monkeypatch, loop):
    monkeypatch.setattr("pymc_corrmh.chains.stalls.RARELY", 2.0)
    options = {"progressbar": True, "compute_convergence_checks": True} | loop
    with plain(), caplog.at_level(logging.INFO, "pymc"):
        sample(100, quiet=True, **options)
        assert not caplog.messages and not any(capfd.readouterr())
        sample(100, **options)
    assert "hardly moved" in caplog.text


@pytest.mark.parametrize(
    ("size", "options", "is_added"),
    [
        (5, {}, True),
        (5, {"target_accept": 0.9}, True),
        (500, {}, False),
        (5, {"tune": 20}, False),
        (5, {"nuts": {"adaptation": "diag"}}, False),
        (5, {"nuts": {"low_rank_modified_mass_matrix": False}}, False),
    ],
)
def test_small_models_get_low_rank_adaptation_unless_the_caller_chose(
    calls, size, options, is_added
):
    with pm.Model():
        unrecognised()
        pm.Laplace("more", pm.Normal("x", shape=size), 1, observed=np.zeros(size))
        pymc_corrmh.sample(quiet=True, compute_convergence_checks=False, **options)
    given = calls[0].get("nuts_sampler_kwargs", {}) | calls[0].get("nuts", {})
    assert (_compat.nutpie_low_rank().items() <= given.items()) == is_added


def funnel():
    pm.Laplace("more", pm.Laplace("b", 0, pm.HalfNormal("tau"), shape=8), 1, observed=np.zeros(8))


def steep():
    shape, scale = pm.LogNormal("shape", 1.5, 1, shape=3), pm.LogNormal("scale", shape=3)
    pm.Weibull("more", shape, scale, observed=np.linspace([0.7] * 3, [2.2] * 3, 50))


@pytest.mark.parametrize(
    "parts", [[unrecognised, funnel], [unrecognised, steep], [no_matrix]], ids=lambda x: x[-1]
)
def test_nutpie_keeps_its_own_adaptation_where_low_rank_is_erratic(parts):
    with pm.Model():
        for define in parts:
            define()
        assert not decision().low_rank


@pytest.mark.parametrize(
    "fault", ["raises", "has not converged", "is cut short", "is constant", None]
)
def test_a_failure_of_low_rank_is_not_the_fits(monkeypatch, fault):
    adapted = []

    def with_nutpie(arguments):
        adapted.append(is_low_rank := "nuts" in arguments)
        if is_low_rank and fault == "raises":
            raise RuntimeError("All initialization points failed")
        draws = np.random.default_rng(0).normal(size=(2, 1000 - (fault == "is cut short")))
        draws[0] += 5 * (is_low_rank and fault is not None)
        draws = np.ones_like(draws) if fault == "is constant" else draws
        return _compat.trace_of({"posterior": xr.Dataset({"R": (("chain", "draw"), draws)})}, {})

    monkeypatch.setattr(hand_over, "_sample_with_nutpie", with_nutpie)
    with pm.Model():
        unrecognised()
        sample(1000, tune=400)
    assert adapted == ([True, False] if fault in ("raises", "has not converged") else [True])


def test_ctrl_c_in_nutpies_tuning_starts_no_other_run(monkeypatch):
    runs = Mock(return_value=fake_nutpie_trace(np.zeros((2, 0))))
    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(lambda **given: runs()))
    with pm.Model(), pytest.raises(ValueError, match="stopped during tuning"):
        unrecognised()
        sample(tune=400)
    assert runs.call_count == 1


@pytest.mark.parametrize("step", [None, pm.Slice])
def test_a_misspelt_name_is_found_before_any_run(calls, step):
    with pm.Model(), pytest.raises(ValueError, match="`var_names` holds 'sqaure'"):
        pm.Deterministic("square", pm.Normal("x") ** 2)
        sample(var_names=["sqaure"], step=step and step())
    assert not calls


@pytest.mark.filterwarnings("ignore:Data in y contains")
@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}, {"step": True}])
def test_a_trace_that_cannot_fit_is_refused_on_every_road(calls, options):
    y = np.where(np.arange(3000) % 100, 1.0, np.nan)
    with pm.Model(), pytest.raises(MemoryError, match="'y' takes 99%"):
        pm.Normal("y", pm.Normal("mu"), observed=y)
        sample(10**9, **options)
    assert not calls


def fake_nutpie_trace(draws, **statistics):
    groups = {"posterior": {"square": draws}, "sample_stats": {"logp": -draws} | statistics}
    datasets = {
        name: xr.Dataset(
            {key: (("chain", "draw"), x) for key, x in group.items()},
            {"chain": range(len(draws)), "draw": range(draws.shape[1])},
        )
        for name, group in groups.items()
    }
    return _compat.trace_of(datasets, {})


@pytest.fixture
def squared():
    with pm.Model() as model:
        pm.Deterministic("square", pm.Normal("x") ** 2)
    return model


def test_deterministics_alone_and_the_tree_depth_are_checked(caplog, squared):
    draws = np.random.default_rng(0).normal(size=(2, 200)) + np.array([[0], [5]])
    with caplog.at_level(logging.INFO, "pymc"):
        check_convergence(fake_nutpie_trace(draws, maxdepth_reached=draws > 3), squared)
    assert "rhat statistic is larger" in caplog.text
    assert "Chain 1 reached the maximum tree depth" in caplog.text and "Chain 0" not in caplog.text


def test_the_nan_that_pads_an_interrupted_run_of_nutpie_is_cut_off(squared):
    draws = np.where(np.arange(50) < np.array([[50], [40], [0]]), 1.0, np.nan)
    posterior = results.finish_nutpie_trace(fake_nutpie_trace(draws), squared, {}).posterior
    assert posterior["square"].shape == (2, 40) and posterior["square"].notnull().all()
