"""A pytest plugin that spares Numba the machine code that PyTensor never runs.

Numba optimises and compiles each op of a graph, then a wrapper of it, then the graph, and then
the graph's wrapper, each time with all that it calls. Only the last one runs. Here the others stay
LLVM code until they are linked into it. This package's kernels are compiled as they are for users.

Give PyTensor a cache of its own with this plugin, or a later benchmark may load such code.
"""

from ctypes import c_void_p, cast

from llvmlite.binding import ExecutionEngine, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import CPUContext


class InnerLibrary(JITCodeLibrary):
    def _optimize_final_module(self):
        pass

    def _finalize_final_module(self):
        """Keep the code for linking, and load only the variables that Numba sets from Python."""
        self._finalize_dynamic_globals()
        self._finalized = True
        variables = self._get_module_for_linking().global_variables
        environments = [str(x) for x in variables if x.name.startswith("_ZN08NumbaEnv")]
        self._final_module = parse_assembly("\n".join(environments))
        super()._finalize_final_module()


def is_inner(library, description):
    """Whether it holds a new function of a graph, which only compiled code can call."""
    if library._finalized or description.modname.startswith(("numba", "pymc_corrmh")):
        return False
    wrappers = {description.llvm_cpython_wrapper_name, description.llvm_cfunc_wrapper_name}
    return wrappers.isdisjoint(function.name for function in library._final_module.functions)


def defer_inner_functions():
    get_executable = CPUContext.get_executable

    def deferring(context, library, description, environment):
        if type(library) is JITCodeLibrary and is_inner(library, description):
            library.__class__ = InnerLibrary
        return get_executable(context, library, description, environment)

    CPUContext.get_executable = deferring


def look_at_the_newest_module_first():
    """To find the module that it has just added, llvmlite would search many thousands."""
    add, find, newest = ExecutionEngine.add_module, ExecutionEngine._find_module_ptr, {}

    def adding(engine, module):
        newest.clear()
        newest[cast(module._ptr, c_void_p).value] = module
        add(engine, module)

    def finding(engine, pointer):
        module = newest.get(cast(pointer, c_void_p).value)
        return find(engine, pointer) if module is None else module

    ExecutionEngine.add_module, ExecutionEngine._find_module_ptr = adding, finding


def pytest_configure():
    defer_inner_functions()
    look_at_the_newest_module_first()
