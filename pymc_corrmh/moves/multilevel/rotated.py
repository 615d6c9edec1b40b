"""Whiten effects whose levels are related, in the eigenvectors of the curvature across levels.

If the predictor is G z Cᵀ, the curvature is about GᵀG ⊗ CᵀWC. With z = V w, for the eigenvectors V
of its sum over the columns, the rows of w are standard normal and nearly separate groups. They are
the model's only grouping. Each chain finds its own V, and a poor one costs only speed.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from typing_extensions import override

from pymc_corrmh.moves.multilevel.arrays import GROUPS, WIDTH, DensityArrays, Quadratics, blocks_of
from pymc_corrmh.moves.multilevel.coordinates import chols_at
from pymc_corrmh.moves.multilevel.effects import precision_of
from pymc_corrmh.moves.multilevel.mode import climb_briefly, fit_coordinates
from pymc_corrmh.moves.multilevel.probes import ProbeFitter, Probes
from pymc_corrmh.moves.multilevel.quadratics import clip_negative_curvature
from pymc_corrmh.moves.multilevel.rotation import reflections_to
from pymc_corrmh.moves.multilevel.sampler import Walker
from pymc_corrmh.numerics.linalg import invert_lower

# Directions with less curvature than this, beside the prior's 1, need not be told apart.
WEAK = 0.1
# The search for them starts with so many. The fewest kept allow for a scale that is far from sure.
FIRST_DIRECTIONS, FEWEST_DIRECTIONS = 64, 24
# Searches for the mode, of so many steps, follow each other until one gains little log density.
MOST_SEARCHES, STEPS, LITTLE = 8, 8, 10.0
# The first begins with the logs of all scales lower by this much.
SHRINKAGE = 1.5
# Conjugate gradients stop within this many sds of the effects' mean.
TOLERANCE, MOST_ITERATIONS = 0.1, 30


class RotatedFitter(ProbeFitter):
    """The quadratics leave out the curvature between rows of w, but their means heed it."""

    # A few smooth directions hold most of the curvature, and would decide the regression.
    power = 1.0
    # Where the columns have their data at different levels, neighbouring rows of w still meet.
    batches = 8

    def rotation(self, rng: np.random.Generator, target: DensityArrays) -> Quadratics:
        """Flat quadratics, in the eigenvectors of the curvature at the last evaluation."""
        old, (n, levels) = target.quadratics, self._table[0, [WIDTH, GROUPS]]
        probes = Probes(target.graph, np.zeros((0, 0)), self._step)

        def curvature(vector: np.ndarray) -> np.ndarray:
            steps = np.eye(n)[:, :, None] * vector
            images = np.array([*map(probes.curvature, steps)])
            return np.nan_to_num(images.trace(), posinf=0.0, neginf=0.0)

        strengths, vectors = strong_directions(rng, curvature, levels)
        return old._replace(
            curvature=np.zeros_like(old.curvature),
            score=np.zeros_like(old.score),
            cross_curvature=np.zeros_like(old.cross_curvature),
            reflections=reflections_to(vectors),
            strengths=strengths,
        )

    @override
    def _regressors(
        self, probes: Probes, chol: np.ndarray, precision: float, u: np.ndarray, own: np.ndarray
    ) -> list[np.ndarray]:
        """Probes give -H u_i exactly. No fixed effect shifts all rows of w alike."""
        inverse = invert_lower(chol)
        steps = [np.outer(column, effects) for column, effects in zip(inverse.T, u.T, strict=True)]
        return [(inverse.T @ np.array([*map(probes.curvature, steps)])).T / -precision, 0.0 * own]

    @override
    def fit(self, target: DensityArrays, mean: np.ndarray, count: int) -> Quadratics:
        """Each derivative b becomes M M*⁻¹ b, for the quadratics' precision M and the whole M*.

        A fixed effect is nearly collinear with the smoothest effects, which must undo it exactly.
        """
        summary = self._views(mean := mean.copy())
        [chol] = chols_at(target.groupings, target.work.place)
        probes = Probes(target.graph, target.quadratics.reflections, self._step)
        precision, n = precision_of(target.quadratics, target.work.place.parameters), len(chol)
        clip_negative_curvature(blocks := blocks_of(self._table[0], summary.blocks))
        to_z, size = precision * chol.T, len(summary.g)
        values, vectors = np.linalg.eigh(np.nan_to_num(to_z @ blocks @ chol))
        root = vectors / np.sqrt(1.0 + abs(values))[:, None]

        def whitened(x: np.ndarray) -> np.ndarray:
            step = np.einsum("gij,jg->ig", root, x.reshape(n, -1))
            return np.einsum("gij,ig->jg", root, step + probes.curvature(step)).ravel()

        def corrected(b: np.ndarray, sd: float = 1.0) -> np.ndarray:
            given = np.einsum("gij,ig->jg", root, b.reshape(n, -1)).ravel()
            operator = LinearOperator((size, size), whitened, dtype=float)
            x = cg(operator, given, rtol=1e-3, atol=TOLERANCE / sd, maxiter=MOST_ITERATIONS)[0]
            if not 0.0 < x @ given < np.inf:  # Far from the mode, M* may be indefinite.
                return b.reshape(n, -1)
            return np.einsum("gij,jg->ig", root * (1.0 + abs(values))[:, None], x.reshape(n, -1))

        inverse = invert_lower(chol)
        to_u, w = inverse.T / precision, inverse @ summary.u.reshape(n, -1)
        summary.g[:] = (to_u @ (w + corrected(to_z @ summary.g.reshape(n, -1) - w))).ravel()
        sds = np.linalg.norm(target.metric.root, axis=1)
        for j, sd in enumerate(sds[len(sds) - len(summary.theta) :]):
            summary.by_theta[:, j] = (to_u @ corrected(probes.by_coordinate(j), sd)).ravel()
        return super().fit(target, mean, count)


def strong_directions(
    rng: np.random.Generator, product: Callable[[np.ndarray], np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of a symmetric matrix's eigenvalues above `WEAK`, and their vectors as columns.

    The basis doubles by random products (Halko, Martinsson and Tropp 2011) until it holds them all.
    """
    basis, images = np.zeros((2, size, 0))
    while True:
        known = basis.shape[1]
        new = rng.standard_normal((size, max(known, FIRST_DIRECTIONS)))
        if known + 2 * new.shape[1] >= size:
            new = rng.standard_normal((size, size - known))
        else:
            new = np.column_stack([*map(product, (new - basis @ (basis.T @ new)).T)])
        new = np.linalg.qr(np.hstack([basis, new]))[0][:, known:]
        basis, images = np.hstack([basis, new]), np.column_stack([images, *map(product, new.T)])
        values, vectors = np.linalg.eigh(basis.T @ images, "U")
        order = np.argsort(-abs(values))[: max(np.sum(abs(values) > WEAK), FEWEST_DIRECTIONS)]
        if len(values) == size or len(order) < 0.8 * len(values):
            return abs(values[order]), basis @ vectors[:, order]


class RotatedWalker(Walker):
    _fitter: RotatedFitter
    rotates = True

    @override
    def _find_mode(self, rng: np.random.Generator) -> np.ndarray | None:
        """The curvature at the start may be far from the posterior's, so rotate at each mode."""
        if not self._settings.effort:
            return super()._find_mode(rng)
        density, roles, margin = self.density, self._roles, LITTLE + self.density.size
        # Once the effects have taken on a fixed effect's part, they are slow to give it back.
        fit_coordinates(density, self._fitter, roles)
        # Wide effects add up over the levels to a wild predictor.
        coordinates = density.place.coordinates[density.size - len(roles.linear) :]
        coordinates -= SHRINKAGE * roles.logarithmic
        height, best, target = -np.inf, None, density.target
        for search in range(MOST_SEARCHES):
            before = self._rotate(rng, is_first=search == 0)
            mode = climb_briefly(rng, density, self._fitter, roles, STEPS)
            if mode is None or not (after := density(mode, np.empty_like(mode))) > height - margin:
                break
            height, best, target = after, mode, density.target
            if search and after < before + margin:
                break
        density.target = target
        return best

    def _rotate(self, rng: np.random.Generator, is_first: bool) -> float:
        """Rotate and fit at the density's place, and return its value there."""
        density, record = self.density, self.density.target.work.record
        here, gradient = record.copy(), np.empty(density.size + len(density.place.z))

        def evaluate(quadratics: Quadratics) -> float:
            record[:] = here
            density.whiten_by(quadratics)
            return density(density.position(), gradient)

        evaluate(density.target.quadratics)
        evaluate(fitted := self._fitter.rotation(rng, density.target))
        if np.isfinite(summary := self._fitter.summarise(rng, density.target)).all():
            new = self._fitter.fit(density.target, summary, 1)
            # From the start, a whole Newton step to the quadratics' mode may overshoot.
            is_safe = not is_first and np.isfinite(new.score).all()
            fitted = new if is_safe else fitted._replace(curvature=new.curvature)
        return evaluate(fitted)
