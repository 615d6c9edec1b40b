"""Find the free scales that set the spread of a variable."""

from collections import defaultdict

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Mul, TrueDiv
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.math import Dot

from pymc_corrmh.model.graph.ops import MOVEMENT, SHAPES, moved_input, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.priors import is_positive
from pymc_corrmh.transforms.fisher_z import InverseFisherZ


def find_multipliers(reader: ModelReader) -> defaultdict[Variable, list[Variable]]:
    """The free scales that multiply each free variable, as in a non-centred prior."""
    free, found = reader.model.free_RVs, defaultdict[Variable, list[Variable]](list)
    signed = {rv for rv in free if not is_positive(reader, rv)}
    reads = defaultdict[Variable, set[Variable]](set, {rv: {rv} for rv in free})
    for node in toposort([*reader.logps]):
        op = operation(node.outputs[0])
        # What multiplies a correlation matrix is a scale of the data, and not of its z.
        if isinstance(op, (*SHAPES, InverseFisherZ)) or reader.rvs.intersection(node.outputs):
            continue
        reads.update(dict.fromkeys(node.outputs, set().union(*(reads[y] for y in node.inputs))))
        operands = [y for y in node.inputs if reads[y]]
        if len(operands) > 1 and isinstance(op, Mul | TrueDiv | Dot | Einsum):
            for y in operands:
                if len(own := reads[y] & signed) == 1 and not is_positive(reader, y):
                    [rv] = own
                    most = np.inf if isinstance(op, Dot | Einsum) else reader.size(rv)
                    others = (other for other in operands if rv not in reads[other])
                    found[rv] += [other for other in others if _is_scale(reader, other, most)]
    return found


def _is_scale(reader: ModelReader, x: Variable, most: float) -> bool:
    """Whether `x` is data times positive factors of `most` entries at most, unlike a curve."""
    read, op = reader.free_variables_in([x]), None if x in reader.rvs else operation(x)
    if read and isinstance(op, (*MOVEMENT, Mul, TrueDiv)):
        operands = [moved_input(x)] if isinstance(op, MOVEMENT) else x.owner.inputs
        return all(_is_scale(reader, y, most) for y in operands)
    has_sign = is_positive(reader, x) or all(is_positive(reader, rv) for rv in read)
    return not read or (has_sign and (x in reader.rvs or reader.size(x) <= most))
