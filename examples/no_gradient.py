"""A likelihood in plain SciPy, which PyMC cannot differentiate.

A Gaussian copula for three verbal tests, fitted to their ranks.
Data: Holzinger and Swineford (1939).
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, correlations

TESTS = ["general", "paragrap", "sentence"]
SCORES = pd.read_csv(Path(__file__).parent / "data" / "holzinger_swineford.csv")[TESTS]
NORMAL_SCORES = stats.norm.ppf(SCORES.rank() / (len(SCORES) + 1))


@wrap_py(itypes=[pt.dmatrix], otypes=[pt.dscalar])
def log_likelihood(R):
    return np.asarray(stats.multivariate_normal.logpdf(NORMAL_SCORES, cov=R).sum())


def main():
    with pm.Model(coords={"test": TESTS, "other_test": TESTS}):
        R = UniformCorrelation("R", dims=("test", "other_test"))
        pm.Potential("copula", log_likelihood(R))
        idata = pm.sample(step=CholRowMetropolis(), chains=2, random_seed=1)

    print(az.summary(correlations(idata, "R")).to_string())
    return idata


if __name__ == "__main__":
    main()
