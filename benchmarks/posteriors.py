"""Effective draws per second against nutpie. Run it with PyMC 6 on an idle machine.

python benchmarks/posteriors.py [CASE ...]

With no cases named, it runs them all and redraws the README's picture.
"""

import contextlib
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import larger
import nutpie
import pandas as pd
from problems import build, cell, fit, middle_scores
from threadpoolctl import threadpool_limits

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis

LARGER = {
    larger.case_name(define): define
    for define in (*larger.MULTILEVEL, *larger.REGRESSIONS, larger.minnesota, *larger.UNRECOGNISED)
}
PLAIN = ["hs9", "bfi", "bdims", "bdims-cholcov", "bdims-fixed", "ad50", "ad100", "hs9-t", "bdims-t"]
# "-scatter" gives nutpie a likelihood that is rewritten on the scatter matrix.
CASES = [*LARGER, *PLAIN, "bfi-scatter", "hs9-scatter", "bdims-scatter", "ad50-scatter"]
WITHOUT_PEER = ["ad100", "minnesota"]
# Where the diagonal adaptation would take many minutes, it runs second.
LOW_RANK_FIRST = ["irates-var"]
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "posteriors.png"
# A peer's second adaptation is stopped once it would need more than this ESS to win. Low rank is
# slow in many dimensions, so there it is stopped at a multiple of the first one's time.
MOST_ESS = 3000
MANY_DIMENSIONS, PATIENCE = 400, 2


def model_for(case, kind):
    if case in LARGER:
        return larger.model_of(LARGER[case])
    is_scatter = case.endswith("-scatter") and kind != "ours"
    return build(case.removesuffix("-scatter"), "scatter" if is_scatter else kind)


def peer_scores(case):
    """nutpie's score under each adaptation that was not stopped."""
    compiled = nutpie.compile_pymc_model(model_for(case, "plain"))
    order = ["low_rank", "diag"] if case in LOW_RANK_FIRST else ["diag", "low_rank"]

    def run(seed, adaptation, limit):
        began = time.time()
        options = {
            "chains": 2,
            "cores": 2,
            "seed": seed,
            "save_warmup": False,
            "progress_bar": False,
        }
        with threadpool_limits(1):
            sampler = nutpie.sample(compiled, adaptation=adaptation, blocking=False, **options)
            try:
                idata = sampler.wait(timeout=limit)
            except TimeoutError:
                sampler.cancel()
                raise
        idata.posterior.attrs["sampling_time"] = time.time() - began
        return idata

    first, second = order
    scores = middle_scores({first: partial(run, adaptation=first, limit=None)})
    is_large = compiled.n_dim > MANY_DIMENSIONS
    limit = 2 + (PATIENCE * scores[first].seconds if is_large else MOST_ESS / scores[first].rate)
    with contextlib.suppress(TimeoutError):
        scores |= middle_scores({second: partial(run, adaptation=second, limit=limit)})
    return scores


def our_scores(case):
    model = model_for(case, "ours")
    runs = {"sample()": partial(fit, model, sample=pymc_corrmh.sample)}
    if LARGER.get(case) not in larger.UNRECOGNISED:
        runs["step"] = partial(fit, model, step=CholRowMetropolis(model.free_RVs, model=model))
    return middle_scores(runs)


def draw(ratios):
    table = pd.DataFrame(ratios).T[["step", "sample()"]].sort_values("sample()")
    table.columns = ["pm.sample(step=CholRowMetropolis(model.free_RVs))", "pymc_corrmh.sample()"]
    axes = table.plot.bar(logy=True, rot=45, width=0.8, figsize=(13, 4), ylim=(0.3, 1000))
    for bars in axes.containers:
        axes.bar_label(bars, fmt=lambda r: "" if not r > 0 else f"{r:.{int(r < 10)}f}", size=7)
    axes.axhline(1, color="black", linewidth=1)
    axes.set_xticklabels(table.index, ha="right", rotation_mode="anchor")
    axes.set_ylabel("effective draws per second ÷ nutpie's")
    axes.legend(loc="upper left", frameon=False)
    axes.figure.savefig(FIGURE, dpi=100, bbox_inches="tight")


def both_scores(case, peers):
    warnings.filterwarnings("ignore", "Data in y contains missing values")
    # A spawned process would spawn its chains too, and not start them as a script does.
    multiprocessing.set_start_method(None, force=True)
    return our_scores(case), peer_scores(case) if peers is None else peers


def main():
    samplers = "nutpie, diagonal | nutpie, low rank | Step | `sample()`"
    print(f"| Case | {samplers} | Step ÷ nutpie | `sample()` ÷ nutpie |")
    print("|---" * 7 + "|")
    ratios, known = {}, {case: {} for case in WITHOUT_PEER}
    for case in sys.argv[1:] or CASES:
        # A process for each case, as a user has: a large one is slow to fork.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peer_case = case.removesuffix("-cholcov")
            ours, peers = process.submit(both_scores, case, known.get(peer_case)).result()
        known[peer_case] = peers
        cells = [cell(peers.get(name)) or "stopped" * bool(peers) for name in ("diag", "low_rank")]
        cells += [cell(ours.get(name)) for name in ("step", "sample()")]
        if peers:
            best = max(run.rate for run in peers.values())
            ratios[case] = {name: run.rate / best for name, run in ours.items()}
        cells += [
            f"{r:.3g}" if (r := ratios.get(case, {}).get(name)) else ""
            for name in ("step", "sample()")
        ]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)
    if not sys.argv[1:]:
        draw(ratios)


if __name__ == "__main__":
    main()
