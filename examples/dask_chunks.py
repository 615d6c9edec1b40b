"""More random matrices than fit in memory, made in chunks with Dask (`pip install dask`).

Each chunk has its own spawned seed, so the result is the same on any scheduler. To run on a
cluster, create a `dask.distributed.Client` before computing; the workers need this package too.
"""

import dask
import dask.array as da
import numpy as np

from pymc_corrmh import sample_correlation


def random_correlations(n: int, size: int, chunk: int, seed: int) -> da.Array:
    """A lazy array of `size` uniform correlation matrices."""
    lengths = [min(chunk, size - start) for start in range(0, size, chunk)]
    seeds = np.random.SeedSequence(seed).spawn(len(lengths))
    draw = dask.delayed(sample_correlation)
    chunks = [
        da.from_delayed(draw(n, length, rng=rng), shape=(length, n, n), dtype=float)
        for length, rng in zip(lengths, seeds, strict=True)
    ]
    return da.concatenate(chunks)


def main() -> None:
    n = 20
    matrices = random_correlations(n, size=50_000, chunk=5000, seed=2018)
    # Only the chunks being worked on are ever in memory.
    strongest = abs(matrices - np.eye(n)).max(axis=(1, 2)).compute()
    print(
        f"The strongest correlation in a uniform {n} x {n} matrix averages {strongest.mean():.3f}"
    )


if __name__ == "__main__":
    main()
