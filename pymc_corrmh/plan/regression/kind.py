"""Offer moves to the coefficients and missing cells of normal data, and to hyperparameters."""

from collections.abc import Iterator
from functools import partial

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.regression.groups import find_regressions, regressions_given_covariance
from pymc_corrmh.model.regression.reading import Regression
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, Offer
from pymc_corrmh.plan.normal.kind import normal_data, with_own_scales
from pymc_corrmh.plan.regression.block import RegressionBlock
from pymc_corrmh.plan.regression.hyperparameters import HyperparameterBlock, find_hyperparameters


def regression(draft: Draft) -> Iterator[Offer]:
    """Coefficients and missing cells, in one block with the covariance of their errors."""

    def build(model: Regression) -> list[Block]:
        block = RegressionBlock(draft.reader, model, draft.options.sweeps)
        return with_own_scales(draft, block, model.readings)

    models, obstacles = _regressions(draft)
    draft.obstacles |= obstacles
    for model in models:
        yield Offer(partial(build, model), [reading.variable for reading in model.readings])


def coefficients(draft: Draft) -> Iterator[Offer]:
    """Coefficients and missing cells that could not move with their covariance.

    Those that could are drawn again with them, since coefficients mix best together.
    """

    def build(model: Regression) -> list[Block]:
        block = RegressionBlock(draft.reader, model, draft.options.sweeps)
        block.account = f"draws of {', '.join(rv.name for rv in block.rvs)} given the covariance"
        return [block]

    readings = normal_data(draft, draft.matrices)
    models = regressions_given_covariance(draft.reader, readings, draft.allowed, draft.claimed)
    yield from (Offer(partial(build, model), may_share=True) for model in models)


def hyperparameters(draft: Draft) -> Iterator[Offer]:
    """Small variables that only set nu, or the priors of what the other blocks move."""

    def build() -> list[Block]:
        moved, readings = {*draft.claimed, *draft.unread}, normal_data(draft, draft.matrices)
        rvs = find_hyperparameters(draft.reader, moved, draft.allowed, readings)
        return [HyperparameterBlock(draft.reader, rvs, draft.blocks)] if rvs else []

    yield Offer(build)


def moved_by_normal_data(draft: Draft) -> set[Variable]:
    """The coefficients, missing cells and means that the moves for normal data would now take."""
    readings = normal_data(draft, draft.unclaimed_matrices())
    means = {mean.rv for reading in readings for mean in reading.parameters.means}
    return means | {rv for model in _regressions(draft)[0] for rv in model.moved}


def _regressions(draft: Draft) -> tuple[list[Regression], dict[CorrelationVariable, Obstacle]]:
    # A constrained matrix takes turns with its coefficients.
    matrices = [variable for variable in draft.unclaimed_matrices() if variable.region is None]
    readings = [reading for reading in normal_data(draft, matrices) if reading.exact]
    find = partial(find_regressions, draft.reader, readings, draft.unclaimed)
    return draft.read_once((Regression, *draft.unclaimed), find)
