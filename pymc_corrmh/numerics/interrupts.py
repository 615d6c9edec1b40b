"""Keep Ctrl-C out of the kernels."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """Act on Ctrl-C when the context ends, or at once if it is pressed again.

    Numba runs Python code to hand a Generator to a kernel, and crashes if that code raises.
    Only the main thread gets signals, so others need no care.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    presses = 0

    def count(*arguments: Any) -> None:
        nonlocal presses
        presses += 1
        if presses > 1:
            handler(*arguments)

    signal.signal(signal.SIGINT, count)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if presses == 1:
        handler(signal.SIGINT, None)
