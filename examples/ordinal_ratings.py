"""Can tasters tell a new soup from the usual one? Data: Christensen, Cleaver and Brockhoff (2011).

Each rates, from 1 to 6, how sure they are that a soup is not the usual one. People differ in how
readily they say so, and in how well they discriminate. No kernel of ours knows this likelihood, so
`sample` compiles the model's own gradient.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_corrmh


def main():
    table = pd.read_csv(Path(__file__).parent / "data" / "soup.csv")
    taster, tasters = pd.factorize(table["taster"])

    with pm.Model(coords={"taster": tasters, "effect": ["bias", "discrimination"]}):
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1.0))
        effects = (pm.Normal("z", dims=("taster", "effect")) @ chol.T)[taster]
        discrimination = pm.Normal("discrimination", 0, 2)
        sensed = effects[:, 0] + (discrimination + effects[:, 1]) * table["is_new"].to_numpy()
        ordered = pm.distributions.transforms.ordered
        cutpoints = pm.Normal("cutpoints", np.arange(-2.0, 3), 2, transform=ordered)
        pm.OrderedLogistic("y", sensed, cutpoints, observed=table["sureness"] - 1, compute_p=False)
        idata = pymc_corrmh.sample(chains=2, random_seed=1)

    print(az.summary(idata, var_names=["discrimination", "cutpoints", "cov_stds"]).to_string())
    print(az.summary(pymc_corrmh.correlations(idata, "cov_corr")).to_string())
    return idata


if __name__ == "__main__":
    main()
