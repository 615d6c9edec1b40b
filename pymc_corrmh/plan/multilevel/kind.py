"""Offer the multilevel move to group effects: by a family's kernel, or by the model's gradient."""

import logging
from collections.abc import Sequence

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.multilevel.any_likelihood import AnyLikelihood, read_any_likelihood
from pymc_corrmh.model.multilevel.coupling import Groups, coupled_effects
from pymc_corrmh.model.multilevel.reading import read_multilevel
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, describe, for_each_matrix
from pymc_corrmh.plan.multilevel.family import FamilyBlock
from pymc_corrmh.plan.multilevel.gradient import GradientBlock
from pymc_corrmh.plan.regression.kind import moved_by_normal_data

logger = logging.getLogger("pymc.corrmh")

# The most coupling of groups at which each block keeps up with nutpie, on simulated series. Probes
# of a gradient mistake the curvature between groups for a group's own, and so bear less of it.
FAMILY_COUPLING, GRADIENT_COUPLING = 5.0, 1.25


@for_each_matrix
def family(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    reader, options = draft.reader, draft.options
    if variable.n == 1:
        return []
    try:
        with failure_as_obstacle():
            if variable.region:
                raise Obstacle("it has known or bounded entries")
            model = read_multilevel(reader, variable, draft.matrices, draft.unclaimed)
            block = FamilyBlock(reader, model, draft.unclaimed, options)
    except Obstacle:
        return []  # The next kind decides.
    require_separate_groups(draft, model.groups, FAMILY_COUPLING)
    describe(block, "multilevel", options)
    return [block]


@for_each_matrix
def gradient(draft: Draft, variable: CorrelationVariable) -> list[Block]:
    """Compiling a gradient pays only for effects that no regression moves."""
    reader, options = draft.reader, draft.options
    model = read_any_likelihood(reader, variable, draft.matrices, draft.unclaimed)
    if model is None or _are_coefficients(draft, model):
        return []
    require_separate_groups(draft, model.groups, GRADIENT_COUPLING)
    block = GradientBlock(reader, model, options)
    describe(block, "multilevel", options, ", on the model's own gradient")
    return [block]


def require_separate_groups(draft: Draft, groups: Sequence[Groups], most: float) -> None:
    """Raise if the likelihood ties the groups too closely. A caller who names them is warned."""
    if coupled := coupled_effects(draft.reader, draft.matrices, groups, most):
        reason = (
            f"many entries of {coupled[0].name!r} enter the same observations, as the shocks of a "
            "latent series do, and the multilevel move suits only separate groups"
        )
        if draft.named is None:
            raise Obstacle(reason)
        logger.warning("CholRowMetropolis: NUTS is far faster, because %s.", reason)


def _are_coefficients(draft: Draft, model: AnyLikelihood) -> bool:
    """Whether the moves for normal data take all the correlated effects. Those must be centred."""
    effects = {rv for grouping in model.groupings if grouping.variable for rv in grouping.rvs}
    is_centred = all(model.effects[rv].is_multivariate for rv in effects)
    return is_centred and effects <= moved_by_normal_data(draft)
