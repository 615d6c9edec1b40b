"""Make a plan without its self-check, and hold it to the model's logp afterwards."""

import pymc as pm

from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.check import SelfCheck
from pymc_corrmh.plan.planner import make_plan
from pymc_corrmh.sampling.choice import decide


def proved_plan():
    """The plan for all of the model in context. Each block must have the model's density."""
    model = pm.modelcontext(None)
    reader = ModelReader(model, model.initial_point(), {})
    plan = make_plan(reader, reader.model.free_RVs, Options(has_vars=True), False)
    with reader.interpreting():
        check = SelfCheck(reader, plan.matrices)
        assert check.base_points, "no valid point to compare at"
        assert check.doubt(plan.blocks) is None, plan.account
    return plan


def decision(**arguments):
    """What `sample` would do with the model in context."""
    model = pm.modelcontext(None)
    return decide(model.initial_point(), {"model": model, "draws": 1} | arguments)


def kinds(plan):
    return [type(block).__name__.removesuffix("Block") for block in plan.blocks]
