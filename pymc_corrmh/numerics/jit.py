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


def inner_kernel(function: Function) -> Function:
    """Like `inlined`, for a closure, which is cached only as part of the kernels that call it."""
    return numba.njit(**_UNCOUNTED)(function)
