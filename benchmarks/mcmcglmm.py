"""The animal model of `related.py`, by `sample()` and by R's MCMCglmm, each on one core.

python benchmarks/mcmcglmm.py

It needs `Rscript` with that package, which conda-forge has as r-mcmcglmm. MCMCglmm has its default
length with no thinning, and the better of two priors: a weak inverse Wishart, and that with
parameter expansion. It has no LKJ prior, so the posterior means differ a little. The ESS is the
least over the means, the standard deviations and the correlations.
"""

import subprocess
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr
from larger import model_of
from related import animals, measured, pedigree, traits

import pymc_corrmh

PROGRAM = """
suppressMessages(library(MCMCglmm))
d <- setNames(read.table("y.txt"), c("a", "b", "c"))
d$animal <- factor(seq_len(nrow(d)))
inverse <- as(unname(as.matrix(read.table("inverse.txt"))), "dgCMatrix")
rownames(inverse) <- levels(d$animal)
weak <- list(V = diag(3) / 10, nu = 3)
expanded <- list(V = diag(3), nu = 4, alpha.mu = rep(0, 3), alpha.V = diag(3))
set.seed(1)
for (name in c("weak", "expanded")) {
  seconds <- system.time(fit <- MCMCglmm(
    cbind(a, b, c) ~ trait - 1, random = ~ us(trait):animal, rcov = ~ us(trait):units,
    family = rep("gaussian", 3), data = d, ginverse = list(animal = inverse),
    prior = list(R = weak, G = list(get(name))), thin = 1, verbose = FALSE
  ))[["elapsed"]]
  write.table(cbind(seconds, fit$Sol, fit$VCV), name, row.names = FALSE, col.names = FALSE)
}
"""


def report(name, seconds, means, scales, matrices):
    """The last two are as (chain, draw, genetic or residual, ...)."""
    pairs = matrices[..., *np.triu_indices(3, 1)]
    draws = np.dstack([x.reshape(*x.shape[:2], -1) for x in (means, scales, pairs)])
    ess = float(az.ess(xr.Dataset({"x": (("chain", "draw", "quantity"), draws)}))["x"].min())
    genetic = pairs[:, :, 0].mean(axis=(0, 1)).round(2)
    print(f"| {name} | {ess:.0f} | {seconds:.2g} | {ess / seconds:.3g} | {genetic} |", flush=True)


def main():
    print("| Sampler | Least ESS | Seconds | ESS per second | Genetic correlations |")
    idata, _, seconds = measured(pymc_corrmh.sample, model_of(animals), chains=4, random_seed=1)
    scales, matrices = (
        np.stack([idata.posterior[f"{name}_{part}"] for name in ("genetic", "cov")], axis=2)
        for part in ("stds", "corr")
    )
    report("sample()", seconds, idata.posterior["mu"].values, scales, matrices)
    with tempfile.TemporaryDirectory() as folder:
        relationship = pedigree()
        np.savetxt(Path(folder, "y.txt"), traits(np.linalg.cholesky(relationship)))
        # Rounding restores the zeros, on which its speed depends.
        np.savetxt(Path(folder, "inverse.txt"), np.linalg.inv(relationship).round(10))
        subprocess.run(["Rscript", "-"], input=PROGRAM, text=True, cwd=folder, check=True)
        for prior in ("weak", "expanded"):
            table = np.loadtxt(Path(folder, prior))[None]
            covariances = table[..., 4:].reshape(1, -1, 2, 3, 3)
            scales = np.sqrt(np.linalg.diagonal(covariances))
            matrices = covariances / scales[..., None] / scales[..., None, :]
            report(f"MCMCglmm, {prior}", table[0, 0, 0], table[..., 1:4], scales, matrices)


if __name__ == "__main__":
    main()
