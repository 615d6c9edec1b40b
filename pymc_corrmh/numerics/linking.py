"""Make a kernel round in the same way, whether it was just compiled or was loaded from disk.

A kernel holds a copy of each kernel that it calls, optimised once more, so that its sums may be in
another order. Numba would run whichever copy the process met first, and a seed would then give
other draws in the run that fills the cache. Here each kernel runs its own copies.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _SelfContained(JITCodeLibrary):
    _final_module: Any

    def _finalize_final_module(self) -> None:
        # Callers get the usual module, in which they can merge the copies of one kernel.
        usual = self._final_module.clone()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = Linkage.internal
        super()._finalize_final_module()
        self._final_module = usual


class SelfContainedCompiler(Compiler):
    """For the `pipeline_class` of `numba.njit`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _SelfContained(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
