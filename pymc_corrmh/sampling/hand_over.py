"""Hand a model to `pm.sample`, so that a call that works there works here."""

import multiprocessing
import sys
from contextlib import nullcontext
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_corrmh import _compat
from pymc_corrmh.chains.blas_threads import one_thread
from pymc_corrmh.plan.planner import logger
from pymc_corrmh.sampling import results
from pymc_corrmh.sampling.adaptation import with_low_rank
from pymc_corrmh.sampling.arguments import OF_PYMC_NUTS, needs_each_draw
from pymc_corrmh.sampling.convergence import check_convergence, has_failed
from pymc_corrmh.sampling.recording import has_random_deterministic

# Options of PyMC's NUTS that nutpie has too.
SHARED = {"target_accept", "max_treedepth"}


def whole_model_sampler(arguments: dict[str, Any], steps: set[type]) -> str:
    """The sampler that the caller names; else nutpie, if it can serve the call; else PyMC's."""
    if "nuts_sampler" in arguments:
        return arguments["nuts_sampler"]
    options = arguments.get("nuts", {}).keys()
    serves = (
        steps == {pm.NUTS}
        and needs_each_draw(arguments) is None
        and arguments.get("init", "auto") == "auto"
        and not options & (OF_PYMC_NUTS - SHARED)
        and _compat.nutpie_takes(arguments)
        and not has_random_deterministic(arguments["model"], arguments.get("var_names"))
    )
    return "nutpie" if serves else "pymc"


def sample_whole_model(arguments: dict[str, Any], sampler: str, low_rank: bool) -> Any:
    if sampler == "pymc":
        return sample_in_pymc_loop(arguments)
    if sampler != "nutpie":
        return _checked(
            pm.sample(**_compat.for_external_nuts(arguments, sampler, False)), arguments
        )
    try:
        idata = _with_low_rank(arguments) if low_rank else None
        idata = _sample_with_nutpie(arguments) if idata is None else idata
    except Exception as error:
        is_final = "nuts_sampler" in arguments or _compat.pymc_prefers_nutpie(arguments)
        if is_final or isinstance(error, results.StoppedInTuning):
            raise
        logger.warning("pymc_corrmh.sample: PyMC's NUTS takes over, as nutpie raised %r.", error)
        return sample_in_pymc_loop(arguments)
    return _checked(idata, arguments)


def _with_low_rank(arguments: dict[str, Any]) -> Any:
    """nutpie's trace under that adaptation, or None if that does not apply or fails."""
    if (given := with_low_rank(arguments)) is None:
        return None
    try:
        idata = _sample_with_nutpie(given)
        # A trace that Ctrl-C has cut short is no reason to run again.
        shape = idata.posterior.sizes["chain"], idata.posterior.sizes["draw"]
        if shape != (given["chains"], given["draws"]) or not has_failed(idata, given["model"]):
            return idata
        fault = "its chains have not met"
    except results.StoppedInTuning:
        raise
    except Exception as error:
        fault = f"it raised {error!r}"
    logger.info("pymc_corrmh.sample: nutpie runs again without low rank, since %s.", fault)
    return None


def _sample_with_nutpie(arguments: dict[str, Any]) -> Any:
    """PyMC passes few `idata_kwargs` on to nutpie, so the others are applied here."""
    wanted = dict(arguments.get("idata_kwargs", {}))
    given = {name: value for name, value in arguments.items() if name != "idata_kwargs"}
    given["discard_tuned_samples"] = not results.keeps_tuning(arguments)
    transformed = wanted.get("include_transformed", False)
    # nutpie's chains are threads, and BLAS threads under each of them only fight for the cores.
    with one_thread() if arguments.get("blas_cores", "auto") == "auto" else nullcontext():
        idata = pm.sample(**_compat.for_external_nuts(given, "nutpie", transformed))
    return results.finish_nutpie_trace(idata, arguments["model"], wanted)


def sample_in_pymc_loop(arguments: dict[str, Any], **own: Any) -> Any:
    """Run PyMC's steps, with any step of ours in `own`, and without the options of nutpie."""
    given: dict[str, Any] = arguments | own
    given |= {"nuts_sampler": "pymc", "compute_convergence_checks": False}
    if "compile_kwargs" in given:
        pairs = given["compile_kwargs"].items()
        if "jitter_rvs" in given["compile_kwargs"] and given.get("init", "auto") == "auto":
            given["init"] = "adapt_diag"  # PyMC jitters every variable, or none.
        given["compile_kwargs"] = {name: x for name, x in pairs if name not in _compat.OF_NUTPIE}
    options = given.pop("nuts", {})
    options = {"max_treedepth" if name == "maxdepth" else name: x for name, x in options.items()}
    if options := {name: x for name, x in options.items() if name in OF_PYMC_NUTS}:
        given["nuts"] = options
    if min(given["cores"], given["chains"]) > 1 and (why := _why_no_processes(arguments)):
        logger.info("pymc_corrmh.sample: the chains run one after another, because %s.", why)
        given["cores"] = 1
    given["mp_ctx"] = _compat.process_context(arguments)
    if not arguments.get("return_inferencedata", True):
        checks = arguments.get("compute_convergence_checks", True)
        return pm.sample(**given | {"compute_convergence_checks": checks})
    return _checked(pm.sample(**given), arguments)


def _why_no_processes(arguments: dict[str, Any]) -> str | None:
    """What could keep PyMC from starting processes, where `pm.sample` alone might need none."""
    if multiprocessing.current_process().daemon:
        return "this process may start no others"
    forks = _compat.process_context(arguments).get_start_method() == "fork"
    if forks or not hasattr(sys.modules["__main__"], "__file__"):
        return None
    why = "new processes would run this script again. If it has a main guard,"
    if _compat.pymc_context(arguments).get_start_method() == "fork":
        return f"{why} pass mp_ctx='spawn'"
    is_for_nutpie = "nuts_sampler" not in arguments and _compat.pymc_prefers_nutpie(arguments)
    if is_for_nutpie and {*pymc_steps(arguments["model"]).values()} == {pm.NUTS}:
        return f"{why} pass step=CholRowMetropolis() for our moves, or nuts_sampler='pymc'"
    return None


def pymc_steps(model: pm.Model) -> dict[str, type]:
    """The step method that PyMC would choose for each value variable, by its name."""
    methods = _compat.assign_step_methods(model, None, STEP_METHODS)[1]
    return {value.name: method for method, values in methods.items() for value in values}


def _checked(idata: Any, arguments: dict[str, Any]) -> Any:
    if arguments.get("compute_convergence_checks", True):
        check_convergence(idata, arguments["model"])
    return idata
