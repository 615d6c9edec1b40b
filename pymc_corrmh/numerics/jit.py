"""The one way that this package compiles a kernel."""

from collections.abc import Callable
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable)

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: rejections rely on it.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk."""
    return numba.njit(cache=True, **_OPTIONS)(function)


def inner_kernel(function: Function) -> Function:
    """Compile a closure, which is cached only as part of the kernels that call it."""
    return numba.njit(**_OPTIONS)(function)
