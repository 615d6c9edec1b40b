"""Keep forked chains from fighting over cores with their BLAS threads."""

import multiprocessing
import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

USER_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")


@cache
def _pools() -> ThreadpoolController:
    # OpenMP, and so MKL, is not safe to touch after a fork.
    return ThreadpoolController().select(threading_layer="pthreads")


def limit_in_forked_chain() -> None:
    """Give a chain's own process one BLAS thread, as PyMC does under every start method but fork.

    Otherwise each small triangular solve waits for a thread that another chain keeps off its core.
    """
    pools = _pools()  # First found in the parent, so that a chain need not probe the libraries.
    is_chain = multiprocessing.current_process().name.startswith("worker_chain_")
    is_forked = multiprocessing.get_start_method(allow_none=True) == "fork"
    if is_chain and is_forked and not any(name in os.environ for name in USER_SETTINGS):
        pools.limit(limits=1)


def one_thread() -> AbstractContextManager:
    """A context in which BLAS has one thread."""
    return _pools().limit(limits=1)
