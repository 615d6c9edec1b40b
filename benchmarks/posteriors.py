"""Effective draws per second against nutpie. Run it with PyMC 6 on an idle machine.

    python benchmarks/posteriors.py --warm [CASE ...]    # fill the caches of compiled code
    python benchmarks/posteriors.py [CASE ... | --all]

With no cases named, it runs the dozen of the README's picture, and redraws that.
"""

import contextlib
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import any_covariance
import any_likelihood
import edges
import larger
import nutpie
import pandas as pd
import two_level
from problems import build, fit, middle_scores
from threadpoolctl import threadpool_limits

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis

RECOGNISED = [*larger.MULTILEVEL, edges.pupils, edges.spare_variable, *any_likelihood.MODELS]
RECOGNISED += two_level.NORMAL
RECOGNISED += [*larger.REGRESSIONS, edges.group_regression, larger.minnesota]
RECOGNISED += [any_covariance.stated]
HANDED_OVER = [
    *any_covariance.REDUCED,
    *any_covariance.UNREDUCED,
    *larger.UNRECOGNISED,
]
LARGER = {larger.case_name(define): define for define in RECOGNISED + HANDED_OVER}
PLAIN = ["hs9", "bfi", "bdims", "bdims-cholcov", "bdims-fixed", "ad50", "ad100", "hs9-t", "bdims-t"]
# "-scatter" gives nutpie a likelihood that is rewritten on the scatter matrix.
CASES = [*LARGER, *PLAIN, "bfi-scatter", "hs9-scatter", "bdims-scatter", "ad50-scatter"]
PICTURED = {
    "hs9": "9 test scores",
    "hs9-t": "9 test scores, with heavy tails",
    "bfi": "25 personality items",
    "sleepstudy": "Varying slopes: 18 people",
    "hsb": "Varying slopes: 160 schools, 4 effects each",
    "chem": "Varying slopes: 2410 schools",
    "contraception": "Logistic, with slopes in 60 districts",
    "soup": "Ordinal ratings, with slopes for 185 tasters",
    "insteval": "Crossed factors, 73,421 ratings",
    "bdims-regression": "A regression of 22 responses",
    "bfi-missing": "25 personality items, with missing cells",
    "big-five": "Factor analysis of 25 items",
}
WITHOUT_PEER = ["ad100", "minnesota"]
# Where the diagonal adaptation would take many minutes, it runs second.
LOW_RANK_FIRST = ["irates-var"]
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "posteriors.png"
# A peer's second adaptation is stopped once it would need more than this ESS to win. Low rank is
# slow in many dimensions, so there it is stopped at a multiple of the first one's time.
MOST_ESS = 3000
MANY_DIMENSIONS, PATIENCE = 400, 2

COLUMNS = ["Case", "`sample()` ratio", "Step ratio", "Whole `sample()`", "Whole `pm.sample`"]
COLUMNS += ["Our bulk", "Our tail", "Our seconds", "nutpie bulk", "nutpie tail", "nutpie seconds"]
COLUMNS += ["Adaptation"]


def model_for(case, kind):
    if case in LARGER:
        return larger.model_of(LARGER[case])
    is_scatter = case.endswith("-scatter") and kind != "ours"
    return build(case.removesuffix("-scatter"), "scatter" if is_scatter else kind)


def whole_call(model, **options):
    """The first fit of a process, and its seconds."""
    began = time.perf_counter()
    return fit(model, 1, **options), time.perf_counter() - began


def peer_scores(case):
    """The seconds of `pm.sample`, and nutpie's score under each adaptation that was not stopped."""
    model = model_for(case, "plain")
    first, second = ["low_rank", "diag"] if case in LOW_RANK_FIRST else ["diag", "low_rank"]
    whole, seconds = whole_call(model, nuts={"adaptation": first})
    compiled = nutpie.compile_pymc_model(model)

    def run(seed, adaptation, limit):
        if (seed, adaptation) == (1, first):
            return whole
        began = time.time()
        options = {"chains": 2, "cores": 2, "save_warmup": False, "progress_bar": False}
        with threadpool_limits(1):
            sampler = nutpie.sample(
                compiled, seed=seed, adaptation=adaptation, blocking=False, **options
            )
            try:
                idata = sampler.wait(timeout=limit)
            except TimeoutError:
                sampler.cancel()
                raise
        idata.posterior.attrs["sampling_time"] = time.time() - began
        return idata

    scores = middle_scores({first: partial(run, adaptation=first, limit=None)}, model)
    is_large = compiled.n_dim > MANY_DIMENSIONS
    limit = 2 + (PATIENCE * scores[first].seconds if is_large else MOST_ESS / scores[first].rate)
    with contextlib.suppress(TimeoutError):
        scores |= middle_scores({second: partial(run, adaptation=second, limit=limit)}, model)
    return seconds, scores


def our_scores(case):
    """The seconds of `sample`, and its score and the step's."""
    model = model_for(case, "ours")
    whole, seconds = whole_call(model, sample=pymc_corrmh.sample)
    runs = {"sample()": lambda seed: whole if seed == 1 else fit(model, seed, pymc_corrmh.sample)}
    if LARGER.get(case) not in HANDED_OVER:
        runs["step"] = partial(fit, model, step=CholRowMetropolis(model=model))
    return seconds, middle_scores(runs, model)


def warm(case):
    fit(model_for(case, "ours"), 1, pymc_corrmh.sample, draws=5, tune=5)
    if case not in WITHOUT_PEER:
        fit(model_for(case, "plain"), 1, draws=5, tune=5)


def draw(ratios):
    table = pd.DataFrame(ratios).T[["sample()", "step"]].rename(PICTURED)[::-1]
    table.columns = ["pymc_corrmh.sample()", "pm.sample(step=CholRowMetropolis())"]
    axes = table.plot.barh(logx=True, width=0.8, figsize=(7, 5.5), xlim=(0.5, 1000))
    for bars in axes.containers:
        axes.bar_label(bars, fmt=lambda r: f"{r:.{int(r < 10)}f}" * int(r > 0), size=8, padding=2)
    axes.axvline(1, color="black", linewidth=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("effective draws per second, as a multiple of nutpie's")
    axes.legend(loc="lower center", bbox_to_anchor=(0.4, 1), ncols=2, frameon=False, reverse=True)
    axes.figure.savefig(FIGURE, dpi=110, bbox_inches="tight")


def prepare():
    warnings.filterwarnings("ignore", "Data in y contains missing values")
    # A spawned process would spawn its chains too, and not start them as a script does.
    multiprocessing.set_start_method(None, force=True)


def in_a_new_process(function, case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as process:
        return process.submit(function, case).result()


def number(x):
    return "" if x is None else f"{x:.0f}" if x >= 100 else f"{x:.3g}"


def main(cases):
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    ratios, peers = {}, dict.fromkeys(WITHOUT_PEER, (None, {}))
    for case in CASES if cases == ["--all"] else cases or PICTURED:
        our_wait, ours = in_a_new_process(our_scores, case)
        if (peer_case := case.removesuffix("-cholcov")) not in peers:
            peers[peer_case] = in_a_new_process(peer_scores, peer_case)
        their_wait, theirs = peers[peer_case]
        better = max(theirs, key=lambda name: theirs[name].rate, default="")
        if theirs:
            ratios[case] = {name: run.rate / theirs[better].rate for name, run in ours.items()}
        numbers = [*map(ratios.get(case, {}).get, ("sample()", "step")), our_wait, their_wait]
        numbers += [*ours["sample()"], *theirs.get(better, [None] * 3)]
        print(f"| {case} | {' | '.join(map(number, numbers))} | {better} |", flush=True)
    if not cases:
        draw(ratios)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--warm"]:
        for name in sys.argv[2:] or PICTURED:
            warm(name)
    else:
        main(sys.argv[1:])
