"""Decide, from the model alone, whether our moves or NUTS on the whole model will be faster."""

from typing import Any, NamedTuple

import pymc as pm

from pymc_corrmh.model.graph.obstacles import op_name
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.general.block import GeneralBlock
from pymc_corrmh.plan.multilevel.block import MultilevelBlock
from pymc_corrmh.plan.normal.corrected import CorrectedBlock
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.plan.probit.block import ProbitBlock
from pymc_corrmh.plan.regression.block import RegressionBlock
from pymc_corrmh.sampling.hand_over import pymc_steps, whole_model_sampler

# Beside PyMC's NUTS, which then sets the pace, our moves win from these sizes: against nutpie on
# the whole model, and against PyMC's NUTS on it.
LARGE_MATRIX = {"nutpie": 20, "pymc": 8}
MANY_EFFECTS = {"nutpie": 200, "pymc": 0}


class Choice(NamedTuple):
    whole_model_to: str | None
    """The NUTS sampler that takes every variable, or None if our moves run."""
    reason: str
    steps: set[type]
    """PyMC's step methods that run."""


def choose(plan: Plan | str, arguments: dict[str, Any]) -> Choice:
    """`plan` may be the reason why there is none."""
    if isinstance(plan, Plan):
        slow = [block for block in plan.blocks if _is_slow(plan, block)]
        is_declined = "nuts_sampler" in arguments and replaces_nuts(plan)
        if not (slow or plan.left_out or is_declined):
            return Choice(None, plan.account, set())
    steps = pymc_steps(arguments["model"])
    every = {*steps.values()}
    sampler = whole_model_sampler(arguments) if every == {pm.NUTS} else "pymc"
    if not isinstance(plan, Plan):
        return Choice(sampler, plan, every)

    left = ", ".join(rv.name for rv in plan.left_out)
    beside = f"{plan.account}; PyMC's steps for {left}" if left else plan.account
    needed = {steps[plan.reader.model.rvs_to_values[rv].name] for rv in plan.left_out}
    if every != {pm.NUTS}:
        return Choice(None, f"{beside}. NUTS cannot take the whole model", needed)
    if is_declined:
        return Choice(sampler, "`nuts_sampler` names it", every)
    if slow and isinstance(slow[0], RegressionBlock):
        why = "it is faster at this size, under these priors of coefficients"
        return Choice(sampler, why, every)
    if slow:
        why = f": {slow[0].obstacle}" if slow[0].obstacle else ""
        return Choice(sampler, f"no fast move applies to {slow[0].rvs[0].name}{why}", every)
    rv, reason = next(iter(plan.left_out.items()))
    readers = [x for x in plan.reader.terms_reading(rv) if x in plan.reader.rvs][:3]
    if readers:
        reason += f" (it enters {', '.join(f'the {op_name(x)} {x.name!r}' for x in readers)})"
    may_share = arguments.get("nuts_sampler", "pymc") == "pymc"
    if may_share and any(_is_large(block, sampler) for block in plan.blocks):
        why = f"{beside}, because our moves gain most at this size, but {reason}"
        return Choice(None, why, needed)
    return Choice(sampler, f"our moves cannot take {rv.name}: {reason}", every)


def replaces_nuts(plan: Plan) -> bool:
    return any(block.replaces_nuts for block in plan.blocks)


def _is_slow(plan: Plan, block: Block) -> bool:
    if isinstance(block, CorrectedBlock):
        return not block.is_close(plan.reader)
    if isinstance(block, RegressionBlock):
        return block.cost.favours_nuts
    return isinstance(block, GeneralBlock) and block.has_likelihood


def _is_large(block: Block, sampler: str) -> bool:
    if isinstance(block, ProbitBlock):
        return True
    if isinstance(block, MultilevelBlock):
        return block.effects >= MANY_EFFECTS[sampler]
    # Given latent vectors that the data say little about, their covariance hardly moves.
    is_informed = not isinstance(block, GeneralBlock) and not block.latent
    return is_informed and any(variable.n >= LARGE_MATRIX[sampler] for variable in block.matrices)
