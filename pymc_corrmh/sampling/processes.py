"""Run the chains of a job, here, in threads, or in processes that share the trace's memory."""

import contextlib
import mmap
import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle
import numpy as np

from pymc_corrmh.chains.blas_threads import one_thread
from pymc_corrmh.sampling.loop import POLL_SECONDS, Arrays, Job, chain_error, describe, run_chain
from pymc_corrmh.sampling.threads import run_in_threads, threads_for

# From Linux 5.14 on. Python has no name for it.
POPULATE_WRITE = 23


def run_job(
    job: Job, cores: int, context: Any, warn: Callable[[str], None], show: Callable[[Arrays], None]
) -> Arrays:
    """Ctrl-C ends the chains, and returns what they have written."""
    # One thread wherever a chain runs, so that its sums are in the same order.
    with one_thread():
        cores = min(cores, len(job.starts))
        if not (threads := 1 if cores == 1 else threads_for(job, cores)):
            return _run_in_processes(job, cores, context, warn, show)
        arrays = {key: np.zeros(shape, dtype) for key, (shape, dtype) in job.layout.items()}
        if threads > 1:
            run_in_threads(job, threads, arrays, warn, lambda: show(arrays))
            return arrays
        with contextlib.suppress(KeyboardInterrupt):
            for index in range(len(job.starts)):
                run_chain(job, index, arrays, warn, lambda: show(arrays))
        return arrays


def _views(job: Job, buffers: dict) -> Arrays:
    return {
        key: np.frombuffer(buffers[key], dtype, int(np.prod(shape))).reshape(shape)
        for key, (shape, dtype) in job.layout.items()
    }


def _run_in_processes(
    job: Job, cores: int, context: Any, warn: Callable[[str], None], show: Callable[[Arrays], None]
) -> Arrays:
    forks, buffers, chains = context.get_start_method() == "fork", {}, len(job.starts)
    for key, (shape, dtype) in job.layout.items():
        size = max(1, int(np.prod(shape)) * dtype.itemsize)
        buffers[key] = mmap.mmap(-1, size) if forks else context.RawArray("b", size)
    arrays, payload = _views(job, buffers), job if forks else cloudpickle.dumps(job)
    workers: dict[Connection, Any] = {}
    try:
        for first in range(cores):
            ours, theirs = context.Pipe(duplex=False)
            given = payload, range(first, chains, cores), buffers, theirs
            workers[ours] = context.Process(target=_work, args=given, daemon=True)
            workers[ours].start()
            theirs.close()
        listening = set(workers)
        try:
            _listen(listening, workers, warn, lambda: show(arrays))
        except KeyboardInterrupt:
            arrays["progress", "stop"][:] = 1
            with contextlib.suppress(KeyboardInterrupt):
                _listen(listening, workers, warn, lambda: None)
    finally:
        for connection, worker in workers.items():
            connection.close()
            if worker.pid is not None:
                worker.kill()
                worker.join()
    return arrays


def _listen(
    listening: set[Connection], workers: dict, warn: Callable[[str], None], show: Callable[[], None]
) -> None:
    while listening:
        ready: list = wait(listening, POLL_SECONDS)
        for connection in ready:
            try:
                kind, *content = connection.recv()
            except EOFError:
                workers[connection].join()
                code = workers[connection].exitcode
                raise RuntimeError(
                    f"A chain's process died, with exit code {code}. Try `cores=1`."
                ) from None
            if kind == "advice":
                warn(*content)
            elif kind == "error":
                raise chain_error(*content)
            else:
                listening.remove(connection)
        show()


def _claim_pages(buffers: dict, index: int, chains: int) -> None:
    """Have Linux supply a chain's share of memory at once, which beats a fault for each page."""
    for buffer in buffers.values():
        if sys.platform == "linux" and isinstance(buffer, mmap.mmap):
            share = len(buffer) // chains
            start = index * share // mmap.PAGESIZE * mmap.PAGESIZE
            with contextlib.suppress(OSError):
                buffer.madvise(POPULATE_WRITE, start, share)


def _work(payload: Job | bytes, indices: range, buffers: dict, connection: Connection) -> None:
    # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    index, parent = indices[0], os.getppid()

    def stop_if_orphaned() -> None:
        if os.getppid() != parent:
            raise SystemExit

    try:
        job = payload if isinstance(payload, Job) else cloudpickle.loads(payload)
        arrays = _views(job, buffers)
        with one_thread():
            for index in indices:
                if not arrays["progress", "stop"][index]:
                    _claim_pages(buffers, index, len(job.starts))
                    run_chain(
                        job,
                        index,
                        arrays,
                        lambda text: connection.send(("advice", text)),
                        stop_if_orphaned,
                    )
        connection.send(("done",))
    except Exception as error:
        connection.send(("error", index, describe(error)))
