"""The step with no argument, beside PyMC's NUTS, against that NUTS alone.

python benchmarks/no_argument.py [CASE ...]
"""

import sys
import warnings

import larger
from problems import fit, score

from pymc_corrmh import CholRowMetropolis

CASES = {larger.case_name(define): define for define in larger.MULTILEVEL + larger.REGRESSIONS}


def main():
    warnings.filterwarnings("ignore", "Data in y contains missing values")
    print("| Case | NUTS alone, ESS/s | With the step, ESS/s | Ratio |\n|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        model = larger.model_of(CASES[case])
        ours = score(fit(model, 1, step=CholRowMetropolis(model=model))).rate
        alone = score(fit(model, 1, nuts_sampler="pymc")).rate
        print(f"| {case} | {alone:.1f} | {ours:.1f} | {ours / alone:.1f} |", flush=True)


if __name__ == "__main__":
    main()
