"""The user's axes, or new ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


def panels(ax: Any, count: int, figsize: tuple[float, float]) -> np.ndarray:
    """A flat array of `count` axes."""
    if ax is None:
        # Here, so that users who bring their own figure never start a GUI backend.
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(1, count, figsize=figsize, layout="constrained")
    axes = np.ravel(ax)
    if len(axes) != count or not all(isinstance(panel, Axes) for panel in axes):
        raise TypeError(
            f"`ax` must be None or {count} Matplotlib Axes, as from plt.subplots(1, {count}); "
            f"got {ax!r}."
        )
    return axes
