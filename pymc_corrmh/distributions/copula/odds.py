"""Arithmetic on log odds, and those of PyMC's common laws. No gradient here is NaN.

The log odds at y are log P(Y ≤ y) − log P(Y > y), and ±`CERTAIN` in place of an infinity.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar.math import Sigmoid

from pymc_corrmh.distributions.copula.ops import (
    CERTAIN,
    BetaBinomialLogOdds,
    BetaLogOdds,
    GammaLogOdds,
    HazardLogOdds,
    NegativeBinomialLogOdds,
)


def log(x: Any) -> Variable:
    return pt.switch(x > 0, pt.log(pt.switch(x > 0, x, 1.0)), -CERTAIN)


def logit(p: Variable) -> Variable:
    if p.owner and isinstance(getattr(p.owner.op, "scalar_op", None), Sigmoid):
        return p.owner.inputs[0]
    return log(p) - log(1 - p)


def log_complement(log_p: Any) -> Variable:
    return pt.switch(log_p < 0, pt.log1mexp(pt.switch(log_p < 0, log_p, -1.0)), -CERTAIN)


def of_tail(log_p: Any) -> Variable:
    """The log odds of a log probability."""
    return log_p - log_complement(log_p)


def of_score(z: Variable) -> Variable:
    """The log odds of Φ(z)."""
    sign = pt.switch(z > 0, 1.0, -1.0)
    return -sign * of_tail(pt.log(pt.erfcx(sign * z / np.sqrt(2.0)) / 2) - z**2 / 2)


def log_between(lower: Any, upper: Any) -> Variable:
    """The log probability between two points with these log odds."""
    return log_complement(lower - upper) - pt.softplus(lower) - pt.softplus(-upper)


def pick(steps: Variable, level: Variable, end: Any) -> Variable:
    """steps[..., level], or ±`end` for a level beyond them."""
    count = steps.type.shape[-1] or steps.shape[-1]
    is_chosen = pt.eq(pt.arange(count), level[..., None])
    chosen = steps[..., 0] if steps.type.shape[-1] == 1 else pt.switch(is_chosen, steps, 0).sum(-1)
    return pt.switch(level < 0, -end, pt.switch(level >= count, end, chosen))


def _categorical(y: Variable, p: Variable) -> Variable:
    below, above = p.cumsum(axis=-1), p[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return pick(log(below[..., :-1]) - log(above[..., 1:]), y, CERTAIN)


def _student(y: Variable, nu: Variable, mu: Variable, sigma: Variable) -> Variable:
    return _beta(nu / 2, nu / 2, 2 * pt.arcsinh((y - mu) / (sigma * pt.sqrt(nu))))


def _laplace(y: Variable, mu: Variable, b: Variable) -> Variable:
    sign = pt.switch(y > mu, 1.0, -1.0)
    distance = sign * (y - mu) / b
    return sign * (distance + pt.log(2 - pt.exp(-distance)))


_gamma, _beta, _failures = GammaLogOdds().of, BetaLogOdds().of, NegativeBinomialLogOdds().of

# Of a value and the parameters of PyMC's op. Its logcdf loses the upper tail of most of these, and
# that of the counts has a slow gradient.
FORMULAS: dict[type, Callable[..., Variable]] = {
    pm.Bernoulli.rv_type: lambda y, p: pick(-logit(p)[..., None], y, CERTAIN),
    pm.Beta.rv_type: lambda y, a, b: _beta(a, b, logit(y)),
    pm.BetaBinomial.rv_type: lambda y, n, a, b: BetaBinomialLogOdds().of(a, b, n, y),
    pm.Binomial.rv_type: lambda y, n, p: _beta(n - y, y + 1, -logit(p)),
    pm.Categorical.rv_type: _categorical,
    pm.Gamma.rv_type: lambda y, shape, scale: _gamma(shape, log(y) - pt.log(scale)),
    pm.Gumbel.rv_type: lambda y, mu, beta: -HazardLogOdds().of((mu - y) / beta),
    pm.InverseGamma.rv_type: lambda y, shape, scale: -_gamma(shape, pt.log(scale) - log(y)),
    pm.Laplace.rv_type: _laplace,
    pm.Logistic.rv_type: lambda y, mu, s: (y - mu) / s,
    pm.NegativeBinomial.rv_type: lambda y, n, p: _failures(n, logit(p), y),
    pm.Poisson.rv_type: lambda y, mu: -_gamma(y + 1, log(mu)),
    pm.StudentT.rv_type: _student,
}
