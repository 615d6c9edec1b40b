"""Correlated, heavy-tailed daily returns of four stock indices. Data: Erste Bank AG, Vienna."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from pymc_corrmh import CholRowMetropolis, UniformCorrelationCholesky, correlations


def main():
    prices = pd.read_csv(Path(__file__).parent / "data" / "eu_stock_markets.csv")
    percent = 100 * np.log(prices).diff().dropna()

    with pm.Model(coords={"market": prices.columns, "other_market": prices.columns}):
        L = UniformCorrelationCholesky("L", dims=("market", "other_market"))
        scale = pm.HalfNormal("scale", 2, dims="market")
        drift = pm.Normal("drift", 0, 0.5, dims="market")
        nu = pm.Gamma("nu", 2, 0.1)
        pm.MvStudentT("returns", nu=nu, mu=drift, chol=scale[:, None] * L, observed=percent)
        idata = pm.sample(step=CholRowMetropolis(), chains=2, random_seed=1)

    print(az.summary(idata, var_names=["nu", "scale"]).to_string())
    print(az.summary(correlations(idata, "L")).to_string())
    return idata


if __name__ == "__main__":
    main()
