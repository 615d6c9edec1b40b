"""`plot_correlations`."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from pymc_corrmh.diagnostics.pairs import as_asked
from pymc_corrmh.diagnostics.reading import read_one_variable
from pymc_corrmh.plots.axes import panels

MOST_ROWS_WITH_NUMBERS = 12
MOST_TICKS = 40


def plot_correlations(
    idata: Any,
    var_name: str | None = None,
    *,
    partial: bool = False,
    labels: Sequence[Any] | None = None,
    interval: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Heat map of each correlation's mean (below the diagonal) and standard deviation (above).

    A known entry, which is the same in every draw, has a cross in place of a standard deviation.

    Parameters
    ----------
    idata, var_name, partial, labels
        As for `correlations`.
    interval : float, optional
        A probability, such as 0.95. A star marks each pair whose central interval excludes 0.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if interval is not None and not (isinstance(interval, Real) and 0 < interval < 1):
        raise ValueError(f"`interval` must be a probability, such as 0.95, got {interval!r}.")
    draws, is_known = as_asked(read_one_variable(idata, var_name, "idata"), partial, labels)
    n, matrices = len(draws.labels), draws.matrices
    side = min(8.5, 3.5 + 0.25 * n)
    [axes] = panels(ax, 1, (side + 1.8, side))

    below = np.tri(n, k=-1, dtype=bool)
    mean = np.ma.masked_array(matrices.mean(axis=(0, 1)), ~below)
    sd = np.ma.masked_array(matrices.std(axis=(0, 1)), ~below.T | is_known)
    images = {
        "standard deviation (above the diagonal)": axes.imshow(
            sd, cmap="Greys", vmin=0, vmax=1.6 * sd.max() or 1.0, interpolation="nearest"
        ),
        f"mean {'partial ' * partial}correlation (below the diagonal)": axes.imshow(
            mean, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"
        ),
    }
    # Only a constrained layout makes room for the inner bar's label by itself.
    pads = 0.03 if axes.figure.get_constrained_layout() else 0.11, 0.03
    for (label, image), pad in zip(images.items(), pads, strict=True):
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.75, pad=pad)
        if n <= MOST_ROWS_WITH_NUMBERS:
            _write_numbers(axes, image)

    if is_known.any():
        rows, columns = np.nonzero(is_known & below.T)
        axes.scatter(columns, rows, min(40, (150 / n) ** 2), "grey", marker="x", label="known")
    if interval is not None:
        low, high = np.quantile(matrices, [0.5 - interval / 2, 0.5 + interval / 2], axis=(0, 1))
        rows, columns = np.nonzero(((low > 0) | (high < 0)) & below & ~is_known)
        corner, size = 0.3 * (n <= MOST_ROWS_WITH_NUMBERS), min(70, (220 / n) ** 2)
        style = {"marker": "*", "edgecolors": "white", "linewidths": 0.4}
        label = f"{100 * interval:g}% interval excludes 0"
        axes.scatter(columns + corner, rows - corner, size, "black", label=label, **style)
    if is_known.any() or interval is not None:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(frameon=False, ncols=2, **place)

    ticks = range(0, n, 1 + (n - 1) // MOST_TICKS)
    names = [draws.labels[i] for i in ticks]
    axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(ticks, names)
    axes.grid(False)
    return axes


def _write_numbers(axes: Axes, image: AxesImage) -> None:
    for (row, column), value in np.ma.ndenumerate(np.ma.asarray(image.get_array())):
        is_dark = np.mean(image.to_rgba(value)[:3]) < 0.5
        colour = "white" if is_dark else "black"
        axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=9)
