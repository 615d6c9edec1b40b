"""Point out models that are valid, but hardly what their author meant."""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot

from pymc_corrmh._compat import LKJCORR_IS_FACTOR, Cholesky, LKJCorrRV, MatrixInverse
from pymc_corrmh.model.covariance.parser import Core, Parser
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation, unwrapped
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable


def matrix_and_factor_confused(reader: ModelReader, variable: CorrelationVariable) -> str | None:
    """A warning, if a factor stands where a covariance or a precision belongs, or the reverse."""
    for term in reader.terms_reading(variable.rv) if variable.n > 1 else ():
        for x in ancestors([term], reader.rvs - {term}):
            for matrix in map(unwrapped, _symmetric_operands(x)):
                operands = matrix.owner.inputs if isinstance(operation(matrix), Dot) else []
                if {_core(reader, variable, operand) for operand in operands} == {Core.MATRIX}:
                    return (
                        f"{term.name!r} uses a whole matrix from {variable.name!r} as a Cholesky "
                        "factor, so the results will mislead. Pass it as `cov=`."
                    )
                if _core(reader, variable, matrix) not in (None, Core.MATRIX):
                    is_pymcs = LKJCORR_IS_FACTOR and isinstance(variable.rv.owner.op, LKJCorrRV)
                    return (
                        f"{term.name!r} uses {variable.name!r} as a covariance or precision, but "
                        f"it is a Cholesky factor{' since PyMC 6' if is_pymcs else ''}. Pass it as "
                        "`chol=`, or write `L @ L.T` for the matrix."
                    )
    return None


def _symmetric_operands(x: Variable) -> list[Variable]:
    """Those operands of the op that made `x` that should be symmetric matrices."""
    if x.owner is not None and type(x.owner.op) in (pm.MvNormal.rv_type, pm.MvStudentT.rv_type):
        covariance = unwrapped(x.owner.op.dist_params(x.owner)[-1])
        is_inverse = isinstance(operation(covariance), MatrixInverse)
        return covariance.owner.inputs if is_inverse else [covariance]
    return x.owner.inputs if isinstance(operation(x), Cholesky) else []


def _core(reader: ModelReader, variable: CorrelationVariable, x: Variable) -> Core | None:
    """Whether `x` is the variable's matrix or its factor, with any scales, or neither."""
    parser = Parser(variable, reader)
    try:
        with failure_as_obstacle():
            return parser.parse(x).core if parser.reads_variable(x) else None
    except Obstacle:
        return None
