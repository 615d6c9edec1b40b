"""A different start for each chain, so that R-hat can tell whether they have met."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain

from pymc_corrmh.model.graph.start import fixed_start
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.points import disperse, has_finite_logp
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.link_starts import tameness

# As PyMC jitters for NUTS.
SPREAD = 1.0


def initial_points(model: pm.Model, initvals: Any, seeds: Sequence[int]) -> list[Point]:
    """Where PyMC would start each chain for a step method."""
    is_shared = initvals is None or isinstance(initvals, dict)
    if is_shared and (point := fixed_start(model, initvals or {})):
        return [{name: x.copy() for name, x in point.items()} for _ in seeds]
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
    )
    return [make(seed) for make, seed in zip(makers, seeds, strict=True)]


def dispersed(
    plan: Plan, model: pm.Model, points: Sequence[Point], initvals: Any, seeds: Sequence[int]
) -> list[Point]:
    """Move every variable that the user has not given a start."""
    reader, starts, is_tame = plan.reader, [], tameness(plan.reader)
    by_chain = (
        [initvals] * len(seeds) if initvals is None or isinstance(initvals, Mapping) else initvals
    )

    def is_valid(point: Point) -> bool:
        return is_tame(point) and has_finite_logp(reader, point)

    for point, given, seed in zip(points, by_chain, seeds, strict=True):
        names = {getattr(key, "name", key) for key in given or ()}
        rvs = [
            rv
            for rv in model.free_RVs
            if model.rvs_to_initial_values.get(rv) is None
            and reader.own([rv])[0] in reader.logps
            and not {rv.name, model.rvs_to_values[rv].name} & names
        ]
        rng = np.random.default_rng(seed)
        start = disperse(reader, plan.matrices, rng, point, reader.own(rvs), SPREAD, is_valid)
        if start is point and not is_valid(point):
            model.check_start_vals(point)
        starts.append(start)
    return starts


def as_initvals(plan: Plan, point: Point) -> dict[str, np.ndarray]:
    """By the untransformed variables, since PyMC cannot take every transformed one."""
    evaluate = plan.reader.evaluation(point)
    return {rv.name: evaluate(rv) for rv in plan.reader.model.free_RVs}
