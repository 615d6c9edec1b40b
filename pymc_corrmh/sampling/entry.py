"""The function `sample`."""

import contextlib
import time
from typing import Any

import numpy as np
import pymc as pm
from pymc.progress_bar import MCMCProgressBarManager

from pymc_corrmh import _compat
from pymc_corrmh.chains.blas_threads import one_thread
from pymc_corrmh.chains.chain import warm_up
from pymc_corrmh.model.covariance.hints import factor_used_as_matrix
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import UnreadableTransform, is_correlation
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.planner import Plan, logger, make_plan
from pymc_corrmh.sampling import choice, results, starts
from pymc_corrmh.sampling.arguments import FOR_NUTS, checked, needs_each_draw
from pymc_corrmh.sampling.loop import Job
from pymc_corrmh.sampling.parallel import Run
from pymc_corrmh.sampling.recording import LogDensity, Recorder, is_random, traced_graphs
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
    nuts = arguments.get("nuts_sampler_kwargs", {}) | arguments.get("nuts", {})
    depth = nuts.get("max_treedepth", nuts.get("maxdepth"))
    asked = Options(takes_all=True, target_accept=nuts.get("target_accept"), max_treedepth=depth)
    plan: Plan | str = "the model has no free correlation variable"
    if any(map(is_correlation, model.free_RVs)):
        rngs = _compat.get_random_generator(arguments.get("random_seed")).spawn(arguments["chains"])
        seeds = [int(rng.integers(2**30)) for rng in rngs]
        points = starts.initial_points(model, initvals, seeds)
        plan = _plan(model, points[0], compile_kwargs, asked)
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
        step = CholRowMetropolis._for_plan(plan, model, asked, chosen.nuts_runs)
        idata = _by_pymc(
            defaults | arguments | {"step": step, "initvals": initvals, "nuts_sampler": "pymc"}
        )
    else:
        announce(f"{chosen.reason}; in a loop of its own, because these are all the variables")
        keeps_tuning = options.get("save_warmup", not arguments.get("discard_tuned_samples", True))
        recorder = Recorder(model, graphs, points[0], compile_kwargs)
        log_density = LogDensity(plan) if choice.plan_replaces_nuts(plan) else None
        tune, draws = arguments.get("tune", plan.tune_steps), arguments["draws"]
        warm_up(plan)
        job = Job(plan, recorder, log_density, points, rngs, tune, draws, keeps_tuning)
        idata = _by_own_loop(job, arguments)
    if choice.plan_replaces_nuts(plan) and arguments.get("return_inferencedata", True):
        results.add_nutpie_names(idata)
    return idata


def _plan(
    model: pm.Model, start: Point, compile_kwargs: dict[str, Any], options: Options
) -> Plan | str:
    """The plan, or why there is none."""
    reader = ModelReader(model, start, compile_kwargs)
    rvs = [rv for rv in reader.model.free_RVs if is_correlation(rv)]
    try:
        plan = make_plan(reader, rvs, None, options)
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


def _by_own_loop(job: Job, arguments: dict[str, Any]) -> Any:
    model, quiet, chains = arguments["model"], arguments.get("quiet", False), len(job.starts)
    style = not quiet and arguments.get("progressbar", True)
    theme = {key: arguments[key] for key in arguments.keys() & {"progressbar_theme"}}
    bar = MCMCProgressBarManager(
        step_method=CholRowMetropolis,
        chains=chains,
        draws=job.draws,
        tune=job.tune,
        progressbar=style,
        **theme,
    )
    run, shown = Run(job), np.zeros(chains, int)

    def show() -> None:
        for chain, made in enumerate(run.made.tolist() if style else ()):
            statistics = [{"row_acceptance": run.row_acceptance[chain]}]
            for draw in range(shown[chain], made):
                bar.update(chain, False, draw, draw < job.tune, statistics)
            if shown[chain] < made == job.tune + job.draws:
                bar.update(chain, True, made - 1, False, statistics)
            shown[chain] = made

    forks, began = _compat.process_context(arguments).get_start_method() == "fork", time.time()
    with bar if style else contextlib.nullcontext():
        run.complete(arguments["cores"], forks, show)
        show()
        arrays = results.with_tables(run, arguments["cores"])
        seconds = time.time() - began
    idata = results.to_trace(run, arrays, model, seconds, arguments.get("idata_kwargs", {}))
    if arguments.get("compute_convergence_checks", True):
        results.check_convergence(idata, model, quiet)
    return idata
