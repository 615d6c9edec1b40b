"""Point out models that are valid, but hardly what their author meant."""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_corrmh._compat import LKJCORR_IS_FACTOR, Cholesky, LKJCorrRV, MatrixInverse
from pymc_corrmh.model.covariance.parser import Core, Parser
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation, unwrapped
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable


def factor_used_as_matrix(reader: ModelReader, variable: CorrelationVariable) -> str | None:
    """A warning, if pm.LKJCorr's factor stands where a covariance or a precision belongs."""
    if not (LKJCORR_IS_FACTOR and isinstance(variable.rv.owner.op, LKJCorrRV) and variable.n > 1):
        return None
    for term in reader.terms_reading(variable.rv):
        for x in ancestors([term], reader.rvs - {term}):
            if any(_is_factor(reader, variable, matrix) for matrix in _symmetric_operands(x)):
                return (
                    f"{term.name!r} uses {variable.name!r} as a covariance or precision, but "
                    "pm.LKJCorr is a Cholesky factor since PyMC 6. Pass it as `chol=`, or write "
                    "`L @ L.T` for the correlation matrix."
                )
    return None


def _symmetric_operands(x: Variable) -> list[Variable]:
    """Those operands of the op that made `x` that should be symmetric matrices."""
    if x.owner is not None and type(x.owner.op) in (pm.MvNormal.rv_type, pm.MvStudentT.rv_type):
        covariance = unwrapped(x.owner.op.dist_params(x.owner)[-1])
        is_inverse = isinstance(operation(covariance), MatrixInverse)
        return covariance.owner.inputs if is_inverse else [covariance]
    return x.owner.inputs if isinstance(operation(x), Cholesky) else []


def _is_factor(reader: ModelReader, variable: CorrelationVariable, x: Variable) -> bool:
    parser = Parser(variable, reader)
    try:
        with failure_as_obstacle():
            return parser.reads_variable(x) and parser.parse(x).core is not Core.MATRIX
    except Obstacle:
        return False
