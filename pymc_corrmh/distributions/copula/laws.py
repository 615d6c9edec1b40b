"""The law of a column: what its cells say of their latent values, and the way back.

A law's fields are graphs, other laws, tuples of those, or settings. Its methods take values in
double precision, which broadcast with its parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add, or_
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.vartypes import discrete_types
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorConstant, TensorVariable
from typing_extensions import override

from pymc_corrmh.distributions.copula import odds
from pymc_corrmh.distributions.copula.ops import CERTAIN, HazardLogOdds, NormalScore
from pymc_corrmh.distributions.copula.search import least_reaching
from pymc_corrmh.distributions.dimension import current_value
from pymc_corrmh.distributions.probit.table import ENDLESS, Cells
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI

# The ends of a narrower interval would lose its width to rounding.
NARROWEST = 1e-5

to_score = NormalScore().of


def last_length(x: Variable) -> int:
    """The length of the last axis of a graph that constants and data decide."""
    return np.asarray(current_value(x)).shape[-1]


@dataclass(frozen=True, eq=False)
class Law:
    """A subclass writes `log_odds` and `logp`, and may have quicker ways to the rest."""

    def log_odds(self, y: Variable) -> Variable:
        """Of Y ≤ y."""
        raise NotImplementedError

    def logp(self, y: Variable) -> Variable:
        """The log probability of an atom, and elsewhere the log density."""
        raise NotImplementedError

    def zeros(self) -> Variable:
        """An array of the shape of a draw."""
        parts = [getattr(self, field.name) for field in fields(self)]
        shaped = [x.zeros() if isinstance(x, Law) else x for x in parts]
        return reduce(add, [pt.zeros_like(x) for x in shaped if isinstance(x, Variable)])

    @property
    def is_discrete(self) -> bool:
        """Whether it lies on the whole numbers."""
        return False

    @property
    def is_continuous(self) -> bool:
        """Whether it has no atoms."""
        return not self.is_discrete

    def levels(self) -> float:
        """How many an ordinal law of constant parameters has. Infinite for a count, else 0."""
        return np.inf if self.is_discrete else 0

    def atoms(self) -> list[Variable]:
        """Those that it has beside the whole numbers of a discrete law."""
        return []

    def is_atom(self, y: Variable) -> Variable:
        if self.is_discrete or self.is_continuous:
            return pt.full_like(y, np.bool_(self.is_discrete), dtype="bool")
        return reduce(or_, [pt.eq(y, at) for at in self.atoms()])

    def is_open(self, y: Variable) -> Variable:
        return self.is_atom(y) | pt.isnan(y) | pt.isinf(y)

    def log_odds_below(self, y: Variable) -> Variable:
        """Of Y < y."""
        return self.log_odds(y - 1 if self.is_discrete else y)

    def scores(self, y: Variable) -> tuple[Variable, Variable]:
        """The least and the greatest latent value that give `y`."""
        upper = to_score(self.log_odds(y))
        return upper if self.is_continuous else to_score(self.log_odds_below(y)), upper

    def seen_cells(self, y: Variable) -> Cells:
        """`cells`, where none is missing and none is a fraction in a count."""
        (lower, upper), logp, is_open = self.scores(y), self.logp(y), self.is_atom(y)
        over_normal = logp + lower**2 / 2 + LOG_ROOT_2_PI
        if self.is_continuous:
            return Cells(lower, upper, is_open, over_normal)
        # A narrow interval is widened, and its factor restores its probability.
        is_narrow = upper - lower < NARROWEST
        widened = over_normal + lower * (NARROWEST / 2) - np.log(NARROWEST)
        of_atom = pt.switch(is_narrow, widened, pt.switch(logp > -np.inf, 0.0, -np.inf))
        upper = pt.switch(is_open & is_narrow, lower + NARROWEST, upper)
        return Cells(lower, upper, is_open, pt.switch(is_open, of_atom, over_normal))

    def cells(self, y: Variable) -> Cells:
        """A value that is not finite is missing."""
        y = pt.cast(y, "float64")
        is_seen, is_open = ~(pt.isnan(y) | pt.isinf(y)), self.is_open(y)
        # The mean stands in for it, as a value at which no gradient is likely to be NaN.
        rows = tuple(range(y.ndim - 1)) or None
        mean = (pt.switch(is_seen, y, 0).sum(rows) + 0.5) / (is_seen.sum(rows) + 1)
        y = pt.switch(is_seen, y, disconnected_grad(pt.floor(mean) if self.is_discrete else mean))
        seen = self.seen_cells(pt.floor(y) if self.is_discrete else y)
        factor = seen.log_factor
        if self.is_discrete:
            factor = pt.switch(pt.eq(y, pt.floor(y)), factor, -np.inf)
        lower = pt.switch(is_seen, seen.lower, -ENDLESS)
        upper = pt.switch(is_seen, seen.upper, ENDLESS)
        return Cells(*pt.broadcast_arrays(lower, upper, is_open, pt.switch(is_seen, factor, 0.0)))

    def quantile(self, z: Variable, is_far: bool) -> Variable:
        """The value that a latent value gives. Unless `is_far`, Φ(z) may be rounded."""

        def score(y: Variable, *parameters: Variable) -> Variable:
            return self.given(iter(parameters)).scores(y)[1]

        return least_reaching(score, z + self.zeros(), self.parameters(), self.is_discrete)

    def mapped(self, function: Callable[[Variable], Variable]) -> Self:
        """With the function of each parameter that is not a constant, in a fixed order."""

        def change(x: Any) -> Any:
            if isinstance(x, tuple):
                return tuple(map(change, x))
            if isinstance(x, TensorVariable) and not isinstance(x, TensorConstant):
                return function(x)
            return x.mapped(function) if isinstance(x, Law) else x

        return replace(self, **{x.name: change(getattr(self, x.name)) for x in fields(self)})

    def parameters(self) -> list[Variable]:
        found: list[Variable] = []
        self.mapped(found.append)  # type: ignore[arg-type]
        return found

    def given(self, parameters: Iterator[Variable]) -> Self:
        return self.mapped(lambda _: next(parameters))


@dataclass(frozen=True, eq=False)
class Normal(Law):
    mu: Variable
    sigma: Variable
    of_log: bool = False

    @override
    def scores(self, y: Variable) -> tuple[Variable, Variable]:
        z = (pt.log(pt.switch(y > 0, y, 1.0)) if self.of_log else y) - self.mu
        z = pt.switch(y > 0, z / self.sigma, -ENDLESS) if self.of_log else z / self.sigma
        return z, z

    @override
    def log_odds(self, y: Variable) -> Variable:
        return odds.of_score(self.scores(y)[0])

    def _log_slope(self, y: Variable) -> Variable:
        slope = -pt.log(self.sigma) - (pt.log(pt.switch(y > 0, y, 1.0)) if self.of_log else 0)
        return check_parameters(slope, self.sigma > 0, msg="sigma > 0")

    @override
    def logp(self, y: Variable) -> Variable:
        return self._log_slope(y) - self.scores(y)[0] ** 2 / 2 - LOG_ROOT_2_PI

    @override
    def seen_cells(self, y: Variable) -> Cells:
        return Cells(*self.scores(y), self.is_atom(y), self._log_slope(y))

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        return pt.exp(self.mu + self.sigma * z) if self.of_log else self.mu + self.sigma * z


@dataclass(frozen=True, eq=False)
class Weibull(Law):
    shape: Variable
    scale: Variable

    def _log_hazard(self, y: Variable) -> Variable:
        return self.shape * (odds.log(y) - pt.log(self.scale))

    @override
    def log_odds(self, y: Variable) -> Variable:
        return HazardLogOdds().of(self._log_hazard(y))

    @override
    def logp(self, y: Variable) -> Variable:
        log_hazard = self._log_hazard(y)
        logp = log_hazard - pt.exp(log_hazard) + pt.log(self.shape) - odds.log(y)
        logp = pt.switch(y > 0, logp, -np.inf)
        return check_parameters(logp, self.shape > 0, self.scale > 0, msg="alpha > 0, beta > 0")

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        return self.scale * pt.softplus(odds.of_score(z)) ** (1 / self.shape)


@dataclass(frozen=True, eq=False)
class Levels(Law):
    """The number of thresholds below a standard normal or logistic variable."""

    thresholds: Variable
    """Their last axis increases."""
    is_probit: bool

    @property
    @override
    def is_discrete(self) -> bool:
        return True

    @override
    def zeros(self) -> Variable:
        return pt.zeros_like(self.thresholds[..., 0])

    @override
    def levels(self) -> float:
        return last_length(self.thresholds) + 1

    def _cutpoints(self) -> Variable:
        return self.thresholds if self.is_probit else to_score(self.thresholds)

    @override
    def log_odds(self, y: Variable) -> Variable:
        steps = odds.of_score(self.thresholds) if self.is_probit else self.thresholds
        return odds.pick(steps, y, CERTAIN)

    @override
    def scores(self, y: Variable) -> tuple[Variable, Variable]:
        cutpoints = self._cutpoints()
        return odds.pick(cutpoints, y - 1, ENDLESS), odds.pick(cutpoints, y, ENDLESS)

    def _checked(self, x: Variable) -> Variable:
        if self.thresholds.type.shape[-1] == 1:
            return x
        increase = self.thresholds[..., 1:] >= self.thresholds[..., :-1]
        return check_parameters(x, increase, msg="the cutpoints increase")

    @override
    def logp(self, y: Variable) -> Variable:
        return self._checked(odds.log_between(self.log_odds(y - 1), self.log_odds(y)))

    @override
    def seen_cells(self, y: Variable) -> Cells:
        return Cells(*self.scores(y), self.is_atom(y), self._checked(pt.zeros_like(y)))

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        return (z[..., None] > self._cutpoints()).sum(axis=-1, dtype="float64")


@dataclass(frozen=True, eq=False)
class Limited(Law):
    """Another law, between limits that may be infinite."""

    base: Law
    lower: Variable
    upper: Variable

    @property
    @override
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @override
    def levels(self) -> float:
        return self.base.levels()


class Censored(Limited):
    @property
    @override
    def is_continuous(self) -> bool:
        return False

    @override
    def atoms(self) -> list[Variable]:
        return [self.lower, self.upper, *self.base.atoms()]

    def _clipped(self, y: Variable, inside: Variable, end: Any, is_below: bool) -> Variable:
        is_first = y <= self.lower if is_below else y < self.lower
        is_last = y > self.upper if is_below else y >= self.upper
        return pt.switch(is_first, -end, pt.switch(is_last, end, inside))

    @override
    def log_odds(self, y: Variable) -> Variable:
        return self._clipped(y, self.base.log_odds(y), CERTAIN, is_below=False)

    @override
    def log_odds_below(self, y: Variable) -> Variable:
        return self._clipped(y, self.base.log_odds_below(y), CERTAIN, is_below=True)

    @override
    def logp(self, y: Variable) -> Variable:
        at_limit = odds.log_between(self.log_odds_below(y), self.log_odds(y))
        return pt.switch((y <= self.lower) | (y >= self.upper), at_limit, self.base.logp(y))

    @override
    def seen_cells(self, y: Variable) -> Cells:
        base = self.base.seen_cells(y)
        lower = self._clipped(y, base.lower, ENDLESS, is_below=True)
        upper = self._clipped(y, base.upper, ENDLESS, is_below=False)
        factor = pt.switch((y <= self.lower) | (y >= self.upper), 0.0, base.log_factor)
        return Cells(lower, upper, self.is_atom(y), factor)

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        return pt.clip(self.base.quantile(z, is_far), self.lower, self.upper)


class Truncated(Limited):
    def _ends(self) -> list[Variable]:
        """The base's log odds at the limits. A finite value stands in for an infinite one."""
        found = []
        for limit, sign in (self.lower, -1), (self.upper, 1):
            function = self.base.log_odds_below if sign < 0 else self.base.log_odds
            inwards = (pt.ceil if sign < 0 else pt.floor) if self.is_discrete else pt.as_tensor
            if isinstance(limit, TensorConstant) and np.isinf(limit.data).all():
                found.append(sign * CERTAIN)
            else:
                at = function(inwards(pt.switch(pt.isinf(limit), 1.0, limit)))
                found.append(pt.switch(pt.isinf(limit), sign * CERTAIN, at))
        return found

    @override
    def log_odds(self, y: Variable) -> Variable:
        (lower, upper), here = self._ends(), self.base.log_odds(y)
        inside = odds.log_between(lower, here) - odds.log_between(here, upper)
        return pt.switch(y < self.lower, -CERTAIN, pt.switch(y >= self.upper, CERTAIN, inside))

    @override
    def logp(self, y: Variable) -> Variable:
        logp = self.base.logp(y) - odds.log_between(*self._ends())
        return pt.switch((y < self.lower) | (y > self.upper), -np.inf, logp)


@dataclass(frozen=True, eq=False)
class Point(Law):
    at: Variable

    @property
    @override
    def is_discrete(self) -> bool:
        is_whole = isinstance(self.at, TensorConstant) and not np.any(self.at.data % 1)
        return is_whole or self.at.dtype in discrete_types

    @property
    @override
    def is_continuous(self) -> bool:
        return False

    @override
    def atoms(self) -> list[Variable]:
        return [pt.cast(self.at, "float64")]

    @override
    def log_odds(self, y: Variable) -> Variable:
        return pt.switch(y < self.at, -CERTAIN, CERTAIN)

    @override
    def log_odds_below(self, y: Variable) -> Variable:
        return pt.switch(y <= self.at, -CERTAIN, CERTAIN)

    @override
    def logp(self, y: Variable) -> Variable:
        return pt.switch(pt.eq(y, self.at), 0.0, -np.inf)


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    """With one component, the last axis of its parameters is that of the weights."""

    weights: Variable
    components: tuple[Law, ...]

    @property
    @override
    def is_discrete(self) -> bool:
        return all(law.is_discrete for law in self.components)

    @property
    @override
    def is_continuous(self) -> bool:
        return all(law.is_continuous for law in self.components)

    @override
    def levels(self) -> float:
        ordinary = [law.levels() for law in self.components if not isinstance(law, Point)]
        return max(ordinary, default=np.inf) if self.is_discrete else 0

    def _each(self, function: Callable[[Law, Variable], Variable], y: Variable) -> Variable:
        if len(self.components) == 1:
            return function(self.components[0], y[..., None])
        return pt.stack(pt.broadcast_arrays(*(function(x, y) for x in self.components)), axis=-1)

    def _log_mean(self, logs: Variable) -> Variable:
        terms = odds.log(self.weights) + pt.maximum(logs, -CERTAIN)
        largest = disconnected_grad(terms.max(axis=-1))
        return largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))

    def _mixed(self, log_odds: Variable) -> Variable:
        return self._log_mean(-pt.softplus(-log_odds)) - self._log_mean(-pt.softplus(log_odds))

    @override
    def zeros(self) -> Variable:
        each = self._each(lambda law, _: law.zeros(), pt.zeros(()))
        return pt.zeros_like((self.weights + each)[..., 0])

    @override
    def atoms(self) -> list[Variable]:
        found = [at for law in self.components for at in law.atoms()]
        if self.components[1:]:
            return found
        # They depend on data alone, so the length of the components' axis is known.
        padded = [pt.atleast_1d(at) for at in found]
        return [at[..., k] for at in padded for k in range(last_length(at))]

    @override
    def log_odds(self, y: Variable) -> Variable:
        return self._mixed(self._each(lambda law, y: law.log_odds(y), y))

    @override
    def log_odds_below(self, y: Variable) -> Variable:
        return self._mixed(self._each(lambda law, y: law.log_odds_below(y), y))

    @override
    def logp(self, y: Variable) -> Variable:
        def own(law: Law, x: Variable) -> Variable:
            if self.is_continuous or self.is_discrete or isinstance(law, Point):
                return law.logp(x)
            # A density counts for nothing at an atom, where it may have no gradient.
            is_atom = self.is_atom(y) if self.components[1:] else self.is_atom(y)[..., None]
            is_others = is_atom & ~law.is_atom(x)
            return pt.switch(is_others, -CERTAIN, law.logp(pt.switch(is_others, 0.5, x)))

        is_whole = pt.isclose(self.weights.sum(axis=-1), 1)
        logp = self._log_mean(self._each(own, y))
        logp = pt.switch(logp > -ENDLESS, logp, -np.inf)
        return check_parameters(logp, self.weights >= 0, is_whole, msg="the weights sum to 1")

    @override
    def quantile(self, z: Variable, is_far: bool) -> Variable:
        found = super().quantile(z, is_far)
        # The search ends only next to an atom that is no whole number.
        for at in () if self.is_discrete else self.atoms():
            at = pt.switch(pt.isinf(at), 0.5, at)  # An infinite limit is no atom.
            lower, upper = self.scores(at)
            found = pt.switch((lower < z) & (z <= upper), at, found)
        return found
