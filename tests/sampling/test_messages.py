"""Messages name what is at fault, and advise only what the caller can do."""

import logging
import threading

import numba
import numpy as np
import pymc as pm
import pytest
from chains import sample as pymc_sample
from oracles import Y
from test_sample import plain, sample

from pymc_corrmh import CholRowMetropolis, UniformCorrelation
from pymc_corrmh.chains import waits
from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.plan.normal.block import InformedBlock
from pymc_corrmh.sampling import hand_over

RUNS = {
    "own loop": lambda: sample(100, chains=1),
    "PyMC's loop": lambda: sample(100, chains=1, keep_warning_stat=True),
    "step": lambda: pymc_sample(100, 30, chains=1, step=CholRowMetropolis()),
}


def spoil(monkeypatch, name, change):
    """Have the move store `change(before)` as the new value of a variable, once it is planned."""
    store, last = InformedBlock.store, {name: np.zeros(3)}

    def spoilt(block, position, point):
        store(block, position, point)
        point[name] = last[name] = change(last[name])

    monkeypatch.setattr(InformedBlock, "store", spoilt)


@pytest.mark.parametrize("run", RUNS)
def test_the_slow_variable_is_named(monkeypatch, caplog, run):
    spoil(monkeypatch, "mu", lambda before: before + 1e-4)
    with plain():
        RUNS[run]()
    [text] = [text for text in caplog.messages if "slowly" in text]
    assert text.startswith("'mu' mixes very slowly: ") and "'R'" not in text
    assert ("pymc_corrmh.sample()" in text) == ("`sweeps`" in text) == (run == "step")


@pytest.mark.parametrize("run", RUNS)
def test_draws_outside_the_support_are_reported(monkeypatch, caplog, run):
    with pm.Model():
        mu = pm.Uniform("mu", -5, 5, shape=3, default_transform=None)
        pm.MvNormal("y", mu, UniformCorrelation("R", n=3), observed=Y)
        RUNS[run]()
        assert "not from the posterior" not in caplog.text
        spoil(monkeypatch, "mu", lambda before: np.full(3, 6.0))
        RUNS[run]()
    assert caplog.text.count("The logp of 'mu' is -inf at a draw after tuning") == 1


def test_the_first_kernel_that_is_compiled_is_announced(monkeypatch, caplog):
    def first_call(module):
        def kernel():
            return 1

        kernel.__module__ = module
        numba.njit(kernel)()

    monkeypatch.setattr(waits._Notice, "is_given", False)
    with caplog.at_level(logging.INFO, waits.logger.name), waits.compiling():
        first_call(__name__)
        assert not caplog.messages
        first_call("pymc_corrmh.moves.base")
        first_call("pymc_corrmh.moves.base")
    assert caplog.text.count("is compiling its kernels") == 1


@pytest.mark.parametrize("run", RUNS)
def test_a_long_wait_for_the_first_draw_is_explained(monkeypatch, caplog, run):
    move, explained = InformedBlock.move, threading.Event()

    def waiting(block, rng, state, tuning, position):
        if explained in waiting_for:
            assert explained.wait(60)
        return move(block, rng, state, tuning, position)

    def note(record):
        if "searching for a good start" in record.getMessage():
            explained.set()
        return True

    waiting_for, draw = [], Chain.draw
    monkeypatch.setattr(InformedBlock, "move", waiting)
    monkeypatch.setattr(Chain, "draw", lambda *a: waiting_for.append(explained) or draw(*a))
    monkeypatch.setattr(waits, "PATIENCE", 0.0)
    monkeypatch.setattr(waits.logger, "filters", [note])
    with plain(), caplog.at_level(logging.INFO, waits.logger.name):
        RUNS[run]()
    assert "pymc_corrmh is reading the model" in caplog.text and explained.is_set()


def test_a_model_that_is_handed_over_is_not_told_of_kernels(monkeypatch, caplog):
    def compile_a_kernel(arguments, **options):
        def kernel():
            return 1

        kernel.__module__ = "pymc_corrmh.numerics.partials"
        return numba.njit(kernel)()

    monkeypatch.setattr(waits._Notice, "is_given", False)
    monkeypatch.setattr(hand_over, "sample_whole_model", compile_a_kernel)
    with pm.Model(), caplog.at_level(logging.INFO, waits.logger.name):
        pm.Normal("y", UniformCorrelation("R", n=2)[0, 1], pm.HalfNormal("sd"), observed=0.3)
        assert sample() == 1
    assert "is compiling" not in caplog.text


def test_a_block_that_fails_the_self_check_does_not_run(monkeypatch, caplog):
    density = InformedBlock.log_density
    monkeypatch.setattr(InformedBlock, "log_density", lambda *given: 2 * density(*given))
    monkeypatch.setattr(hand_over, "sample_whole_model", lambda arguments, sampler, **_: sampler)
    with plain():
        assert sample() == "nutpie"
    assert "failed a check against the model's logp" in caplog.text


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_a_repeated_dimension_is_named_and_loses_no_draws(caplog):
    with pm.Model(coords={"v": ["a", "b"]}):
        with pytest.warns(UserWarning, match="`dims` names 'v' twice"):
            UniformCorrelation("R", dims=("v", "v"))
        caplog.set_level(logging.INFO, "pymc")
        idata = sample(120, compute_convergence_checks=True)
    assert idata.posterior["R"].shape == (2, 120, 2, 2)
    assert "at least 4 chains" in caplog.text
