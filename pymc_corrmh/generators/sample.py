"""`sample_correlation`: check the request, and hand it to a method."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_corrmh.checks.arguments import one_of, positive_numbers, whole_number
from pymc_corrmh.constraints.arguments import read_region
from pymc_corrmh.generators import exact, metropolis, onion, polar, vine
from pymc_corrmh.generators.constrained import fill_constrained, warn_of_moved_means
from pymc_corrmh.generators.memory import allocate_matrices
from pymc_corrmh.generators.product import factors_to_matrices
from pymc_corrmh.generators.tasks import Seed, as_generator, run_seeded_tasks, run_tasks

FillFactors = Callable[[np.random.Generator, np.ndarray, np.ndarray], None]

INDEPENDENT_METHODS: dict[str, FillFactors] = {
    "exact": exact.fill_factors,
    "onion": onion.fill_factors,
    "vine": vine.fill_factors,
    "polar": polar.fill_factors,
}
METHODS = (*INDEPENDENT_METHODS, "metropolis")

# Each block has its own random stream, so changing this changes the draws of a seed.
ENTRIES_PER_BLOCK = 2**18
# Beyond this the arithmetic overflows, and a draw is the identity to 150 places anyway.
LARGEST_ETA = 1e300


def sample_correlation(
    n: int,
    size: int | Sequence[int] | None = None,
    *,
    eta: ArrayLike = 1.0,
    known: Any = None,
    lower: Any = None,
    upper: Any = None,
    prior_mean: Any = None,
    prior_sd: Any = None,
    method: str = "exact",
    cholesky: bool = False,
    rng: Seed = None,
    sigma: float | None = None,
    burn_in: int | None = None,
    thin: int | None = None,
) -> np.ndarray:
    """Draw random correlation matrices, uniformly or from LKJ(eta).

    Parameters
    ----------
    n : int
        Number of rows and columns.
    size : int or tuple of int, optional
        Shape of the batch. By default the shape of `eta`: one matrix for a single number.
    eta : float or array_like, default 1
        The density is proportional to det(R) ** (eta - 1). An array broadcasts to `size`.
    known : array_like, DataFrame or dict, optional
        Entries that every matrix has: a symmetric array with NaN where an entry is free, or a
        dictionary such as {(0, 1): 0.0}. The density is then one of the free entries.
    lower, upper : float, array_like, DataFrame or dict, optional
        Bounds, in the forms of `known`, or one number for all free entries. Where exact draws
        given these three would be too slow, each draw ends a Markov chain of its own.
    prior_mean, prior_sd : array_like, DataFrame or dict, optional
        Normal laws for some entries, in the forms of `known`. `prior_sd` may be one number. The
        other entries are LKJ given those.
    method : {"exact", "onion", "vine", "polar", "metropolis"}, default "exact"
        The first four give independent draws of one law, and "exact" is the fastest.
        "metropolis" gives **dependent** draws: successive states of one Markov chain. It needs an
        `eta` of at least 0.5.
    cholesky : bool, default False
        Return lower factors L, with R = L @ L.T. Prefer them when `eta` is below 0.5: R itself
        can then be singular to rounding.
    rng : int, SeedSequence or Generator, optional
        Anything that `numpy.random.default_rng` takes. The draws do not depend on the number of
        threads, which OMP_NUM_THREADS and NUMBA_NUM_THREADS limit.
    sigma : float, optional
        "metropolis" only: the standard deviation of the proposal's noise. By default it is tuned
        for each row during burn-in.
    burn_in : int, optional
        "metropolis" only: steps to discard. By default 1000, or more for a large `n` or `eta`.
    thin : int, optional
        "metropolis" only: steps for each draw kept. By default 1.

    Returns
    -------
    numpy.ndarray
        Of shape (*size, n, n). Matrices are exactly symmetric, with a diagonal of exactly 1.

    Raises
    ------
    MemoryError
        At once, if the result cannot fit in memory.

    Examples
    --------
    >>> sample_correlation(4, size=1000, eta=2, rng=0).shape
    (1000, 4, 4)
    """
    n = whole_number("n", n)
    etas = positive_numbers("eta", eta)
    np.minimum(etas, LARGEST_ETA, out=etas)
    shape = _batch_shape(size, etas)
    one_of("method", method, METHODS)
    if not isinstance(cholesky, bool | np.bool_):
        raise TypeError(f"`cholesky` must be True or False, got {cholesky!r}.")
    generator = as_generator(rng)
    region = read_region(n, known, lower, upper, prior_mean=prior_mean, prior_sd=prior_sd)
    if region is not None and method != "exact":
        raise ValueError(
            f"method={method!r} cannot keep to `known`, `lower`, `upper` or `prior_mean`. "
            "Leave `method` out."
        )
    if method == "metropolis":
        chain = metropolis.chain_settings(n, etas, sigma, burn_in, thin)
    else:
        _refuse_chain_options(method, sigma=sigma, burn_in=burn_in, thin=thin)

    result = allocate_matrices(shape, n)
    stack = result.reshape(-1, n, n)
    if n == 1 or result.size == 0:
        result.fill(1.0)
        return result
    if region is not None:
        warn_of_moved_means(region, float(etas.flat[0]))
        fill_constrained(generator, region, etas, cholesky, result)
        return result

    step = math.ceil(ENTRIES_PER_BLOCK / n**2)
    blocks = [slice(start, start + step) for start in range(0, len(stack), step)]

    def fill_block(stream: np.random.Generator, block: slice) -> None:
        block_etas = etas.ravel() if etas.size == 1 else np.broadcast_to(etas, shape).flat[block]
        INDEPENDENT_METHODS[method](stream, block_etas, stack[block])
        if not cholesky:  # while the block is still in the cache
            factors_to_matrices(stack[block])

    if method == "metropolis":
        metropolis.fill_chain(generator, chain, stack)
        if not cholesky:
            run_tasks(lambda block: factors_to_matrices(stack[block]), blocks)
    else:
        run_seeded_tasks(fill_block, blocks, generator)
    return result


def _batch_shape(size: Any, etas: np.ndarray) -> tuple[int, ...]:
    if size is None:
        return etas.shape
    lengths = size if np.iterable(size) and not isinstance(size, str) else [size]
    shape = tuple(whole_number("size", length, minimum=0) for length in lengths)
    trailing = zip(reversed(etas.shape), reversed(shape), strict=False)
    if etas.ndim > len(shape) or any(have not in (1, want) for have, want in trailing):
        raise ValueError(
            f"`eta` of shape {etas.shape} does not broadcast to `size` {shape}. "
            "End `size` with the shape of `eta`, or leave `size` out."
        )
    return shape


def _refuse_chain_options(method: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"`{name}` has no meaning for method={method!r}, whose draws are independent. "
                "Leave it out, or pass method='metropolis'."
            )
