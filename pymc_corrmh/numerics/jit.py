"""The ways that this package compiles a kernel."""

from collections.abc import Callable
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable)

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: rejections rely on it.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
# Atomic reference counts on array arguments would take half the time of an inner loop.
_UNCOUNTED = {**_OPTIONS, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk."""
    return numba.njit(cache=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Like `kernel`, for a part of an inner loop. It may neither create nor return arrays."""
    return numba.njit(cache=True, forceinline=True, **_UNCOUNTED)(function)


def inner_kernel(function: Function, over: Callable) -> Function:
    """Like `inlined`, for a closure `over` a kernel. It is cached only as part of its callers."""
    # Cached machine code is linked by name, so each closure needs its own.
    function.__qualname__ += f"_{over.__module__}_{over.__name__}"
    return numba.njit(**_UNCOUNTED)(function)
