"""Compile kernels in two stages, so that machine code is made only for those that Python calls.

Numba would give every kernel wrappers and machine code, and optimise it again in each caller. Here
a kernel first becomes a part: LLVM code that is neither linked nor run. An entry is one part with
all that it calls and a wrapper for Python, optimised as a whole.

An entry runs only its own copies of the parts. Another copy may have its sums in another order,
and a seed would then give draws that depend on what the process had compiled or loaded before.
"""

from copy import copy
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.environment import Environment
from typing_extensions import override

from pymc_corrmh.numerics.borrowing import BorrowingCounter
from pymc_corrmh.numerics.rng_argument import reading_capsules


class _PartLibrary(JITCodeLibrary):
    _linked: Any = None

    @override
    def _optimize_functions(self, module: Any) -> None:
        """As in Numba, which also builds the passes for each function that is only declared."""
        if numba.version_info.short < (0, 65):  # Older ones make their passes in other ways.
            return super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    @override
    def finalize(self) -> None:
        self._finalized = True

    @override
    def _get_module_for_linking(self) -> Any:
        """The part with all that it calls, for an entry or for a function that is no kernel."""
        if self._linked is None:
            module = self._final_module.clone()
            for library in reversed(_callees_first(self, {})[:-1]):
                module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
            _relink(module, Linkage.external, Linkage.linkonce_odr)
            self._linked = module
        return self._linked


def _callees_first(library: Any, found: dict[Any, None]) -> list[Any]:
    """The library and all that it needs. The linker drops what no earlier module has called."""
    if library not in found:
        for callee in library._linking_libraries if isinstance(library, _PartLibrary) else ():
            _callees_first(callee, found)
        found[library] = None
    return [*found]


def _relink(module: Any, old: Linkage, new: Linkage) -> None:
    for function in module.functions:
        if function.linkage == old and not function.is_declaration:
            function.linkage = new


class PartCompiler(Compiler):
    """The `pipeline_class` that makes a part."""

    @override
    def compile_extra(self, function: Any) -> Any:
        state, flags = self.state, self.state.flags
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        state.library = _PartLibrary(state.targetctx.codegen(), function.__qualname__)
        state.targetctx.nrt = BorrowingCounter(state)
        # Callers find a part by its entry point, which need only be unique.
        part = super().compile_extra(function)._replace(entry_point=object())
        state.targetctx.insert_user_function(part.entry_point, part.fndesc, [part.library])
        return part


class _EntryLibrary(JITCodeLibrary):
    description: Any

    @override
    def add_ir_module(self, module: Any) -> None:
        """Only the wrapper comes here. It does little but call Python, and is slow to optimise."""
        for attribute in ("noinline", "optnone"):
            module.get_global(self.description.llvm_cpython_wrapper_name).attributes.add(attribute)
        super().add_ir_module(module)

    @override
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    @override
    def _optimize_final_module(self) -> None:
        module = self._final_module
        # Other entries may call it by its address.
        module.get_function(self.description.llvm_func_name).linkage = Linkage.external
        super()._optimize_final_module()
        # Not sooner: LLVM would merge each part that has one caller, and is slow on long functions.
        _relink(module, Linkage.linkonce_odr, Linkage.internal)


def entry_for(part: Any) -> Any:
    """From Numba's result of compiling a part, one that Python can call and a cache can keep."""
    context, description = part.target_context, copy(part.fndesc)
    # The wrapper keeps constants in its environment. Other entries have saved the part's as empty.
    description.env_name += ".entry"
    environment = Environment.from_fndesc(description)
    library = _EntryLibrary(context.codegen(), description.qualname)
    library.description = description
    library.enable_object_caching()
    library.add_linking_library(part.library)
    with context.push_code_library(library):
        wrap = reading_capsules(context).create_cpython_wrapper
        wrap(library, description, environment, None, release_gil=True)
    return part._replace(
        library=library,
        fndesc=description,
        environment=environment,
        entry_point=context.get_executable(library, description, environment),
        type_annotation=None,
        metadata=None,
    )
