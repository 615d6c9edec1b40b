"""The law of any other op of PyMC's, through its own logp, logcdf and icdf."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.vartypes import discrete_types
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from typing_extensions import override

from pymc_corrmh.distributions.copula import odds, tails
from pymc_corrmh.distributions.copula.laws import Law, last_length


@dataclass(frozen=True, eq=False)
class Plain(Law):
    op: Op
    inputs: tuple[Variable, ...]
    """Those of its node, with the random generator."""
    dtype: str

    @property
    @override
    def is_discrete(self) -> bool:
        return self.dtype in discrete_types

    @override
    def levels(self) -> float:
        if isinstance(self.op, pm.Categorical.rv_type):
            return last_length(self._given()[0])
        return 2 if isinstance(self.op, pm.Bernoulli.rv_type) else super().levels()

    def _derived(self, function: Callable[..., Variable], *values: Variable) -> Variable:
        """`function(rv, *values)`. PyMC may clone what it is given, so it is given blanks."""
        blank, blanks = self.mapped(lambda x: x.type()), [x.type() for x in values]
        graph = function(self.op.make_node(*blank.inputs).default_output(), *blanks)
        pairs = zip([*blank.parameters(), *blanks], [*self.parameters(), *values], strict=True)
        return pt.cast(graph_replace(graph, dict(pairs), strict=False), "float64")

    def _given(self) -> tuple[Variable, ...]:
        return self.op.dist_params(self.op.make_node(*self.inputs))

    @override
    def zeros(self) -> Variable:
        total = pt.zeros(())
        for x, core in zip(self._given(), self.op.ndims_params, strict=True):
            total = total + pt.zeros_like(x[(..., *[0] * core)], dtype="float64")
        return total

    @override
    def logp(self, y: Variable) -> Variable:
        return self._derived(pm.logp, pt.cast(y, "int64") if self.is_discrete else y)

    def logcdf(self, y: Variable) -> Variable:
        """Raises if PyMC has none that takes arrays."""
        return self._derived(pm.logcdf, pt.cast(y, "int64") if self.is_discrete else y)

    def _has_logcdf(self) -> bool:
        with suppress(NotImplementedError, TypeError):
            self.logcdf(pt.dvector() + self.zeros())
            return True
        return False

    def is_summed(self) -> bool:
        """Whether its distribution function can only be a sum of its probabilities."""
        return type(self.op) not in odds.FORMULAS and not self._has_logcdf()

    @override
    def log_odds(self, y: Variable) -> Variable:
        if formula := odds.FORMULAS.get(type(self.op)):
            return formula(y, *(pt.cast(x, "float64") for x in self._given()))
        y, safe = y + self.zeros(), disconnected_grad(self._derived(support_point))
        if self._has_logcdf():
            logcdf = tails.where_finite(self.logcdf, y, safe)
        else:
            logcdf = tails.summed_logcdf(self.logp, y, safe)
        return tails.log_odds(logcdf, self.logp, y, safe, self.is_discrete)

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        def icdf(rv: Variable, z: Any) -> Variable:
            return pm.icdf(rv, pm.math.invprobit(z))

        if not is_far:
            with suppress(NotImplementedError):
                return self._derived(icdf, z + self.zeros())
        return super().quantile(z, is_far)
