"""Tell the user what a long wait before the first draw is for."""

import logging
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from numba.core import event

from pymc_corrmh.numerics.interrupts import ctrl_c_kept

logger = logging.getLogger("pymc.corrmh.compiling")

# The seconds that one stage may pass in silence. A fit has three before its first draw.
PATIENCE = 3.0


class _Notice(event.Listener):
    """A listener that Numba calls only for a function that is not in its cache."""

    is_given = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        is_ours = module.startswith(("pymc_corrmh.moves", "pymc_corrmh.numerics"))
        if is_ours and not _Notice.is_given and logger.isEnabledFor(logging.INFO):
            _Notice.is_given = True
            logger.info(
                "pymc_corrmh is compiling its kernels for this kind of model, which can take "
                "half a minute. Later runs load them from disk."
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


@contextmanager
def explained(work: str) -> Iterator[None]:
    """A context that logs its `work` if that takes long."""
    timer = threading.Timer(PATIENCE, logger.info, ["pymc_corrmh is %s.", work])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@contextmanager
def compiling(work: str = "compiling its moves for this model") -> Iterator[None]:
    """A context for `work` that may compile: the first kernel is logged, and Ctrl-C is not lost."""
    with explained(work), event.install_listener("numba:compile", _Notice()), ctrl_c_kept():
        yield


def reading() -> AbstractContextManager[None]:
    return compiling("reading the model, and checking its moves against the logp")
