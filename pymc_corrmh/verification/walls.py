"""Find the variables whose posterior ends at a wall, where the score identities do not hold."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_corrmh.model.reader import Point
from pymc_corrmh.verification.target import Target

# A wall that is near enough to matter stops at least one in thirty of these moves.
PROBES = 256
# It does not matter if the logp has fallen this far before it, for each entry moved: so it is where
# a matrix becomes singular to rounding. Its place is found by so many halvings.
FALL, HALVINGS = 100.0, 8


def at_walls(
    model: pm.Model,
    target: Target,
    rvs: Sequence[Variable],
    values: Point,
    rng: np.random.Generator,
) -> list[Variable]:
    """Those of `rvs` that can leave the support by moving about as far as two draws are apart."""
    origins, heads, tails = rng.integers(len(next(iter(values.values()))), size=(3, PROBES))

    def leaves(group: Sequence[Variable]) -> bool:
        names = [model.rvs_to_values[rv].name for rv in group]

        def logp(probes: np.ndarray, shares: np.ndarray) -> np.ndarray:
            points = {name: x[origins[probes]] for name, x in values.items()}
            for name in names:
                gaps = values[name][heads[probes]] - values[name][tails[probes]]
                points[name] += (shares * gaps.T).T
            return target.logp(points)

        probes = np.flatnonzero(~np.isfinite(logp(np.arange(PROBES), np.ones(PROBES))))
        if not probes.size:
            return False
        inside = np.zeros(probes.size)
        least = logp(probes, inside) - FALL * sum(values[name][0].size for name in names)
        for step in 0.5 ** np.arange(1, HALVINGS + 1):
            inside += step * np.isfinite(logp(probes, inside + step))
        return bool((logp(probes, inside) > least).any())

    # An angle's draws end where it wraps round, although its logp goes on.
    wrapping = type(pm.distributions.transforms.circular)
    angles = [rv for rv in rvs if isinstance(model.rvs_to_transforms[rv], wrapping)]
    return angles + ([rv for rv in rvs if leaves([rv])] if leaves(rvs) else [])
