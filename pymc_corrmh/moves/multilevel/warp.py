"""A change of coordinate under which the posterior of a log scale is nearly normal.

A scale whose posterior reaches zero has a log with a long left tail and a steep right wall. So let

    scale = knee * expm1(growth * psi(q)) / growth,   psi(q) = q Phi(q) + phi(q).

Below the knee a flat density of the scale becomes a normal tail in q. Above it the scale is at
first linear in q, and then exponential, for the heavy tails that few groups leave.
"""

import math

import numpy as np

from pymc_corrmh.moves.multilevel.arrays import Metric
from pymc_corrmh.numerics.jit import kernel

GROWTH = 0.3
# The sd of the log of a scale whose posterior is half normal.
HALF_NORMAL_WIDTH = 0.7
SHARPEST = 3.0


def suited_to(widths: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knees, over the scales' modes, and growths, for logs with these posterior sds.

    `groups` counts the effects that each scale spreads, or is 0 for a scale of something else.
    """
    widths = np.minimum(widths, 1.0)
    # The further zero is from the mode, the faster a normal law falls there.
    knees = widths / np.clip(HALF_NORMAL_WIDTH / widths, 1.0, SHARPEST)
    # The data tell of log(scale² + error²), where `error` is that of one group's effect. Below
    # that error the scale itself is nearly normal, and above it its log.
    errors = np.sqrt(np.maximum(widths * np.sqrt(2.0 * groups) - 1.0, 0.0))
    return knees, knees / np.maximum(errors, widths / GROWTH)


@kernel
def _log_scale(q: float, growth: float) -> tuple[float, float, float]:
    """log(scale / knee), its derivative, and the derivative of the log of that."""
    normal, below = (
        math.exp(-0.5 * q * q) / math.sqrt(2.0 * math.pi),
        0.5 * math.erfc(-q / math.sqrt(2.0)),
    )
    grown = growth * (q * below + normal)
    derivative = -growth * below / math.expm1(-grown)
    return (
        grown + math.log(-math.expm1(-grown) / growth),
        derivative,
        normal / below + growth * below - derivative,
    )


@kernel
def warp(
    metric: Metric, coordinates: np.ndarray, derivatives: np.ndarray, gradient: np.ndarray
) -> float:
    """Turn q into a log scale wherever there is a knee, and return the log Jacobian.

    Fills in each coordinate's derivative, and the `gradient` of that log Jacobian.
    """
    total, log_knees = 0.0, metric.log_knees
    for j in range(coordinates.size):
        derivatives[j], gradient[j] = 1.0, 0.0
        if not math.isnan(log_knees[j]):
            log_scale, derivatives[j], gradient[j] = _log_scale(coordinates[j], metric.growths[j])
            coordinates[j] = log_knees[j] + log_scale
            total += math.log(derivatives[j])
    return total


@kernel
def unwarp(metric: Metric, coordinates: np.ndarray) -> None:
    """The inverse of `warp`, by Newton's method, which a concave function lets converge."""
    log_knees = metric.log_knees
    for j in range(coordinates.size):
        if not math.isnan(log_knees[j]):
            wanted = max(coordinates[j] - log_knees[j], -600.0)
            q = -math.sqrt(-2.0 * wanted) if wanted < 0.0 else 0.0
            for _ in range(50):
                log_scale, derivative, _ = _log_scale(q, metric.growths[j])
                q += (wanted - log_scale) / derivative
                if abs(wanted - log_scale) < 1e-10:
                    break
            coordinates[j] = q
