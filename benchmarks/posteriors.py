"""Effective draws per second against nutpie. Run it with PyMC 6 on an idle machine.

python benchmarks/posteriors.py [CASE ...]

With no cases named, it runs them all and redraws the README's picture.
"""

import sys
from functools import cache
from pathlib import Path

import pandas as pd
from problems import build, fit, score, varying_slopes

from pymc_corrmh import CholRowMetropolis

# PyMC's NUTS samples part of these models, and no fixed scatter matrix sums up their data.
SHARED = ["hs9-t", "bdims-t", "bdims-regression", "slopes"]
CASES = ["hs9", "bfi", "bdims", "bdims-cholcov", "bdims-fixed", "ad50", "ad100", *SHARED]
SAMPLERS = {
    "ours": "CholRowMetropolis",
    "scatter": "nutpie, likelihood rewritten on the scatter matrix",
    "plain": "nutpie, same model with pm.LKJCorr",
}
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "posteriors.png"
# The timing of a run shorter than this is noisy, so it is the middle one of five.
SHORT_SECONDS = 15


@cache
def measure(case, kind):
    """The score of one sampler, or None where it is not run."""
    if (case == "ad100" and kind != "ours") or (case in SHARED and kind == "scatter"):
        return None
    model = varying_slopes(kind) if case == "slopes" else build(case, kind)
    ours = kind == "ours"
    options = {"step": CholRowMetropolis(model=model)} if ours else {"nuts_sampler": "nutpie"}
    runs = [score(fit(model, 1, **options))]
    if runs[0].seconds < SHORT_SECONDS:
        runs += [score(fit(model, seed, **options)) for seed in range(2, 6)]
    return sorted(runs, key=lambda run: run.rate)[len(runs) // 2]


def draw(rates):
    table = pd.DataFrame(rates).T[list(SAMPLERS.values())]
    table.index = table.index.str.replace("-", "\n")
    axes = table.plot.bar(logy=True, rot=0, width=0.8, figsize=(12, 3.8), ylim=(1, 2e4))
    for bars in axes.containers:
        axes.bar_label(bars, fmt=lambda rate: f"{rate:.0f}" if rate > 0 else "", size=7)
    axes.set_ylabel("least effective draws per second")
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)
    axes.figure.savefig(FIGURE, dpi=100, bbox_inches="tight")


def main():
    print("| Case | Sampler | Bulk ESS | Tail ESS | Seconds | Bulk ESS/s | Ours ÷ this |")
    print("|---" * 7 + "|")
    rates = {}
    for case in sys.argv[1:] or CASES:
        ours = measure(case, "ours")
        for kind, label in SAMPLERS.items():
            run = ours if kind == "ours" else measure(case.removesuffix("-cholcov"), kind)
            if run is None:
                continue
            rates.setdefault(case, {})[label] = run.rate
            ratio = "" if run is ours else f"{ours.rate / run.rate:.3g}"
            figures = f"{run.bulk:.0f} | {run.tail:.0f} | {run.seconds:.2f} | {run.rate:.1f}"
            print(f"| {case} | {kind} | {figures} | {ratio} |", flush=True)
    if not sys.argv[1:]:
        draw(rates)


if __name__ == "__main__":
    main()
