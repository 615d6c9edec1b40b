"""Do slow people also suffer more from lost sleep? Data: Belenky et al. (2003).

An ordinary multilevel model, in raw milliseconds. Centred effects would sample just as well.
"""

from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm

import pymc_corrmh


def main():
    table = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    subject, subjects = pd.factorize(table["Subject"])
    days = table["Days"].to_numpy() - 4.5

    with pm.Model(coords={"subject": subjects, "effect": ["level", "per_day"]}):
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=1.0, sd_dist=pm.Exponential.dist(0.01))
        mu = pm.Normal("mu", [300, 0], 100, dims="effect")
        z = pm.Normal("z", dims=("subject", "effect"))
        effects = pm.Deterministic("effects", mu + z @ chol.T, dims=("subject", "effect"))
        fitted = effects[subject, 0] + effects[subject, 1] * days
        pm.Normal("reaction", fitted, pm.HalfNormal("noise", 100), observed=table["Reaction"])
        idata = pymc_corrmh.sample(chains=4, random_seed=1)

    print(az.summary(idata, var_names=["mu", "cov_stds", "noise"]).to_string())
    print(az.summary(pymc_corrmh.correlations(idata, "cov_corr")).to_string())
    return idata


if __name__ == "__main__":
    main()
