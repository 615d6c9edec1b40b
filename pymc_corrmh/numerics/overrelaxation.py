"""Overrelaxation (Adler 1981) in one dimension, corrected by Metropolis-Hastings.

A draw that leans to the far side of the mean cancels part of the last draw's error.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_corrmh.numerics.jit import inlined, inner_kernel
from pymc_corrmh.numerics.slice_sampling import slice_sampler
from pymc_corrmh.numerics.sphere import accepts

# This share of updates slice samples all the same, which gets a chain back from the far tails.
SLICE_SHARE = 0.05
# The fit is trusted if its centre is within this many expected sds of the expected one.
FARTHEST = 10.0
NEWTON_STEPS = 6


@inlined
def _lean(
    rng: np.random.Generator, old: float, centre: float, sd: float, overrelaxation: float
) -> tuple[float, float]:
    """A proposal that is reversible for this normal law, and its Hastings term."""
    start = (old - centre) / sd
    fresh = math.sqrt(1.0 - overrelaxation * overrelaxation) * rng.standard_normal()
    end = fresh - overrelaxation * start
    return centre + sd * end, 0.5 * (end * end - start * start)


def variance_sampler(log_density: Callable[[float, tuple], float]) -> Callable[..., float]:
    """Compile a reversible update for `log_density(log of a multiplier of a variance, arguments)`.

    The density should be roughly that of `rows` normal residuals whose standardised squares now sum
    to `misfit`. The update returns that log, with an autocorrelation of about -`overrelaxation`.
    """
    draw_by_slice = slice_sampler(log_density)

    def update(
        rng: np.random.Generator, rows: int, misfit: float, overrelaxation: float, arguments: tuple
    ) -> float:
        if overrelaxation > 0.0 and misfit > 0.0 and rng.random() > SLICE_SHARE:
            # The cube root of a Gamma precision is nearly normal (Wilson and Hilferty 1931). Its
            # fit is made about 1, which is the same variance wherever the chain stands.
            old, width = (misfit / (rows + 2.0)) ** (1 / 3), math.sqrt(2.0 / (rows + 2.0)) / 3.0

            def log_density_at(root: float) -> float:
                return log_density(3.0 * math.log(old / root), arguments) - math.log(root)

            left, middle, right = (
                log_density_at(1.0 - width),
                log_density_at(1.0),
                log_density_at(1.0 + width),
            )
            curvature, slope = 2.0 * middle - left - right, 0.5 * (right - left)
            if 0.5 < curvature < 2.0 and abs(slope) < FARTHEST * curvature:
                centre, sd = 1.0 + width * slope / curvature, width / math.sqrt(curvature)
                new, hastings = _lean(rng, old, centre, sd, overrelaxation)
                if new > 0.0 and accepts(rng, log_density_at(new) - log_density_at(old) + hastings):
                    return 3.0 * math.log(old / new)
                return 0.0
        return draw_by_slice(rng, 6.0 / math.sqrt(rows + 2.0), 20, arguments)

    return inner_kernel(update, over=log_density)


def inverse_root_sampler(log_density: Callable[[float, tuple], float]) -> Callable[..., float]:
    """As `variance_sampler`, for a number whose inverse square root is nearly normal.

    Its peak is sought from `anchor`: the log multiplier that leads to some value which is the
    same wherever the chain stands.
    """
    draw_by_slice = slice_sampler(log_density)

    def update(
        rng: np.random.Generator, anchor: float, overrelaxation: float, arguments: tuple
    ) -> float:
        def log_density_at(root: float) -> float:
            return log_density(anchor - 2.0 * math.log(root), arguments) - math.log(root)

        old, centre, sd = math.exp(0.5 * anchor), 1.0, 0.1
        for _ in range(NEWTON_STEPS if rng.random() > SLICE_SHARE else 0):
            left, right = log_density_at(centre - sd), log_density_at(centre + sd)
            curvature = 2.0 * log_density_at(centre) - left - right
            if not 0.01 < curvature < math.inf:
                break
            distance, sd = 0.5 * (right - left) / math.sqrt(curvature), sd / math.sqrt(curvature)
            centre = min(max(centre + distance * sd, 0.5 * centre), 2.0 * centre)
            sd = min(sd, 0.5 * centre)
            if abs(distance) < 0.5 and 0.5 < curvature < 2.0:
                new, hastings = _lean(rng, old, centre, sd, overrelaxation)
                if new > 0.0 and accepts(rng, log_density_at(new) - log_density_at(old) + hastings):
                    return anchor - 2.0 * math.log(new)
                return 0.0
        return draw_by_slice(rng, 1.0, 10, arguments)

    return inner_kernel(update, over=log_density)
