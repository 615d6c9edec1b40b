"""The paper's acceptance study at n = 1000, and the effective sample sizes behind it.

Writes two figures to docs/figures: python benchmarks/paper_acceptance.py
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from generators import print_table, progress

from pymc_corrmh import acceptance_rates, plot_acceptance
from pymc_corrmh.generators.metropolis import ChainSettings, run_row
from pymc_corrmh.generators.tasks import run_seeded_tasks

ROOT = Path(__file__).parents[1]
N = 1000
RUNS = 4  # as in the reference
ESS_ROWS = (10, 100, 500, 900, 999)
ESS_SIGMAS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
# The slowest chains need tens of thousands of steps for one effective draw.
LONG_BURN_IN, LONG_RUN = 50_000, 400_000
FEWEST_MOVES = 1000  # an ESS means nothing for a chain that has hardly moved


def acceptance_study(rng: np.random.Generator) -> None:
    table = pd.read_csv(ROOT / "tests" / "data" / "acceptance.csv")
    theirs = table.set_index(["row", "sigma"]).to_xarray()["acceptance"]
    runs = [
        acceptance_rates(N, theirs["row"], theirs["sigma"], rng=rng)
        for _ in progress(range(RUNS), "Acceptance")
    ]
    ours = xr.concat(runs, "run").mean("run")
    gaps = abs(ours - theirs).max("row")
    print_table(
        [
            {"σ": "largest gap over the rows"}
            | {f"{gap['sigma'].item():g}": f"{gap.item():.3f}" for gap in gaps}
        ]
    )
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.9), layout="constrained")
    for kind, ax in zip(("row", "sigma", "contour"), axes, strict=True):
        plot_acceptance(ours, kind, ax=ax)
    points = theirs.to_dataframe().reset_index()
    for kind, ax in zip(("row", "sigma"), axes, strict=False):
        ax.plot(points[kind], points["acceptance"], "kx", ms=4, mew=0.7)
    figure.suptitle(f"n = {N}. Lines and contours: this package. Crosses: the authors' R code.")
    figure.savefig(ROOT / "docs" / "figures" / "paper_acceptance.png", dpi=100)


def mixing(rng: np.random.Generator, cell: tuple[int, float]) -> tuple[float, float, float]:
    """Acceptance, and effective draws per 5000 steps of the diagonal and of the other entries."""
    row, sigma = cell
    thin = max(1, (N - row) // 50)  # saves memory, and stays well below the correlation time
    settings = ChainSettings(1.0, sigma, LONG_BURN_IN, thin)
    chain = np.empty((1, LONG_RUN // thin, N - row + 1))
    rate = run_row(rng, N, N - row, settings, chain.shape[1], chain[0])
    if rate * LONG_RUN < FEWEST_MOVES:
        return rate, np.nan, np.nan
    entries = xr.Dataset({"entry": (("chain", "draw", "column"), chain[..., -21:])})
    ess = az.ess(entries)["entry"].to_numpy() * 5000 / LONG_RUN
    return rate, ess[-1], np.median(ess[:-1])


def ess_study(rng: np.random.Generator) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.9), sharey=True, layout="constrained")
    table = []
    for row in progress(ESS_ROWS, "Effective draws"):
        results = run_seeded_tasks(mixing, [(row, sigma) for sigma in ESS_SIGMAS], rng)
        rates, diagonal, others = np.transpose(results)
        for ax, ess in zip(axes, (others, diagonal), strict=True):
            ax.loglog(ESS_SIGMAS, ess, ".-", label=row)
        best = np.nanargmax(others)
        table.append(
            {
                "row": row,
                "best σ tried": ESS_SIGMAS[best],
                "2.4 / √(i (n − i))": f"{2.4 / np.sqrt(row * (N - row)):.2g}",
                "acceptance there": f"{rates[best]:.2f}",
                "ESS there": f"{others[best]:.0f}",
                "ESS at σ = 0.01": f"{others[ESS_SIGMAS.index(0.01)]:.0f}",
            }
        )
    print_table(table)
    axes[0].set(title="entries off the diagonal", ylabel="effective draws per 5000 steps")
    axes[1].set(title="the diagonal entry")
    axes[1].legend(title="row", loc="upper left", bbox_to_anchor=(1, 1))
    figure.supxlabel("σ (standard deviation)")
    figure.savefig(ROOT / "docs" / "figures" / "paper_ess.png", dpi=100)


if __name__ == "__main__":
    acceptance_study(np.random.default_rng(2018))
    ess_study(np.random.default_rng(2019))
