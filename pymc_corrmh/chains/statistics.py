"""The sampler statistics of a chain. Saved traces hold their names, so those never change."""

from collections.abc import Sequence

import numpy as np
from packaging.version import Version

from pymc_corrmh._version import __version__
from pymc_corrmh.plan.block import BlockDraws
from pymc_corrmh.plan.planner import Plan

Statistics = dict[str, np.ndarray]
"""Arrays with one entry for each draw on their first axis."""

# What scripts read of NUTS: the dtypes, by the names in PyMC's `sample_stats`.
OF_NUTS: dict[str, type] = {
    "diverging": np.bool_,
    "energy": np.float64,
    "step_size": np.float64,
    "n_steps": np.int64,
    "tree_depth": np.int64,
    "reached_max_treedepth": np.bool_,
    "acceptance_rate": np.float64,
    "lp": np.float64,
}
# Where PyMC's step methods, and nutpie, have other names for them.
IN_STEPS = {
    "n_steps": "tree_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "lp": "model_logp",
}
IN_NUTPIE = {"tree_depth": "depth", "acceptance_rate": "mean_tree_accept", "lp": "logp"}


def version_number(version: str) -> int:
    """1.2.3 as 10203, since a step method can write only numbers into a trace."""
    parts = Version(version)
    return 10_000 * parts.major + 100 * parts.minor + parts.micro


VERSION = version_number(__version__)


def row_shapes(plan: Plan) -> dict[str, tuple[int, ...]]:
    """The shape in one draw of each statistic that describes the rows of the matrices."""
    shapes: dict[str, tuple[int, ...]] = {"row_acceptance": ()}
    for variable in (variable for variable in plan.matrices if variable.n > 1):
        for statistic in ("accept", "sigma"):
            shapes[f"{variable.name}_{statistic}"] = (*variable.batch, variable.n - 1)
    return shapes


def missing(name: str, count: int) -> np.ndarray:
    """What stands for a statistic of NUTS in draws that have none."""
    return np.full(count, np.nan if OF_NUTS[name] is np.float64 else 0, OF_NUTS[name])


def collect(plan: Plan, by_block: Sequence[BlockDraws], count: int) -> Statistics:
    """The statistics of `count` draws. `LogDensity` completes those of NUTS."""
    found, diverging, accepted, rows = Statistics(), np.zeros(count, bool), np.zeros(count), 0
    for block, draws in zip(plan.blocks, by_block, strict=True):
        for variable, outcome in zip(block.matrices, draws.outcomes, strict=True):
            if variable.n > 1:
                report, shape = outcome.report, (count, *variable.batch, variable.n - 1)
                found[f"{variable.name}_accept"] = report.accept.reshape(shape)
                found[f"{variable.name}_sigma"] = report.sigma.reshape(shape)
                accepted += report.accept.reshape(count, -1).sum(axis=1)
                rows += report.accept.size // count
            diverging |= outcome.report.diverging
        if draws.trajectories is not None:
            diverging |= draws.trajectories.diverging
            found |= draws.trajectories._asdict()
        if draws.logp is not None:
            found["lp"] = draws.logp
    accepted = accepted / rows if rows else found.get("acceptance_rate", np.ones(count))
    version = np.full(count, VERSION)
    return found | {"row_acceptance": accepted, "diverging": diverging, "corrmh_version": version}
