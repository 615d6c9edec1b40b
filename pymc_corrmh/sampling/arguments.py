"""Sort and check the arguments of `sample`, which are those of `pm.sample`."""

import inspect
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_corrmh import _compat
from pymc_corrmh.checks.arguments import one_of, probability, whole_number
from pymc_corrmh.formulas.models import is_bambi

NUTS_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")
# What steers NUTS alone, and so has no effect where none runs.
FOR_NUTS = ("nuts", "nuts_sampler", "init", "n_init", "jitter_max_retries")


def _keywords(function: Any) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


OF_PYMC_NUTS = {name for cls in pm.NUTS.__mro__[:2] for name in _keywords(cls.__init__)}
OF_PYMC_NUTS -= _keywords(pm.sample) | {"self", "vars", "rng", "blocked", "initial_point"}


def checked(draws: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with `chains` and `cores` settled and every option of NUTS under `nuts`."""
    own = _keywords(pm.sample) | {method.name for method in STEP_METHODS}
    given, of_nuts = _compat.with_nuts_options(given), OF_PYMC_NUTS
    for name in sorted(given.keys() - own - of_nuts):
        near = get_close_matches(name, own | of_nuts, 1)
        hint = f"Did you mean `{near[0]}`?" if near else "It takes the arguments of pm.sample."
        raise TypeError(f"sample() has no argument `{name}`. {hint}")

    arguments = {name: value for name, value in given.items() if name in own and value is not None}
    # For these, None is not the default.
    for name in given.keys() & {"blas_cores", "progressbar", "compute_convergence_checks"}:
        arguments[name] = given[name]
    nuts = dict(arguments.pop("nuts", {}))
    for name in given.keys() & of_nuts:
        if name in nuts:
            raise ValueError(f"`{name}` is given both by itself and in `nuts`. Give it once.")
        nuts[name] = given[name]
    probability("target_accept", nuts.get("target_accept", 0.8))
    whole_number("max_treedepth", nuts.get("max_treedepth", 10))
    one_of("nuts_sampler", arguments.get("nuts_sampler", "pymc"), NUTS_SAMPLERS)
    return arguments | with_defaults(draws, arguments) | ({"nuts": nuts} if nuts else {})


def with_defaults(draws: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are not None, with those that set the trace's size checked and settled."""
    arguments = {name: value for name, value in given.items() if value is not None}
    if is_bambi(arguments.get("model")):
        raise TypeError(
            "`model` is Bambi's. Fit it by model.fit(step=CholRowMetropolis(model=model))."
        )
    model = pm.modelcontext(arguments.get("model"))
    if "tune" in arguments:
        arguments["tune"] = whole_number("tune", arguments["tune"], 0)
    if "var_names" in arguments:
        arguments["var_names"] = _known_names(model, arguments["var_names"])
    cores = whole_number("cores", arguments.get("cores", min(4, _compat.cpu_count())))
    return arguments | {
        "draws": whole_number("draws", draws, 0),
        "cores": cores,
        "chains": whole_number("chains", arguments.get("chains", max(2, cores))),
        "model": model,
    }


def _known_names(model: pm.Model, var_names: Any) -> list[str]:
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    known = [rv.name for rv in model.unobserved_RVs]
    for name in (name for name in names if name not in known):
        raise ValueError(f"`var_names` holds {name!r}, which is none of the model's {known}.")
    return names


def for_steps(arguments: dict[str, Any], steps: Collection[type]) -> dict[str, Any]:
    """Without the options of step methods other than `steps`, which `pm.sample` would refuse."""
    idle = {method.name for method in STEP_METHODS if method not in steps}
    idle |= set(() if pm.NUTS in steps else FOR_NUTS)
    return {name: value for name, value in arguments.items() if name not in idle}


def needs_each_draw(arguments: dict[str, Any]) -> str | None:
    """The argument, if any, that only PyMC's own loop can serve."""
    for name in ("callback", "trace"):
        if name in arguments:
            return name
    if arguments.get("keep_warning_stat"):
        return "keep_warning_stat"
    if not arguments.get("return_inferencedata", True):
        return "return_inferencedata"
    return None if arguments["draws"] else "draws"
