"""Run chains in threads, where kernels that release the GIL make whole batches of draws.

Starting processes would take longer than such chains do.
"""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Lock

from pymc_corrmh.sampling.loop import POLL_SECONDS, Arrays, Job, chain_error, describe, run_chain

# Threads take turns at computing the trace, which is slower than processes for one this large.
MOST_BYTES_A_DRAW = 50_000
# Chains of smaller draws are mostly Python's work, and end sooner one after another.
LEAST_BYTES_A_DRAW = 2_000


def threads_for(job: Job, cores: int) -> int:
    """How many suit the job: none, if it needs processes."""
    [block, *others] = job.plan.blocks
    size = job.recorder.bytes_a_draw
    if others or size > MOST_BYTES_A_DRAW or not block.suits_threads(job.starts[0], job.tune):
        return 0
    return 1 if size < LEAST_BYTES_A_DRAW else cores


def run_in_threads(
    job: Job, cores: int, arrays: Arrays, warn: Callable[[str], None], show: Callable[[], None]
) -> None:
    """Ctrl-C, or an error in one chain, ends them all."""
    turn, stop = Lock(), arrays["progress", "stop"]

    def run(index: int) -> None:
        try:
            if not stop[index]:
                run_chain(job, index, arrays, warn, lambda: None, turn)
        except Exception as error:
            raise chain_error(index, describe(error)) from None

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
