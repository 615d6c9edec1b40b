"""The ways that this package compiles a kernel."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from typing_extensions import override

from pymc_corrmh.numerics.cache import KernelCache
from pymc_corrmh.numerics.interrupts import ctrl_c_kept
from pymc_corrmh.numerics.linking import PartCompiler, entry_for
from pymc_corrmh.numerics.rng_argument import RNG_TYPE

Function = TypeVar("Function", bound=Callable)

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: rejections rely on it.
_OPTIONS = {"nopython": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Atomic reference counts on array arguments would take half the time of an inner loop.
_INLINED = {**_OPTIONS, "_nrt": False, "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. If Python calls it, it frees the GIL and is kept on disk."""
    return _compiled(function, _OPTIONS)


def inlined(function: Function) -> Function:
    """Like `kernel`, for a part of an inner loop. It may neither create nor return arrays."""
    return _compiled(function, _INLINED)


def inner_kernel(function: Function, over: Callable) -> Function:
    """Like `inlined`, for a closure `over` a kernel. It is cached only as part of its callers."""
    # Parts are linked by name, so each closure needs its own.
    function.__qualname__ += f"_{over.__module__}_{over.__name__}"
    return _compiled(function, _INLINED)


def _compiled(function: Callable, options: dict[str, Any]) -> Any:
    return function if numba.config.DISABLE_JIT else Kernel(function, options)


class _Part(CPUDispatcher):
    """A kernel as compiled code sees it."""

    @override
    def get_call_template(self, args: tuple, kws: dict) -> tuple:
        # Numba would compile it again for each constant that it is given.
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)

    @override
    def add_overload(self, part: Any) -> None:
        self.overloads[tuple(part.signature.args)] = part


class _EntryCompiler:
    """Stands in for the compiler of a Numba dispatcher."""

    def __init__(self, part: _Part) -> None:
        self._part, self.fold_argument_types = part, part.fold_argument_types

    def compile(self, args: tuple, return_type: None) -> Any:
        with _no_collections():
            self._part.compile(tuple(args))
            return entry_for(self._part.overloads[tuple(args)])


class Kernel(CPUDispatcher):
    """A kernel as Python sees it. `linking.py` says how that differs from a part."""

    def __init__(self, function: Any, targetoptions: dict[str, Any]) -> None:
        self.part = _Part(function, {}, targetoptions, PartCompiler)
        super().__init__(function, {}, targetoptions)
        self._compiler = _EntryCompiler(self.part)
        with suppress(OSError):
            if function.__closure__ is None:
                self._cache = KernelCache(function)

    @property
    @override
    def _numba_type_(self) -> types.Dispatcher:
        return self.part._numba_type_

    @override
    def typeof_pyval(self, value: Any) -> types.Type:
        """Numba asks this in every call that passes a generator."""
        return RNG_TYPE if type(value) is np.random.Generator else super().typeof_pyval(value)

    @override
    def compile(self, signature: tuple) -> Any:
        with ctrl_c_kept():
            return super().compile(signature)

    @override
    def __reduce__(self) -> str:
        """By name, so that another process finds it with its cache."""
        return self.__qualname__


@contextmanager
def _no_collections() -> Iterator[None]:
    """Compiling makes many objects that stay, and scanning them takes a tenth of its time."""
    with global_compiler_lock:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()
