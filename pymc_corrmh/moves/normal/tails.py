"""Slice sample the nu of Student-t data, with their weights integrated out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_corrmh.moves.normal.strata import Stratum, shared_nu_log_likelihood
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.priors import LOWER, log_prior
from pymc_corrmh.numerics.slice_sampling import slice_sampler


class Tails(NamedTuple):
    """A free variable, whose value plus `shift` is the nu of `strata`."""

    value: np.ndarray
    table: np.ndarray
    shift: float
    strata: Sequence[Stratum]

    @property
    def is_positive(self) -> bool:
        """Whether nu stays above `shift`, and that is not negative."""
        return self.table[0, LOWER] >= 0.0 and self.shift >= 0.0

    def share(self) -> None:
        """Hand the strata their nu."""
        for stratum in self.strata:
            assert stratum.nu is not None
            stratum.nu[:] = self.value[0] + self.shift

    def move(self, rng: np.random.Generator, distances: dict[Stratum, np.ndarray]) -> None:
        if self.strata:
            joined = np.concatenate([distances[stratum] for stratum in self.strata])
        else:
            joined = np.zeros(0)
        n = len(self.strata[0].units) if self.strata else 1
        self.value[0] = _draw(rng, self.value[0] + self.shift, self.shift, self.table, joined, n)
        self.share()


@kernel
def _log_density(log_stretch: float, arguments: tuple) -> float:
    start, shift, table, distances, n = arguments
    nu = start * math.exp(log_stretch)
    total = log_stretch + log_prior(table, 0, nu - shift)
    if total == -math.inf:
        return total
    return total + shared_nu_log_likelihood(distances, 1.0, nu, n)


_draw_log_stretch = slice_sampler(_log_density)


@kernel
def _draw(
    rng: np.random.Generator,
    nu: float,
    shift: float,
    table: np.ndarray,
    distances: np.ndarray,
    n: int,
) -> float:
    return nu * math.exp(_draw_log_stretch(rng, 1.0, 10, (nu, shift, table, distances, n))) - shift
