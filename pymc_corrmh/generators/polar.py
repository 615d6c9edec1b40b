"""The polar method (Pourahmadi and Wang, 2015): each row in hyperspherical coordinates.

The angles are independent, and those of column j have density proportional to
sin(angle) ** (2 eta + n - 3 - j) on (0, π). They are drawn by rejection, which is exact and much
cheaper than inverting their distribution function.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import SMALLEST_DIAGONAL, accepts

RIGHT_ANGLE = math.pi / 2


@kernel
def fill_factors(rng: np.random.Generator, etas: np.ndarray, out: np.ndarray) -> None:
    """Write factors into the zeroed stack `out`; `etas` has one entry, or one for each."""
    count, n, _ = out.shape
    for m in range(count):
        # The diagonal gathers the product of each row's sines.
        np.fill_diagonal(out[m], 1.0)
        for j in range(n):
            out[m, j, j] = max(out[m, j, j], SMALLEST_DIAGONAL)
            power = 2.0 * etas[m % etas.size] + (n - 3 - j)
            for k in range(j + 1, n):
                cosine, sine = _peaked_angle(rng, power) if power > 1 else _flat_angle(rng, power)
                out[m, k, j] = cosine * out[m, k, k]
                out[m, k, k] *= sine


@kernel
def _peaked_angle(rng: np.random.Generator, power: float) -> tuple[float, float]:
    """Propose the distance x from a right angle, under the bound cos(x) ≤ exp(-x² / 2)."""
    while True:
        normal = rng.standard_normal()
        distance = normal / math.sqrt(power)
        if abs(distance) < RIGHT_ANGLE:
            cosine = math.sin(distance)
            if accepts(rng, 0.5 * (power * math.log1p(-cosine * cosine) + normal * normal)):
                return cosine, math.cos(distance)


@kernel
def _flat_angle(rng: np.random.Generator, power: float) -> tuple[float, float]:
    """Propose the distance x from a pole from x ** power, which has any spike that the law has."""
    log_bound = max(0.0, -power * math.log(RIGHT_ANGLE))
    while True:
        distance = RIGHT_ANGLE * math.exp(-rng.standard_exponential() / (power + 1.0))
        distance = max(distance, SMALLEST_DIAGONAL)
        sine = math.sin(distance)
        if accepts(rng, power * math.log(sine / distance) - log_bound):
            return math.copysign(math.cos(distance), rng.random() - 0.5), sine
