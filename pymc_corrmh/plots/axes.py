"""The user's axes, or new ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


def panels(ax: Any, count: int, figsize: tuple[float, float], columns: int = 0) -> np.ndarray:
    """A flat array of `count` axes. New ones are in one row, or in rows of so many `columns`."""
    if ax is None:
        # Here, so that users who bring their own figure never start a GUI backend.
        import matplotlib.pyplot as plt

        figure, columns = plt.figure(figsize=figsize, layout="constrained"), columns or count
        grid = figure.add_gridspec(-(-count // columns), columns)
        ax = [figure.add_subplot(grid[k]) for k in range(count)]
    axes = np.ravel(ax)
    if len(axes) != count or not all(isinstance(panel, Axes) for panel in axes):
        raise TypeError(
            f"`ax` must be None or {count} Matplotlib Axes, as from plt.subplots(1, {count}); "
            f"got {ax!r}."
        )
    return axes
