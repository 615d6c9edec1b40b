"""How often `verify` fails right draws, and how often it fails draws that are a little off.

python benchmarks/verification.py [SEEDS]

The draws are exact ones from a prior, or fits by `sample()` or by nutpie: 2 chains of 1000.
"""

import sys
from collections import Counter
from functools import partial

import edges
import larger
import numpy as np
import nutpie
import problems
import pymc as pm
import xarray as xr

import pymc_corrmh
from pymc_corrmh import UniformCorrelation, verify


def moved(draws, shift=0.0, stretch=1.0, far=0.0):
    """Shift the first entry by some sds, stretch it about its mean, and put one draw far out."""
    entry, sd = draws[:, 0], draws[:, 0].std()
    entry[...] = entry.mean() + stretch * (entry - entry.mean()) + shift * sd
    entry[0] += far * sd


def mean_field(draws):
    """Make the entries independent normals, with the sd that each has given the others."""
    precision = np.linalg.inv(np.atleast_2d(np.cov(draws.T)))
    sd = np.diag(precision) ** -0.5
    draws[...] = np.random.default_rng(0).normal(draws.mean(axis=0), sd, draws.shape)


# Each changes the draws of one variable, which have the axes (draw, entry).
ERRORS = {
    "mean + 0.3 sd": partial(moved, shift=0.3),
    "sd × 1.2": partial(moved, stretch=1.2),
    "sd × 0.8": partial(moved, stretch=0.8),
    "sd × 0.8, one draw at 100 sd": partial(moved, stretch=0.8, far=100),
    "mean field": mean_field,
}


def funnel():
    """Neal's funnel, where the gradient has no finite variance to speak of."""
    pm.Normal("z", 0, pm.math.exp(pm.Normal("beta", 0, 3) / 2), shape=9)


def skewed_and_heavy():
    pm.MvNormal("beta", 0, np.kron(np.eye(25), [[1, 0.5], [0.5, 1]]))
    pm.Gamma("small", 0.2, 1, shape=50)
    pm.StudentT("heavy", nu=1.5, shape=50)
    pm.Dirichlet("weights", np.full(20, 0.5))
    UniformCorrelation("R", 6)


def exact(model):
    draw = pm.compile([], model.free_RVs, random_seed=0)

    def make(seed):
        stacks = map(np.stack, zip(*(draw() for _ in range(2000)), strict=True))
        chains = (x.reshape(2, 1000, *x.shape[1:]) for x in stacks)
        return problems.as_posterior(model, chains)

    return make


def ours(model):
    options = {"model": model, "chains": 2, "cores": 1, "compute_convergence_checks": False}
    return lambda seed: pymc_corrmh.sample(random_seed=seed, quiet=True, **options).posterior


def by_nutpie(model):
    run = partial(nutpie.sample, nutpie.compile_pymc_model(model), chains=2, progress_bar=False)
    return lambda seed: run(seed=seed, cores=1).posterior


CASES = [
    (funnel, exact),
    (skewed_and_heavy, exact),
    (larger.sleepstudy, ours),
    (larger.sleepstudy, by_nutpie),
    (larger.epil, ours),
    (edges.positive_coefficients, ours),
]


def spoiled(posterior, error):
    name = "beta" if "beta" in posterior else "mu"
    draws = posterior[name].to_numpy().copy()
    error(draws.reshape(draws.shape[0] * draws.shape[1], -1))
    return xr.Dataset({**posterior.data_vars, name: (posterior[name].dims, draws)})


def main(seeds=20):
    heads = ["Model", "Draws", "Passed", "Inconclusive", "Failed", *ERRORS]
    print(f"| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
    for define, sampler in CASES:
        model, right, caught = larger.model_of(define), Counter(), Counter()
        make, tries = sampler(model), int(seeds) // 4
        for seed in range(int(seeds)):
            right[verify(xr.Dataset((posterior := make(seed)).data_vars), model).verdict] += 1
            for name, error in ERRORS.items() if seed < tries else ():
                caught[name] += verify(spoiled(posterior, error), model).verdict == "failed"
        cells = [right[verdict] for verdict in ("passed", "inconclusive", "failed")]
        cells += [f"{caught[name]} of {tries}" for name in ERRORS]
        names = larger.case_name(define), larger.case_name(sampler)
        print(f"| {' | '.join(map(str, [*names, *cells]))} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
