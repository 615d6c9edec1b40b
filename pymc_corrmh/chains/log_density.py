"""The statistics `lp` and `energy`, from the model's logp at each draw."""

import threading
from collections.abc import Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.chains.statistics import OF_NUTS, Statistics, missing
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.reduction.reading import reductions
from pymc_corrmh.model.stacked import StackedFunction, stabilised, suits_numpy
from pymc_corrmh.model.variables.points import term_logps
from pymc_corrmh.plan.planner import Plan

# The reader serves one thread at a time.
_READING = threading.Lock()


class LogDensity:
    """The model's logp. It reuses a whole-model block's sum of the dear terms, and reduces rows."""

    def __init__(self, plan: Plan, reduces_rows: bool = True) -> None:
        self._reader, self._is_whole = (reader := plan.reader), plan.is_whole
        if plan.is_whole:
            plan.blocks[0].start_summing()
        self._summed = plan.blocks[0].summed_terms if plan.is_whole else ()
        rest = {term: x for term, x in reader.all_logps.items() if term not in self._summed}
        for reduction in reductions(reader, [*rest], integrates=False) if reduces_rows else ():
            [rest[reduction.rv]] = reader.model.replace_rvs_by_values([reduction.logp()])
        self._rest = self._sum_of(rest.values(), False)
        self._stable: StackedFunction | None = None
        self._constants: dict[int, float] = {}

    def forget_data(self) -> None:
        """Follow new data. That is possible only if no rows are reduced."""
        self._constants = {}

    def completed(self, statistics: Statistics, values: Point, chain: int = 0) -> Statistics:
        """The `statistics` of some draws of a chain, with all those of NUTS."""
        count = len(statistics["diverging"])
        found = {name: missing(name, count) for name in OF_NUTS} | statistics
        found["lp"] = self._at(chain, values, found["lp"])
        if not (self._is_whole and "energy" in statistics):  # No momentum goes with the whole draw.
            found["energy"] = -found["lp"]
        return found

    def _at(self, chain: int, values: Point, reported: np.ndarray) -> np.ndarray:
        """The logp of draws for which the block has `reported` its sums, up to a constant."""
        [total] = self._rest(values)
        if self._summed:
            total = total + reported + self._constant(chain, values, reported)
        if np.isfinite(total).all():
            return total
        with _READING:  # Rewriting takes longer than a small fit, so it waits for an overflow.
            self._stable = self._stable or self._sum_of(self._reader.all_logps.values(), True)
        return self._stable(values)[0]

    def _constant(self, chain: int, values: Point, reported: np.ndarray) -> float:
        """What the sums lack. It is rounded, so that it is the same whichever draw comes first."""
        if not np.isfinite(self._constants.get(chain, np.nan)):
            with _READING:
                logps = term_logps(self._reader, {name: x[0, ...] for name, x in values.items()})
            self._constants[chain] = np.round(sum(logps[x] for x in self._summed) - reported[0], 6)
        return self._constants[chain]

    def _sum_of(self, logps: Iterable[Variable], is_stable: bool) -> StackedFunction:
        reader = self._reader
        total = [pt.add(0.0, 0.0, *(logp.sum() for logp in logps))]
        if is_stable and suits_numpy(*total):
            total = stabilised(reader.model, total)
        return StackedFunction(reader.model, total, reader.start, reader.compile_kwargs)
