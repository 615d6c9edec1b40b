"""What each special path gains over the next road, which would take its models without it.

python benchmarks/roads.py [PATH ...]

Each path is a function that yields rows: the case, the measure, and the figures with the path and
without it. Figures are costs in CPU seconds, on one core. A sampler stays if it gains three times
on a model that people write, and a use of Numba's private parts if it gains a tenth.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache
from unittest import mock

import arviz as az
import larger
import nearly_plain
import nutpie
import probit
import problems
import pymc as pm
import xarray as xr
from numba.core.runtime.context import NRTContext

import pymc_corrmh
from pymc_corrmh.model.latent import reading as latent_reading
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.numerics import jit, linking
from pymc_corrmh.sampling.reduced import reductions_for, twin_of

OPTIONS = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}


def timed(model, sample=pymc_corrmh.sample, **options):
    """A fit, and its CPU seconds."""
    began = time.process_time()
    idata = sample(model=model, random_seed=1, **OPTIONS, **options)
    return idata, time.process_time() - began


def seconds_per_effective_draws(model):
    """For 1000 effective draws of the slowest quantity, with tuning and without compiling."""
    timed(model, draws=5, tune=5)
    began = time.perf_counter()
    idata, seconds = timed(model)
    seconds *= idata.posterior.attrs["sampling_time"] / (time.perf_counter() - began)
    problems.check(idata, model)
    return _per_effective_draws(idata, seconds)


def _per_effective_draws(idata, seconds):
    draws = xr.Dataset({"x": (("chain", "draw", "quantity"), problems.quantities(idata))})
    return 1000 * seconds / float(az.ess(draws)["x"].min())


def probit_move():
    """Against the latent move, which takes a probit table only if it has group effects."""
    for case in ("wheeze", "likert"):
        ours = seconds_per_effective_draws(probit.build(case))
        with mock.patch.object(latent_reading, "ProbitRV", type("NoTable", (), {})):
            other = seconds_per_effective_draws(probit.build(case))
        yield case, "1000 effective draws", ours, other


def _step_cost(model, proposal="auto"):
    """The cost of our step, with PyMC's NUTS for what it leaves. Timed from the first draw."""
    step, times = pymc_corrmh.CholRowMetropolis(model=model, proposal=proposal), []
    idata, _ = timed(
        model, pm.sample, step=step, callback=lambda **_: times.append(time.process_time())
    )
    if proposal == "auto":
        problems.check(idata, model)
    return _per_effective_draws(idata, times[-1] - times[0])


def _nutpie_cost(model):
    """The cost of nutpie on the reduced rows. Low rank is tried with up to 200 parameters."""
    reader = ModelReader(model, model.initial_point(), {})
    found = reductions_for(reader, {"model": model, "draws": 1}, integrates=True)
    compiled, costs = nutpie.compile_pymc_model(twin_of(model, found) if found else model), []
    for adaptation in ["diag", "low_rank"][: 1 + (compiled.n_dim <= 200)]:
        began = time.process_time()
        idata = nutpie.sample(compiled, chains=1, seed=1, adaptation=adaptation, progress_bar=False)
        costs.append(_per_effective_draws(idata, time.process_time() - began))
    return min(costs)


def corrected_move():
    """Against nutpie, which `sample` would use, and the general moves, which the step would."""
    for define in nearly_plain.CORRECTED:
        case, model = larger.case_name(define), larger.model_of(define)
        ours = _step_cost(model)
        yield f"{case}, against nutpie", "1000 effective draws", ours, _nutpie_cost(model)
        if model.observed_RVs:  # On rows that cannot be reduced, general moves take many minutes.
            other = _step_cost(model, "independent")
            yield f"{case}, against general moves", "1000 effective draws", ours, other


def odd_priors():
    """Regressions whose priors have no table, or read other variables, against nutpie."""
    for define in nearly_plain.ODD_PRIORS:
        case, model = larger.case_name(define), larger.model_of(define)
        yield case, "1000 effective draws", _step_cost(model), _nutpie_cost(model)


def _kernel_costs(without):
    """The seconds of a fit once its kernels are compiled. The cache of kernels must be empty."""
    hs9 = problems.build("hs9-fixed", "ours")
    fits = {
        "sleepstudy": lambda: timed(larger.model_of(larger.sleepstudy), draws=4000),
        "hs9-fixed, proposal='perturb'": lambda: timed(
            hs9, pm.sample, step=pymc_corrmh.CholRowMetropolis(proposal="perturb", model=hs9)
        ),
    }
    with ExitStack() as stack:
        patch = lambda *what: stack.enter_context(mock.patch.object(*what))  # noqa: E731
        if without == "borrowing":
            patch(linking, "BorrowingCounter", lambda x: NRTContext(x.targetctx, x.flags.nrt))
        if without == "rng_argument":
            patch(linking, "reading_capsules", lambda context: context)
            patch(jit.Kernel, "typeof_pyval", jit.CPUDispatcher.typeof_pyval)
        costs = {}
        for case, fit in fits.items():
            fit()
            costs[case, "a later fit"] = min(fit()[1] for _ in range(3))
    return costs


@cache
def _costs_in_new_process(without):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(_kernel_costs, [without])


def _against_plain_numba(part):
    ours, other = _costs_in_new_process(None), _costs_in_new_process(part)
    return ((*key, ours[key], other[key]) for key in ours)


def borrowing():
    """`numerics/borrowing.py`, against Numba's own counting of references."""
    yield from _against_plain_numba("borrowing")


def rng_argument():
    """`numerics/rng_argument.py`, against Numba's own way to pass a generator."""
    yield from _against_plain_numba("rng_argument")


PATHS = {
    larger.case_name(path): path
    for path in (corrected_move, odd_priors, probit_move, borrowing, rng_argument)
}


def main():
    print("| Path | Case | Cost of | With it | Without it | Gain |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or PATHS:
        for case, measure, ours, other in PATHS[name]():
            figures = f"{ours:.3g} | {other:.3g} | {other / ours:.3g}"
            print(f"| {name} | {case} | {measure} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
