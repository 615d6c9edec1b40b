"""Choose how nutpie adapts its mass matrix. `benchmarks/adaptation.py` measures the rule."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_corrmh import _compat
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.interface import Reduction
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.model.variables.points import term_logps
from pymc_corrmh.sampling.link_starts import tamed_variables
from pymc_corrmh.sampling.reduced import twin_of

# With more parameters, low rank costs much and learns little from the few hundred draws of tuning.
MOST_PARAMETERS = 120
FEWEST_TUNING_DRAWS = 200
# A caller who gives one of these options has chosen.
OF_ADAPTATION = ("adapt", "mass_matrix")
# A logp is steep if one of so many jittered starts multiplies it by so much.
PROBES, STEEP = 8, 1000.0


def suits_low_rank(
    reader: ModelReader, reductions: Sequence[Reduction], arguments: dict[str, Any]
) -> bool:
    """Whether the model has a covariance, few parameters, no funnel, and no steep start.

    Low rank is erratic on a funnel, and slow to come down from a start far out in a light tail.
    """
    if not (reductions or any(map(is_correlation, reader.model.free_RVs))):
        return False
    with suppress(Obstacle), failure_as_obstacle():
        if any(x.integrated is not None for x in reductions):
            twin = twin_of(reader.model, reductions)
            starts = {rv.name: start for x in reductions for rv, start in x.stand_ins.items()}
            reader = ModelReader(twin, reader.start | starts, reader.compile_kwargs)
        model = reader.model
        if sum(reader.start[value.name].size for value in model.value_vars) > MOST_PARAMETERS:
            return False
        rvs = [rv for rv in model.free_RVs if not is_correlation(rv)]
        return not (any({*reader.read_by(rv)} - {rv} for rv in rvs) or _is_steep(reader, arguments))
    return False


def with_low_rank(arguments: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments of `pm.sample` with low rank, unless the caller's speak against it."""
    options = arguments.get("nuts", {})
    has_chosen = any(part in name for name in options for part in OF_ADAPTATION)
    if has_chosen or arguments.get("tune", FEWEST_TUNING_DRAWS) < FEWEST_TUNING_DRAWS:
        return None
    return arguments | {"nuts": options | _compat.nutpie_low_rank()}


def _is_steep(reader: ModelReader, arguments: dict[str, Any]) -> bool:
    rng, start = np.random.default_rng(0), reader.start
    still = {reader.model.rvs_to_values[rv].name for rv in tamed_variables(reader, arguments)}
    points = [
        {name: x + rng.uniform(-1, 1, x.shape) * (name not in still) for name, x in start.items()}
        for _ in range(PROBES)
    ]
    first, *others = (sum(term_logps(reader, point).values()) for point in [start, *points])
    return any(-np.inf < logp < -STEEP * (1.0 + abs(first)) for logp in others)
