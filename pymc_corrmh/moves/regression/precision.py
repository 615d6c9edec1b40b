"""Solve with the precision of the coefficients, without forming it where it is large."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from pymc_corrmh.moves.regression.equations import Likelihood

# Up to these sizes a Cholesky factor beats a diagonalisation that is exact, conjugate gradients
# with one that is not, and conjugate gradients with none.
TINY, SMALL, LARGE = 32, 250, 1500
TOLERANCE = 1e-10
MOST_ITERATIONS = 2000


class Precision:
    """diag(prior) plus a Kronecker product for each likelihood, on the coefficients `free`.

    `scratch` keeps the last diagonalisation of the predictors, which depends on its key alone.
    """

    def __init__(self, likelihoods: Sequence[Likelihood], prior: np.ndarray, scratch: dict) -> None:
        self._likelihoods, self._prior, self._scratch = likelihoods, prior, scratch
        self._size = len(prior)

    def _padded(self, x: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        held = likelihood.equations.placement.shape[1] - self._size
        return np.concatenate([x, np.zeros(held)]) if held else x

    def times(self, x: np.ndarray) -> np.ndarray:
        total = self._prior * x
        for part in self._likelihoods:
            white = part.root @ part.equations.matrix(self._padded(x, part)) @ part.whitener.T
            total += part.equations.by_coefficient(part.root.T @ white @ part.whitener)[
                : self._size
            ]
        return total

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A normal draw that has this matrix as its covariance."""
        total = np.sqrt(self._prior) * rng.standard_normal(self._size)
        for part in self._likelihoods:
            white = rng.standard_normal((len(part.root), len(part.whitener)))
            total += part.equations.by_coefficient(part.root.T @ white @ part.whitener)[
                : self._size
            ]
        return total

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The inverse of this matrix, times `b`."""
        approximate, is_exact = self._approximate_inverse
        if is_exact:
            return approximate(b)
        # In units of the diagonal, so that the tolerance means the same for every coefficient.
        units, shape = np.sqrt(self.diagonal), (self._size, self._size)
        scaled = LinearOperator(shape, lambda x: self.times(x / units) / units, dtype=float)
        inverse = LinearOperator(shape, lambda x: approximate(x * units) * units, dtype=float)
        x, failed = cg(scaled, b / units, rtol=TOLERANCE, maxiter=MOST_ITERATIONS, M=inverse)
        return self._by_factor(b) if failed else x / units

    @cached_property
    def _approximate_inverse(self) -> tuple[Callable[[np.ndarray], np.ndarray], bool]:
        """A function that multiplies by nearly the inverse, and whether it does so exactly."""
        places = self._places() if self._size > TINY else None
        if places is not None:
            by_predictor, by_equation, is_exact = _outer_fit(self._prior[places])
            if is_exact or self._size > SMALL:
                return self._diagonalised(places, by_predictor, by_equation), is_exact
        if self._size <= LARGE:
            return self._by_factor, True
        return lambda b: b / self.diagonal, False

    def _places(self) -> np.ndarray | None:
        """The coefficient at each entry of B, if there is one B and each entry has its own."""
        if "places" not in self._scratch:
            self._scratch["places"] = None
            if len(self._likelihoods) == 1:
                equations = self._likelihoods[0].equations
                own = equations.placement[:, : self._size]
                is_full = own.shape[0] == self._size and np.all(np.diff(own.indptr) == 1)
                if is_full and len(set(own.indices)) == self._size and np.all(own.data == 1):
                    self._scratch["places"] = own.indices.reshape(equations.x.shape[1], -1)
        return self._scratch["places"]

    def _diagonalised(
        self, places: np.ndarray, by_predictor: np.ndarray, by_equation: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse for a prior precision by_predictor[i] * by_equation[j] at B[i, j]."""
        [part] = self._likelihoods
        whitener = part.whitener / np.sqrt(by_equation)
        strengths, right = np.linalg.eigh(whitener.T @ whitener)
        right /= np.sqrt(by_equation)[:, None]
        # It only keeps the two parts in scale, and is rounded so that the key seldom changes.
        unit = 1024.0 ** np.round(np.log(strengths[-1]) / np.log(1024.0) / 2.0)
        key = unit, by_predictor.tobytes(), part.root.tobytes()
        if self._scratch.get("key") != key:
            self._scratch["key"] = key
            self._scratch["left"] = _both_diagonal(unit * part.root, by_predictor)
        left, of_data, of_prior = self._scratch["left"]
        variances = 1.0 / (
            of_data[:, None] * (np.maximum(strengths, 0.0) / unit**2) + of_prior[:, None]
        )

        def inverse(b: np.ndarray) -> np.ndarray:
            x = np.empty(self._size)
            x[places] = left @ (left.T @ b[places] @ right * variances) @ right.T
            return x

        return inverse

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal, as it would be if no coefficient were at two entries of B."""
        total = self._prior.copy()
        for part in self._likelihoods:
            entries = np.outer((part.root**2).sum(axis=0), (part.whitener**2).sum(axis=0))
            total += (entries.ravel() @ part.equations.placement.power(2))[: self._size]
        return total

    @cached_property
    def dense(self) -> np.ndarray:
        total = np.diag(self._prior)
        for i, part in enumerate(self._likelihoods):
            if i not in self._scratch:
                own = part.equations.placement[:, : self._size].tocoo()
                entries = own.data, (own.col, np.arange(own.nnz))
                gather = sparse.csr_array(entries, (self._size, own.nnz))
                self._scratch[i] = gather, *np.divmod(own.row, part.whitener.shape[1])
            gather, rows, columns = self._scratch[i]
            pairs = (part.root.T @ part.root)[rows][:, rows]
            pairs *= (part.whitener.T @ part.whitener)[columns][:, columns]
            total += gather @ (gather @ pairs).T
        return total

    @cached_property
    def _upper(self) -> np.ndarray:
        """The upper Cholesky factor."""
        upper, failed = scipy.linalg.lapack.dpotrf(self.dense)
        if not failed and np.all(upper.diagonal() ** 2 > 1e-9 * self.dense.diagonal()):
            return upper
        # Collinear predictors under a vague prior: their cross-products have lost that prior.
        roots = [
            np.kron(part.root, part.whitener) @ part.equations.placement[:, : self._size]
            for part in self._likelihoods
        ]
        return np.linalg.qr(np.vstack([*roots, np.diag(np.sqrt(self._prior))]), mode="r")

    def _by_factor(self, b: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.dpotrs(self._upper, b)[0]


def _outer_fit(precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Two vectors whose outer product is near `precisions`, and whether it is equal to them."""
    if (precisions == precisions[:, :1]).all():
        return precisions[:, 0], np.ones(precisions.shape[1]), True
    proper = precisions[(precisions > 0).all(axis=1)]
    ratios = (
        np.median(proper / proper[:, :1], axis=0) if len(proper) else np.ones(precisions.shape[1])
    )
    by_predictor = np.median(precisions / ratios, axis=1)
    by_predictor = np.where(by_predictor > 0, by_predictor, (precisions / ratios).mean(axis=1))
    return by_predictor, ratios, np.allclose(np.outer(by_predictor, ratios), precisions, 1e-13, 0)


def _both_diagonal(root: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """A basis in which root.T @ root and diag(prior) are diagonal, and those two diagonals."""
    orthogonal, upper = np.linalg.qr(np.vstack([root, np.diag(np.sqrt(prior))]))
    turn = np.linalg.svd(orthogonal[: len(root)])[2].T
    squares = (orthogonal @ turn) ** 2
    basis = scipy.linalg.lapack.dtrtrs(upper, turn)[0]
    return basis, squares[: len(root)].sum(axis=0), squares[len(root) :].sum(axis=0)
