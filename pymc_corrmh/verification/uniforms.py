"""Draw the uniforms of a table given the other variables, for a trace that lacks them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import expit, logit

from pymc_corrmh.distributions.probit.ops import RowLogp
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.model.reader import Point
from pymc_corrmh.numerics.probit.ghk import log_weights
from pymc_corrmh.sampling.starts import initial_points

# For each draw, a row gets so many offers that it should take none with only this probability.
STALE = 0.005
MOST_OFFERS = 200
# The first draw is repeated, so that the uniforms forget their start.
BURN_IN = 20
# To look for lag, so many draws get their offers so many times over.
PROBED_DRAWS, REPEATS = 500, 8
# A change in a row's log weight counts from the first size, and as at most the second.
LARGE_CHANGE = 3.0, 20.0


class Redrawn(NamedTuple):
    stack: np.ndarray
    """Of the value variable."""
    lags: Callable[[], bool]
    """Whether some rows lag behind the draws, as where a matrix is at times nearly singular."""


def redrawn(
    model: pm.Model, uniforms: Variable, values: Point, rng: np.random.Generator
) -> Redrawn | None:
    """Draws of `uniforms`, or None if they move too slowly.

    Given a draw the rows are independent, and each has its weight in the logp as its density.
    """
    value = model.rvs_to_values[uniforms]
    nodes = {x.owner for x in ancestors(model.logp(sum=False)) if x.owner}
    node = next(x for x in nodes if isinstance(x.op, RowLogp) and value in sources(x.inputs[-1:]))
    given = [x for x in model.value_vars if x.name in values]
    table_at = interpreter(given, node.inputs[:-1])
    shape = initial_points(model, None, [0])[0][value.name].shape
    count = len(values[given[0].name])
    stack = np.empty((count, *shape))
    is_open = table_at(*(values[x.name][0, ...] for x in given))[3] > 0
    rows = _RowChains(np.array(is_open, np.int64, order="C"), rng)

    def table(draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lower, upper, factor, _ = table_at(*(values[x.name][draw, ...] for x in given))
        return lower, upper, np.array(factor, order="C")

    def lags() -> bool:
        """Without lag, further offers lower a row's weight as often as they raise it."""
        total, squares = 0.0, 0.0
        for draw in range(0, count, max(count // PROBED_DRAWS, 1)):
            rows.shares.T[is_open.T], at = expit(stack[draw]).ravel(), table(draw)
            gains = np.sum([rows.refresh(*at) for _ in range(REPEATS)], axis=0)
            gains = gains[abs(gains) > LARGE_CHANGE[0]].clip(-LARGE_CHANGE[1], LARGE_CHANGE[1])
            total, squares = total + gains.sum(), squares + gains @ gains
        return total > 3.0 * np.sqrt(squares)

    for draw in [0] * BURN_IN + [*range(count)]:
        rows.refresh(*table(draw))
        stack[draw] = logit(rows.shares.T[is_open.T]).reshape(shape)
    return Redrawn(stack, lags) if rows.keep_up() else None


class _RowChains:
    """Independent Metropolis chains, one for the shares of each row.

    A row whose shares lag behind the draws would bias the test, and a few unlikely rows take few
    offers. So each row has its own number of offers, which its past alone decides.
    """

    def __init__(self, is_open: np.ndarray, rng: np.random.Generator) -> None:
        self._is_open, self._rng, self.shares = is_open, rng, rng.random(is_open.shape)
        self._taken, self._offered = np.ones(is_open.shape[1]), np.full(is_open.shape[1], 2.0)

    def _needed_offers(self) -> np.ndarray:
        return np.log(STALE) / np.log1p(-self._taken / self._offered)

    def keep_up(self) -> bool:
        """Whether every row has moved in most draws."""
        return bool(self._needed_offers().max() < 3 * MOST_OFFERS)

    def refresh(self, lower: np.ndarray, upper: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Make each row its offers, and return the change in its log weight."""
        offers = np.ceil(self._needed_offers()).clip(1, MOST_OFFERS).astype(int)
        ends = np.cumsum(offers + 1)
        firsts, row = ends - offers - 1, np.repeat(np.arange(len(offers)), offers + 1)
        # Each row's own shares, and then its offers.
        shares = self._rng.random((len(factor), len(row)))
        shares[:, firsts] = self.shares
        lower, upper, is_open = (x.take(row, axis=1) for x in (lower, upper, self._is_open))
        logps, _ = log_weights(lower, upper, is_open, factor, shares)
        thresholds, held = logps + self._rng.standard_exponential(len(row)), firsts.copy()
        for k in range(1, offers.max() + 1):
            active = np.flatnonzero(offers >= k)
            taking = active[thresholds[firsts[active] + k] > logps[held[active]]]
            held[taking] = firsts[taking] + k
            self._taken[taking] += 1
        self._offered += offers
        self.shares = shares[:, held]
        return logps[held] - logps[firsts]
