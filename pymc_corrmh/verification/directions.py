"""The directions in which the draws are tested.

A direction must not depend on the draws that it tests, so each is learned from other draws.
Arrays have the axes (chain, draw, entry).
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_corrmh.verification.identities import CHUNK, Tests, without_far_values

# Each part of the draws takes its regressions from the part before it.
# With two parts, the errors of the two would be the same, and would not average out.
PARTS = 3
# The other directions are learned from the first of these shares of each chain, and tested on the
# second. The draws between keep the two apart.
LEARNING, TESTING = 0.3, 0.65
# An entry's partners are at most so many places away, which keeps the time linear in the entries.
FARTHEST_PARTNER = 5000
CURVATURE_AXES = 32


def all_tests(
    x: np.ndarray, gradient: np.ndarray, gradient_at: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Tests]:
    """Every test of the draws `x`. `gradient_at` takes other points, as (point, entry)."""
    chains, length, size = x.shape
    centre = np.median(x, axis=(0, 1))
    centred, entries = x - centre, np.arange(size)

    def axis(entry: int) -> np.ndarray:
        return (entries == entry).astype(float)

    yield Tests("mean", entries, centred, gradient, axis)
    yield Tests("spread", entries, centred, gradient, axis)
    if size == 1:
        return
    tame = without_far_values(centred)
    if size <= chains * length:
        slopes, regression = _along_regressions(tame, gradient)
        yield Tests("mean", entries, centred, slopes, regression)
        yield Tests("spread", entries, centred, slopes, regression)

    early, late = np.s_[:, : int(LEARNING * length)], np.s_[:, -int(TESTING * length) :]
    sd = tame[early].std(axis=(0, 1))
    unit = np.divide(1.0, sd, out=np.zeros(size), where=sd > 0)
    bounded = (centred * unit).clip(-3.0, 3.0).astype(np.float32)
    partners = _partners(bounded[early], gradient[early], bounded[late])
    yield Tests("dependence", entries, partners, gradient[late], axis)

    def curvature(v: np.ndarray) -> np.ndarray:
        below, above = gradient_at(centre + np.outer([-0.05, 0.05], sd * v))
        return np.nan_to_num(10.0 * sd * (below - above), posinf=0.0, neginf=0.0)

    axes = _extreme_eigenvectors(curvature, size)
    positions, steps = centred[late] @ (axes * unit).T, axes * sd
    yield Tests(
        "spread", abs(axes).argmax(1), positions, gradient[late] @ steps.T, steps.__getitem__
    )


def _along_regressions(
    x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """The slopes along the regression of all entries on each one, and those directions.

    They show an error that correlated entries share, to which an entry's own axis is nearly blind.
    """
    parts = np.array_split(np.arange(x.shape[1]), PARTS)

    def regressions(part: int, entries: slice) -> np.ndarray:
        before = x[:, parts[part - 1]].reshape(-1, x.shape[-1])
        before = before - before.mean(axis=0)
        squares = np.maximum((before[:, entries] ** 2).sum(axis=0), np.finfo(float).tiny)
        return before.T @ before[:, entries] / squares

    def direction(entry: int) -> np.ndarray:
        of_parts = [regressions(i, slice(entry, entry + 1))[:, 0] for i in range(PARTS)]
        return np.repeat(of_parts, [*map(len, parts)], axis=0)

    slopes = [gradient[:, part] @ regressions(i, slice(None)) for i, part in enumerate(parts)]
    return np.concatenate(slopes, axis=1), direction


def _partners(x: np.ndarray, gradient: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each entry, a weighted sum of the other entries of the draws `later`.

    No other entry should be correlated with an entry's gradient. Its weight is the cube of that
    correlation in `x`, so that one wrong pair stands out among thousands, and many still add up.
    """
    size = x.shape[-1]
    gradient = without_far_values(gradient).reshape(-1, size)
    gradient = gradient - gradient.mean(axis=0)
    gradient = np.nan_to_num(gradient / np.linalg.norm(gradient, axis=0)).astype(x.dtype)
    rows, later_rows = x.reshape(-1, size), later.reshape(-1, size)
    sums = np.empty_like(later_rows)
    for start in range(0, size, CHUNK):
        chunk = slice(start, start + CHUNK)
        near = slice(max(start - FARTHEST_PARTNER, 0), chunk.stop + FARTHEST_PARTNER)
        weights = rows[:, near].T @ gradient[:, chunk]
        np.fill_diagonal(weights[start - near.start :], 0.0)
        sums[:, chunk] = later_rows[:, near] @ (weights * weights * weights)
    return sums.reshape(later.shape)


def _extreme_eigenvectors(product: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Lanczos's estimates of the eigenvectors of a symmetric matrix, which are best at both ends.

    The flattest and the steepest axes of the logp show an error in a weak dependence among many
    entries, which no pair of them would show.
    """
    rng = np.random.default_rng(0)
    basis, images, v = np.empty((0, size)), np.empty((0, size)), np.zeros(size)
    for _ in range(min(size, CURVATURE_AXES)):
        # The noise is the start, and a new start whenever the basis holds its own images.
        v = v + 1e-9 * (np.linalg.norm(v) or 1.0) * rng.standard_normal(size)
        for _ in range(2):  # The second time removes what rounding has left.
            v = v - (basis @ v) @ basis
        basis = np.vstack([basis, v / np.linalg.norm(v)])
        images = np.vstack([images, v := product(basis[-1]).clip(-1e100, 1e100)])
    projected = basis @ images.T
    return np.linalg.eigh(projected + projected.T).eigenvectors.T @ basis
