"""Forecast four US interest rates with a vector autoregression. Data: McCulloch and Kwon (1993).

The last two years are held out. The figure goes to var_forecast.png.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_corrmh

LAGS, HORIZON = 3, 24


def fit(changes):
    n = changes.shape[1]
    # A Minnesota prior: other series and distant lags matter less.
    shrinkage = np.where(np.eye(n), 1.0, 0.5) / np.arange(1, LAGS + 1)[:, None, None]
    with pm.Model():
        A = pm.Normal("A", 0, pm.HalfNormal("tightness", 0.5) * shrinkage)
        mean = pm.Normal("drift", 0, 0.1, shape=n)
        for lag in range(1, LAGS + 1):
            mean = mean + changes[LAGS - lag : -lag] @ A[lag - 1]
        chol, _, _ = pm.LKJCholeskyCov("cov", n=n, eta=1.0, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("changes", mean, chol=chol, observed=changes[LAGS:])
        return pymc_corrmh.sample(chains=4, random_seed=1)


def forecast(idata, changes, rng):
    """One path of future changes for each posterior draw, as (month, draw, series)."""
    A, drift, stds, corr = (
        np.concatenate(idata.posterior[name].values)
        for name in ("A", "drift", "cov_stds", "cov_corr")
    )
    chol = stds[..., None] * np.linalg.cholesky(corr)
    path = [np.broadcast_to(row, drift.shape) for row in changes[-LAGS:]]
    for _ in range(HORIZON):
        past = np.einsum("ldi,dlij->dj", path[: -LAGS - 1 : -1], A)
        path.append(drift + past + np.einsum("dij,dj->di", chol, rng.standard_normal(drift.shape)))
    return np.array(path[LAGS:])


def main(figure="var_forecast.png"):
    rates = pd.read_csv(Path(__file__).parent / "data" / "interest_rates.csv")
    months = pd.date_range("1946-12", periods=len(rates), freq="MS")
    known = rates.to_numpy()[:-HORIZON]
    changes = np.diff(known, axis=0)
    idata = fit(changes)
    print(az.summary(idata, var_names=["tightness", "cov_stds"]).to_string())

    paths = known[-1] + forecast(idata, changes, np.random.default_rng(1)).cumsum(axis=0)
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=1)
    _, panels = plt.subplots(2, 2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
    for j, (axes, name) in enumerate(zip(panels.flat, rates, strict=True)):
        axes.plot(months[-96:], rates[name].iloc[-96:], color="black", label="observed")
        axes.plot(months[-HORIZON:], middle[:, j], label="forecast")
        axes.fill_between(months[-HORIZON:], low[:, j], high[:, j], alpha=0.3, label="90% interval")
        axes.set(title=f"{name[1:]}-month rate", ylabel="% a year" * (j % 2 == 0))
    panels[0, 0].legend(frameon=False)
    plt.savefig(figure, dpi=100)
    return idata, (low, high)


if __name__ == "__main__":
    main()
