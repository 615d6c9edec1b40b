"""Offer the probit move to the matrix of a binary or ordinal table."""

from pymc_corrmh.model.probit.reading import probit_tables, read_probit
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, describe, for_each_matrix
from pymc_corrmh.plan.probit.block import ProbitBlock


@for_each_matrix
def probit(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    if variable.n == 1 or not probit_tables(draft.reader, variable):
        return []
    reading = read_probit(draft.reader, variable, draft.unclaimed)
    block = ProbitBlock(draft.reader, reading, draft.options.sweeps)
    describe(block, "probit", draft.options)
    draft.refusals |= reading.refused
    return [block]
