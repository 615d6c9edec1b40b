"""Decide, from the model alone, whether our moves or NUTS on the whole model will be faster."""

from typing import Any, NamedTuple

import pymc as pm

from pymc_corrmh import released
from pymc_corrmh.model.graph.obstacles import term_name
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.hand_over import pymc_steps, whole_model_sampler
from pymc_corrmh.sampling.reduced import reductions_for

# Up to this n, nutpie on sufficient statistics is faster than our moves in PyMC's loop.
LARGEST_REDUCED = 50


class Choice(NamedTuple):
    whole_model_to: str | None
    """The NUTS sampler that takes every variable, or None if our moves run."""
    reason: str
    steps: set[type]
    """PyMC's step methods that run."""


def choose(plan: Plan | str, arguments: dict[str, Any]) -> Choice:
    """`plan` may be the reason why there is none."""
    if isinstance(plan, Plan):
        drawbacks = [drawback for block in plan.blocks if (drawback := block.drawback())]
        is_declined = "nuts_sampler" in arguments and released.heeds_nuts_sampler(plan)
        if not (drawbacks or plan.left_out or is_declined):
            return Choice(None, plan.account, set())
    steps = pymc_steps(arguments["model"])
    every = {*steps.values()}
    sampler = whole_model_sampler(arguments) if every == {pm.NUTS} else "pymc"
    if not isinstance(plan, Plan):
        return Choice(sampler, plan, every)

    left = ", ".join(rv.name for rv in plan.left_out)
    beside = f"{plan.account}; PyMC's steps for {left}" if left else plan.account
    needed = {steps[plan.reader.model.rvs_to_values[rv].name] for rv in plan.left_out}
    if severe := [drawback.reason for drawback in drawbacks if drawback.is_severe]:
        return Choice(sampler, severe[0], every)
    if every != {pm.NUTS}:
        return Choice(None, f"{beside}. NUTS cannot take the whole model", needed)
    if is_declined:
        return Choice(sampler, "`nuts_sampler` names it", every)
    if drawbacks:
        return Choice(sampler, drawbacks[0].reason, every)
    may_share = arguments.get("nuts_sampler", "pymc") == "pymc"
    gains = may_share and any(block.gains_beside_nuts(sampler) for block in plan.blocks)
    if gains and not (sampler == "nutpie" and _is_small_once_reduced(plan, arguments)):
        why = f"{beside}, because our moves gain most at this size, but {_first_left_out(plan)}"
        return Choice(None, why, needed)
    return Choice(sampler, _first_left_out(plan), every)


def _is_small_once_reduced(plan: Plan, arguments: dict[str, Any]) -> bool:
    """Whether NUTS would get all the data as sufficient statistics, and no very large matrix."""
    if any(variable.n > LARGEST_REDUCED for variable in plan.matrices):
        return False
    return 0 < len(reductions_for(arguments, True)) == len(arguments["model"].observed_RVs)


def _first_left_out(plan: Plan) -> str:
    rv, reason = next(iter(plan.left_out.items()))
    if readers := plan.reader.terms_reading(rv)[:3]:
        reason += f" (it enters {', '.join(term_name(plan.reader.model, x) for x in readers)})"
    return f"no fast move takes {rv.name}: {reason}"
