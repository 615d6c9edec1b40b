"""Decide which effects of a model are integrated out, and say why others are not."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from pytensor.graph.basic import Variable

from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.interface import Reduction
from pymc_corrmh.model.related.integration import integrated_out
from pymc_corrmh.model.related.reading import Related, Unrelated, candidates, read_related
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.numerics.interrupts import ctrl_c_kept


class EffectsSearch:
    """Proves at once what it can. The decompositions wait until `reductions` is asked for."""

    def __init__(self, reader: ModelReader, is_allowed: bool) -> None:
        self.reader = reader
        self.refusals: list[str] = []
        self.beats_moves = False
        """Whether the twin is faster than any move of ours that takes the same effects."""
        self._proved: list[Related] = []
        self._taken: set[Variable] = set()
        for rv in candidates(reader) if is_allowed else ():
            with self._refusal_noted(rv):
                self._consider(rv)

    def _consider(self, rv: Variable) -> None:
        """Of several variables in the same data, only the largest related one is of interest."""
        if not self._taken.isdisjoint(self.reader.terms_reading(rv)):
            return
        related = read_related(self.reader, rv)
        scales = self.reader.free_variables_in([related.table.mean.effects.right])
        are_many = 2 * related.shape[0] >= len(related.table.places)
        # A few coefficients with a fixed prior are an ordinary regression.
        if scales or are_many:
            self._proved.append(related)
            self._taken |= {*self.reader.terms_reading(rv)}
            self.beats_moves |= bool(scales) and (are_many or any(map(is_correlation, scales)))

    @cached_property
    def reductions(self) -> list[Reduction]:
        found: list[Reduction] = []
        while self._proved:
            with self._refusal_noted((related := self._proved.pop(0)).rv):
                found += integrated_out(self.reader, related)
        return found

    @contextmanager
    def _refusal_noted(self, rv: Variable) -> Iterator[None]:
        try:
            with ctrl_c_kept(), failure_as_obstacle():
                yield
        except Unrelated:
            pass
        except Obstacle as obstacle:
            self.refusals.append(f"{rv.name} is not integrated out, since {obstacle}")
            self._taken |= {*self.reader.terms_reading(rv)}
