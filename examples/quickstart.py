"""How do nine tests of mental ability correlate? Data: Holzinger and Swineford (1939)."""

from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, correlations


def main():
    scores = pd.read_csv(Path(__file__).parent / "data" / "holzinger_swineford.csv")
    y = (scores - scores.mean()) / scores.std(ddof=0)

    with pm.Model(coords={"test": scores.columns, "other_test": scores.columns}):
        R = UniformCorrelation("R", dims=("test", "other_test"))
        sd = pm.HalfNormal("sd", 2, dims="test")
        mu = pm.Normal("mu", 0, 1, dims="test")
        pm.MvNormal("y", mu, cov=sd[:, None] * R * sd, observed=y)
        # The summary below has the checks, without the constant diagonal that would upset them.
        idata = pm.sample(
            step=CholRowMetropolis(), chains=4, random_seed=1, compute_convergence_checks=False
        )

    print(az.summary(correlations(idata, "R")).to_string())
    return idata


if __name__ == "__main__":
    main()
