"""The paper's timing study: 5000 uniform matrices at n = 10, 20, ..., 100.

Writes a figure to docs/figures. Run with PyMC 6 and NumPyro, on a quiet machine:
python benchmarks/paper_timing.py
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pymc as pm
import xarray as xr
from generators import SIZE, best_time, print_table, progress

from pymc_corrmh import sample_correlation

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "paper_timing.png"
DIMENSIONS = range(10, 101, 10)


def samplers(n: int) -> dict[str, Callable]:
    """Functions that each return SIZE float64 matrices."""
    ours = partial(sample_correlation, n, SIZE, rng=0)
    factor = pm.LKJCorr.dist(n=n, eta=1.0, size=SIZE)
    lkj = jax.jit(lambda key: numpyro.distributions.LKJ(n, 1.0).sample(key, (SIZE,)))
    return {
        **{method: partial(ours, method=method) for method in ("exact", "onion", "vine", "polar")},
        "Metropolis, tuned": partial(ours, method="metropolis"),
        "Metropolis, σ = 0.01": partial(ours, method="metropolis", sigma=0.01, burn_in=1000),
        "PyMC": pm.compile([], factor @ factor.mT, random_seed=0),
        "NumPyro": lambda: lkj(jax.random.key(0)).block_until_ready(),
    }


def effective_draws(matrices: np.ndarray) -> float:
    """The median bulk ESS of 45 correlations, spread evenly over the matrix."""
    rows, columns = np.tril_indices(matrices.shape[-1], -1)
    picks = np.linspace(0, len(rows) - 1, 45).astype(int)
    values = matrices[None, :, rows[picks], columns[picks]]
    return float(az.ess(xr.Dataset({"r": (("chain", "draw", "pair"), values)}))["r"].median())


def measure() -> pd.DataFrame:
    records = []
    for n in progress(DIMENSIONS, "Timing"):
        for name, sampler in samplers(n).items():
            ess = effective_draws(np.asarray(sampler()))
            seconds = best_time(sampler, repeats=2, warm_up=False)
            records.append({"method": name, "n": n, "seconds": seconds, "ess": ess})
    return pd.DataFrame(records).eval("rate = ess / seconds")


def summary(name: str, results: pd.DataFrame) -> dict:
    shown = results.set_index("n").loc[[10, 50, 100]]
    return {
        "method": name,
        **{f"seconds, n = {n}": f"{value:.2g}" for n, value in shown["seconds"].items()},
        "ESS, n = 10, 50, 100": ", ".join(f"{value:.0f}" for value in shown["ess"]),
        **{f"ESS/s, n = {n}": f"{float(f'{v:.2g}'):,.10g}" for n, v in shown["rate"].items()},
    }


def main() -> None:
    numpyro.enable_x64()
    methods = measure().groupby("method", sort=False)
    print_table([summary(name, results) for name, results in methods])

    figure, axes = plt.subplots(1, 3, figsize=(14, 3.9), layout="constrained")
    for name, results in methods:
        style = ".--" if name in ("PyMC", "NumPyro") else ".-"
        for ax, column in zip(axes, ("seconds", "seconds", "rate"), strict=True):
            ax.plot(results["n"], results[column], style, label=name)
    axes[0].set(xlabel="n", ylabel=f"seconds for {SIZE} matrices")
    axes[1].set(xlabel="n", ylabel="seconds (log scale)", yscale="log")
    axes[2].set(xlabel="n", ylabel="effective draws per second", yscale="log")
    axes[0].legend()
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    main()
