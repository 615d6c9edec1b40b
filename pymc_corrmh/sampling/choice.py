"""Decide, from the model alone, whether our moves or NUTS on the whole model will be faster."""

from importlib.util import find_spec
from typing import Any, NamedTuple

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS

from pymc_corrmh import _compat
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.general.block import GeneralBlock
from pymc_corrmh.plan.multilevel.block import EffectsBlock
from pymc_corrmh.plan.normal.corrected import CorrectedBlock
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.plan.regression.block import RegressionBlock
from pymc_corrmh.sampling.arguments import needs_each_draw

# Beside PyMC's NUTS, which then sets the pace, our moves win from these sizes: against nutpie on
# the whole model, and against PyMC's NUTS on it.
LARGE_MATRIX = {"nutpie": 20, "pymc": 8}
MANY_EFFECTS = {"nutpie": 200, "pymc": 0}


class Choice(NamedTuple):
    whole_model_to: str | None
    """The NUTS sampler that takes every variable, or None if our moves run."""
    reason: str
    nuts_runs: bool


def choose(plan: Plan | str, arguments: dict[str, Any]) -> Choice:
    """`plan` may be the reason why there is none."""
    model, sampler = arguments["model"], _whole_model_sampler(arguments)
    if isinstance(plan, Plan):
        slow = [block for block in plan.blocks if _is_slow(plan, block)]
        if "nuts_sampler" in arguments and plan_replaces_nuts(plan) and _is_smooth(model):
            return Choice(sampler, "`nuts_sampler` names it", True)
        if not (slow or plan.left_out):
            return Choice(None, plan.account, False)
    methods = assign_step_methods(model, None, STEP_METHODS)[1]
    with_gradient = {value.name for value in methods.get(pm.NUTS, ())}
    is_smooth = len(with_gradient) == len(model.value_vars)
    if not isinstance(plan, Plan):
        return Choice(sampler if is_smooth else "pymc", plan, bool(with_gradient))

    left = ", ".join(rv.name for rv in plan.left_out)
    nuts_runs = any(
        plan.reader.model.rvs_to_values[rv].name in with_gradient for rv in plan.left_out
    )
    beside = f"{plan.account}; PyMC's steps for {left}" if left else plan.account
    if not is_smooth:
        return Choice(None, f"{beside}. NUTS cannot take the whole model", nuts_runs)
    if slow and isinstance(slow[0], RegressionBlock):
        return Choice(
            sampler, "it is faster at this size, under these priors of coefficients", True
        )
    if slow:
        why = f": {slow[0].obstacle}" if slow[0].obstacle else ""
        return Choice(sampler, f"no fast move applies to {slow[0].rvs[0].name}{why}", True)
    rv, reason = next(iter(plan.left_out.items()))
    if arguments.get("nuts_sampler", "pymc") == "pymc" and any(
        _is_large(b, sampler) for b in plan.blocks
    ):
        return Choice(
            None, f"{beside}, because our moves gain most at this size, but {reason}", True
        )
    return Choice(sampler, f"our moves cannot take {rv.name}: {reason}", True)


def plan_replaces_nuts(plan: Plan) -> bool:
    return any(block.replaces_nuts for block in plan.blocks)


def _is_smooth(model: pm.Model) -> bool:
    return [*assign_step_methods(model, None, STEP_METHODS)[1]] == [pm.NUTS]


def _is_slow(plan: Plan, block: Block) -> bool:
    if isinstance(block, CorrectedBlock):
        return not block.is_close(plan.reader)
    if isinstance(block, RegressionBlock):
        return block.cost.favours_nuts
    return isinstance(block, GeneralBlock) and block.has_likelihood


def _is_large(block: Block, sampler: str) -> bool:
    if isinstance(block, EffectsBlock):
        return block.effects >= MANY_EFFECTS[sampler]
    # Given latent vectors that the data say little about, their covariance hardly moves.
    is_informed = not isinstance(block, GeneralBlock) and not block.latent
    return is_informed and any(variable.n >= LARGE_MATRIX[sampler] for variable in block.matrices)


def _whole_model_sampler(arguments: dict[str, Any]) -> str:
    """nutpie, unless it is missing or would ignore an argument."""
    if "nuts_sampler" in arguments:
        return arguments["nuts_sampler"]
    takes_all = (
        needs_each_draw(arguments) is None
        and arguments.get("init", "auto") == "auto"
        and not {"backend", "compile_kwargs", "idata_kwargs"} & arguments.keys()
        and _compat.nutpie_takes(arguments)
    )
    return "nutpie" if takes_all and find_spec("nutpie") else "pymc"
