"""Pass a NumPy `Generator` to a kernel through NumPy's C interface.

Numba's own way, through `ctypes`, takes longer than many a kernel runs. The numbers are the same.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.pythonapi import NativeValue, PythonAPI
from typing_extensions import override

RNG_TYPE = numba.typeof(np.random.default_rng(0))

# Numba's names for the first members of NumPy's `bitgen_t`, which are all pointers.
_MEMBERS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")


def reading_capsules(context: Any) -> Any:
    """A copy of Numba's target context, whose wrappers read a generator from its capsule."""
    context = context.subtarget()
    context.get_python_api = partial(_CapsuleReader, context)
    return context


class _CapsuleReader(PythonAPI):
    @override
    def to_native_value(self, kind: types.Type, given: Any) -> NativeValue:
        if not isinstance(kind, types.NumPyRandomBitGeneratorType):
            return super().to_native_value(kind, given)
        builder, address = self.builder, self.context.get_value_type(types.uintp)
        native = cgutils.create_struct_proxy(kind)(self.context, builder)
        native.parent = given
        signature = ir.FunctionType(address.as_pointer(), [self.pyobj, self.cstring])
        get_pointer = self._get_function(signature, "PyCapsule_GetPointer")
        name = self.context.insert_const_string(builder.module, "BitGenerator")
        capsule = self.object_getattr_string(given, "capsule")
        # This is null, with an exception set, if there is no such capsule.
        bitgen = builder.call(get_pointer, [capsule, name])
        self.decref(capsule)
        with cgutils.if_likely(builder, cgutils.is_not_null(builder, bitgen)):
            for i, member in enumerate(_MEMBERS):
                setattr(native, member, builder.load(builder.gep(bitgen, [address(i)])))
        return NativeValue(native._getvalue(), is_error=cgutils.is_null(builder, bitgen))
