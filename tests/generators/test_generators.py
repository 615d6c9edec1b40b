"""`sample_correlation` as a user meets it: shapes, validity, seeds, threads, memory, mistakes."""

import multiprocessing
import runpy
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_corrmh import sample_correlation
from pymc_corrmh.generators import memory, tasks

INDEPENDENT = ["exact", "onion", "vine", "polar"]
METHODS = [*INDEPENDENT, "metropolis"]


def assert_valid_factors(factors):
    assert np.isfinite(factors).all()
    assert not np.triu(factors, 1).any()
    assert (np.diagonal(factors, axis1=-2, axis2=-1) > 0).all()
    np.testing.assert_allclose((factors**2).sum(axis=-1), 1, atol=1e-13, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    n=st.integers(1, 70),
    size=st.lists(st.integers(0, 3), max_size=2).map(tuple),
    log_eta=st.floats(np.log(0.05), np.log(1e6)),
    seed=st.integers(0, 2**32),
)
def test_output_is_valid(method, n, size, log_eta, seed):
    options = {"eta": np.exp(log_eta), "method": method, "rng": seed}
    if method == "metropolis":
        options |= {"burn_in": 100, "eta": max(options["eta"], 0.5)}
    factors = sample_correlation(n, size, cholesky=True, **options)
    matrices = sample_correlation(n, size, **options)
    assert factors.shape == matrices.shape == (*size, n, n)
    assert_valid_factors(factors)
    np.testing.assert_allclose(matrices, factors @ factors.mT, atol=1e-13, rtol=0)
    assert (matrices == matrices.mT).all()
    assert (np.diagonal(matrices, axis1=-2, axis2=-1) == 1).all()
    assert (np.abs(matrices) <= 1).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("eta", [1e-300, 1e-3, 0.05, 1e6, 1e308])
def test_extreme_eta_gives_valid_factors(method, eta):
    eta = max(eta, 0.5) if method == "metropolis" else eta
    for n in (2, 6):
        options = {"eta": eta, "method": method, "rng": 0}
        assert_valid_factors(sample_correlation(n, 5000, cholesky=True, **options))
        matrices = sample_correlation(n, 500, **options)
        assert np.abs(matrices).max() <= 1
        assert np.linalg.eigvalsh(matrices).min() > -1e-14


@pytest.mark.parametrize(
    ("size", "eta", "batch"),
    [
        (None, 1, ()),
        ((), 1, ()),
        (1, 1, (1,)),
        (np.int8(2), np.float32(2), (2,)),
        (np.array(2), np.array(2), (2,)),
        ([2, 0], 1, (2, 0)),
        (np.array([4, 2]), [1, 2], (4, 2)),
        (None, pd.Series([1, 2]), (2,)),
        (None, pd.DataFrame([[1, 2], [3, 4]]), (2, 2)),
        (None, [], (0,)),
    ],
)
def test_size_follows_numpy(size, eta, batch):
    assert sample_correlation(np.int64(3), size, eta=eta).shape == (*batch, 3, 3)


@pytest.mark.parametrize("method", INDEPENDENT)
def test_each_matrix_gets_its_own_eta_across_blocks(method):
    is_tight = np.random.default_rng(0).random((701, 1)) < 0.5
    eta = np.where(is_tight, 1e12, 1.0)
    matrices = sample_correlation(20, (701, 3), eta=eta, method=method, rng=0)
    assert ((np.abs(matrices - np.eye(20)).max(axis=(2, 3)) < 1e-3) == is_tight).all()


@pytest.mark.parametrize("size", [3, 3000])
def test_rng_follows_numpy(size):
    def draw(rng):
        return sample_correlation(20, size, rng=rng)

    generator = np.random.default_rng(5)
    state = generator.bit_generator.state
    first = draw(generator)
    assert not np.array_equal(first, draw(generator))
    generator.bit_generator.state = state
    for same in (generator, 5, np.int32(5), np.random.SeedSequence(5), np.random.PCG64(5)):
        np.testing.assert_array_equal(draw(same), first)
    assert not np.array_equal(draw(None), draw(None))
    assert len(np.unique(draw(np.random.MT19937(5))[:, 1, 0])) == size


@pytest.mark.parametrize("method", METHODS)
def test_thread_count_does_not_change_the_draws(method, monkeypatch):
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(tasks, "thread_limit", lambda threads=threads: threads)
        results.append(sample_correlation(30, 1000, method=method, rng=1))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(("name", "value"), [("OMP", "1"), ("OMP", "1,4"), ("NUMBA", "1")])
def test_a_thread_limit_is_honoured(name, value, monkeypatch):
    monkeypatch.setenv(f"{name}_NUM_THREADS", value)
    assert set(tasks.run_tasks(lambda _: threading.get_ident(), range(8))) == {
        threading.get_ident()
    }


def threaded_total():
    return sample_correlation(30, 1000, rng=2).sum()


@pytest.mark.skipif(sys.platform != "linux", reason="fork is the default only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork")  # other tests' libraries leave threads behind
def test_a_forked_child_draws_the_same():
    threads = threading.active_count()
    expected = threaded_total()
    assert threading.active_count() <= threads
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(threaded_total).get(timeout=120) == expected


def test_pymc_is_not_imported():
    code = (
        "import sys, pymc_corrmh; pymc_corrmh.sample_correlation(3); "
        "assert not {'pymc', 'pytensor', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("n", "size", "method"),
    [(5000, None, "exact"), (2, 500_000, "exact"), *((40, 1000, method) for method in METHODS)],
)
def test_peak_memory_is_close_to_the_output(n, size, method):
    sample_correlation(3, 2, method=method)  # compile first
    tracemalloc.start()
    try:
        matrices = sample_correlation(n, size, method=method, rng=0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert matrices.nbytes <= peak <= 1.2 * matrices.nbytes
    assert np.isfinite(matrices).all()


def test_a_request_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"8,000,000\.00 GB.*chunks.*spawn"):
        sample_correlation(1000, 10**9)
    with pytest.raises(MemoryError, match="lower `n`"):
        sample_correlation(10**10)


def test_a_container_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("100000000\n")
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", list(tmp_path.iterdir()))
    with pytest.raises(MemoryError, match=r"0\.16 GB"):
        sample_correlation(100, 2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"n": n}, "`n` must be a whole") for n in (0, -1, 2.5, "3", None)),
        *(({"size": size}, "`size` must be a whole") for size in (-1, 1.5, (2, -1), "ab")),
        *(({"eta": eta}, "`eta` must be a finite") for eta in (0, -1, np.nan, np.inf, [1, 0], "1")),
        ({"eta": [1, 2], "size": 3}, "`eta` of shape .* `size`"),
        ({"eta": [[1]], "size": 3}, "`eta` of shape .* `size`"),
        ({"method": "oniom"}, "`method` must be one of 'exact', 'onion'"),
        ({"cholesky": "no"}, "`cholesky` must be True or False"),
        *(({"rng": rng}, "`rng` must be") for rng in (-1, 0.5, "seed")),
        *(({name: 2}, f"`{name}`.*'metropolis'") for name in ("sigma", "burn_in", "thin")),
        *(({"method": "metropolis", "sigma": s}, "`sigma` must") for s in (0, np.nan, [1, 2])),
        ({"method": "metropolis", "thin": 0}, "`thin` must"),
        ({"method": "metropolis", "burn_in": -1}, "`burn_in` must"),
        ({"method": "metropolis", "eta": [1, 2]}, "`eta` must be a single"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_correlation(**{"n": 3, **options})


def test_chains_that_would_give_wrong_draws_are_refused():
    with pytest.raises(ValueError, match=r"at least 0\.5.*method='exact'"):
        sample_correlation(3, eta=0.4, method="metropolis")
    with pytest.raises(ValueError, match=r"Raise `eta` to 0\.25"):
        sample_correlation(3, eta=0.1, lower=0.8)
    # Known entries near 1 leave a thin set, along which one row at a time can only creep.
    twins = {(i, (i + 1) % 6): 0.99999 if i % 2 == 0 else 0.0 for i in range(6)}
    with pytest.raises(ValueError, match=r"not mixed.*loosen `known`"):
        sample_correlation(8, known=twins | {(6, 7): 0.99999})


def test_burn_in_and_thin_select_from_one_chain():
    options = {"method": "metropolis", "sigma": 0.3, "rng": 3}
    whole = sample_correlation(4, 70, burn_in=0, **options)
    np.testing.assert_allclose(
        sample_correlation(4, 20, burn_in=10, thin=3, **options), whole[12::3]
    )


def test_dask_example():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dask_chunks.py"))
    batch = example["random_correlations"](4, size=25, chunk=10, seed=0)
    matrices = batch.compute()
    assert matrices.shape == batch.shape == (25, 4, 4)
    assert len(np.unique(matrices[:, 1, 0])) == 25
    np.testing.assert_array_equal(batch.compute(scheduler="synchronous"), matrices)
    example["main"]()
