"""The models behind tests/data/released/*/cf48986, and the script that wrote it at that commit."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from released_8219ee9 import NOISE, covariance, multilevel, regression, write
from released_f1c9096 import TABLE, own_gradient, probit

from pymc_corrmh import GaussianCopula, UniformCorrelation


def nugget():
    cov = UniformCorrelation("C_corr", 3, eta=2) * 0.9 + 0.1 * np.eye(3)
    pm.MvNormal("y", 0, cov=cov, observed=TABLE)


def prediction():
    chol, mu = covariance(), pm.Normal("mu", shape=2)
    pm.MvNormal("y", mu, chol=chol, observed=NOISE)
    pm.MvNormal("next", mu, chol=chol)


def copula():
    margins = [pm.Normal.dist(pm.Normal("mu")), pm.Bernoulli.dist(pm.Beta("p", 2, 2))]
    table = NOISE.copy()
    table[:, 1] = table[:, 1] > 0
    GaussianCopula("y", margins, corr=UniformCorrelation("C_corr", 2, eta=2), observed=table)


MODELS = (multilevel, regression, probit, own_gradient, nugget, prediction, copula)
TRACED = (prediction, copula)

if __name__ == "__main__":
    write(Path(sys.argv[1]), MODELS, TRACED)
