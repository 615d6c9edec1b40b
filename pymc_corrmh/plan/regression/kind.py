"""Offer moves to the coefficients and missing cells of normal data, and to hyperparameters."""

from collections.abc import Iterator, Sequence
from functools import partial

from pytensor.graph.basic import Variable

from pymc_corrmh.model.covariance.terms import is_imputed
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.regression.groups import find_regressions, regressions_given_covariance
from pymc_corrmh.model.regression.reading import Regression
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.vectors import has_closed_form, has_zero_sum
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, Offer
from pymc_corrmh.plan.normal.kind import normal_data, with_own_scales
from pymc_corrmh.plan.regression.block import RegressionBlock
from pymc_corrmh.plan.regression.hyperparameters import HyperparameterBlock, find_hyperparameters

# A variable with this many entries for each cell of data is held by its prior. Unless that has an
# exact draw, NUTS moves it faster.
LARGEST_SHARE = 0.3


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
    models = regressions_given_covariance(
        draft.reader, readings, _worth_moving(draft, draft.allowed), draft.claimed
    )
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
    find = partial(find_regressions, draft.reader, readings, _worth_moving(draft, draft.unclaimed))
    return draft.read_once((Regression, *draft.unclaimed), find)


def _worth_moving(draft: Draft, rvs: Sequence[Variable]) -> Sequence[Variable]:
    """The `rvs` that the caller has named, or that a regression would move faster than NUTS."""
    reader = draft.reader
    terms = [term for reading in normal_data(draft, draft.matrices) for term in reading.terms]
    if draft.named is not None or not terms:
        return rvs
    cells = sum(value.size for value in reader.at_start([term.value for term in terms]))

    def is_exact(rv: Variable) -> bool:
        is_covered = {*reader.terms_reading(rv)} <= {term.rv for term in terms}
        is_tabulated = has_closed_form(reader, rv, ()) or has_zero_sum(reader, rv)
        return (is_covered and is_tabulated) or is_imputed(reader, rv)

    return [rv for rv in rvs if reader.size(rv) <= LARGEST_SHARE * cells or is_exact(rv)]
