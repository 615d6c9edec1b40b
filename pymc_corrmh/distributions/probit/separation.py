"""Refuse a flat prior on a number that the data would let run off to infinity."""

from itertools import product

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_corrmh.distributions.probit.observed import Table
from pymc_corrmh.distributions.probit.parameters import Parameters, function_of_free_variables
from pymc_corrmh.numerics.probit.truncated import FAR, MISSING

# The ways in which each improper prior is unbounded.
DIRECTIONS = {pm.Flat.rv_type: (1.0, -1.0), pm.HalfFlat.rv_type: (1.0,)}
LEAP = 1e4
MOST_ENTRIES = 500


def check_proper(model: pm.Model, given: Parameters, table: Table) -> None:
    """Raise if one such number can leap far without making any cell less probable."""
    graphs, terms = [given.mu, given.cutpoints], model.root.basic_RVs
    others = [x for rv in terms for x in rv.owner.inputs] + list(model.root.potentials)
    alone = set(ancestors(graphs, terms)) - set(ancestors(others, terms))
    flat = [rv for rv in model.root.free_RVs if rv in alone and type(rv.owner.op) in DIRECTIONS]
    if not flat:
        return
    function, start = function_of_free_variables(model, graphs)
    n, is_seen = len(table.labels), table.levels != MISSING

    def margins(point: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The room on each side of each cell's mean; the cutpoints; and the mean."""
        mu, cutpoints = function(*point.values())
        edges = np.broadcast_to(cutpoints, (n, cutpoints.shape[1])).clip(-FAR, FAR)
        ends = np.pad(edges, [(0, 0), (1, 1)], constant_values=(-FAR, FAR))
        lower, upper = (ends[np.arange(n), table.levels + side] for side in (0, 1))
        means = np.broadcast_to(mu, table.levels.shape).reshape(-1, n)
        return np.where(is_seen, [mu - lower, upper - mu], 0.0), edges, means

    room, edges, means = margins(start)
    for rv in flat:
        entries = range(min(start[rv].size, MOST_ENTRIES))
        for entry, direction in product(entries, DIRECTIONS[type(rv.owner.op)]):
            value = start[rv].copy()
            value.flat[entry] += direction * LEAP
            with np.errstate(all="ignore"):
                new_room, new_edges, new_means = margins(start | {rv: value})
            touched = (new_edges != edges).any(axis=1) | (new_means != means).any(axis=0)
            if touched.any() and (new_room >= room).all() and (np.diff(new_edges) >= 0).all():
                raise ValueError(
                    f"The posterior is improper: nothing in column "
                    f"{table.labels[touched.argmax()]!r} of `observed` bounds {rv.name!r}, whose "
                    "prior is flat. The column is constant, lacks its lowest or highest level, or "
                    f"is separated by a predictor. Give {rv.name!r} a proper prior, such as "
                    "pm.Normal, or leave the column out."
                )
