"""Allocate the output, or refuse it before the operating system kills the process."""

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

# Below this, asking the system would be a noticeable part of the call.
ALWAYS_FITS = 2**26

MEMINFO = Path("/proc/meminfo")
CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def allocate_matrices(shape: tuple[int, ...], n: int) -> np.ndarray:
    """Zeros of shape (*shape, n, n)."""
    each = 8 * n * n
    needed = each * math.prod(shape)
    available = available_bytes() if needed > ALWAYS_FITS else ALWAYS_FITS
    if needed <= available:
        with suppress(MemoryError):
            return np.zeros((*shape, n, n))
        available = needed // 2  # a limit that the system did not report, such as `ulimit -v`
    cure = "Even one matrix is too large: lower `n`."
    if each <= available:
        chunk = max(1, min(available // 4, 2**30) // each)
        cure = (
            f"Lower `size` and work in chunks, such as sample_correlation({n}, {chunk}, rng=seed) "
            "for each seed in np.random.SeedSequence(0).spawn(number_of_chunks)."
        )
    raise MemoryError(
        f"`size`={shape} with `n`={n} needs {needed / 1e9:,.2f} GB, more memory than is "
        f"available. {cure}"
    )


def available_bytes() -> int:
    """The least of the limits that this system reports."""
    limits = [sys.maxsize]
    if MEMINFO.exists():
        free = re.findall(r"(?:MemAvailable|SwapFree): +(\d+) kB", MEMINFO.read_text())
        if len(free) == 2:
            limits.append(1024 * sum(map(int, free)))
    else:
        with suppress(AttributeError, ValueError, OSError):  # Windows refuses by itself
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min(limits)
