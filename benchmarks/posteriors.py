"""Effective draws per second against nutpie. Run it with PyMC 6 on an idle machine.

python benchmarks/posteriors.py [CASE ...]
"""

import sys
from functools import cache

import numpy as np
from problems import build, fit, score, varying_slopes

from pymc_corrmh import CholRowMetropolis

CASES = ["hs9", "bfi", "bdims", "bdims-cholcov", "bdims-fixed", "ad50", "ad100", "slopes"]
# Our runs are short, so their timing is noisy: take the middle one.
SEEDS = (1, 2, 3)


def ours(case):
    model = varying_slopes("ours") if case == "slopes" else build(case, "ours")
    runs = [score(fit(model, seed, step=CholRowMetropolis(model=model))) for seed in SEEDS]
    return sorted(runs, key=lambda run: run[0] / run[1])[len(runs) // 2]


@cache
def nutpie(case, kind):
    """Least ESS per second, or NaN where nutpie is not run."""
    if case == "ad100" or (case, kind) == ("slopes", "scatter"):
        return np.nan
    model = varying_slopes(kind) if case == "slopes" else build(case, kind)
    ess, seconds = score(fit(model, SEEDS[0], nuts_sampler="nutpie"))
    return ess / seconds


def main():
    print(
        "| Case | Least ESS | Seconds | ESS/s | nutpie, plain | Ratio | nutpie, scatter | Ratio |"
    )
    print("|---" * 8 + "|")
    for case in sys.argv[1:] or CASES:
        ess, seconds = ours(case)
        cells = [case, f"{ess:.0f}", f"{seconds:.2f}", f"{ess / seconds:.0f}"]
        for kind in ("plain", "scatter"):
            peer = nutpie(case.removesuffix("-cholcov"), kind)
            cells += ["", ""] if np.isnan(peer) else [f"{peer:.1f}", f"{ess / seconds / peer:.3g}"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
