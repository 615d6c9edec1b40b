"""Find the free scales that set the spread of a variable."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Mul, TrueDiv
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.math import Dot

from pymc_corrmh.model.graph.ops import MOVEMENT, moved_input, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.priors import is_positive


def multipliers(reader: ModelReader, rv: Variable) -> list[Variable]:
    """The free scales that multiply `rv`, as in a non-centred prior."""
    found = []
    for x in between(reader, rv):
        if isinstance(operation(x), Mul | TrueDiv | Dot | Einsum):
            read = {y: reader.free_variables_in([y]) for y in x.owner.inputs}
            if any(_is_multiple(reader, y, read[y], rv) for y in read):
                scales = (y for y in read if read[y] and rv not in read[y])
                most = np.inf if isinstance(operation(x), Dot | Einsum) else reader.size(rv)
                found += [y for y in scales if _is_scale(reader, y, most)]
    return found


def _is_multiple(reader: ModelReader, x: Variable, read: list[Variable], rv: Variable) -> bool:
    """Whether `x`, which reads these free variables, may be `rv` times some scales."""
    has_only_scales = rv in read and all(
        other is rv or is_positive(reader, other) for other in read
    )
    return has_only_scales and not is_positive(reader, x)


def _is_scale(reader: ModelReader, x: Variable, most: float) -> bool:
    """Whether `x` is data times positive factors of `most` entries at most, unlike a curve."""
    read, op = reader.free_variables_in([x]), None if x in reader.rvs else operation(x)
    if read and isinstance(op, (*MOVEMENT, Mul, TrueDiv)):
        operands = [moved_input(x)] if isinstance(op, MOVEMENT) else x.owner.inputs
        return all(_is_scale(reader, y, most) for y in operands)
    has_sign = is_positive(reader, x) or all(is_positive(reader, rv) for rv in read)
    return not read or (has_sign and (x in reader.rvs or reader.size(x) <= most))


def between(reader: ModelReader, rv: Variable) -> Iterable[Variable]:
    """The graphs that lead from the free variables to the terms that read `rv`."""
    return ancestors(reader.terms_reading(rv), reader.model.free_RVs)
