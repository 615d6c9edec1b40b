"""A change of coordinate under which the posterior of a log scale is nearly normal.

A scale whose posterior reaches zero has a log with a long left tail and a steep right wall. So let

    scale = knee * expm1(GROWTH * psi(q)) / GROWTH,   psi(q) = q Phi(q) + phi(q).

Below the knee a flat density of the scale becomes a normal tail in q. Above it the scale is at
first linear in q, and then exponential, for the heavy tails that few groups leave.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel

GROWTH = 0.3


@kernel
def _log_scale(q: float) -> tuple[float, float, float]:
    """log(scale / knee), its derivative, and the derivative of the log of that."""
    normal, below = (
        math.exp(-0.5 * q * q) / math.sqrt(2.0 * math.pi),
        0.5 * math.erfc(-q / math.sqrt(2.0)),
    )
    grown = GROWTH * (q * below + normal)
    slope = -GROWTH * below / math.expm1(-grown)
    return (
        grown + math.log(-math.expm1(-grown) / GROWTH),
        slope,
        normal / below + GROWTH * below - slope,
    )


@kernel
def warp(
    log_knees: np.ndarray, coordinates: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> float:
    """Turn q into a log scale wherever there is a knee, and return the log Jacobian.

    Fills in each coordinate's derivative, and the gradient of that log Jacobian.
    """
    total = 0.0
    for j in range(coordinates.size):
        slopes[j], bends[j] = 1.0, 0.0
        if not math.isnan(log_knees[j]):
            log_scale, slopes[j], bends[j] = _log_scale(coordinates[j])
            coordinates[j] = log_knees[j] + log_scale
            total += math.log(slopes[j])
    return total


@kernel
def unwarp(log_knees: np.ndarray, coordinates: np.ndarray) -> None:
    """The inverse of `warp`, by Newton's method, which a concave function lets converge."""
    for j in range(coordinates.size):
        if not math.isnan(log_knees[j]):
            wanted = max(coordinates[j] - log_knees[j], -600.0)
            q = -math.sqrt(-2.0 * wanted) if wanted < 0.0 else 0.0
            for _ in range(50):
                log_scale, slope, _ = _log_scale(q)
                q += (wanted - log_scale) / slope
                if abs(wanted - log_scale) < 1e-10:
                    break
            coordinates[j] = q
