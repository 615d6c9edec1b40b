"""The function `sample`."""

import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import pymc as pm

from pymc_corrmh import _compat
from pymc_corrmh._version import __version__
from pymc_corrmh.chains import support, waits
from pymc_corrmh.chains.chain import warm_up
from pymc_corrmh.chains.log_density import LogDensity
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.plan.planner import logger
from pymc_corrmh.sampling import hand_over, recording, results, settings, starts
from pymc_corrmh.sampling.arguments import checked, for_steps, needs_each_draw, with_defaults
from pymc_corrmh.sampling.choice import decide, plan_options
from pymc_corrmh.sampling.convergence import check_convergence
from pymc_corrmh.sampling.link_starts import with_tame_start
from pymc_corrmh.sampling.loop import Job
from pymc_corrmh.sampling.parallel import Run
from pymc_corrmh.sampling.progress import progress_bar
from pymc_corrmh.sampling.reduced import sample_reduced
from pymc_corrmh.sampling.size import require_room
from pymc_corrmh.sampling.uniforms import sample_without_uniforms
from pymc_corrmh.step import CholRowMetropolis


def sample(draws: int = 1000, **kwargs: Any) -> Any:
    """Sample the model with whatever is fastest for it. A replacement for `pm.sample`.

    Where our fast moves take every variable, they run in a loop of their own. Otherwise the model
    goes to NUTS: nutpie's, if that is installed. If NUTS cannot take it all, our moves run beside
    PyMC's steps. The choice is logged.

    Parameters
    ----------
    draws : int, default 1000
        The draws of each chain after tuning.
    **kwargs
        The arguments of `pm.sample`. `nuts_sampler` always runs that sampler. With `step`, this
        call is `pm.sample`.

    Returns
    -------
    What `pm.sample` returns.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_corrmh.sample(chains=4, random_seed=1)
    """
    with settings.CALLS, settings.SILENCE if kwargs.get("quiet") else nullcontext():
        if kwargs.get("step") is not None:
            arguments = with_defaults(draws, kwargs)
            [start] = starts.initial_points(arguments["model"], None, [0])
            require_room(start, arguments, "pymc")
            return pm.sample(draws, **kwargs)
        idata = sample_without_uniforms(_sample, checked(draws, kwargs))
    if hasattr(idata, "posterior"):
        idata.posterior.attrs["pymc_corrmh_version"] = __version__
    return idata


def _sample(arguments: dict[str, Any]) -> Any:
    model, initvals = arguments["model"], arguments.get("initvals")
    if not model.free_RVs:
        return pm.sample(model=model)  # It says what is wrong.
    rngs = _compat.get_random_generator(arguments.get("random_seed")).spawn(arguments["chains"])
    seeds = [int(rng.integers(2**30)) for rng in rngs]
    with waits.reading():
        points = starts.initial_points(model, initvals, seeds)
        require_room(points[0], arguments, None)
        plan, steps, reason, reductions, low_rank = decide(points[0], arguments)
    if plan is None:
        if steps == {pm.NUTS}:
            arguments = with_tame_start(arguments, points[0], seeds[0])
        sampler = hand_over.whole_model_sampler(arguments, steps)
        require_room(points[0], arguments, sampler)
        name = "PyMC's own steps" if sampler == "pymc" else sampler
        logger.info(
            "pymc_corrmh.sample: the whole model goes to %s, because %s. It is compiled first.",
            *(name, reason),
        )
        run = partial(hand_over.sample_whole_model, sampler=sampler, low_rank=low_rank)
        given = for_steps(arguments, steps | ({pm.NUTS} if sampler != "pymc" else set()))
        return sample_reduced(run, given, reductions)

    points = starts.dispersed(plan, model, points, initvals, seeds)
    names, options = arguments.get("var_names"), plan_options(arguments)
    arguments = for_steps(arguments, steps)
    if not plan.left_out:
        arguments.setdefault("tune", plan.tune_steps)
    needed = needs_each_draw(arguments)
    if plan.left_out or needed or recording.has_random_deterministic(model, names):
        require_room(points[0], arguments, "pymc")
        why = f"`{needed}`" if needed else "the rest" if plan.left_out else "a random Deterministic"
        logger.info("pymc_corrmh.sample: %s; in PyMC's loop, which %s needs.", reason, why)
        lengths = arguments.get("tune"), arguments["draws"]
        step = CholRowMetropolis._for_plan(plan, model, options, pm.NUTS in steps, lengths)
        initvals = [starts.as_initvals(plan, point) for point in points]
        run = partial(hand_over.sample_in_pymc_loop, step=step, initvals=initvals)
        idata = sample_reduced(run, arguments, reductions)
    else:
        why = "in a loop of its own, because these are all the variables"
        logger.info("pymc_corrmh.sample: %s; %s.", reason, why)
        transformed = arguments.get("idata_kwargs", {}).get("include_transformed", False)
        graphs = recording.traced_graphs(model, names, transformed)
        reports_logp = any(block.reports_logp for block in plan.blocks)
        if len(plan.blocks) == 1:
            plan.blocks[0].produce_only({value.name for value in sources(graphs)})
        with waits.compiling():
            recorder = recording.Recorder(model, graphs, points[0], plan.reader.compile_kwargs)
            log_density = LogDensity(plan) if reports_logp else None
            warm_up(plan)
        kept = arguments["tune"], arguments["draws"], results.keeps_tuning(arguments)
        idata = _in_own_loop(Job(plan, recorder, log_density, points, rngs, *kept), arguments)
    if pm.NUTS not in steps and hasattr(idata, "sample_stats"):
        results.add_nutpie_names(idata)
    return idata


def _in_own_loop(job: Job, arguments: dict[str, Any]) -> Any:
    model, run, began = arguments["model"], Run(job), time.time()
    # A fork would copy any lock that another call holds, and not the thread that is to free it.
    forks = _compat.process_context(arguments).get_start_method() == "fork"
    forks &= not settings.CALLS.has_other_threads
    run.complete(arguments["cores"], forks, progress_bar(run, arguments))
    arrays = results.with_tables(run, arguments["cores"])
    seconds = time.time() - began
    idata = results.to_trace(run, arrays, model, seconds, arguments.get("idata_kwargs", {}))
    if advice := support.advice(job.plan.reader, run.points):
        logger.warning(advice)
    if arguments.get("compute_convergence_checks", True):
        check_convergence(idata, model)
    return idata
