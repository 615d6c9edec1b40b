"""A kernel draws what NumPy itself would."""

import sys

import numpy as np
import pytest

from pymc_corrmh.numerics.jit import kernel

pytestmark = pytest.mark.quick


@kernel
def _three_kinds(rng):
    """These take a double, 64 bits and 32 bits from the stream."""
    return rng.random(), rng.standard_normal(), rng.random(dtype=np.float32)


@pytest.mark.parametrize("name", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_a_kernel_and_numpy_share_one_stream(name):
    ours, numpys = (np.random.Generator(getattr(np.random, name)(1)) for _ in range(2))
    for _ in range(5):
        assert _three_kinds(ours) == _three_kinds.py_func(numpys)
        assert ours.random() == numpys.random()


def test_a_call_keeps_no_reference():
    rng = np.random.default_rng(0)
    _three_kinds(rng)
    held = rng, rng.bit_generator, rng.bit_generator.capsule
    before = [*map(sys.getrefcount, held)]
    _three_kinds(rng)
    assert [*map(sys.getrefcount, held)] == before
