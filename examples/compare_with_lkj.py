"""Check three sets of draws against the uniform law, by closed forms and by `pm.LKJCorr`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_corrmh import UniformCorrelation, compare_to_lkj, plot_lkj_comparison, sample_correlation


def main(picture: Path = Path("lkj_comparison.png")) -> list:
    n, size = 8, 4000
    rng = np.random.default_rng(2018)

    with pm.Model():
        UniformCorrelation("R", n)
        idata = pm.sample_prior_predictive(size, random_seed=rng)

    # A tempting shortcut, which gives correlation matrices but not uniform ones.
    rows = np.tril(rng.normal(size=(size, n, n)))
    shortcut = rows / np.linalg.norm(rows, axis=-1, keepdims=True)

    # A correct chain, with steps too small to show it.
    slow_chain = sample_correlation(n, size, method="metropolis", sigma=0.01, rng=rng)

    cases = {
        "UniformCorrelation": idata.prior["R"],
        "Normalised Gaussian rows": shortcut,
        "Metropolis with sigma = 0.01": slow_chain,
    }
    figure, panels = plt.subplots(len(cases), 3, figsize=(11, 9), layout="constrained")
    reports = []
    for (title, draws), axes in zip(cases.items(), panels, strict=True):
        report = compare_to_lkj(draws, eta=1, rng=rng)
        print(f"\n{title}\n{report}")
        plot_lkj_comparison(draws, eta=1, rng=rng, ax=axes)
        axes[1].set_title(f"{title}: {report.verdict}")
        reports.append(report)
    figure.savefig(picture)
    plt.close(figure)
    return reports


if __name__ == "__main__":
    main()
