"""Prior predictive check: uniform over matrices is not uniform on each correlation.

Most correlation matrices of many variables have only modest entries, because large ones must agree
with each other for the matrix to stay positive definite.

    python examples/prior_predictive.py [--plot prior.png]
"""

import argparse

import numpy as np
import pymc as pm
from matplotlib.figure import Figure
from scipy import stats

from pymc_corrmh import UniformCorrelation

CASES = [(2, 1.0), (3, 1.0), (10, 1.0), (30, 1.0), (3, 4.0)]  # (n, eta)


def prior_correlations(n: int, eta: float) -> np.ndarray:
    """Prior draws of the correlation between the first two of n variables."""
    with pm.Model():
        UniformCorrelation("R", n, eta)
        prior = pm.sample_prior_predictive(2000, random_seed=1).prior
    return prior["R"].values[0, :, 1, 0]


def exact_law(n: int, eta: float):
    """Each correlation is Beta(a, a), stretched to (-1, 1)."""
    a = eta - 1 + n / 2
    return stats.beta(a, a, loc=-1, scale=2)


def plot(draws: dict[tuple[int, float], np.ndarray], path: str) -> None:
    figure = Figure(figsize=(2.4 * len(draws), 2.6), layout="constrained")
    axes = figure.subplots(1, len(draws), sharey=True)
    grid = np.linspace(-0.999, 0.999, 201)
    for ax, ((n, eta), r) in zip(axes, draws.items(), strict=True):
        ax.hist(r, bins=25, range=(-1, 1), density=True, alpha=0.5, label="draws")
        ax.plot(grid, exact_law(n, eta).pdf(grid), color="black", label="exact")
        ax.set(title=f"n = {n}, eta = {eta:g}", xlabel="one correlation")
    axes[0].set_ylabel("prior density")
    axes[0].legend()
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="save histograms to this file")
    options = parser.parse_args(arguments)

    draws = {case: prior_correlations(*case) for case in CASES}
    print("  n  eta   sd of r (exact)   P(|r| > 0.5) (exact)")
    for (n, eta), r in draws.items():
        law = exact_law(n, eta)
        print(
            f"{n:3} {eta:4g}     {r.std():.3f} ({law.std():.3f})"
            f"          {np.mean(abs(r) > 0.5):.3f} ({2 * law.sf(0.5):.3f})"
        )
    print("\nUniform over matrices (eta = 1) is not uniform on each correlation, unless n = 2.")
    print("A larger n or eta draws each correlation towards 0: its sd is 1 / sqrt(n + 2 eta - 1).")
    if options.plot:
        plot(draws, options.plot)


if __name__ == "__main__":
    main()
