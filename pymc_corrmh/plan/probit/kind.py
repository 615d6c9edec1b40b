"""Offer the probit move to the matrix of a binary or ordinal table."""

from contextlib import suppress
from functools import partial

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.probit.reading import Probit, probit_tables, read_probit
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, describe, for_each_matrix
from pymc_corrmh.plan.probit.block import ProbitBlock


@for_each_matrix
def probit(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    if variable.n == 1 or not probit_tables(draft.reader, variable):
        return []
    reading = _read(draft, variable)
    block = ProbitBlock(draft.reader, reading, draft.options.sweeps)
    describe(block, "probit", draft.options)
    draft.refusals |= reading.refused
    return [block]


def suits_probit_move(draft: Draft, table: Variable) -> bool:
    """Whether the probit move would take the table with its matrix and all its parameters."""
    for variable in draft.matrices:
        with suppress(Obstacle):
            if variable.n > 1 and probit_tables(draft.reader, variable) == [table]:
                return not _read(draft, variable).refused
    return False


def _read(draft: Draft, variable: CorrelationVariable) -> Probit:
    read = partial(read_probit, draft.reader, variable, draft.unclaimed)
    return draft.read_once((Probit, variable, *draft.unclaimed), read)
