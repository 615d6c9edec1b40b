"""An ordinal factor analysis of ten personality items, written as lavaan writes it.

Data: the first 500 people of the SAPA project's sample (Revelle, Wilt and Rosenthal 2010). They
rated five items on agreeableness and five on conscientiousness, and left a few of them out.
The factors imply the items' polychoric correlations, so the model needs no score for each person.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_corrmh
from pymc_corrmh import MvOrderedProbit, UniformCorrelation, correlations

FACTORS = ["agreeable", "conscientious"]
REVERSED = ["A1", "C4", "C5"]


def main():
    ratings = pd.read_csv(Path(__file__).parent / "data" / "personality.csv")[:500] - 1
    ratings[REVERSED] = 5 - ratings[REVERSED]  # Now every loading is positive.
    pattern = np.repeat(np.eye(2), 5, axis=0)

    with pm.Model(coords={"item": ratings.columns}):
        R = UniformCorrelation("R", n=2, eta=2)
        loading = pm.Beta("loading", 2, 2, dims="item")
        loadings = loading[:, None] * pattern
        implied = loadings @ R @ loadings.T + pt.diag(1 - loading**2)
        start = np.tile(np.linspace(-1.5, 1.5, 5), (10, 1))
        cuts = pm.Normal("cuts", start, 2, transform=pm.distributions.transforms.ordered)
        MvOrderedProbit("ratings", mu=0, cutpoints=cuts, corr=implied, observed=ratings)
        idata = pymc_corrmh.sample(500, chains=2, random_seed=1)

    parts = idata.posterior["loading"], correlations(idata, "R", labels=FACTORS)
    table = pd.DataFrame(
        {
            "mean": pd.concat([x.mean(("chain", "draw")).to_series() for x in parts]),
            "sd": pd.concat([x.std(("chain", "draw")).to_series() for x in parts]),
        }
    )
    print(table.round(2))
    return idata, ratings


if __name__ == "__main__":
    main()
