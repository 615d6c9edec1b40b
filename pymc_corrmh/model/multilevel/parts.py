"""Divide a model into parts: terms of the likelihood, with the variables that tie them together."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation


class Part(NamedTuple):
    """Variables that share a term with each other, directly or through others of them."""

    rvs: list[Variable]
    likelihood: list[Variable]
    """The observed variables and Potentials that read them."""

    @property
    def has_matrix(self) -> bool:
        return any(map(is_correlation, self.rvs))


def find_parts(
    reader: ModelReader, matrices: Sequence[CorrelationVariable], allowed: Collection[Variable]
) -> list[Part]:
    """The parts that the `allowed` variables make, as far as a trajectory can move those."""
    in_etas = reader.free_variables_in([matrix.eta for matrix in matrices])
    movable = {rv for rv in allowed if rv.dtype.startswith("float") and rv not in in_etas}
    free, found = reader.model.free_RVs, list[set[Variable]]()
    for term in reader.logps:
        if rvs := {term, *reader.read_by(term)} & movable:
            joined = rvs.union({term} - {*free}, *(members for members in found if members & rvs))
            found = [*(members for members in found if not members & rvs), joined]
    parts = [
        Part([rv for rv in free if rv in members], [x for x in reader.logps if x in data])
        for members in found
        for data in [members - movable]
    ]
    return sorted(parts, key=lambda part: free.index(part.rvs[0]))
