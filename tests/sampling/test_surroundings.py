"""Other libraries, systems, threads and sizes than those of a small fit on Linux."""

import ctypes
import logging
import multiprocessing
import os
import platform
import re
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from test_sample import plain, sample

from pymc_corrmh import CholRowMetropolis, _compat
from pymc_corrmh.chains import blas_threads
from pymc_corrmh.plan.normal.block import InformedBlock
from pymc_corrmh.sampling import convergence, entry, parallel, size


class Mkl:
    """As the real one: a thread's own limit hides that of the process."""

    internal_api, threading_layer = "mkl", "intel"

    def __init__(self):
        self.dynlib, self.shared, self.own = self, 8, threading.local()

    def MKL_Set_Num_Threads(self, threads):
        self.shared = threads

    def MKL_Set_Num_Threads_Local(self, threads):
        before, self.own.threads = getattr(self.own, "threads", 0), threads
        return before

    set_num_threads = MKL_Set_Num_Threads_Local

    @property
    def num_threads(self):
        return getattr(self.own, "threads", 0) or self.shared


class OnOpenMp(Mkl):
    internal_api, threading_layer = "openblas", "openmp"


@pytest.mark.parametrize("kind", [Mkl, OnOpenMp])
def test_each_chain_has_one_blas_thread(monkeypatch, kind):
    library, seen, run_chain = kind(), set(), parallel.run_chain
    monkeypatch.setattr(blas_threads, "_libraries", lambda: [library])
    monkeypatch.setattr(
        parallel, "run_chain", lambda *given: seen.add(library.num_threads) or run_chain(*given)
    )
    library.set_num_threads(3)
    with plain():
        sample()
    assert seen == {1} and (library.num_threads, library.shared) == (3, 8)


def test_the_installed_blas_is_limited_until_the_last_call_ends():
    def limits():
        return {library.num_threads for library in blas_threads._libraries()}

    first, second = blas_threads.one_thread(), blas_threads.one_thread()
    with blas_threads.ThreadpoolController().limit(limits=2):
        before = limits()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert limits() <= {1}
        second.__exit__(None, None, None)
        assert limits() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_nothing_forks_on_apple_silicon_unless_asked(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "processor", lambda: "arm")
    monkeypatch.setattr(_compat, "pymc_context", lambda _: multiprocessing.get_context("fork"))
    assert _compat.process_context({}).get_start_method() == "spawn"
    assert _compat.process_context({"mp_ctx": "fork"}).get_start_method() == "fork"
    monkeypatch.setattr("__main__.__file__", "script.py", raising=False)
    calls = []
    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(lambda **given: calls.append(given)))
    with plain():
        sample(cores=2, return_inferencedata=False)
    assert calls[0]["mp_ctx"].get_start_method() == "spawn" and calls[0]["cores"] == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_no_thread_of_ours_runs_at_a_fork(monkeypatch):
    fork, before, started = os.fork, set(threading.enumerate()), []
    monkeypatch.setattr(InformedBlock, "suits_threads", lambda *_: False)
    monkeypatch.setattr(os, "fork", lambda: started.append({*threading.enumerate()}) or fork())
    with plain():
        sample(cores=2, mp_ctx="fork", progressbar=True)
    assert len(started) == 2 and all(threads <= before for threads in started)


@pytest.mark.parametrize("call", [sample, CholRowMetropolis])
@pytest.mark.parametrize("then_fails", [False, True])
def test_ctrl_c_that_a_callback_drops_ends_the_self_check(monkeypatch, caplog, call, then_fails):
    density, presses = InformedBlock.log_density, [signal.SIGINT]

    def interrupted(*given):
        while presses:
            ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(presses.pop()))()
            if then_fails:
                raise RuntimeError("no compiled object yet")
        return density(*given)

    monkeypatch.setattr(InformedBlock, "log_density", interrupted)
    monkeypatch.setattr("sys.unraisablehook", lambda _: None)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with plain(), pytest.raises(KeyboardInterrupt):
            call()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "failed a check" not in caplog.text


def test_two_threads_leave_the_settings_as_they_were(monkeypatch):
    """The first call to come is the first to go, each in the midst of changing a flag."""
    came, went, plan = {name: threading.Event() for name in "ab"}, threading.Event(), entry.decide

    def overlapping(start, arguments):
        with pytensor.config.change_flags(optdb__max_use_ratio=77), warnings.catch_warnings():
            warnings.filterwarnings("error", "only for a moment")
            came[name := names[arguments["model"]]].set()
            assert (came["b"] if name == "a" else went).wait(300)
            return plan(start, arguments)

    def settings():
        level = logging.getLogger("pymc").level
        return level, pytensor.config.optdb__max_use_ratio, list(warnings.filters)

    names = {plain(): name for name in "ab"}
    alone, before = sample(model=plain()).posterior["R"], settings()
    monkeypatch.setattr(entry, "decide", overlapping)
    with ThreadPoolExecutor(2) as pool:
        first, second = names
        calls = [pool.submit(sample, model=first, quiet=True)]
        calls[0].add_done_callback(lambda _: went.set())
        assert came["a"].wait(300)
        calls.append(pool.submit(sample, model=second, quiet=True))
    assert all(call.result().posterior["R"].equals(alone) for call in calls)
    assert settings() == before


@pytest.mark.parametrize("options", [{}, {"keep_warning_stat": True}])
def test_a_trace_that_cannot_fit_is_refused_before_tuning(monkeypatch, options):
    monkeypatch.setattr(size, "available_bytes", lambda: 10**9)
    with plain() as model:
        pm.Deterministic("wide", pt.outer(model["mu"], pm.Data("grid", np.ones(10**5))))
        # 2 chains of 1000 draws of 300,000 numbers.
        with pytest.raises(MemoryError, match=r"needs 4.8 GB .* under 208, .*`var_names`.*'wide'"):
            sample(1000, tune=10**9, **options)
        assert sample(1000, var_names=["R"], **options).posterior.sizes["draw"] == 1000


@pytest.mark.parametrize("style", [True, "combined"])
def test_a_quick_run_ends_with_its_speed(capfd, monkeypatch, style):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr)
    with plain():
        sample(progressbar=style)
    speeds = re.findall(r"([\d.]+) (?:draws/s|s/draw)", "".join(capfd.readouterr()))
    assert len(speeds) == (2 if style is True else 1) and all(float(x) > 0 for x in speeds)


def autoregressive(correlations, draws=400):
    x = np.random.default_rng(0).standard_normal((2, draws, len(correlations)))
    for t in range(1, draws):
        x[:, t] += correlations * x[:, t - 1]
    return x


def test_the_screen_of_entries_agrees_with_arviz():
    x = autoregressive(np.linspace(-0.7, 0.99, 40), 401)
    x[..., ::5] = x[..., ::5].round()
    draws = xr.Dataset({"x": (("chain", "draw", "entry"), x)})
    rhat, ess = convergence.rhat_and_ess(np.moveaxis(x, -1, 0))
    np.testing.assert_allclose(rhat, az.rhat(draws)["x"], 1e-9)
    # The two end the sum of autocorrelations a lag or two apart.
    np.testing.assert_allclose(ess, az.ess(draws)["x"], 0.05)


@pytest.mark.parametrize("fault", [None, "slow", "wide"])
def test_one_bad_entry_of_a_large_matrix_is_found(caplog, fault):
    n, below = 12, np.tril_indices(12, -1)
    entries = autoregressive(np.where(np.arange(66) == 40, 0.97 * (fault == "slow"), 0.0), 2000)
    entries[0, :, 40] *= 3.0 if fault == "wide" else 1.0
    matrices = np.zeros((2, 2000, n, n))
    matrices[(..., *below)] = entries
    matrices += matrices.mT + np.eye(n)
    assert len(convergence.free_places(matrices)) == 66
    posterior = xr.Dataset({"R": (("chain", "draw", "a", "b"), matrices)})
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        pm.Normal("R", shape=(n, n))
        convergence.check_convergence(_compat.trace_of({"posterior": posterior}, {}), model)
    assert ("effective sample size" in caplog.text) == (fault == "slow")
    assert fault == "slow" or ("rhat statistic" in caplog.text) == (fault == "wide")
