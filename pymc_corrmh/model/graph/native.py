"""Compile a graph of the model so that kernels can call it, with no Python in between."""

import ctypes
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from typing_extensions import override

from pymc_corrmh.model.graph.evaluation import interpreter
from pymc_corrmh.model.graph.reuse import can_be_passed, data_parts, structure
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.numerics.interrupts import ctrl_c_kept
from pymc_corrmh.numerics.pointer import Callback, Pointer, address_of, evaluate

# Neither compiling nor a PyTensor function is safe in two threads at once.
_COMPILING, _CALLING = Lock(), Lock()


class _Code(NamedTuple):
    pointer: Pointer
    owner: object
    """What must live as long as the pointer is used."""


# The latest functions, each with all that decided its code. Numba never frees what it compiles.
_RECENT = deque[tuple[object, _Code]](maxlen=8)


class NativeFunction:
    """The float vector `output`, of `size` entries, as a function of the float vector `x`.

    `x` must have a static shape. In the function's `argument` it is followed by any value variables
    that `output` reads, and by the model's data as they are now. So new data need a new block,
    which finds the function compiled.
    """

    def __init__(self, reader: ModelReader, x: Variable, output: Variable, size: int) -> None:
        self._reader, self.size, [self._free] = reader, size, x.type.shape
        inputs, data = set(graph_inputs([output])), data_parts(output)
        self._held = [value for value in reader.model.value_vars if value in inputs]
        passed = {part: value for part, value in data.items() if can_be_passed(part, value)}
        self._data = np.concatenate([[], *passed.values()], axis=None, dtype=float)
        following = {value: np.asarray(reader.start[value.name]) for value in self._held} | passed
        ends = self._free + np.cumsum([0, *(value.size for value in following.values())])
        self._input = pt.tensor("argument", dtype="float64", shape=(int(ends[-1]),))
        filled = {part: pt.constant(value) for part, value in data.items() if part not in passed}
        for (part, value), first in zip(following.items(), ends.tolist(), strict=False):
            entries = self._input[first : first + value.size]
            filled[part] = entries.reshape(value.shape).astype(part.dtype)
        filled = {part: part.type.filter_variable(new) for part, new in filled.items()}
        filled[x] = self._input[: self._free] if following else self._input
        self._output = graph_replace(output, filled, strict=False).astype("float64")

    def argument(self, point: Point) -> np.ndarray:
        """A new argument: zeros for `x`, the other values that it reads from `point`, the data."""
        held = [point[value.name] for value in self._held]
        return np.concatenate([np.zeros(self._free), *held, self._data], axis=None, dtype=float)

    @property
    def pointer(self) -> Pointer:
        """For `numerics.pointer.evaluate`. While the reader interprets, nothing is compiled."""
        with _COMPILING:
            return (self._interpreted if self._reader.interprets else self._compiled).pointer

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        result = np.empty(self.size)
        evaluate(self.pointer, argument, result)
        return result

    @override
    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing in another process, which finds the code in PyTensor's cache."""
        return {k: v for k, v in vars(self).items() if k not in ("_interpreted", "_compiled")}

    @cached_property
    def _interpreted(self) -> _Code:
        return self._called_back(interpreter([self._input], [self._output]))

    @cached_property
    def _compiled(self) -> _Code:
        config, reader = pytensor.config, self._reader
        backend = dict(reader.compile_kwargs), config.mode, config.linker, config.cxx
        key = self.size, backend, reader.model.check_bounds, structure(self._input, self._output)
        for other, code in _RECENT:
            if other == key:
                return code
        _RECENT.append((key, code := self._compile()))
        return code

    def _compile(self) -> _Code:
        options = {"on_unused_input": "ignore", **self._reader.compile_kwargs}
        with self._reader.model:
            if _numba_is_allowed(options):
                # Numba refuses a graph by errors of many kinds. PyMC's own backend then takes it.
                with suppress(Exception), warnings.catch_warnings(), ctrl_c_kept():
                    warnings.filterwarnings("error", "Numba will use object mode")
                    warnings.filterwarnings("ignore", "Cannot cache compiled function")
                    options_for_numba = options | {"mode": "NUMBA"}
                    function = pm.compile([self._input], [self._output], **options_for_numba)
                    if not function.get_shared():
                        example = np.zeros(self._input.type.shape)
                        address = address_of(function.vm.jit_fn, example)
                        return _Code(Pointer(address, False), function)
            return self._called_back(pm.compile([self._input], [self._output], **options))

    def _called_back(self, function: Callable[[np.ndarray], list]) -> _Code:
        given, made = (ctypes.c_double * size for size in (*self._input.type.shape, self.size))

        @Callback
        def callback(source: int, target: int) -> bool:
            # The user's own ops may refuse a point in any way they like.
            with suppress(Exception), _CALLING, np.errstate(all="ignore"):
                [result] = function(np.array(given.from_address(source)))
                np.frombuffer(made.from_address(target))[:] = result
                return True
            return False

        return _Code(Pointer(ctypes.cast(callback, ctypes.c_void_p).value or 0, True), callback)


def _numba_is_allowed(options: dict[str, Any]) -> bool:
    """Unless the user has chosen another backend, or no compiling at all."""
    if options.get("mode") is None:
        return pytensor.config.mode != "FAST_COMPILE"
    return type(get_mode(options["mode"]).linker).__name__ == "NumbaLinker"
