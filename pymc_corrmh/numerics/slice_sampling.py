"""Slice sampling in one dimension, with stepping out (Neal 2003)."""

from collections.abc import Callable

import numpy as np

from pymc_corrmh.numerics.jit import inner_kernel

MOST_SHRINKS = 100


def slice_sampler(log_density: Callable[[float, tuple], float]) -> Callable[..., float]:
    """Compile a reversible update for the kernel `log_density(offset, arguments)`.

    The update returns an offset from the current point. Its `width` must not depend on that point.
    """
    return inner_kernel(python_slice_sampler(log_density), over=log_density)


def python_slice_sampler(log_density: Callable[[float, tuple], float]) -> Callable[..., float]:
    """As `slice_sampler`, for a `log_density` that is no kernel."""

    def update(rng: np.random.Generator, width: float, most_steps: int, arguments: tuple) -> float:
        level = log_density(0.0, arguments) - rng.standard_exponential()
        left = -width * rng.random()
        right = left + width
        steps_left = int(most_steps * rng.random())
        for _ in range(steps_left):
            if not log_density(left, arguments) > level:
                break
            left -= width
        for _ in range(most_steps - 1 - steps_left):
            if not log_density(right, arguments) > level:
                break
            right += width
        for _ in range(MOST_SHRINKS):
            offset = left + (right - left) * rng.random()
            if log_density(offset, arguments) > level:
                return offset
            if offset < 0.0:
                left = offset
            else:
                right = offset
        return 0.0

    return update
