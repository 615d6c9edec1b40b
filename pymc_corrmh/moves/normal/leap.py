"""Jump from a far start to a correlation matrix that fits the data. For tuning only.

With fixed scales and collinear data, reversible moves can take thousands of sweeps to get there.
"""

import numpy as np

from pymc_corrmh.numerics.linalg import cholesky, gram, product, rank, solve_lower, transposed

MOST_STEPS = 30


def towards_data(factor: np.ndarray, root: np.ndarray, rows: int, eta: float) -> None:
    """Replace `factor` if the data suggest a more probable one. `root` is in standard units."""
    n = len(factor)
    if rows <= n or rank(root) < n:
        return
    # Newton steps to a unit diagonal in the Fisher metric, which keeps the data's collinearities.
    guess = root / np.sqrt(rows)
    for _ in range(MOST_STEPS):
        matrix, guess_t = gram(guess), transposed(guess)
        shortfall = 1.0 - matrix.diagonal()
        if not abs(shortfall).max() > 1e-12:
            break
        forces = np.linalg.lstsq(matrix**2, shortfall, rcond=1e-12)[0]
        change = product(guess_t * forces, guess)
        change /= max(1.0, -2.0 * np.linalg.eigvalsh(change)[0])
        guess = product(guess, cholesky(np.eye(n) + change))
    guess /= np.linalg.norm(guess, axis=1, keepdims=True)

    def log_density(lower: np.ndarray) -> float:
        misfit = (solve_lower(lower, root) ** 2).sum()
        return (2.0 * eta - 2.0 - rows) * np.log(lower.diagonal()).sum() - 0.5 * misfit

    # The bulk of the posterior lies about n²/4 below its mode, and is no reason to jump.
    if log_density(guess) > log_density(factor) + n * n:
        factor[...] = guess
