"""`pymc_corrmh.sample` as a stand-in for `pm.sample`."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import tracemalloc
from functools import wraps

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from chains import PYMC_6, posterior
from oracles import PROPOSALS, Y, assert_matches_weighted, lkj_by_rejection, log_density
from pymc.sampling.parallel import ParallelSamplingError

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh._compat import groups_of
from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.sampling import hand_over, parallel, tables

GROUP = np.array([0, 0, 1, 1])


def sample(draws=40, **options):
    defaults = {"tune": 30, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pymc_corrmh.sample(draws, **defaults | {"compute_convergence_checks": False} | options)


def plain():
    with pm.Model(coords={"a": [*"xyz"], "b": [*"xyz"], "row": range(4)}) as model:
        R, sd = UniformCorrelation("R", dims=("a", "b")), pm.HalfNormal("sd", dims="a")
        cov = pm.Deterministic("cov", R * pt.outer(sd, sd), dims=("a", "b"))
        pm.Deterministic("constant", pm.Data("unused", 2.0) * pt.ones(2))
        pm.MvNormal("y", pm.Normal("mu", dims="a"), cov, observed=Y, dims=("row", "a"))
    return model


def slopes():
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
        b = pm.Deterministic("b", pm.Normal("z", shape=(2, 3)) @ chol.T)
        pm.Deterministic("path", pytensor.scan(lambda row: row.sum(), sequences=b)[0])
        pm.Normal("y", b[GROUP], pm.HalfNormal("noise"), observed=Y)
    return model


def named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(4), "a": range(3)}) as model:
        chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
        mean = pmd.as_xtensor(pm.Normal("z", shape=(4, 3)) @ chol.T, dims=("row", "a"))
        pmd.Normal("y", mean, pmd.HalfNormal("noise"), observed=pmd.as_xtensor(Y, ("row", "a")))
    return model


def ample(prior="ours", n=14, seed=0):
    """Enough rows for draws to be made in batches, and enough columns for threads."""
    y = np.random.default_rng(seed).standard_normal((20 * n, n))
    with pm.Model() as model:
        if prior == "LKJCholeskyCov":
            chol, _, _ = pm.LKJCholeskyCov("C", n=n, eta=2, sd_dist=pm.Exponential.dist(1.0))
            pm.MvNormal("y", 0, chol=chol, observed=y)
            return model
        R = UniformCorrelation("R", n=n) if "ours" in prior else lkj_corr_matrix("R", n)
        sd = pm.Uniform("sd", 0, 5, shape=n)
        mu, cov = pm.Normal("mu", shape=n), R * pt.outer(sd, sd)
        if prior == "ours, for Student-t data":
            pm.MvStudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mu, scale=cov, observed=y)
        else:
            pm.MvNormal("y", mu, cov, observed=y)
    return model


def lkj_corr_matrix(name, n):
    if not PYMC_6:
        return pm.LKJCorr(name, n=n, eta=1.0, return_matrix=True)
    factor = pm.LKJCorr(name, n=n, eta=1.0)
    return factor @ factor.T


def gaps():
    with pm.Model() as model, pytest.warns(UserWarning, match="missing values"):
        chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("y", 0, chol=chol, observed=np.where(Y > 1, np.nan, Y))
    return model


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`", "ignore:Scan return")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (plain, {}),
        (plain, {"var_names": ["cov", "mu"], "discard_tuned_samples": False}),
        (
            plain,
            {
                "idata_kwargs": {
                    "include_transformed": True,
                    "log_likelihood": True,
                    "dims": {"constant": ["two"]},
                }
            },
        ),
        (slopes, {"cores": 2}),
        (gaps, {"chains": 1}),
    ],
)
def test_its_own_loop_returns_what_pymcs_would(make, options):
    with make():
        # Few draws, since the two loops round differently, and chains magnify that.
        ours, pymcs = (
            sample(3, tune=2, **options, callback=call) for call in (None, lambda **_: None)
        )
    assert type(ours) is type(pymcs) and groups_of(ours).keys() == groups_of(pymcs).keys()
    for name, group in groups_of(ours).items():
        theirs = groups_of(pymcs)[name]
        if name.endswith("sample_stats"):  # Beside Gibbs sweeps, our loop computes no logp.
            theirs = theirs[[*group]]
        xr.testing.assert_allclose(group, theirs, rtol=1e-6, atol=1e-8)
        assert group.attrs.keys() == theirs.attrs.keys()
        assert group.attrs.get("tuning_steps") == theirs.attrs.get("tuning_steps")
        assert {key: x.dtype for key, x in group.items()} == {
            key: x.dtype for key, x in theirs.items()
        }


@pytest.mark.compiled
def test_named_dimensions_in_its_own_loop():
    with named_dimensions():
        idata = sample()
    assert idata.posterior["noise"].min() > 0 and "C_accept" in idata.sample_stats


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_result_serves_arviz_predictions_and_netcdf(tmp_path, recwarn):
    with plain():
        idata = sample(200, cores=2, compute_convergence_checks=True)
        warned = [f"{w.category.__name__}: {w.message}" for w in recwarn]
        warned = [x for x in warned if "fork()" not in x]  # JAX warns, if another test loaded it.
        assert not [x for x in warned if "chain" in x or "RuntimeWarning" in x]
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    idata.to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    loaded = az.from_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    assert loaded.posterior_predictive["y"].shape == (2, 200, 4, 3)
    assert az.loo(loaded) is not None and loaded.posterior["R"].equals(idata.posterior["R"])


def test_its_draws_have_the_right_law():
    with pm.Model():
        pm.MvNormal("y", 0, UniformCorrelation("R", n=3, eta=2), observed=Y)
        idata = sample(2000, tune=200, cores=2)
    R = lkj_by_rejection(np.random.default_rng(0), 3, PROPOSALS, 2)
    assert_matches_weighted(posterior(idata, "R"), {"R": R}, log_density(Y, np.zeros(3), R))


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_seed_fixes_the_draws_for_any_cores(method):
    with gaps():
        alone, shared = sample(chains=3), sample(chains=3, cores=2, mp_ctx=method)
        other = sample(chains=3, random_seed=2)
    assert alone.posterior.equals(shared.posterior) and not alone.posterior.equals(other.posterior)


@pytest.mark.parametrize("prior", ["ours", "ours, for Student-t data", "LKJCorr", "LKJCholeskyCov"])
def test_batches_in_threads_give_the_draws_made_one_by_one(monkeypatch, prior):
    options = {"draws": 230, "tune": 50, "chains": 3, "discard_tuned_samples": False}
    monkeypatch.delattr(parallel, "Forked")
    monkeypatch.delattr(hand_over, "sample_whole_model")
    with ample(prior):
        with monkeypatch.context() as patch:
            patch.setattr(Chain, "_batch_size", lambda *arguments: 1)
            singly = groups_of(sample(**options))
        at_draw(monkeypatch, 3 * 50, lambda: pytest.fail("no batches were made"))
        batched = groups_of(sample(cores=2, **options))
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        xr.testing.assert_equal(singly[name], batched[name])


def test_multilevel_batches_give_the_draws_made_one_by_one(monkeypatch):
    with pm.Model():
        chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
        centred = pm.MvNormal("b", pm.Normal("beta", shape=3), chol=chol, shape=(2, 3))
        L, sd = UniformCorrelationCholesky("L", n=3), pm.Uniform("sd", 0, 2, shape=3)
        by_row = pm.Normal("z", shape=(4, 3)) @ L.T * sd
        pm.Normal("y", centred[GROUP] + by_row, pm.HalfNormal("noise"), observed=Y)
        monkeypatch.setattr(
            hand_over, "sample_whole_model", lambda *_, **__: pytest.fail("it went to NUTS")
        )
        with monkeypatch.context() as patch:
            at_draw(patch, 20, lambda: pytest.fail("no batches were made"))
            batched = groups_of(sample(130, discard_tuned_samples=False))
        monkeypatch.setattr(Chain, "_batch_size", lambda *arguments: 1)
        singly = groups_of(sample(130, discard_tuned_samples=False))
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        xr.testing.assert_allclose(singly[name], batched[name], rtol=1e-12)


def test_a_batch_ends_where_rows_need_other_moves(monkeypatch):
    y = np.random.default_rng(0).standard_normal((80, 4)) @ np.triu(np.ones((4, 4)))
    with pm.Model():
        R, sd = UniformCorrelation("R", n=4), pm.LogNormal("sd", 0, 0.002, shape=4)
        pm.MvNormal("y", 0, R * pt.outer(sd, sd), observed=y)
        batched = sample(tune=300)
        monkeypatch.setattr(Chain, "_batch_size", lambda *arguments: 1)
        assert batched.posterior.equals(sample(tune=300).posterior)
    assert batched.sample_stats["R_sigma"].min() < 0.2


def test_a_table_holds_its_data_and_its_imputed_cells(monkeypatch):
    y = np.random.default_rng(0).standard_normal((20, 3))
    y[[0, 4, 4, 19], [1, 0, 2, 2]] = np.nan
    with pm.Model(), pytest.warns(UserWarning, match="missing values"):
        table = pm.MvNormal("y", 0, UniformCorrelation("R", n=3), observed=y)
        pm.Deterministic("rewritten", table[0].set(-0.5)[4, 0].set(7.0))
        pm.Deterministic("added", table[0].inc(table[4]))
        with monkeypatch.context() as patch:
            patch.setattr(tables, "LARGEST_SHARE", 0.0)
            whole = sample().posterior
        filled, fill = [], tables.ImputedTable.filled
        monkeypatch.setattr(tables.ImputedTable, "filled", lambda *a: filled.append(a) or fill(*a))
        found = sample(cores=2).posterior
    assert found.equals(whole) and len(filled) == 2
    assert np.array_equal(found["y"].values[..., np.isnan(y)], found["y_unobserved"])


def test_chains_start_apart_unless_they_are_given_a_start(monkeypatch):
    starts, draw = [], Chain.draw
    monkeypatch.setattr(Chain, "draw", lambda *a: starts.append(dict(a[3])) or draw(*a))
    with plain():
        sample(1, tune=0, initvals=[{"mu": np.ones(3)}, {"mu": -np.ones(3)}])
    first, second = starts
    assert np.all(first["mu"] == 1) and np.all(second["mu"] == -1)
    assert all(np.all(first[name] != second[name]) for name in first)


@pytest.mark.parametrize(
    "options",
    [
        {"target_accept": 0.9},
        {"compile_kwargs": {"gradient_backend": "pytensor", "freeze_model": True}},
        {"nuts": {"max_treedepth": 5}, "init": "adapt_diag"},
        {"max_treedepth": 5},
    ],
)
@pytest.mark.parametrize("loop", [{}, {"keep_warning_stat": True}])
def test_options_of_nuts_are_accepted_where_none_runs(options, loop):
    with plain():
        assert "R_accept" in sample(**options, **loop).sample_stats


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chain": 2}, "no argument `chain`. Did you mean `chains`"),
        ({"chains": 0}, "`chains` must be a whole number"),
        ({"tune": -1}, "`tune` must be a whole number"),
        ({"nuts_sampler": "stan"}, "`nuts_sampler` must be one of"),
        ({"target_accept": 90}, "`target_accept` must lie between"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "`target_accept` is given both"),
        ({"var_names": ["nope"]}, "`var_names` holds 'nope'"),
        ({"initvals": {"mu": np.full(3, np.nan)}}, "Initial evaluation"),
    ],
)
def test_wrong_arguments(options, message):
    with (
        plain(),
        pytest.raises((TypeError, ValueError, pm.exceptions.SamplingError), match=message),
    ):
        sample(**options)


def test_with_a_step_the_call_is_pymcs():
    options = {"tune": 10, "chains": 1, "random_seed": 1, "progressbar": False}
    with plain():
        step = CholRowMetropolis()
        assert sample(20, step=step, **options).posterior.equals(
            pm.sample(20, step=step, **options).posterior
        )


def at_draw(monkeypatch, number, action):
    """Run `action` in each process when it has made that many draws."""
    draw, made = Chain.draw, []

    def counting(*arguments):
        made.append(None)
        if len(made) == number:
            action()
        return draw(*arguments)

    monkeypatch.setattr(Chain, "draw", counting)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_draws_so_far(monkeypatch, request, cores):
    # A shell starts its background jobs deaf to Ctrl-C.
    parent, handler = os.getpid(), signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    with plain():
        whole = sample(300, chains=2).posterior["R"].values
        first = multiprocessing.get_context("fork").Semaphore(1)
        at_draw(monkeypatch, 200, lambda: first.acquire(False) and os.kill(parent, signal.SIGINT))
        part = sample(100_000, cores=cores, mp_ctx="fork").posterior["R"].values
    assert 0 < part.shape[1] < 100_000
    length = min(part.shape[1], 300)
    assert all(any(np.array_equal(chain[:length], x[:length]) for x in whole) for chain in part)
    assert not multiprocessing.active_children()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(
    ("fail", "error", "message"),
    [
        (lambda: 1 / 0, ParallelSamplingError, "Chain . failed with: ZeroDivisionError"),
        (lambda: os._exit(3), RuntimeError, "exit code 3"),
    ],
)
def test_an_error_in_one_chain_ends_the_others(monkeypatch, fail, error, message):
    first = multiprocessing.get_context("fork").Semaphore(1)
    at_draw(monkeypatch, 50, lambda: first.acquire(False) and fail())
    with plain(), pytest.raises(error, match=message):
        sample(10, tune=10**8, cores=2, mp_ctx="fork")
    assert not multiprocessing.active_children()


def test_the_step_ends_its_draw_before_it_acts_on_ctrl_c(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    went_on = []
    with plain() as model:
        step = CholRowMetropolis()
    at_draw(monkeypatch, 1, lambda: went_on.append(signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        step.step(model.initial_point())
    assert went_on and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_threads_end_on_an_error_and_on_ctrl_c(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    threads = threading.active_count()
    with ample():
        with monkeypatch.context() as patch:
            at_draw(patch, 70, lambda: 1 / 0)
            with pytest.raises(ParallelSamplingError, match="failed with: ZeroDivisionError"):
                sample(10, tune=10**8, cores=2)
        at_draw(monkeypatch, 80, lambda: signal.raise_signal(signal.SIGINT))
        part = sample(100_000, cores=2).posterior["R"].values
    assert 0 < part.shape[1] < 100_000 and np.all(part[..., 0, 0] == 1)
    assert threading.active_count() == threads


@pytest.mark.slow
def test_memory_is_the_trace_and_a_constant():
    with plain():
        pm.Deterministic("wide", pm.modelcontext(None)["mu"][0] + np.arange(10_000))
        sample()
        tracemalloc.start()
        wide = sample(500).posterior["wide"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < wide.nbytes + 20e6


@pytest.mark.parametrize("cores", [1, 2])
def test_the_progress_bar_and_one_log_line(capfd, caplog, monkeypatch, cores):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr)
    with plain(), caplog.at_level(logging.INFO, "pymc"):
        sample(progressbar=True, cores=cores)
        assert "Row accept" in "".join(capfd.readouterr())
        sample(progressbar=True, quiet=True)
        assert "Row accept" not in "".join(capfd.readouterr())
    [line] = caplog.messages
    assert "informed moves for R, sd, mu; in a loop of its own" in line


def no_matrix():
    pm.Normal("y", pm.Normal("mu"), observed=Y)


def just_a_matrix():
    pm.MvNormal("y", 0, UniformCorrelation("R", n=3), observed=Y)


def unrecognised():
    pm.Laplace("y", UniformCorrelation("R", n=3)[0], 1, observed=Y)


def with_a_label():
    pm.MvNormal("y", pm.Bernoulli("label", 0.5), UniformCorrelation("R", n=3), observed=Y)


def with_a_curve(n=3):
    y = np.random.default_rng(0).normal(size=(50, n))
    pm.MvNormal("y", pt.tanh(pm.Normal("rate") * y[::-1]), UniformCorrelation("R", n=n), observed=y)


def with_a_wandering_mean():
    level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(), shape=(3, 4))
    pm.MvNormal("y", level.T, UniformCorrelation("R", n=3), observed=Y)


def in_units_of_the_errors(predictors):
    y, x = np.split(np.random.default_rng(0).normal(size=(300, 3 + predictors)), [3], axis=1)
    L, sd = UniformCorrelationCholesky("L", n=3), pm.HalfNormal("sd", shape=3)
    mean = x @ pm.Normal("B", 0, sd, shape=(predictors, 3))
    pm.MvNormal("y", mean, chol=sd[:, None] * L, observed=y)


def with_a_nugget():
    pm.MvNormal("y", 0, UniformCorrelation("R", n=3) + 1e-6 * np.eye(3), observed=Y)


@pytest.mark.parametrize(
    ("define", "options", "sampler", "why"),
    [
        (no_matrix, {}, "nutpie", "no free correlation variable"),
        (unrecognised, {"target_accept": 0.9}, "nutpie", "no fast move applies to R"),
        (unrecognised, {"callback": print}, "pymc", "it enters the Laplace 'y'"),
        (unrecognised, {"nuts_sampler": "numpyro"}, "numpyro", "`nuts_sampler` names it"),
        (just_a_matrix, {"nuts_sampler": "nutpie"}, "nutpie", "`nuts_sampler` names it"),
        (with_a_label, {"nuts_sampler": "pymc"}, "pymc", "`nuts_sampler` names it"),
        (with_a_label, {"target_accept": 0.9}, None, "NUTS cannot take the whole model"),
        (with_a_curve, {}, "nutpie", "no fast move takes rate"),
        (with_a_curve, {}, "nutpie", "it enters the MvNormal 'y'"),
        (with_a_nugget, {}, "nutpie", "NUTS on reduced rows is as fast"),
        (with_a_wandering_mean, {}, "nutpie", "no fast move takes level"),
        (lambda: in_units_of_the_errors(3), {}, "nutpie", "the regression is small"),
        (lambda: in_units_of_the_errors(50), {"callback": print}, None, "L, sd; draws of B given"),
    ],
)
def test_the_choice_of_sampler(monkeypatch, caplog, define, options, sampler, why):
    calls = []
    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(lambda **given: calls.append(given)))
    monkeypatch.setattr(hand_over.results, "finish_nutpie_trace", lambda *_: None)
    monkeypatch.setattr("pymc_corrmh.sampling.reduced.reductions", lambda *_: [])
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        define()
        sample(**options)
    [call], [line] = calls, caplog.messages
    assert why in line and call["nuts_sampler"] == (sampler or "pymc")
    assert isinstance(call.get("step"), CholRowMetropolis) == (sampler is None)
    assert call.get("nuts", {}).get("target_accept", 0.8) == (
        0.8 if define is with_a_label else options.get("target_accept", 0.8)
    )


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    ("define", "has_nutpie", "statistic"),
    [
        (unrecognised, True, "diverging"),
        (unrecognised, False, "diverging"),
        (with_a_label, True, "R_accept"),
    ],
)
def test_the_other_samplers_run(monkeypatch, recwarn, define, has_nutpie, statistic):
    monkeypatch.setattr("pymc_corrmh._compat._has_nutpie", lambda: has_nutpie)
    with pm.Model():
        define()
        idata = sample(100, tune=100, target_accept=0.9, compute_convergence_checks=True)
    assert statistic in idata.sample_stats and idata.posterior["R"].shape == (2, 100, 3, 3)
    library = idata.posterior.attrs["inference_library"]
    assert (library == "nutpie") == (has_nutpie and define is unrecognised)
    assert not [w for w in recwarn if "invalid value" in str(w.message)]
