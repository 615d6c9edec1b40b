"""The ways that this package compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from pymc_corrmh.numerics.fingerprint import fingerprint
from pymc_corrmh.numerics.linking import SelfContainedCompiler

Function = TypeVar("Function", bound=Callable)

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: rejections rely on it.
_OPTIONS = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
    "pipeline_class": SelfContainedCompiler,
}
# Atomic reference counts on array arguments would take half the time of an inner loop.
_UNCOUNTED = {**_OPTIONS, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk where a folder can be written."""
    return _cached_if_possible(function, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Like `kernel`, for a part of an inner loop. It may neither create nor return arrays."""
    return _cached_if_possible(function, forceinline=True, **_UNCOUNTED)


def merged(function: Function) -> Function:
    """Like `kernel`, for one whose source joins that of its caller, and is compiled with it.

    Numba optimises a kernel again in every caller, so each level of calls adds to the first wait.
    """
    return _cached_if_possible(function, inline="always", **_OPTIONS)


def inner_kernel(function: Function, over: Callable) -> Function:
    """Like `inlined`, for a closure `over` a kernel. It is cached only as part of its callers."""
    # Cached machine code is linked by name, so each closure needs its own.
    function.__qualname__ += f"_{over.__module__}_{over.__name__}"
    return numba.njit(**_UNCOUNTED)(function)


def _cached_if_possible(function: Function, **options: Any) -> Function:
    name = function.__qualname__
    try:
        # Numba watches only the kernel's own file. It names the cache's files after the function,
        # so with this suffix code from other sources is never even opened.
        function.__qualname__ = f"{name}-{fingerprint(function.__module__)}"
        compiled = numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # no source to hash, or no folder to write in
        compiled = numba.njit(**options)(function)
    function.__qualname__ = compiled.__qualname__ = name
    return compiled
