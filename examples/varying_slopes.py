"""Do slow people also suffer more from lost sleep? Data: Belenky et al. (2003).

An ordinary model with `pm.LKJCholeskyCov`: the step method is the only addition. The effects are
centred, so the informed move takes their covariance and mean, and NUTS takes the rest.
"""

from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm

from pymc_corrmh import CholRowMetropolis, correlations


def main():
    table = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    subject, subjects = pd.factorize(table["Subject"])
    days, seconds = table["Days"].to_numpy() - 4.5, table["Reaction"].to_numpy() / 1000

    with pm.Model(coords={"subject": subjects, "effect": ["level", "per_day"]}):
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=1.0, sd_dist=pm.Exponential.dist(10.0))
        mu = pm.Normal("mu", [0.3, 0.0], 0.1, dims="effect")
        effects = pm.MvNormal("effects", mu, chol=chol, dims=("subject", "effect"))
        fitted = effects[subject, 0] + effects[subject, 1] * days
        pm.Normal("reaction", fitted, pm.HalfNormal("noise", 0.1), observed=seconds)
        idata = pm.sample(step=CholRowMetropolis(), chains=2, random_seed=1)

    print(az.summary(idata, var_names=["mu", "cov_stds", "noise"]).to_string())
    print(az.summary(correlations(idata, "cov_corr")).to_string())
    return idata


if __name__ == "__main__":
    main()
