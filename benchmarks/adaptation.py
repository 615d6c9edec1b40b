"""nutpie's two adaptations on models that `sample()` hands over, and the one that it chooses.

python benchmarks/adaptation.py [CASE ...]

Rates are the least bulk ESS per CPU second, from the middle one of three seeds, or from one seed
if there are over 200 parameters.
"""

import sys
import time

import any_covariance
import arviz as az
import larger
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from problems import check, quantities
from threadpoolctl import threadpool_limits

from pymc_corrmh.sampling.choice import decide
from pymc_corrmh.sampling.reduced import twin_of

EFFECTS, ERRORS = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]


def centred_schools():
    """Rubin's eight schools, whose centred form is a funnel."""
    b = pm.Normal("b", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", b, ERRORS, observed=EFFECTS)


def non_centred_schools():
    b = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", pm.Deterministic("b", b), ERRORS, observed=EFFECTS)


def wide_funnel():
    """60 centred levels, each seen once with much noise."""
    b = pm.Normal("b", pm.Normal("mu"), pm.HalfNormal("tau"), shape=60)
    pm.Normal("y", b, 1, observed=np.random.default_rng(0).normal(0, 1.25, 60))


MODELS = [*any_covariance.REDUCED, *any_covariance.UNREDUCED, larger.mixture]
MODELS += [centred_schools, non_centred_schools, wide_funnel]


def rate(compiled, model, adaptation, seed):
    """The ESS per second, and the divergences."""
    began = time.process_time()
    with threadpool_limits(1):
        idata = nutpie.sample(
            compiled, chains=2, cores=1, seed=seed, adaptation=adaptation, progress_bar=False
        )
    seconds = time.process_time() - began
    if seed == 1:
        check(idata, model)
    draws = xr.Dataset({"x": (("chain", "draw", "quantity"), quantities(idata))})
    return float(az.ess(draws)["x"].min()) / seconds, int(idata.sample_stats["diverging"].sum())


def main(cases):
    print("| Case | Parameters | Diagonal | Divergences | Low rank | Divergences | Chosen |")
    print("|---" * 7 + "|")
    for define in MODELS:
        if not cases or larger.case_name(define) in cases:
            model = larger.model_of(define)
            arguments = {"model": model, "draws": 1, "nuts_sampler": "nutpie"}
            decision = decide(model.initial_point(), arguments)
            model = twin_of(model, decision.reductions) if decision.reductions else model
            compiled, cells = nutpie.compile_pymc_model(model), []
            for adaptation in ("diag", "low_rank"):
                seeds = [1] if compiled.n_dim > 200 else [1, 2, 3]
                runs = sorted(rate(compiled, model, adaptation, seed) for seed in seeds)
                per_second, divergences = runs[len(runs) // 2]
                cells += [f"{per_second:.0f}", divergences]
            chosen = "low rank" if decision.low_rank else "diagonal"
            cells = [larger.case_name(define), compiled.n_dim, *cells, chosen]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
