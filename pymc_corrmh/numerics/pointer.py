"""Call compiled functions by their address, so that one cached kernel serves every model.

This uses Numba's own calling convention, which is private but needs no wrapper to be compiled.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_corrmh.numerics.jit import kernel

# What a function that PyTensor has compiled for Numba returns.
_ONE_VECTOR = types.UniTuple(types.float64[:], 1)

Reference = Any
"""What `reference` returns."""

Callback = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_void_p)


class Pointer(NamedTuple):
    """A function from one vector to another. It is valid in one process, while its maker lives."""

    address: int
    is_callback: bool
    """Whether it is a `Callback` into Python, and not machine code."""


# Numba takes milliseconds to find the type of a nested tuple, and a step asks in every draw.
_addresses: WeakKeyDictionary[Any, dict[object, int]] = WeakKeyDictionary()


def address_of(function: Any, *arguments: Any) -> int:
    """Compile a Numba function for arguments of the types of these, and find its machine code."""
    known, key = _addresses.setdefault(function, {}), _type_key(arguments)
    if key not in known:
        signature = tuple(function.fold_argument_types([*map(numba.typeof, arguments)], {})[1])
        function.compile(signature)
        compiled = function.overloads[signature]
        known[key] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return known[key]


def _type_key(x: Any) -> object:
    """All that decides the Numba type of a number, an array, or a tuple of such."""
    if isinstance(x, np.ndarray):
        flags = x.flags
        return x.dtype, x.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(x), *map(_type_key, x)) if isinstance(x, tuple) else type(x)


@intrinsic
def reference(typing_context: Any, value: Any) -> tuple:
    """For use in kernels: a pointer to `value`, valid while this kernel runs and holds that value.

    A kernel that only passes a tuple of many arrays on compiles far sooner if given its pointer.
    """

    def generate(context: Any, builder: Any, signature: Any, given: list) -> Any:
        slot = cgutils.alloca_once(builder, context.get_data_type(value))
        context.pack_value(builder, value, given[0], slot)
        return slot

    return types.CPointer(value)(value), generate


def caller(result: Any) -> Callable:
    """For use in kernels: `call(address, arguments)`, which gives (it raised no error, `result`).

    A `reference` among the tuple of `arguments` stands for its value. Nothing checks that they have
    the types that `address_of` was given.
    """

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> tuple:
        def generate(context: Any, builder: Any, signature: Any, given: list) -> Any:
            kinds, values = [*arguments], cgutils.unpack_tuple(builder, given[1])
            for i, kind in enumerate(arguments):
                if isinstance(kind, types.CPointer):
                    kinds[i] = kind.dtype
                    values[i] = context.unpack_value(builder, kind.dtype, values[i])
            convention = context.call_conv
            pointer = convention.get_function_type(result, kinds).as_pointer()
            status, value = convention.call_function(
                builder, builder.inttoptr(given[0], pointer), result, kinds, values
            )
            succeeded = builder.not_(status.is_error)
            return context.make_tuple(builder, signature.return_type, [succeeded, value])

        return types.Tuple([types.boolean, result])(types.int64, arguments), generate

    return call


_call_compiled = caller(_ONE_VECTOR)


@intrinsic
def _call_back(typing_context: Any, address: Any, source: Any, target: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, given: list) -> Any:
        pointer = ir.FunctionType(ir.IntType(8), [given[1].type, given[2].type]).as_pointer()
        flag = builder.call(builder.inttoptr(given[0], pointer), given[1:])
        return builder.icmp_unsigned("!=", flag, flag.type(0))

    return types.boolean(types.int64, types.uintp, types.uintp), generate


@kernel
def evaluate(pointer: Pointer, x: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the function's value at `x`, or with NaN if it raises an error there.

    Both must be contiguous, and of the sizes that the function was made for.
    """
    if pointer.is_callback:
        succeeded = _call_back(pointer.address, x.ctypes.data, out.ctypes.data)
    else:
        succeeded, results = _call_compiled(pointer.address, (x,))
        for i in range(out.size if succeeded else 0):
            out[i] = results[0][i]
    for i in range(0 if succeeded else out.size):
        out[i] = np.nan
