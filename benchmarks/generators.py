"""Exact draws against PyMC's compiled `LKJCorr` and against the cost of the output alone.

Run with PyMC 6, on Linux, on a quiet machine: python benchmarks/generators.py
"""

import gc
import os
import re
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pymc as pm
from rich.console import Console
from rich.progress import track

from pymc_corrmh import UniformCorrelationCholesky, sample_correlation
from pymc_corrmh.generators.tasks import thread_limit

SIZE = 5000
progress = partial(track, console=Console(stderr=True))


def best_time(function: Callable, repeats: int = 7, warm_up: bool = True) -> float:
    """Seconds for the fastest of several calls, after one that compiles."""
    if warm_up:
        function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


def print_table(rows: list[dict]) -> None:
    """Print Markdown, with the keys as headings."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n")


def write_output_only(n: int, threads: int) -> None:
    """The floor: allocate the result and write every entry."""
    parts = np.array_split(np.empty((SIZE, n, n)), threads)
    with ThreadPoolExecutor(len(parts)) as pool:
        list(pool.map(lambda part: part.fill(1.0), parts))


def speed(n: int) -> dict:
    factors = partial(sample_correlation, n, SIZE, cholesky=True, rng=0)
    theirs = best_time(pm.compile([], pm.LKJCorr.dist(n=n, eta=1.0, size=SIZE)))
    ours = best_time(factors)
    with patch.dict(os.environ, OMP_NUM_THREADS="1"):
        one_thread = best_time(factors)
    floor = min(best_time(partial(write_output_only, n, t)) for t in {1, thread_limit()})
    in_a_graph = best_time(pm.compile([], UniformCorrelationCholesky.dist(n, size=SIZE)))
    matrices = best_time(partial(factors, cholesky=False))
    return {
        "n": n,
        "`pm.LKJCorr`": f"{1e3 * theirs:.1f}",
        "factors": f"{1e3 * ours:.1f}",
        "`pm.LKJCorr` ÷ factors": f"**{theirs / ours:.1f}**",
        "on one thread": f"{1e3 * one_thread:.1f}",
        "in a PyMC graph": f"{1e3 * in_a_graph:.1f}",
        "matrices": f"{1e3 * matrices:.1f}",
        "memory floor": f"{1e3 * floor:.1f}",
        "factors ÷ floor": f"{ours / floor:.1f}",
    }


def resident_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_memory(n: int, size: int, cholesky: bool) -> dict:
    gc.collect()  # or garbage freed during the draw would hide part of its peak
    Path("/proc/self/clear_refs").write_text("5")  # restarts this process's high-water mark
    before, start = resident_bytes("VmRSS"), timeit.default_timer()
    output = sample_correlation(n, size, cholesky=cholesky, rng=0)
    return {
        "request": f"n = {n}, size = {size}, {'factors' if cholesky else 'matrices'}",
        "seconds": f"{timeit.default_timer() - start:.2f}",
        "output (MB)": f"{output.nbytes / 1e6:.0f}",
        "peak ÷ output": f"{(resident_bytes('VmHWM') - before) / output.nbytes:.2f}",
    }


def main() -> None:
    speeds = [speed(n) for n in progress((10, 50, 100), "Timing")]
    print(f"PyMC {pm.__version__}, {thread_limit()} threads. Milliseconds for {SIZE} draws:\n")
    print_table(speeds)
    requests = [(100, SIZE, True), (100, SIZE, False), (5000, 1, True), (5000, 1, False)]
    print_table([peak_memory(*request) for request in progress(requests, "Memory")])
    rng = np.random.default_rng(0)
    small = best_time(lambda: [sample_correlation(3, rng=rng) for _ in range(1000)])
    print(f"One 3 × 3 matrix: {1e3 * small:.0f} µs")


if __name__ == "__main__":
    main()
