"""The kernels of `numerics/probit/scores.py` as elementwise functions of graphs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from typing_extensions import override

from pymc_corrmh.distributions.probit.table import ENDLESS
from pymc_corrmh.numerics.probit.scores import (
    SURE,
    beta_binomial_log_odds,
    beta_log_odds,
    gamma_log_odds,
    hazard_log_odds,
    negative_binomial_log_odds,
    normal_scores,
)
from pymc_corrmh.transforms.kernel_op import WithGradients, as_kernel, define_for, register

# `SURE` for graphs, as `ENDLESS` is `FAR`.
CERTAIN = np.float64(SURE)


class WithSlopes(WithGradients):
    """Takes arrays of one shape. Its outputs are a value, and its slope in the first `slopes`."""

    is_elementwise = True
    slopes: int

    def make_node(self, *inputs: Variable) -> Apply:
        operands = [pt.cast(x, "float64") for x in inputs]
        return Apply(self, operands, [operands[0].type() for _ in range(1 + self.slopes)])

    def of(self, *arguments: Any) -> Variable:
        """The value. The arguments broadcast."""
        return self(*pt.broadcast_arrays(*map(pt.as_tensor_variable, arguments)))[0]

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1][:1] * (1 + self.slopes)

    def value(self, *inputs: Any) -> Variable:
        """In PyTensor's own ops, for JAX. It need not hold where a tail underflows."""
        raise NotImplementedError

    @override
    def definition(self, *inputs: Any) -> list[Variable]:
        value = self.value(*inputs)
        return [value, *pt.grad(value.sum(), list(inputs[: self.slopes]))]


class NormalScore(WithSlopes):
    slopes = 1

    @override
    def function(self) -> Callable:
        def scores(odds: Any) -> Any:
            out = normal_scores(odds.flatten())
            return out[0].reshape(odds.shape), out[1].reshape(odds.shape)

        return scores

    @override
    def value(self, *inputs: Any) -> Variable:
        [odds] = inputs
        sign = pt.switch(odds > 0, 1.0, -1.0)
        tail = pt.sigmoid(-pt.minimum(sign * odds, 600))
        return sign * pt.switch(sign * odds < CERTAIN / 10, _ndtri_of_tail(tail), ENDLESS)


def _ndtri_of_tail(tail: Variable) -> Variable:
    return np.sqrt(2.0) * pt.erfcinv(2 * tail)


def _log_ratio(lower: Variable, upper: Variable) -> Variable:
    return pt.log(pt.maximum(lower, np.float64(1e-300)) / pt.maximum(upper, np.float64(1e-300)))


class HazardLogOdds(WithSlopes):
    slopes = 1

    @override
    def function(self) -> Callable:
        def log_odds(log_hazard: Any) -> Any:
            out = hazard_log_odds(log_hazard.flatten())
            return out[0].reshape(log_hazard.shape), out[1].reshape(log_hazard.shape)

        return log_odds

    @override
    def value(self, *inputs: Any) -> Variable:
        hazard = pt.exp(pt.clip(inputs[0], -40, 400))
        return pt.switch(inputs[0] < -40, inputs[0], hazard + pt.log(-pt.expm1(-hazard)))


class GammaLogOdds(WithSlopes):
    slopes = 2

    @override
    def function(self) -> Callable:
        def log_odds(a: Any, log_x: Any) -> Any:
            out = gamma_log_odds(a.flatten(), log_x.flatten())
            return out[0].reshape(a.shape), out[1].reshape(a.shape), out[2].reshape(a.shape)

        return log_odds

    @override
    def value(self, *inputs: Any) -> Variable:
        a, x = pt.switch(inputs[0] > 0, inputs[0], 1.0), pt.exp(pt.clip(inputs[1], -600, 600))
        return pt.switch(inputs[0] > 0, _log_ratio(pt.gammainc(a, x), pt.gammaincc(a, x)), CERTAIN)


class BetaLogOdds(WithSlopes):
    slopes = 3

    @override
    def function(self) -> Callable:
        def log_odds(a: Any, b: Any, logit: Any) -> Any:
            out, to = beta_log_odds(a.flatten(), b.flatten(), logit.flatten()), a.shape
            return out[0].reshape(to), out[1].reshape(to), out[2].reshape(to), out[3].reshape(to)

        return log_odds

    @override
    def value(self, *inputs: Any) -> Variable:
        (a, b), logit = (pt.switch(x > 0, x, 1.0) for x in inputs[:2]), inputs[2]
        tails = pt.betainc(a, b, pt.sigmoid(logit)), pt.betainc(b, a, pt.sigmoid(-logit))
        return pt.switch(
            inputs[0] > 0, pt.switch(inputs[1] > 0, _log_ratio(*tails), -CERTAIN), CERTAIN
        )


class NegativeBinomialLogOdds(WithSlopes):
    slopes = 2

    @override
    def function(self) -> Callable:
        def log_odds(n: Any, logit: Any, counts: Any) -> Any:
            out = negative_binomial_log_odds(n.flatten(), logit.flatten(), counts.flatten())
            return out[0].reshape(n.shape), out[1].reshape(n.shape), out[2].reshape(n.shape)

        return log_odds

    @override
    def value(self, *inputs: Any) -> Variable:
        n, logit, counts = inputs
        return BetaLogOdds().value(n, counts + 1, logit)


class BetaBinomialLogOdds(WithSlopes):
    slopes = 2

    @override
    def function(self) -> Callable:
        def log_odds(a: Any, b: Any, n: Any, counts: Any) -> Any:
            out = beta_binomial_log_odds(a.flatten(), b.flatten(), n.flatten(), counts.flatten())
            return out[0].reshape(a.shape), out[1].reshape(a.shape), out[2].reshape(a.shape)

        return log_odds

    @override
    def value(self, *inputs: Any) -> Variable:
        a, b, n, counts = inputs
        k = pt.shape_padright(pt.arange(pt.cast(n.max(), "int64") + 1), n.ndim)
        p = pt.exp(pm.logp(pm.BetaBinomial.dist(n=n, alpha=a, beta=b), pt.minimum(k, n))) * (k <= n)
        inside = _log_ratio((p * (k <= counts)).sum(axis=0), (p * (k > counts)).sum(axis=0))
        return pt.switch(counts < 0, -CERTAIN, pt.switch(counts >= n, CERTAIN, inside))


# A search is a scan, and PyTensor lifts ops out of that after the usual turn of the kernels.
AFTER_SCANS = 40.0
register("lifted_kernels", as_kernel, [WithSlopes], ["numba"], AFTER_SCANS)
define_for(["jax"], *WithSlopes.__subclasses__())
