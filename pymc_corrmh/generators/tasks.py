"""Run GIL-free tasks on threads, with results that do not depend on how many there are.

The threads end with the call, so a later fork inherits none. Numba's own pool is never started:
some of its threading layers abort in a forked child.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import numba
import numpy as np

from pymc_corrmh.numerics.interrupts import ctrl_c_deferred

Item = TypeVar("Item")
Result = TypeVar("Result")
Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


def as_generator(rng: Seed) -> np.random.Generator:
    """`numpy.random.default_rng`, with an error that names the argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`rng` must be None, a non-negative integer, a SeedSequence or a "
            f"numpy.random.Generator, got {rng!r}."
        ) from None


def thread_limit() -> int:
    """The cores that this process may use, or fewer if the environment says so."""
    limits = [numba.config.NUMBA_DEFAULT_NUM_THREADS]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        # OpenMP allows a list, one number for each level of nesting.
        outermost = os.environ.get(name, "").split(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    return min(limits)


def run_tasks(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `task(item)` for each item, in order."""
    threads = min(thread_limit(), len(items))
    if threads <= 1:
        return [*map(ctrl_c_deferred()(task), items)]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the whole queue


def run_seeded_tasks(
    task: Callable[[np.random.Generator, Item], Result],
    items: Sequence[Item],
    rng: np.random.Generator,
) -> list[Result]:
    """Return `task(stream, item)` for each item, giving each its own stream, seeded from `rng`."""
    if len(items) == 1:
        # Seeding a stream costs more than a small draw. Numba does not take the lock itself.
        with ctrl_c_deferred(), rng.bit_generator.lock:
            return [task(rng, items[0])]

    # Drawn and not spawned, so that the state of `rng` alone decides the result.
    entropy = rng.integers(2**32, size=4).tolist()

    def seeded_task(index: int) -> Result:
        seed = np.random.SeedSequence(entropy, spawn_key=(index,))
        return task(np.random.Generator(np.random.SFC64(seed)), items[index])

    return run_tasks(seeded_task, range(len(items)))
