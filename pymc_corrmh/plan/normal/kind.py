"""Offer the informed move to the matrix of multivariate normal or Student-t terms."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

from pymc_corrmh.model.covariance.terms import NotNormal
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.normal.reading import NormalData, read_normal_data
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.constrained.normal import ConstrainedNormalBlock
from pymc_corrmh.plan.draft import Draft, describe, for_each_matrix
from pymc_corrmh.plan.general.block import GeneralBlock
from pymc_corrmh.plan.normal.block import InformedBlock
from pymc_corrmh.plan.normal.corrected import CorrectedBlock
from pymc_corrmh.plan.normal.own_scales import OwnScalesBlock


@for_each_matrix
def informed(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    reader, options = draft.reader, draft.options
    try:
        reading = _read(draft, variable)
    except NotNormal:
        return []
    if reading.unread is not None and options.proposal == "informed":
        raise reading.unread
    make = ConstrainedNormalBlock if variable.region else InformedBlock
    exact = make(reader, reading, options.sweeps)
    block: Block = exact
    remarks = ""
    if not reading.exact:
        walk = GeneralBlock(reader, variable, options._replace(proposal="auto", sweeps=None))
        block = CorrectedBlock(reader, exact, walk)
        block.obstacle = str(reading.unread or "its likelihood is only close to a normal one")
        remarks = f", corrected by the model's logp because {block.obstacle}"
    if obstacle := draft.obstacles.get(variable):
        remarks += f", but no more, because {obstacle}"
    return with_own_scales(draft, block, [reading], remarks)


def with_own_scales(
    draft: Draft, block: Block, readings: Sequence[NormalData], remarks: str = ""
) -> list[Block]:
    """Describe a block of informed moves, and add blocks for the scales that it leaves alone."""
    for rv, reason in (item for its in readings for item in its.parameters.refused.items()):
        if rv not in block.rvs and rv not in draft.claimed:
            remarks += f", but not {rv.name}, because {reason}"
            draft.refusals.setdefault(rv, reason)
    describe(block, "informed", draft.options, remarks)
    idle = [its for its in readings if its.variable.holds_scales and not its.own_scales]
    return [block, *(OwnScalesBlock(draft.reader, its) for its in idle)]


def normal_data(draft: Draft, variables: Iterable[CorrelationVariable]) -> list[NormalData]:
    """The readings of those of the matrices that have one."""
    found = []
    for variable in variables:
        with suppress(Obstacle):
            found.append(_read(draft, variable))
    return found


def _read(draft: Draft, variable: CorrelationVariable) -> NormalData:
    """The reading of a matrix. If that is unclaimed, so are its scales, means and nu."""
    read = partial(read_normal_data, draft.reader, variable, draft.named)
    reading = draft.read_once((NormalData, variable), read)
    claimed = frozenset(rv for rv in reading.rvs if rv in draft.claimed or rv not in draft.allowed)
    if not claimed or variable.rv in claimed:
        return reading
    return draft.read_once((NormalData, variable, claimed), partial(read, claimed))
