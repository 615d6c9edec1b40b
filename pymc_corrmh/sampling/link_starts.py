"""Keep the matrices of `inverse_fisher_z` far from singular where chains start.

NUTS moves each variable by up to 1 before it begins. With many columns, or a predictor in raw
units, the matrix is then singular to rounding, and the chain never leaves.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_corrmh import _compat
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.points import disperse
from pymc_corrmh.transforms.fisher_z import InverseFisherZ

# A start may shrink a smallest eigenvalue to this share. So many jittered starts are tried.
LEAST_SHARE, PROBES = 0.01, 8
ROUNDING = 1e-13


def tameness(reader: ModelReader) -> Callable[[Point], bool]:
    """A test of a point: are its links' matrices about as far from singular as at the start?"""
    if not (links := _links(reader.model)):
        return lambda point: True

    def smallest(point: Point) -> float:
        stacks = map(reader.evaluation(point), links)
        return min(np.linalg.eigvalsh(np.nan_to_num(x)).min(initial=1.0) for x in stacks)

    least = LEAST_SHARE * smallest(reader.start) - ROUNDING
    return lambda point: smallest(point) >= least


def with_tame_start(arguments: dict[str, Any], start: Point, seed: int) -> dict[str, Any]:
    """If NUTS's jitter is too much for a link, give its variables a smaller one instead."""
    model, options = arguments["model"], arguments.get("compile_kwargs", {})
    if _has_chosen(arguments) or not _links(model):
        return arguments
    values: Point = {}
    with suppress(Obstacle), failure_as_obstacle():
        values = _tame_values(ModelReader(model, start, _compat.compile_options(arguments)), seed)
    if not values:
        return arguments
    jittered = {rv for rv in model.free_RVs if rv.name not in values}
    if isinstance(given := arguments.get("initvals", {}), dict):
        given = {getattr(key, "name", key): x for key, x in given.items()}
        names = {rv.name for rv in model.free_RVs if model.rvs_to_values[rv].name not in given}
        given = {name: x for name, x in values.items() if name in names} | given
    return arguments | {"initvals": given, "compile_kwargs": options | {"jitter_rvs": jittered}}


def tamed_variables(reader: ModelReader, arguments: dict[str, Any]) -> list[Variable]:
    """Those to which `with_tame_start` gives a smaller jitter."""
    return [] if _has_chosen(arguments) or not _links(reader.model) else _wild_variables(reader)


def _has_chosen(arguments: dict[str, Any]) -> bool:
    """Whether the caller has chosen the jitter, or a sampler whose jitter cannot be changed."""
    sampler = arguments.get("nuts_sampler", "pymc")
    takes_starts = sampler == "nutpie" and _compat.nutpie_takes(arguments | {"initvals": {}})
    return (
        not (sampler == "pymc" or takes_starts)
        or "jitter_rvs" in arguments.get("compile_kwargs", {})
        or arguments.get("init", "auto") != "auto"
    )


def _wild_variables(reader: ModelReader) -> list[Variable]:
    """The variables that the links read; or none, if those can bear NUTS's jitter."""
    rvs, is_tame = reader.free_variables_in(_links(reader.model)), tameness(reader)
    jitter = partial(disperse, reader, [], np.random.default_rng(0), reader.start, rvs, 1.0)
    return [] if all(is_tame(jitter(lambda point: True)) for _ in range(PROBES)) else rvs


def _tame_values(reader: ModelReader, seed: int) -> Point:
    rvs, rng = _wild_variables(reader), np.random.default_rng(seed)
    evaluate = reader.evaluation(
        disperse(reader, [], rng, reader.start, rvs, 0.1, tameness(reader))
    )
    return {rv.name: evaluate(rv) for rv in rvs}


def _links(model: pm.Model) -> list[Variable]:
    graphs = ancestors([*model.basic_RVs, *model.potentials])
    return [x for x in graphs if isinstance(operation(x), InverseFisherZ)]
