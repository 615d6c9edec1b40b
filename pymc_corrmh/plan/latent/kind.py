"""Offer the latent move to each copula and probit table that the probit move cannot take whole."""

from pymc_corrmh.model.latent.reading import read_latent
from pymc_corrmh.model.latent.tables import is_table
from pymc_corrmh.model.multilevel.any_likelihood import TiedVariables
from pymc_corrmh.model.multilevel.parts import Part
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, describe
from pymc_corrmh.plan.latent.block import LatentBlock
from pymc_corrmh.plan.multilevel.kind import (
    GRADIENT_COUPLING,
    for_each_likelihood,
    require_separate_groups,
)
from pymc_corrmh.plan.probit.kind import suits_probit_move


@for_each_likelihood
def latent(draft: Draft, part: Part) -> list[Block]:
    reader, options = draft.reader, draft.options
    if not (tables := [*filter(is_table, part.likelihood)]):
        return []
    search = TiedVariables(reader, part.rvs[0], draft.matrices, draft.unclaimed)
    needs_effects = all(suits_probit_move(draft, table) for table in tables)
    if (model := read_latent(reader, search, needs_effects)) is None:
        return []
    require_separate_groups(draft, model.rest.groups, GRADIENT_COUPLING)
    block = LatentBlock(reader, model, options)
    describe(block, "latent", options)
    return [block]
