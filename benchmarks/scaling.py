"""How the informed move's time and memory grow with the rows and the columns of the data."""

import time
import tracemalloc

import numpy as np
from problems import build, fit, load

from pymc_corrmh import CholRowMetropolis


def by_rows():
    print("| Rows (bfi, repeated) | ms per draw in `pm.sample` |\n|---|---|")
    for repeats in (1, 10):
        y = np.tile(load("bfi"), (repeats, 1))
        model = build("bfi", "ours", y)
        runs = [
            fit(model, seed, tune=200, step=CholRowMetropolis(model=model)) for seed in range(5)
        ]
        seconds = np.median([idata.posterior.attrs["sampling_time"] for idata in runs])
        print(f"| {len(y)} | {1000 * seconds / 1200:.2f} |", flush=True)


def by_columns():
    print("\n| n | ms per sweep | ns per n³ | Peak MB | Bytes per n² |\n" + "|---" * 5 + "|")
    rng = np.random.default_rng(0)
    for n in (25, 50, 100, 175, 250):
        y = rng.standard_normal((10 * n, n)) + rng.standard_normal((10 * n, 1))
        model = build("simulated", "ours", y)
        step, point = CholRowMetropolis(model=model, sweeps=1, rng=1), model.initial_point()
        for _ in range(60):
            point, _ = step.step(point)
        step.stop_tuning()
        start = time.perf_counter()
        for _ in range(50):
            point, _ = step.step(point)
        seconds = (time.perf_counter() - start) / 50
        # Numba allocates through Python's raw allocator, so its arrays are traced too.
        tracemalloc.start()
        step.step(point)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cells = n, f"{1e3 * seconds:.2f}", f"{1e9 * seconds / n**3:.1f}", f"{peak / 1e6:.2f}"
        print("| " + " | ".join(map(str, cells)) + f" | {peak / n**2:.0f} |", flush=True)


if __name__ == "__main__":
    by_rows()
    by_columns()
