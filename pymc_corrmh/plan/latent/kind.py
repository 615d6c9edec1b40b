"""Offer the latent move to copulas, and to probit tables with group effects or a curved mean."""

from pymc_corrmh.model.latent.reading import read_latent
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, describe, for_each_matrix
from pymc_corrmh.plan.latent.block import LatentBlock
from pymc_corrmh.plan.multilevel.kind import GRADIENT_COUPLING, require_separate_groups
from pymc_corrmh.plan.probit.kind import left_by_probit

# More parameters than this that are not linear may be effects, which need a whitening of their own.
MOST_CURVED = 10


@for_each_matrix
def latent(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    reader, options = draft.reader, draft.options
    is_curved = 0 < sum(map(reader.size, left_by_probit(draft, variable))) <= MOST_CURVED
    model = read_latent(reader, variable, draft.matrices, draft.unclaimed, not is_curved)
    if model is None:
        return []
    require_separate_groups(draft, model.rest.groups, GRADIENT_COUPLING)
    block = LatentBlock(reader, model, options)
    describe(block, "latent", options)
    return [block]
