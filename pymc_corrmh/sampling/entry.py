"""The function `sample`."""

import contextlib
import time
from typing import Any

import numpy as np
import pymc as pm
from pymc.progress_bar import MCMCProgressBarManager

from pymc_corrmh import _compat
from pymc_corrmh.chains.blas_threads import one_thread
from pymc_corrmh.model.covariance.hints import factor_used_as_matrix
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import UnreadableTransform, is_correlation
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.planner import Plan, logger, make_plan
from pymc_corrmh.sampling import choice, results, starts
from pymc_corrmh.sampling.arguments import FOR_NUTS, checked, needs_each_draw
from pymc_corrmh.sampling.loop import Arrays, Job
from pymc_corrmh.sampling.processes import run_job
from pymc_corrmh.sampling.recording import Recorder, is_random, traced_graphs
from pymc_corrmh.step import CholRowMetropolis


def sample(draws: int = 1000, **kwargs: Any) -> Any:
    """Sample the model with whatever is fastest for it. A replacement for `pm.sample`.

    Where our moves take every variable, they run in a loop of their own. Otherwise they run beside
    PyMC's steps, or the whole model goes to nutpie, if that is installed, or to PyMC's NUTS. The
    choice depends on the model alone, and is logged.

    Parameters
    ----------
    draws : int, default 1000
        The draws of each chain after tuning.
    **kwargs
        The arguments of `pm.sample`. Those of NUTS apply where it runs. With `step`, this call
        is `pm.sample`.

    Returns
    -------
    What `pm.sample` returns.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_corrmh.sample(chains=4, random_seed=1)
    """
    if kwargs.get("step") is not None:
        return pm.sample(draws, **kwargs)
    arguments = checked(draws, kwargs)
    model, quiet, initvals = (
        arguments["model"],
        arguments.get("quiet", False),
        arguments.get("initvals"),
    )
    compile_kwargs = _compat.compile_options(arguments)
    plan: Plan | str = "the model has no free correlation variable"
    if any(map(is_correlation, model.free_RVs)):
        rngs = _compat.get_random_generator(arguments.get("random_seed")).spawn(arguments["chains"])
        seeds = [int(rng.integers(2**30)) for rng in rngs]
        points = starts.initial_points(model, initvals, seeds)
        plan = _plan(model, points[0], compile_kwargs)
    chosen = choice.choose(plan, arguments)
    if not chosen.nuts_runs:
        arguments = {name: value for name, value in arguments.items() if name not in FOR_NUTS}

    def announce(what: str) -> None:
        if not quiet:
            logger.info("pymc_corrmh.sample: %s.", what)

    if chosen.whole_model_to is not None or not isinstance(plan, Plan):
        sampler = "PyMC's own steps" if chosen.whole_model_to == "pymc" else chosen.whole_model_to
        announce(f"the whole model goes to {sampler}, because {chosen.reason}")
        return _by_nuts(arguments, str(chosen.whole_model_to))

    step = CholRowMetropolis._for_plan(plan, model)
    points = starts.dispersed(plan, model, points, initvals, seeds)
    options = arguments.get("idata_kwargs", {})
    graphs = traced_graphs(
        model, arguments.get("var_names"), options.get("include_transformed", False)
    )
    needed = needs_each_draw(arguments)
    if plan.left_out or needed or is_random(graphs):
        why = f"`{needed}`" if needed else "the rest" if plan.left_out else "a random Deterministic"
        announce(f"{chosen.reason}; in PyMC's loop, which {why} needs")
        initvals = [starts.as_initvals(plan, point) for point in points]
        defaults = {} if plan.left_out else {"tune": plan.tune_steps}
        return _by_pymc(
            defaults | arguments | {"step": step, "initvals": initvals, "nuts_sampler": "pymc"}
        )

    announce(f"{chosen.reason}; in a loop of its own, because these are all the variables")
    keeps_tuning = options.get("save_warmup", not arguments.get("discard_tuned_samples", True))
    recorder = Recorder(model, graphs, points[0], compile_kwargs)
    tune = arguments.get("tune", plan.tune_steps)
    return _by_own_loop(
        Job(plan, recorder, points, rngs, tune, arguments["draws"], keeps_tuning), step, arguments
    )


def _plan(model: pm.Model, start: Point, compile_kwargs: dict[str, Any]) -> Plan | str:
    """The plan, or why there is none."""
    reader = ModelReader(model, start, compile_kwargs)
    rvs = [rv for rv in reader.model.free_RVs if is_correlation(rv)]
    try:
        plan = make_plan(reader, rvs, None, Options(takes_all=True))
    except UnreadableTransform:
        return "a correlation variable has a transform of its own"
    for variable in plan.matrices:
        if hint := factor_used_as_matrix(reader, variable):
            logger.warning("pymc_corrmh.sample: %s", hint)
    return plan


def _by_nuts(arguments: dict[str, Any], sampler: str) -> Any:
    arguments = arguments | {"nuts_sampler": sampler}
    if sampler == "nutpie":
        arguments = _compat.for_nutpie(arguments)
    # nutpie's chains are threads, and BLAS threads under each of them only fight for the cores.
    limits = sampler == "nutpie" and arguments.get("blas_cores", "auto") == "auto"
    with one_thread() if limits else contextlib.nullcontext():
        return _by_pymc(arguments)


def _by_pymc(arguments: dict[str, Any]) -> Any:
    checks = arguments.get("compute_convergence_checks", True) and arguments.get(
        "return_inferencedata", True
    )
    idata = pm.sample(**arguments | ({"compute_convergence_checks": False} if checks else {}))
    if checks:
        results.check_convergence(idata, arguments["model"], arguments.get("quiet", False))
    return idata


def _by_own_loop(job: Job, step: CholRowMetropolis, arguments: dict[str, Any]) -> Any:
    model, quiet, chains = arguments["model"], arguments.get("quiet", False), len(job.starts)
    style = not quiet and arguments.get("progressbar", True)
    theme = {key: arguments[key] for key in arguments.keys() & {"progressbar_theme"}}
    bar = MCMCProgressBarManager(
        step_method=step, chains=chains, draws=job.draws, tune=job.tune, progressbar=style, **theme
    )
    shown = np.zeros(chains, int)

    def show(arrays: Arrays) -> None:
        for chain, made in enumerate(arrays["progress", "made"].astype(int) if style else ()):
            statistics = [{"row_acceptance": arrays["progress", "accepted"][chain]}]
            for draw in range(shown[chain], made):
                bar.update(chain, False, draw, draw < job.tune, statistics)
            if shown[chain] < made == job.tune + job.draws:
                bar.update(chain, True, made - 1, False, statistics)
            shown[chain] = made

    context, began = _compat.process_context(arguments), time.time()
    with bar if style else contextlib.nullcontext():
        arrays = run_job(job, arguments["cores"], context, logger.warning, show)
        show(arrays)
        arrays = results.with_tables(job, arrays, arguments["cores"])
        seconds = time.time() - began
    idata = results.to_trace(job, arrays, model, seconds, arguments.get("idata_kwargs", {}))
    if arguments.get("compute_convergence_checks", True):
        results.check_convergence(idata, model, quiet)
    return idata
