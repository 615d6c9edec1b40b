"""Random matrices with known and bounded entries: exact where that is cheap, or else by chains."""

import math
from functools import lru_cache

import numpy as np

from pymc_corrmh.constraints.region import Region
from pymc_corrmh.generators import chordal
from pymc_corrmh.generators.row_chain import RowChain
from pymc_corrmh.generators.tasks import run_seeded_tasks
from pymc_corrmh.numerics.interrupts import ctrl_c_deferred

# Rejection counts as cheap if this share of a trial's proposals keep the bounds.
TRIAL = 300
LEAST_ACCEPTANCE = 0.03
# Each block has its own random stream, so changing this changes the draws of a seed.
ENTRIES_PER_BLOCK = 2**15


def fill_constrained(
    rng: np.random.Generator, region: Region, etas: np.ndarray, cholesky: bool, out: np.ndarray
) -> None:
    """Write matrices, or their factors, into `out`. `etas` broadcasts to its batch."""
    etas = np.broadcast_to(etas, out.shape[:-2]).ravel()
    out = out.reshape(-1, region.n, region.n)
    step = math.ceil(ENTRIES_PER_BLOCK / region.n**2)
    blocks = []
    for eta in np.unique(etas):
        method, at = method_for(region, float(eta)), np.flatnonzero(etas == eta)
        blocks += [(method, at[start : start + step]) for start in range(0, len(at), step)]

    def fill(stream: np.random.Generator, block: tuple[Rejection | RowChain, np.ndarray]) -> None:
        method, at = block
        out[at] = method.draw(stream, len(at), cholesky)

    run_seeded_tasks(fill, blocks, rng)


class Rejection:
    """Exact draws given the known entries, of which those that keep the bounds are returned."""

    def __init__(self, region: Region, order: list[int], eta: float) -> None:
        self._region, self._order, self._eta = region, order, eta
        self.acceptance = 1.0
        if region.has_bounds:
            self.acceptance = len(self._kept(np.random.default_rng(0), TRIAL)) / TRIAL

    def draw(self, rng: np.random.Generator, count: int, factors: bool) -> np.ndarray:
        found: list[np.ndarray] = []
        while (missing := count - sum(map(len, found))) > 0:
            found.append(self._kept(rng, math.ceil(missing / self.acceptance)))
        roots = np.concatenate(found)[:count]
        return chordal.triangular(roots) if factors else self._region.matrices(roots)

    def _kept(self, rng: np.random.Generator, proposals: int) -> np.ndarray:
        region = self._region
        roots = chordal.draw_roots(rng, region, self._order, self._eta, proposals)
        if not region.has_bounds:
            return roots
        return roots[(region.excess(roots @ roots.mT)[:, *region.free] <= 0.0).all(axis=1)]


@lru_cache(maxsize=16)
@ctrl_c_deferred()
def method_for(region: Region, eta: float) -> Rejection | RowChain:
    if (order := chordal.perfect_order(region.is_known)) is not None:
        rejection = Rejection(region, order, eta)
        if rejection.acceptance >= LEAST_ACCEPTANCE:
            return rejection
    return RowChain(region, eta)
