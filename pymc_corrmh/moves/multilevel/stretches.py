"""Stretch the few directions of v that whitening each group by itself leaves wide.

With crossed factors, raising all effects of one and lowering those of another changes no row. Only
the prior holds that direction, while each group's own rows set its whitening. So tuning measures
the curvature among the shifts of whole rows of effects (Rayleigh-Ritz), and widens the flat ones.
"""

import numpy as np

from pymc_corrmh.moves.multilevel.density import Density
from pymc_corrmh.moves.multilevel.effects import row_of_effects, white_noise

DIFFERENCE = 0.01
# A direction is stretched by this share of its width, which varies with the scales, if that comes
# to more than the least stretch.
SHARE, LEAST, MOST = 0.7, 1.5, 1000.0
MOST_ROWS = 40


def find_stretches(density: Density) -> np.ndarray:
    """`Quadratics.stretches`, at the centre of a density that has none. Leaves its place stale."""
    target, place, size = density.target, density.place, density.size
    position, nothing = np.zeros(size + len(place.z)), target.quadratics.stretches
    if len(target.groupings.table) < 2 or len(target.groupings.scales) > MOST_ROWS:
        return nothing

    def gradient_at(v: np.ndarray) -> np.ndarray:
        position[size:] = v
        density(position, gradient := np.full(len(position), np.nan), False)
        return gradient[size:]

    shifts = []
    for row in range(len(target.groupings.scales)):
        gradient_at(np.zeros(len(place.z)))
        places, variances = row_of_effects(target, target.quadratics.curvature, row)
        place.z[places] += 1.0 - variances  # Groups with no data stay behind.
        shifts.append(white_noise(target))
    if not np.isfinite(shifts).all():
        return nothing
    basis = np.linalg.qr(np.transpose(shifts))[0].T
    changes = [gradient_at(-x) - gradient_at(x) for x in DIFFERENCE * basis]
    curvature = changes @ basis.T / (2.0 * DIFFERENCE)
    if not np.isfinite(curvature).all():
        return nothing
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T))
    widths = np.minimum(SHARE / np.sqrt(np.where(values > 0, values, np.inf)), MOST)
    is_wide = widths > LEAST
    return np.sqrt(widths[is_wide, None] - 1.0) * (vectors.T[is_wide] @ basis)
