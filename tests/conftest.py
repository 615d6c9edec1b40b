import gc
import logging
import os

import pytest
from threadpoolctl import threadpool_limits

# The matrices here are small, and idle BLAS threads would spin against the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1)  # The filters of warnings in pyproject.toml have loaded NumPy already.
# Graphs and compilers make many objects that stay, which frequent collections would scan in vain.
gc.set_threshold(100_000)
# Whichever test happened to compile a kernel first would log one line more.
logging.getLogger("pymc.corrmh.compiling").setLevel(logging.WARNING)


@pytest.fixture(autouse=True)
def backend(request):
    """Run graphs in Python unless a test is marked `compiled`: compiling is most of the cost."""
    import pytensor

    compiled = request.node.get_closest_marker("compiled")
    # The arrays are small, so optimising PyMC 5's C code would cost more than it saves.
    flags = {"gcc__cxxflags": "-O0 -g0"} if compiled else {"mode": "FAST_COMPILE", "cxx": ""}
    # Each node of a graph would note the stack that made it.
    with pytensor.config.change_flags(traceback__limit=0, **flags):
        yield


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def pytest_configure(config):
    if not (config.option.all or config.option.markexpr):
        config.option.markexpr = "not slow"
