"""Make a plan without its self-check, and hold it to the model's logp afterwards."""

import pymc as pm

from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.check import SelfCheck
from pymc_corrmh.plan.planner import make_plan


def proved_plan():
    """The plan for all of the model in context. Each block must have the model's density."""
    model = pm.modelcontext(None)
    reader = ModelReader(model, model.initial_point(), {})
    rvs = reader.model.free_RVs
    plan = make_plan(reader, [*filter(is_correlation, rvs)], rvs, Options(takes_all=True), False)
    with reader.interpreting():
        check = SelfCheck(reader, plan.matrices)
        assert check.base_points, "no valid point to compare at"
        assert all(map(check.passes, plan.blocks)), plan.account
    return plan


def kinds(plan):
    return [type(block).__name__.removesuffix("Block") for block in plan.blocks]
