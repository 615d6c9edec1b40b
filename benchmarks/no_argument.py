"""The step with no argument, beside PyMC's NUTS, against that NUTS alone.

python benchmarks/no_argument.py [CASE ...]
"""

import sys
import warnings

import larger
from problems import cell, fit, score

from pymc_corrmh import CholRowMetropolis

CASES = {larger.case_name(define): define for define in larger.MULTILEVEL + larger.REGRESSIONS}
# PyMC's NUTS would take most of an hour over the usual lengths.
LENGTHS = {"tune": 400, "draws": 500}


def main():
    warnings.filterwarnings("ignore", "Data in y contains missing values")
    print("| Case | NUTS alone | With the step | Ratio |\n|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        model = larger.model_of(CASES[case])
        ours = score(fit(model, 1, step=CholRowMetropolis(model=model), **LENGTHS))
        alone = score(fit(model, 1, nuts_sampler="pymc", **LENGTHS))
        ratio = ours.rate / alone.rate
        print(f"| {case} | {cell(alone)} | {cell(ours)} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main()
