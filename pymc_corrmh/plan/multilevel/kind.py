"""Offer the multilevel move to group effects: by a family's kernel, or by the model's gradient."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.multilevel.any_likelihood import (
    AnyLikelihood,
    TiedVariables,
    read_any_likelihood,
)
from pymc_corrmh.model.multilevel.coupling import Groups, coupled_effects
from pymc_corrmh.model.multilevel.families import LIKELIHOODS
from pymc_corrmh.model.multilevel.independent import hindrance, scaled_effects
from pymc_corrmh.model.multilevel.parts import Part, find_parts
from pymc_corrmh.model.multilevel.reading import Multilevel, read_multilevel
from pymc_corrmh.model.multilevel.related import read_series, require_rotation
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.plan.block import Block
from pymc_corrmh.plan.draft import Draft, Kind, Offer, describe
from pymc_corrmh.plan.multilevel.family import FamilyBlock
from pymc_corrmh.plan.multilevel.gradient import GradientBlock
from pymc_corrmh.plan.multilevel.rotated import RotatedBlock
from pymc_corrmh.plan.regression.kind import moved_by_normal_data

logger = logging.getLogger("pymc.corrmh")

# The most coupling of groups at which each block keeps up with nutpie, on simulated series. Probes
# of a gradient mistake the curvature between groups for a group's own, and so bear less of it.
FAMILY_COUPLING, GRADIENT_COUPLING = 5.0, 1.25

# With fewer observations, nutpie is as fast as each block on non-centred effects with no matrix.
FAMILY_ROWS, GRADIENT_ROWS = 30, 100


def for_each_likelihood(build: Callable[[Draft, Part], Sequence[Block]]) -> Kind:
    """Make a kind of a function that builds the blocks for one unclaimed part with data."""

    @wraps(build)
    def offers(draft: Draft) -> Iterator[Offer]:
        parts = find_parts(draft.reader, draft.matrices, draft.unclaimed)
        # A part with a matrix may take the others along.
        for part in sorted(parts, key=lambda part: not part.has_matrix):
            if part.likelihood and not draft.claimed.keys() & part.rvs:
                matrices = [variable for variable in draft.matrices if variable.rv in part.rvs]
                yield Offer(partial(build, draft, part), matrices, () if matrices else part.rvs)

    return offers


@for_each_likelihood
def family(draft: Draft, part: Part) -> list[Block]:
    reader, options = draft.reader, draft.options
    try:
        with failure_as_obstacle():
            model = _read_family(draft, part)
            block = FamilyBlock(reader, model, draft.unclaimed, options)
    except Obstacle:
        return []  # The next kind decides.
    if not model.matrices:
        block.is_tiny = _is_tiny(draft, part, FAMILY_ROWS)
    elif _is_rotated(draft, part, model.groups, FAMILY_COUPLING):
        return []
    describe(block, "multilevel", options)
    return [block]


def _read_family(draft: Draft, part: Part) -> Multilevel:
    """Start from the grouping factors: the matrices of effects, or else the independent effects."""
    reader, plain = draft.reader, list[Variable]()
    if part.has_matrix:
        others = [term for term in part.likelihood if type(term.owner.op) not in LIKELIHOODS]
        taken = {rv for term in others for rv in reader.read_by(term)}
        taken |= {variable.rv for variable in draft.matrices if variable.n == 1}
        first = [rv for rv in part.rvs if is_correlation(rv) and rv not in taken]
    else:
        search = _independent(draft, part)
        first = [rv for rv in scaled_effects(search) if rv in part.rvs]
        separate = {rv for grouping in search.separate for rv in grouping.rvs} if first else ()
        plain = [rv for rv in search.laws if rv not in separate]
    model = read_multilevel(reader, first, draft.matrices, draft.unclaimed, plain)
    if any(variable.region for variable in model.matrices):
        raise Obstacle("it has known or bounded entries")
    return model


@for_each_likelihood
def gradient(draft: Draft, part: Part) -> list[Block]:
    """Compiling a gradient pays only for effects that no regression moves."""
    reader, options = draft.reader, draft.options
    try:
        model = _read_gradient(draft, part)
    except Obstacle:
        search = TiedVariables(reader, part.rvs[0], draft.matrices, draft.unclaimed)
        if part.has_matrix or (model := read_series(reader, search)) is None:
            raise
        return [RotatedBlock(reader, model, options)]
    if model is None or (model.matrices and _are_coefficients(draft, model)):
        return []
    may_be_coupled = model.matrices or _independent(draft, part).related
    if may_be_coupled and _is_rotated(draft, part, model.groups, GRADIENT_COUPLING):
        return [RotatedBlock(reader, model, options)]
    block = GradientBlock(reader, model, options)
    block.is_tiny = not model.matrices and _is_tiny(draft, part, GRADIENT_ROWS)
    describe(block, "multilevel", options, ", on the model's own gradient")
    return [block]


def _read_gradient(draft: Draft, part: Part) -> AnyLikelihood | None:
    def read() -> AnyLikelihood | None:
        if part.has_matrix:
            search = TiedVariables(draft.reader, part.rvs[0], draft.matrices, draft.unclaimed)
        elif not scaled_effects(search := _independent(draft, part)):
            return None
        return read_any_likelihood(draft.reader, search)

    return draft.read_once((AnyLikelihood, *part.rvs, None, *draft.unclaimed), read)


def _independent(draft: Draft, part: Part) -> TiedVariables:
    """The variables of a part with no matrix. Raises if they hold what NUTS is better at."""

    def read() -> TiedVariables:
        search = TiedVariables(draft.reader, part.rvs[0], draft.matrices, draft.unclaimed)
        if reason := hindrance(draft.reader, search):
            if draft.named is None or not scaled_effects(search):
                raise Obstacle(reason)
            logger.warning("CholRowMetropolis: NUTS may be faster, because %s.", reason)
        return search

    return draft.read_once((TiedVariables, *part.rvs, None, *draft.unclaimed), read)


def _is_tiny(draft: Draft, part: Part, fewest: int) -> bool:
    """Centred effects never count: with few data they make a funnel, in which NUTS diverges."""
    reader, search = draft.reader, _independent(draft, part)
    if any(term in reader.model.potentials for term in part.likelihood):
        return False
    spreads = [search.laws[rv].spread for rv in scaled_effects(search)]
    rows = sum(map(reader.size, reader.model.observed_RVs))
    return rows < fewest and not reader.free_variables_in(spreads)


def _is_rotated(draft: Draft, part: Part, groups: Sequence[Groups], most: float) -> bool:
    """Whether the likelihood ties the groups too closely. Declines them if no rotation suits."""

    def require() -> None:
        if (model := _read_gradient(draft, part)) is None:
            raise Obstacle("they were not found")
        require_rotation(draft.reader, model)

    if coupled := coupled_effects(draft.reader, draft.matrices, groups, most):
        try:
            draft.read_once((RotatedBlock, *part.rvs, None, *draft.unclaimed), require)
            return True
        except Obstacle as obstacle:
            _decline(draft, coupled, str(obstacle))
    return False


def require_separate_groups(draft: Draft, groups: Sequence[Groups], most: float) -> None:
    """For a move that cannot rotate them."""
    if coupled := coupled_effects(draft.reader, draft.matrices, groups, most):
        _decline(draft, coupled, "its move suits only separate groups")


def _decline(draft: Draft, coupled: Sequence[Variable], why: str) -> None:
    """Raise, with `why` they are not rotated. A caller who names the effects is only warned."""
    reason = (
        f"many entries of {coupled[0].name!r} enter the same observations, as the shocks of a "
        f"latent series do, and {why}"
    )
    if draft.named is None:
        raise Obstacle(reason)
    logger.warning("CholRowMetropolis: NUTS may be far faster, because %s.", reason)


def _are_coefficients(draft: Draft, model: AnyLikelihood) -> bool:
    """Whether the moves for normal data take all the correlated effects. Those must be centred."""
    effects = {rv for grouping in model.groupings if grouping.variable for rv in grouping.rvs}
    is_centred = all(model.effects[rv].is_multivariate for rv in effects)
    return is_centred and effects <= moved_by_normal_data(draft)
