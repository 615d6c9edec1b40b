"""Refuse a flat prior on numbers that the data would let run off to infinity."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.optimize import linprog

from pymc_corrmh.distributions.probit.parameters import function_of_free_variables
from pymc_corrmh.distributions.probit.table import Cells

# The ways in which each improper prior is unbounded.
DIRECTIONS = {pm.Flat.rv_type: (1.0, -1.0), pm.HalfFlat.rv_type: (1.0,)}
LEAP, DIFFERENCE, ROUNDING = 1e4, 1e-4, 1e-3
MOST_ENTRIES = 500


def check_proper(
    model: pm.Model, cells: Cells, labels: Sequence, by_column: Sequence[Variable] = ()
) -> None:
    """Raise if such numbers can leap far without making any cell less probable.

    `by_column` are parameters whose last axis is the columns, and of which the last is a condition
    that the leap must keep. They count even where no cell reads them.
    """
    graphs, terms = [-cells.lower, cells.upper, cells.log_factor, *by_column], model.root.basic_RVs
    others = [x for rv in terms for x in rv.owner.inputs] + list(model.root.potentials)
    alone = set(ancestors(graphs, terms)) - set(ancestors(others, terms))
    flat = [rv for rv in model.root.free_RVs if rv in alone and type(rv.owner.op) in DIRECTIONS]
    if not flat:
        return
    function, start = function_of_free_variables(model, graphs)
    entries = [(rv, k) for rv in flat for k in range(min(start[rv].size, MOST_ENTRIES))]

    def moved(step: np.ndarray) -> list[np.ndarray]:
        values = {rv: x.copy() for rv, x in start.items()}
        for (rv, k), change in zip(entries, step, strict=True):
            values[rv].flat[k] += change
        with np.errstate(all="ignore"):
            return function(*values.values())

    before = moved(np.zeros(len(entries)))
    least = np.array([min(0.0, *DIRECTIONS[type(rv.owner.op)]) for rv, _ in entries])
    for direction, slack in _directions(moved, least):
        after, touched = moved(LEAP * direction), np.zeros(len(labels), bool)
        for old, new in zip(before, after, strict=True):
            touched |= ~np.isclose(old, new, 0, slack).all(axis=tuple(range(new.ndim - 1)))
        pairs = zip(before[:3], after[:3], strict=True)
        has_room = all(np.all(old - slack <= new) for old, new in pairs)
        if touched.any() and has_room and (not by_column or after[-1].all()):
            name = entries[int(abs(direction).argmax())][0].name
            raise ValueError(
                f"The posterior is improper: nothing in column "
                f"{labels[int(touched.argmax())]!r} of `observed` bounds {name!r}, whose "
                "prior is flat. The column is constant, lacks its lowest or highest level, or "
                f"is separated by predictors. Give {name!r} a proper prior, such as "
                "pm.Normal, or leave the column out."
            )


def _directions(moved: Callable, least: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Each number alone, then a linear programme's mixture of them; and the rounding to allow."""
    units = np.eye(len(least))
    yield from ((x, 0.0) for x in [*units, *-units[least < 0]])

    def slopes(unit: np.ndarray) -> sparse.csr_array:
        up, down = (
            np.concatenate(moved(x * unit)[:3], axis=None) for x in (DIFFERENCE, -DIFFERENCE)
        )
        return sparse.csr_array(np.nan_to_num([up - down], posinf=0, neginf=0) / (2 * DIFFERENCE))

    with suppress(ParameterValueError):
        gains = sparse.vstack([*map(slopes, units)], "csr").T.tocsr()
        gains = gains[np.diff(gains.indptr) > 0]
        if len(least) > 1 and gains.nnz:
            scales = np.maximum(abs(gains).max(axis=0).toarray().ravel(), 1e-12)
            gains, bounds = gains @ sparse.diags(1 / scales), [(x, 1) for x in least]
            best = linprog(-gains.sum(axis=0), -gains, np.zeros(gains.shape[0]), bounds=bounds)
            if best.success and best.fun < -ROUNDING:
                yield best.x / scales, ROUNDING
