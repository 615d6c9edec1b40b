"""Make the blocks for a model, and say why each variable is in or out."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.description import NormalData, describe
from pymc_corrmh.model.graph import Obstacle
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables import CorrelationVariable
from pymc_corrmh.plan.block import Block, Options
from pymc_corrmh.plan.general import GeneralBlock
from pymc_corrmh.plan.informed import InformedBlock

# Under PyMC's logger, so that the line shows, and hides, with PyMC's own.
logger = logging.getLogger("pymc.corrmh")


class Plan(NamedTuple):
    reader: ModelReader
    matrices: list[CorrelationVariable]
    blocks: list[Block]
    left_out: dict[Variable, str]
    """The reason for each free variable that no block moves."""

    @property
    def moved(self) -> list[Variable]:
        return list(dict.fromkeys(rv for block in self.blocks for rv in block.rvs))

    @property
    def account(self) -> str:
        return "; ".join(block.account for block in self.blocks)

    @property
    def tune_steps(self) -> int:
        return max(block.tune_steps for block in self.blocks)


def make_plan(reader: ModelReader, named: Sequence[Variable] | None, options: Options) -> Plan:
    """`named` is the user's `vars`, as free variables."""
    readings = describe(reader, named, options.proposal in ("auto", "informed"))
    if options.sigma is not None:
        for variable in readings:
            _check_sigma(options.sigma, variable)
    blocks = [_block(reader, variable, reading, options) for variable, reading in readings.items()]
    reason = "it is no correlation variable, nor a plain scale or mean under the informed move"
    left_out = dict.fromkeys(reader.model.free_RVs, reason)
    for reading in readings.values():
        if isinstance(reading, NormalData):
            left_out |= reading.parameters.refused
    for rv in (rv for block in blocks for rv in block.rvs):
        left_out.pop(rv, None)
    return Plan(reader, list(readings), blocks, left_out)


def _block(
    reader: ModelReader,
    variable: CorrelationVariable,
    reading: NormalData | Obstacle | None,
    options: Options,
) -> Block:
    proposal, sigma, sweeps = options
    name, unused = variable.name, "" if sigma is None else " (`sigma` is not used)"
    block: Block
    if isinstance(reading, NormalData):
        block = InformedBlock(reader, reading, sweeps)
        block.account = f"informed moves for {', '.join(rv.name for rv in block.rvs)}{unused}"
        for rv, reason in reading.parameters.refused.items():
            block.account += f", but not {rv.name}, because {reason}"
        return block
    account = f"{proposal} moves for {name}"
    if variable.n == 1:
        proposal, account = "independent", f"{name} is 1 by 1"
    elif proposal == "informed":
        raise ValueError(
            f"proposal='informed' cannot move {name!r}, because {reading}. "
            "Use proposal='auto', which works for any model."
        )
    elif reading is not None and reader.terms_reading(variable.rv):
        account = f"perturb moves for {name} (independent where tuning shows that they win)"
        account += f", because {reading}"
    elif reading is not None:
        account = f"independent moves for {name}{unused}, because {reading}"
    block = GeneralBlock(reader, variable, proposal, sigma, sweeps)
    block.account = account
    return block


def _check_sigma(sigma: np.ndarray, variable: CorrelationVariable) -> None:
    shape = (*variable.batch, variable.n - 1)
    try:
        np.broadcast_to(sigma, shape)
    except ValueError:
        raise ValueError(
            f"`sigma` must be one number, or one for each of the {shape[-1]} rows of "
            f"{variable.name!r} after the first, got shape {sigma.shape}."
        ) from None
