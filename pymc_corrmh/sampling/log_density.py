"""The statistic `lp`: the model's logp at each draw."""

import threading
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.points import term_logps
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.stacked import StackedFunction, stabilised, suits_numpy

# The reader serves one thread at a time.
_READING = threading.Lock()


class LogDensity:
    """A block that moves alone has already summed the dear terms, up to a constant."""

    def __init__(self, plan: Plan) -> None:
        self._reader = reader = plan.reader
        self._summed = plan.blocks[0].summed_terms if plan.has_lone_block else ()
        self._rest = self._sum_of([x for x in reader.all_logps if x not in self._summed], False)
        self._stable: StackedFunction | None = None
        self._constants: dict[int, float] = {}

    def __call__(self, chain: int, values: Point, reported: np.ndarray) -> np.ndarray:
        """At some draws of a chain, of which its block has `reported` those sums."""
        [total] = self._rest(values)
        if self._summed:
            total = total + reported + self._constant(chain, values, reported)
        if np.isfinite(total).all():
            return total
        with _READING:  # Rewriting takes longer than a small fit, so it waits for an overflow.
            self._stable = self._stable or self._sum_of([*self._reader.all_logps], True)
        return self._stable(values)[0]

    def _constant(self, chain: int, values: Point, reported: np.ndarray) -> float:
        """Each chain finds its own, so that no rounding depends on which is first."""
        if not np.isfinite(self._constants.get(chain, np.nan)):
            with _READING:
                logps = term_logps(self._reader, {name: x[0, ...] for name, x in values.items()})
            self._constants[chain] = sum(logps[term] for term in self._summed) - reported[0]
        return self._constants[chain]

    def _sum_of(self, terms: Sequence[Variable], is_stable: bool) -> StackedFunction:
        reader = self._reader
        total = [pt.add(0.0, 0.0, *(reader.all_logps[term].sum() for term in terms))]
        if is_stable and suits_numpy(*total):
            total = stabilised(reader.model, total)
        return StackedFunction(reader.model, total, reader.start, dict(reader.compile_kwargs))
