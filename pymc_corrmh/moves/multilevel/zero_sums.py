"""Effects that sum to zero over their groups.

`whitening` gives free normals z', with variances d under the `Quadratics`. With s = sum(z'),

    z = z' - s d / sum(d)

is the draw given a sum of zero (conditioning by kriging), and (z, s) has a constant Jacobian.
The chain carries s as an auxiliary variable with the law N(0, sum(d)). That integrates to 1 for any
parameters, so it leaves the posterior alone; and it is about the law that whitening expects.

Each kernel takes one row of a grouping with a diagonal root. `weight` is precision * scale².
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel


@kernel
def _variances(weight: float, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    """Each d, and their sum."""
    d, total = np.empty(curvature.size), 0.0
    for g in range(d.size):
        d[g] = 1.0 / (1.0 + weight * curvature[g])
        total += d[g]
    return d, total


@kernel
def forward(
    scale: float, weight: float, curvature: np.ndarray, z: np.ndarray, effects: np.ndarray
) -> tuple[float, float]:
    """Make `z` and `effects` sum to zero. Returns s in its sds, and the change in the log prior."""
    d, variance = _variances(weight, curvature)
    s, change = 0.0, -0.5 * math.log(variance)
    for g in range(z.size):
        s += z[g]
        change += 0.5 * z[g] * z[g]
    for g in range(z.size):
        z[g] -= s * d[g] / variance
        effects[g] = scale * z[g]
        change -= 0.5 * z[g] * z[g]
    return s / math.sqrt(variance), change - 0.5 * s * s / variance


@kernel
def backward(
    scale: float,
    weight: float,
    curvature: np.ndarray,
    z: np.ndarray,
    standard_sum: float,
    by_effects: np.ndarray,
    by_z: np.ndarray,
) -> tuple[float, float]:
    """Carry the derivatives back to z', for `whitening.backward`, which adds that of z's prior.

    Returns the derivatives by `scale` and by `weight`.
    """
    d, variance = _variances(weight, curvature)
    pull = standard_sum / math.sqrt(variance)
    by_scale, mean, slope, through_d = 0.0, 0.0, 0.0, 0.0
    for g in range(z.size):
        by_scale += by_effects[g] * z[g]
        by_z[g] += scale * by_effects[g]
        by_effects[g] = 0.0
        mean += (by_z[g] - z[g]) * d[g] / variance
        slope -= curvature[g] * d[g] * d[g]
        through_d -= (by_z[g] - z[g]) * curvature[g] * d[g] * d[g]
    for g in range(z.size):
        by_z[g] -= mean + pull
    of_sum = 0.5 * (pull * pull - 1.0 / variance) * slope
    return by_scale, of_sum - pull * (through_d - mean * slope)
