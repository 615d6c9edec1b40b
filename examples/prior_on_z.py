"""What a prior on Fisher's z says about the correlations, for matrices of several sizes.

python examples/prior_on_z.py
"""

import numpy as np
from matplotlib.figure import Figure

from pymc_corrmh import inverse_fisher_z

SIZES, SPREADS = (2, 4, 10, 60), (0.1, 0.5, 1.0)


def prior_correlations(n: int, spread: float) -> np.ndarray:
    """Draws of a correlation, if each z is Normal(0, spread). All pairs have the same law."""
    pairs = n * (n - 1) // 2
    z = np.random.default_rng(1).normal(0, spread, (max(200, 100_000 // pairs), pairs))
    return inverse_fisher_z(z)[:, *np.tril_indices(n, -1)].ravel()


def main(path: str = "prior_on_z.png") -> dict[tuple[int, float], float]:
    figure, sds = Figure(figsize=(10.5, 2.7), layout="constrained"), {}
    *panels, last = figure.subplots(1, len(SPREADS) + 1)
    common = np.linspace(-0.3, 1, 131)
    for n in SIZES:
        for ax, spread in zip(panels, SPREADS, strict=True):
            r = prior_correlations(n, spread)
            sds[n, spread] = r.std()
            density, edges = np.histogram(r, bins=50, range=(-1, 1), density=True)
            ax.plot((edges[1:] + edges[:-1]) / 2, density, label=f"n = {n}")
            ax.set(title=f"each z ~ Normal(0, {spread:g})", xlabel="one correlation")
        last.plot(common, inverse_fisher_z(np.outer(common, np.ones(n * (n - 1) // 2)))[:, 1, 0])
    for ax in panels:
        ax.set_ylim(bottom=0)
    panels[0].set_ylabel("prior density")
    panels[0].legend(frameon=False, loc="upper right", handlelength=1, borderaxespad=0)
    last.set(title="all z equal", xlabel="z", ylabel="each correlation")
    figure.savefig(path)
    print("\n".join(f"n = {n}, sd of z {s:g}: sd of r {sd:.2f}" for (n, s), sd in sds.items()))
    return sds


if __name__ == "__main__":
    main()
