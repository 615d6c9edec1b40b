"""Offer what needs no reading of a likelihood: general moves, and draws from the prior."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle, term_name
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import disperse, term_logps
from pymc_corrmh.model.variables.unread import find_unread
from pymc_corrmh.plan.check import SPREAD
from pymc_corrmh.plan.constrained.general import RowWalkBlock
from pymc_corrmh.plan.draft import Draft, Offer
from pymc_corrmh.plan.general.block import GeneralBlock
from pymc_corrmh.plan.general.forward import ForwardBlock
from pymc_corrmh.plan.general.prior import ForwardPrior


def general(draft: Draft) -> Iterator[Offer]:
    """Every matrix that is left. An error here is the model's or the caller's, and is raised."""
    options = draft.options
    for variable in draft.unclaimed_matrices():
        if options.proposal in ("auto", "informed") and variable.n > 1:
            draft.obstacles.setdefault(variable, _of_no_kind(draft, variable))
        if options.proposal == "informed" and variable.n > 1:
            raise ValueError(
                f"proposal='informed' cannot move {variable.name!r}, because "
                f"{draft.obstacles[variable]}. Use proposal='auto', which works for any model."
            )
        yield Offer(partial(list, [_general_block(draft, variable, every_term=False)]))
        if variable.rv not in draft.claimed:
            block = _general_block(draft, variable, every_term=True)
            _ = block.target
            yield Offer(partial(list, [block]), needs_check=False)


def _of_no_kind(draft: Draft, variable: CorrelationVariable) -> Obstacle:
    if not (terms := draft.reader.terms_reading(variable.rv)):
        return Obstacle("nothing depends on it")
    names = ", ".join(term_name(draft.reader.model, term) for term in terms[:3])
    return Obstacle(
        f"it enters {names}{' and more' if terms[3:] else ''}, and not as the correlation of "
        "multivariate normal or Student-t data, of a probit table, or of normal group effects "
        "(z @ chol.T)"
    )


def _general_block(draft: Draft, variable: CorrelationVariable, every_term: bool) -> GeneralBlock:
    options, name, obstacle = draft.options, variable.name, draft.obstacles.get(variable)
    proposal = "independent" if variable.n == 1 else options.proposal
    make = RowWalkBlock if variable.region else GeneralBlock
    block = make(draft.reader, variable, options._replace(proposal=proposal), every_term)
    if variable.n == 1:
        block.account = f"{name} is 1 by 1"
        return block
    if variable.region or obstacle is None:
        block.account = f"{'row' if variable.region else proposal} moves for {name}"
    elif draft.reader.terms_reading(variable.rv):
        block.account = f"perturb moves for {name} (independent where tuning shows that they win)"
    else:
        unused = "" if options.sigma is None else " (`sigma` is not used)"
        block.account = f"independent moves for {name}{unused}"
    if obstacle is not None:
        block.obstacle = str(obstacle)
        block.account += f", because {obstacle}"
    return block


def set_aside_unread(draft: Draft) -> None:
    """Find the variables to draw forward, and have the reader forget the priors that it may.

    This comes before all kinds, so that no prediction keeps a fast move from applying.
    """
    reader = draft.reader

    def passes_trial(rv: Variable) -> bool:
        with suppress(Obstacle), failure_as_obstacle():
            return _prior(draft, rv).passes_trial()
        return False

    with suppress(Obstacle), failure_as_obstacle():
        unread = find_unread(reader, draft.allowed, draft.matrices, passes_trial)
        rvs = unread.constraining + unread.integrable
        # A caller who asks for informed moves needs some term to inform each matrix.
        readers = ({*reader.terms_reading(variable.rv)} for variable in draft.matrices)
        are_needed = draft.options.proposal == "informed" and any(x <= {*rvs} for x in readers)
        if rvs and not are_needed and _change_nothing_else(draft, rvs):
            reader.integrate_out(unread.integrable)
            draft.unread = rvs


def _change_nothing_else(draft: Draft, rvs: list[Variable]) -> bool:
    """The self-check of unread variables: moving them must leave every other term as it was."""
    reader, rng = draft.reader, np.random.default_rng(0)
    base = reader.nudged(reader.start)
    moved = disperse(reader, draft.matrices, rng, base, rvs, SPREAD, lambda point: True)
    before, after = (
        [logp for term, logp in term_logps(reader, point).items() if term not in rvs]
        for point in (base, moved)
    )
    return np.array_equal(before, after, equal_nan=True)


def forward(draft: Draft) -> Iterator[Offer]:
    """The variables that nothing reads. They come last, so each draw ends with them up to date.

    They are no reason to take a model of which nothing else moves.
    """
    for follows in (False, True) if draft.claimed else ():
        left = [rv for rv in draft.unread if rv not in draft.claimed]
        if rvs := [rv for rv in left if (rv not in draft.reader.logps) == follows]:
            has_peers = len(draft.claimed) + len(rvs) < len(draft.reader.model.free_RVs)
            priors = [_prior(draft, rv) for rv in rvs]
            block = ForwardBlock(priors, follows=follows, is_read=has_peers or not follows)
            yield Offer(partial(list, [block]))


def _prior(draft: Draft, rv: Variable) -> ForwardPrior:
    return draft.read_once((ForwardPrior, rv), partial(ForwardPrior, draft.reader, rv))
