"""Run chains in threads, where kernels that release the GIL make whole batches of draws.

Starting processes would take longer than such chains do.
"""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from copy import copy
from threading import Lock

import numpy as np

from pymc_corrmh.sampling.loop import POLL_SECONDS, Arrays, Job, chain_error, describe, run_chain

# Threads take turns at computing the trace, which is slower than processes for one this large.
MOST_BYTES_A_DRAW = 50_000


def suits_threads(job: Job) -> bool:
    [block, *others] = job.plan.blocks
    is_light = not others and job.recorder.bytes_a_draw <= MOST_BYTES_A_DRAW
    return is_light and block.draws_in_batches(None, block.load(job.starts[0]))


def run_in_threads(
    job: Job, cores: int, arrays: Arrays, warn: Callable[[str], None], show: Callable[[], None]
) -> None:
    """Ctrl-C, or an error in one chain, ends them all."""
    lock, compute, stop = Lock(), job.recorder.compute, arrays["progress", "stop"]

    def compute_in_turn(*stacks: np.ndarray) -> list:
        with lock:  # PyTensor's functions are not safe in threads.
            return compute(*stacks)

    def run(index: int) -> None:
        try:
            if not stop[index]:
                run_chain(job, index, arrays, warn, lambda: None)
        except Exception as error:
            raise chain_error(index, describe(error)) from None

    job = job._replace(recorder=copy(job.recorder))
    job.recorder.compute = compute_in_turn
    with ThreadPoolExecutor(cores) as pool:
        try:
            running = {pool.submit(run, index) for index in range(len(job.starts))}
            while running:
                ended, running = wait(running, POLL_SECONDS, FIRST_EXCEPTION)
                for chain in ended:
                    chain.result()
                show()
        except KeyboardInterrupt:
            pass
        finally:
            stop[:] = 1
