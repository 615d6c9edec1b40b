"""Read the model once, and decide who samples which of its variables."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import pymc as pm

from pymc_corrmh import _compat
from pymc_corrmh.chains import waits
from pymc_corrmh.model.covariance.hints import matrix_and_factor_confused
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader, Point, ReadsValueVariable
from pymc_corrmh.model.reduction.interface import Reduction
from pymc_corrmh.model.related.search import EffectsSearch
from pymc_corrmh.model.variables.correlation import (
    CorrelationVariable,
    UnreadableTransform,
    is_correlation,
)
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.check import SelfCheck
from pymc_corrmh.plan.planner import Plan, logger, make_plan
from pymc_corrmh.sampling.adaptation import suits_low_rank
from pymc_corrmh.sampling.hand_over import pymc_steps
from pymc_corrmh.sampling.reduced import allows_twin, reductions_for


class Decision(NamedTuple):
    plan: Plan | None
    """Our moves, unless the whole model is handed over."""
    steps: set[type]
    """PyMC's step methods for all other variables."""
    reason: str
    reductions: list[Reduction]
    """The terms that those steps get in another form."""
    low_rank: bool = False
    """Whether nutpie should try its low-rank adaptation."""


def plan_options(arguments: dict[str, Any]) -> Options:
    nuts = arguments.get("nuts", {})
    depth = nuts.get("max_treedepth", nuts.get("maxdepth"))
    return Options(target_accept=nuts.get("target_accept"), max_treedepth=depth)


def decide(start: Point, arguments: dict[str, Any]) -> Decision:
    """Our moves if they are fast on every variable; else NUTS if it can take all; else both."""
    model = arguments["model"]
    try:
        with failure_as_obstacle():
            reader = ModelReader(model, start, _compat.compile_options(arguments))
    except Obstacle as obstacle:
        return Decision(None, {*pymc_steps(model).values()}, str(obstacle), [])
    search = EffectsSearch(reader.with_all_terms(), allows_twin(reader, arguments, True))
    if search.beats_moves and {*pymc_steps(model).values()} == {pm.NUTS} and _integrated(search):
        with suppress(UnreadableTransform):
            matrices = filter(is_correlation, model.free_RVs)
            _warn_of_confusions(reader, (CorrelationVariable(reader, rv) for rv in matrices))
        reason = f"the levels of {search.reductions[0].terms[0].name} are related"
        return _for_nuts(search.reader, search, arguments, reason)
    # The self-check takes time, and is needless for a model that is handed over.
    decision = _decide(search.reader.with_all_terms(), search, arguments, check=False)
    if decision.plan is not None and not _passes_self_check(decision.plan):
        decision = _decide(reader, search, arguments, check=True)
    return decision


def _integrated(search: EffectsSearch) -> list[Reduction]:
    with waits.explained("decomposing the matrix that relates the levels, in O(levels³) time"):
        return search.reductions


def _for_nuts(
    reader: ModelReader, search: EffectsSearch, arguments: dict[str, Any], reason: str
) -> Decision:
    found = reductions_for(reader, arguments, True, _integrated(search))
    reason = "; ".join([reason, *search.refusals])
    return Decision(None, {pm.NUTS}, reason, found, suits_low_rank(reader, found, arguments))


def _decide(
    reader: ModelReader, search: EffectsSearch, arguments: dict[str, Any], check: bool
) -> Decision:
    plan, setback = _plan(reader, arguments, check)
    if plan is not None and setback is None:
        return Decision(plan, set(), plan.account, [])
    steps, reader = pymc_steps(arguments["model"]), reader.with_all_terms()
    every = {*steps.values()}
    if every == {pm.NUTS}:
        return _for_nuts(reader, search, arguments, str(setback))
    if plan is None:
        return Decision(None, every, str(setback), reductions_for(reader, arguments, False))
    needed = {steps[reader.model.rvs_to_values[rv].name] for rv in plan.left_out}
    left = ", ".join(rv.name for rv in plan.left_out)
    beside = f"; PyMC's steps for {left}" if left else ""
    reason = f"{plan.account}{beside}. NUTS cannot take the whole model"
    return Decision(plan, needed, reason, reductions_for(reader, arguments, False) if left else [])


def _plan(
    reader: ModelReader, arguments: dict[str, Any], check: bool
) -> tuple[Plan | None, str | None]:
    """The plan if it moves anything, and why fast moves do not take every variable."""
    if "nuts_sampler" in arguments:
        return None, "`nuts_sampler` names it"
    has_matrix = any(map(is_correlation, reader.model.free_RVs))
    try:
        plan = make_plan(reader, reader.model.free_RVs, plan_options(arguments), check)
    except UnreadableTransform:
        return None, "a correlation variable has a transform of its own"
    except ReadsValueVariable:
        return None, "a term reads the value variable of a correlation variable"
    except Exception as error:
        if has_matrix:
            raise
        return None, f"reading it failed ({error!r})"
    _warn_of_confusions(reader, () if check else plan.matrices)
    if not plan.blocks:
        return None, f"it has no free correlation variable, and {plan.setback}"
    return plan, plan.setback


def _warn_of_confusions(reader: ModelReader, matrices: Iterable[CorrelationVariable]) -> None:
    for variable in matrices:
        if hint := matrix_and_factor_confused(reader, variable):
            logger.warning("pymc_corrmh.sample: %s", hint)


def _passes_self_check(plan: Plan) -> bool:
    with suppress(Obstacle), failure_as_obstacle(), plan.reader.interpreting():
        doubt = SelfCheck(plan.reader, plan.matrices).doubt(plan.blocks)
        plan.reader.finish_reading()
        return doubt is None
    return False
