"""`plot_correlations`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from pymc_corrmh.diagnostics.known import with_known_entries
from pymc_corrmh.diagnostics.reading import read_one_variable
from pymc_corrmh.plots.axes import panels

MOST_ROWS_WITH_NUMBERS = 12
MOST_TICKS = 40


def plot_correlations(idata: Any, var_name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Heat map of each correlation's mean (below the diagonal) and standard deviation (above).

    A known entry, which is the same in every draw, has a cross in place of a standard deviation.

    Parameters
    ----------
    idata, var_name
        As for `correlations`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = read_one_variable(idata, var_name, "idata")
    n = len(draws.labels)
    side = min(8.5, 3.5 + 0.25 * n)
    [axes] = panels(ax, 1, (side + 1.8, side))

    below = np.tri(n, k=-1, dtype=bool)
    matrices, is_known = with_known_entries(draws)
    mean = np.ma.masked_array(matrices.mean(axis=(0, 1)), ~below)
    sd = np.ma.masked_array(matrices.std(axis=(0, 1)), ~below.T | is_known)
    images = {
        "standard deviation (above the diagonal)": axes.imshow(
            sd, cmap="Greys", vmin=0, vmax=1.6 * sd.max() or 1.0, interpolation="nearest"
        ),
        "mean correlation (below the diagonal)": axes.imshow(
            mean, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"
        ),
    }
    for label, image in images.items():
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.75, pad=0.03)
        if n <= MOST_ROWS_WITH_NUMBERS:
            _write_numbers(axes, image)

    if is_known.any():
        rows, columns = np.nonzero(is_known & below.T)
        axes.scatter(columns, rows, min(40, (150 / n) ** 2), "grey", marker="x", label="known")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)

    ticks = range(0, n, 1 + (n - 1) // MOST_TICKS)
    labels = [draws.labels[i] for i in ticks]
    axes.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(ticks, labels)
    axes.grid(False)
    return axes


def _write_numbers(axes: Axes, image: AxesImage) -> None:
    for (row, column), value in np.ma.ndenumerate(np.ma.asarray(image.get_array())):
        is_dark = np.mean(image.to_rgba(value)[:3]) < 0.5
        colour = "white" if is_dark else "black"
        axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=9)
