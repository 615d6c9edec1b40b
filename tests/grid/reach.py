"""Record which blocks and compiled kernels a fit runs after tuning."""

import inspect
import pkgutil
from contextlib import contextmanager
from functools import partialmethod, wraps
from importlib import import_module

import pytest
from numba.core.registry import CPUDispatcher

import pymc_corrmh.moves
import pymc_corrmh.plan
from pymc_corrmh.model.related.integration import IntegratedEffects
from pymc_corrmh.plan.block import Block

# NUTS on a twin is reached if its effects are drawn afterwards.
INTEGRATED = "integrated effects"


def members(package):
    """What each module of the package defines."""
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        module = import_module(found.name)
        yield from (x for x in vars(module).values() if getattr(x, "__module__", 0) == found.name)


def name_of(x):
    return f"{x.__module__.removeprefix('pymc_corrmh.')}.{x.__name__}"


def block_classes():
    return [x for x in members(pymc_corrmh.plan) if inspect.isclass(x) and issubclass(x, Block)]


def every_block():
    return {name_of(kind) for kind in block_classes() if not inspect.isabstract(kind)}


def every_kernel():
    """The kernels that take random numbers, and that some Python function names."""
    found = [*members(pymc_corrmh.moves), *members(pymc_corrmh.plan)]
    functions = [x for x in found if inspect.isfunction(x)]
    functions += [f for x in found if inspect.isclass(x) for f in vars(x).values()]
    named = {x for f in functions if inspect.isfunction(f) for x in _named_by(f, f.__code__)}
    return {name_of(x) for x in named if "rng" in inspect.signature(x.py_func).parameters}


def _named_by(function, code):
    """The kernels that the code names, directly or as an attribute of a module."""
    for x in map(function.__globals__.get, code.co_names):
        candidates = map(vars(x).get, code.co_names) if inspect.ismodule(x) else [x]
        yield from (y for y in candidates if isinstance(y, CPUDispatcher))
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _named_by(function, inner)


@contextmanager
def recording():
    """Yield a set that fills with names. Chains must run in this process, one after another."""
    reached, state, call = set(), {"tuning": True}, CPUDispatcher.__call__

    def noting_kernel(kernel, *arguments, **options):
        if not state["tuning"]:
            reached.add(name_of(kernel.py_func))
        return call(kernel, *arguments, **options)

    def noting_twin(effects, draws, rng, *given):
        if len(given[0]) > 1:  # The twin's check makes single draws.
            reached.add(INTEGRATED)
        return draws(effects, rng, *given)

    def noting_block(method):
        signature = inspect.signature(method)

        @wraps(method)
        def noted(*arguments, **options):
            given = signature.bind(*arguments, **options).arguments
            state["tuning"] = given.get("tuning", state["tuning"])
            if not state["tuning"]:
                reached.add(name_of(type(arguments[0])))
            return method(*arguments, **options)

        return noted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CPUDispatcher, "__call__", noting_kernel)
        draws = IntegratedEffects.draws
        patch.setattr(IntegratedEffects, "draws", partialmethod(noting_twin, draws))
        for kind in block_classes():
            for name, method in [*vars(kind).items()]:
                if inspect.isfunction(method) and "rng" in inspect.signature(method).parameters:
                    patch.setattr(kind, name, noting_block(method))
        yield reached
