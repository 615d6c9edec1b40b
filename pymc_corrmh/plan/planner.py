"""Assign a model's variables to blocks, and say why each variable is in or out."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle, term_name
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block, Options
from pymc_corrmh.plan.check import SelfCheck
from pymc_corrmh.plan.constrained.guard import require_kept_constraints
from pymc_corrmh.plan.draft import Draft, Kind, Offer
from pymc_corrmh.plan.general.kind import forward, general, set_aside_unread
from pymc_corrmh.plan.latent.kind import latent
from pymc_corrmh.plan.multilevel.kind import family, gradient
from pymc_corrmh.plan.normal.kind import informed
from pymc_corrmh.plan.probit.kind import probit
from pymc_corrmh.plan.regression.kind import coefficients, hyperparameters, regression

# Under PyMC's logger, so that the line shows, and hides, with PyMC's own.
logger = logging.getLogger("pymc.corrmh")

# Each kind chooses among the variables that those before it have left.
KINDS: tuple[Kind, ...] = (
    latent,
    probit,
    family,
    gradient,
    regression,
    informed,
    general,
    coefficients,
    hyperparameters,
    forward,
)
# Only these apply if the caller names a `proposal` that knows nothing of the likelihood.
UNINFORMED_KINDS: tuple[Kind, ...] = (general, forward)


class Plan(NamedTuple):
    reader: ModelReader
    matrices: list[CorrelationVariable]
    blocks: list[Block]
    kinds: dict[Variable, str]
    """For each variable that moves, the name of the kind that claimed it."""
    left_out: dict[Variable, str]
    """The reason for each free variable that no block moves."""

    @property
    def moved(self) -> list[Variable]:
        return list(dict.fromkeys(rv for block in self.blocks for rv in block.rvs))

    @property
    def setback(self) -> str | None:
        """Why fast moves do not take every variable, or None if they do."""
        for drawback in filter(None, (block.drawback() for block in self.blocks)):
            return drawback
        for rv, reason in self.left_out.items():
            terms = [term_name(self.reader.model, x) for x in self.reader.terms_reading(rv)[:3]]
            uses = f" (it enters {', '.join(terms)})" if terms else ""
            return f"no fast move takes {rv.name}: {reason}{uses}"
        return None

    @property
    def is_whole(self) -> bool:
        """Whether one block moves every variable, but for those that nothing reads."""
        return self.has_lone_block and not self.left_out

    @property
    def has_lone_block(self) -> bool:
        """Whether the first block reads nothing that another moves."""
        return all(block.follows for block in self.blocks[1:])

    @property
    def follows_data(self) -> bool:
        return all(block.follows_data for block in self.blocks)

    @property
    def account(self) -> str:
        return "; ".join(block.account for block in self.blocks if block.account)

    @property
    def tune_steps(self) -> int:
        return max(block.tune_steps for block in self.blocks)


def make_plan(
    reader: ModelReader, allowed: Sequence[Variable], options: Options, check: bool = True
) -> Plan:
    """A plan for every matrix among the `allowed` variables, and all that fast moves serve."""
    draft, taken = Draft(reader, allowed, options), list[Sequence[Block]]()
    matrices = draft.matrices
    if options.sigma is not None:
        for variable in matrices:
            _check_sigma(options.sigma, variable)
    with reader.interpreting():
        set_aside_unread(draft)
        self_check = SelfCheck(reader, matrices) if check else None
        for kind in KINDS if options.proposal in ("auto", "informed") else UNINFORMED_KINDS:
            for offer in kind(draft):
                taken.append(blocks := _settle(draft, offer, self_check))
                draft.blocks += blocks
                for rv in (rv for block in blocks for rv in block.rvs):
                    draft.claimed.setdefault(rv, kind.__name__)
    reader.finish_reading()

    def turn(blocks: Sequence[Block]) -> int:
        """Blocks with matrices run in the model's order, and the others after them."""
        return min(map(matrices.index, blocks[0].matrices), default=len(matrices))

    ordered = [block for blocks in sorted(filter(None, taken), key=turn) for block in blocks]
    left_out = {rv: _reason(draft, rv) for rv in reader.model.free_RVs if rv not in draft.claimed}
    return Plan(reader, matrices, ordered, draft.claimed, left_out)


def _settle(draft: Draft, offer: Offer, self_check: SelfCheck | None) -> Sequence[Block]:
    """The blocks of the offer; or none, after noting why not."""
    try:
        with failure_as_obstacle():
            blocks = offer.build()
            require_kept_constraints(blocks)
            for rv in (rv for block in blocks for rv in block.rvs):
                if rv in draft.claimed and not offer.may_share:
                    raise Obstacle(f"another move has taken {rv.name!r}")
            if self_check and offer.needs_check and (doubt := self_check.doubt(blocks)):
                name = blocks[0].rvs[0].name
                logger.warning(
                    "CholRowMetropolis: a slower move takes %s, because %s.", name, doubt
                )
                raise Obstacle(doubt)
            return blocks
    except Obstacle as obstacle:
        draft.obstacles |= dict.fromkeys(offer.matrices, obstacle)
        draft.refusals = dict.fromkeys(offer.rvs, str(obstacle)) | draft.refusals
        return []


def _reason(draft: Draft, rv: Variable) -> str:
    """Why no block moves `rv`: a kind's own reason, or the obstacle of a matrix near it."""
    if rv in draft.refusals:
        return draft.refusals[rv]
    terms_reading = draft.reader.terms_reading
    near = {rv, *terms_reading(rv)}
    near |= {term for child in near & {*draft.allowed} for term in terms_reading(child)}
    for variable, obstacle in draft.obstacles.items():
        if near & set(terms_reading(variable.rv)):
            return f"for {variable.name!r}, {obstacle}"
    return "it is not a scale, a mean, a linear coefficient or a group effect of a known likelihood"


def _check_sigma(sigma: np.ndarray, variable: CorrelationVariable) -> None:
    shape = (*variable.batch, variable.n - 1)
    try:
        np.broadcast_to(sigma, shape)
    except ValueError:
        raise ValueError(
            f"`sigma` must be one number, or one for each of the {shape[-1]} rows of "
            f"{variable.name!r} after the first, got shape {sigma.shape}."
        ) from None
