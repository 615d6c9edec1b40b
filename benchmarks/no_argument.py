"""The step with no argument, beside PyMC's NUTS, against that NUTS alone.

python benchmarks/no_argument.py [CASE ...]
"""

import sys
import time
import warnings
from functools import partial

import larger
from problems import cell, fit, middle_scores

from pymc_corrmh import CholRowMetropolis

CASES = {larger.case_name(define): define for define in larger.MULTILEVEL + larger.REGRESSIONS}
# On these PyMC's NUTS takes many minutes over the usual lengths.
SLOW = ["chem", "insteval"]
SHORTER = {"tune": 300, "draws": 300}


def timed_fit(model, seed, **options):
    """Timed from the first draw: beside a step, NUTS compiles only once its chains have started."""
    times = []
    idata = fit(model, seed, callback=lambda trace, draw: times.append(time.time()), **options)
    idata.posterior.attrs["sampling_time"] = times[-1] - times[0]
    return idata


def main():
    warnings.filterwarnings("ignore", "Data in y contains missing values")
    print("| Case | NUTS alone | With the step | Ratio |\n|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        model = larger.model_of(CASES[case])
        run = partial(timed_fit, model, **SHORTER if case in SLOW else {})
        runs = {
            "ours": partial(run, step=CholRowMetropolis(model=model)),
            "alone": partial(run, nuts_sampler="pymc"),
        }
        ours, alone = middle_scores(runs, most_seeds=3 if case == "sleepstudy" else 1).values()
        ratio = f"{ours.rate / alone.rate:.1f}" if alone.bulk > 20 else "NUTS did not converge"
        print(f"| {case} | {cell(alone)} | {cell(ours)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
