"""Choose the move for each correlation variable, and say why."""

import logging
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph import Obstacle
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables import CorrelationVariable, is_correlation
from pymc_corrmh.plan.base import Updater
from pymc_corrmh.plan.general import GeneralUpdater
from pymc_corrmh.plan.informed import InformedUpdater

# Under PyMC's logger, so that the line shows, and hides, with PyMC's own.
logger = logging.getLogger("pymc.corrmh")

PRIORS = "UniformCorrelation, UniformCorrelationCholesky, pm.LKJCorr or pm.LKJCholeskyCov"


def choose_updaters(
    reader: ModelReader,
    named: Sequence[Variable] | None,
    proposal: str,
    sigma: np.ndarray | None,
    sweeps: int | None,
) -> list[Updater]:
    """`named` is the user's `vars`, as free variables."""
    rvs = [rv for rv in (reader.model.free_RVs if named is None else named) if is_correlation(rv)]
    if not rvs:
        place = "The model has" if named is None else "`vars` names"
        raise ValueError(
            f"{place} no free correlation variable for CholRowMetropolis to move. "
            f"Add one made by {PRIORS}."
        )
    variables = [CorrelationVariable(reader, rv) for rv in rvs]
    if sigma is not None:
        for variable in variables:
            _check_sigma(sigma, variable)
    choices = [_choose(reader, variable, named, proposal, sigma, sweeps) for variable in variables]
    updaters = [updater for updater, _ in choices]
    for rv in named or ():
        if not any(rv in updater.rvs for updater in updaters):
            raise ValueError(
                f"`vars` names {rv.name!r}, which CholRowMetropolis cannot move: "
                f"{_refusal(rv, updaters)}. Leave it out, and PyMC will sample it."
            )
    logger.info("CholRowMetropolis: %s.", "; ".join(account for _, account in choices))
    return updaters


def _choose(
    reader: ModelReader,
    variable: CorrelationVariable,
    named: Sequence[Variable] | None,
    proposal: str,
    sigma: np.ndarray | None,
    sweeps: int | None,
) -> tuple[Updater, str]:
    name, unused = variable.name, "" if sigma is None else " (`sigma` is not used)"
    account = f"{proposal} moves for {name}"
    if variable.n == 1:
        return GeneralUpdater(reader, variable, "independent", sigma, sweeps), f"{name} is 1 by 1"
    if proposal in ("auto", "informed"):
        try:
            informed = InformedUpdater(reader, variable, named, sweeps)
        except Obstacle as obstacle:
            if proposal == "informed":
                raise ValueError(
                    f"proposal='informed' cannot move {name!r}, because {obstacle}. "
                    "Use proposal='auto', which works for any model."
                ) from None
            if reader.terms_reading(variable.rv):
                account = f"perturb moves for {name} (independent where tuning shows that they win)"
                account += f", because {obstacle}"
            else:
                account = f"independent moves for {name}{unused}, because {obstacle}"
        else:
            account = f"informed moves for {', '.join(rv.name for rv in informed.rvs)}{unused}"
            for rv, reason in informed.refused.items():
                account += f", but not {rv.name}, because {reason}"
            return informed, account
    return GeneralUpdater(reader, variable, proposal, sigma, sweeps), account


def _check_sigma(sigma: np.ndarray, variable: CorrelationVariable) -> None:
    shape = (*variable.batch, variable.n - 1)
    try:
        np.broadcast_to(sigma, shape)
    except ValueError:
        raise ValueError(
            f"`sigma` must be one number, or one for each of the {shape[-1]} rows of "
            f"{variable.name!r} after the first, got shape {sigma.shape}."
        ) from None


def _refusal(rv: Variable, updaters: Sequence[Updater]) -> str:
    for updater in updaters:
        if isinstance(updater, InformedUpdater) and rv in updater.refused:
            return updater.refused[rv]
    return "it is no correlation variable, nor a plain scale or mean under the informed move"
