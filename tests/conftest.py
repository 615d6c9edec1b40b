import os

import pytest

# The matrices here are small, and idle BLAS threads would spin against the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--thirds", default="012", help="which thirds of the `long` tests to run")


def pytest_collection_modifyitems(config, items):
    long = [item for item in items if item.get_closest_marker("long")]
    left_out = [item for i, item in enumerate(long) if str(i % 3) not in config.getoption("thirds")]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def backend(request):
    """Run graphs in Python unless a test is marked `compiled`: compiling is most of the cost."""
    import pytensor

    compiled = request.node.get_closest_marker("compiled")
    with pytensor.config.change_flags(**{} if compiled else {"mode": "FAST_COMPILE", "cxx": ""}):
        yield
