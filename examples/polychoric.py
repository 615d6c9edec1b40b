"""Polychoric correlations of ten personality items, beside Pearson's of the same ratings.

Data: 2800 people's answers, from the SAPA project (Revelle, Wilt and Rosenthal 2010).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_corrmh
from pymc_corrmh import MvOrderedProbit, UniformCorrelation


def main(picture="polychoric.png"):
    # The file counts levels from 1, and has empty cells.
    ratings = pd.read_csv(Path(__file__).parent / "data" / "personality.csv") - 1

    with pm.Model(coords={"item": ratings.columns, "other_item": ratings.columns}):
        R = UniformCorrelation("R", eta=2, dims=("item", "other_item"))
        start = np.tile(np.linspace(-1, 1, 5), (ratings.shape[1], 1))
        cuts = pm.Normal("cuts", start, 2, transform=pm.distributions.transforms.ordered)
        MvOrderedProbit("ratings", mu=0, cutpoints=cuts, corr=R, observed=ratings)
        idata = pymc_corrmh.sample(500, chains=2, random_seed=1)

    draws, pearson = idata.posterior["R"].values, ratings.corr().to_numpy()
    polychoric = draws.mean(axis=(0, 1))
    figure, panels = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for ax, title, matrix in zip(
        panels, ["Polychoric", "Pearson"], [polychoric, pearson], strict=False
    ):
        image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
        ax.set_title(title)
        ax.set_xticks(range(len(matrix)), ratings.columns)
        ax.set_yticks(range(len(matrix)), ratings.columns)
    figure.colorbar(image, ax=panels[:2], shrink=0.8)

    pairs = np.triu_indices(len(pearson), 1)
    low, high = np.quantile(draws[:, :, *pairs], [0.05, 0.95], axis=(0, 1))
    panels[2].axline((0, 0), slope=1, color="grey", linewidth=0.8)
    panels[2].vlines(pearson[pairs], low, high)
    panels[2].plot(pearson[pairs], polychoric[pairs], ".")
    panels[2].set(xlabel="Pearson", ylabel="Polychoric, with 90% interval", title="Each pair")
    figure.savefig(picture)
    plt.close(figure)
    return idata


if __name__ == "__main__":
    main()
