"""`plot_correlations`."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from pymc_corrmh.diagnostics.pairs import as_asked, difference
from pymc_corrmh.diagnostics.reading import read_draws
from pymc_corrmh.plots.axes import panels

MOST_PANELS = 150
# Inches: the widest figure, and the least room for a number and for a label.
WIDEST, FOR_A_NUMBER, FOR_A_LABEL = 16.0, 0.52, 0.21


def plot_correlations(
    idata: Any,
    var_name: str | None = None,
    *,
    minus: Any = None,
    partial: bool = False,
    labels: Sequence[Any] | None = None,
    interval: float | None = None,
    ax: Any = None,
) -> Any:
    """Heat map of each correlation's mean (below the diagonal) and standard deviation (above).

    A batch of matrices gets a panel each, on one colour scale. A known entry, which is the same in
    every draw, has a cross in place of a standard deviation.

    Parameters
    ----------
    idata, var_name, partial, labels
        As for `correlations`.
    minus : DataArray, array_like or str, optional
        The draws of another matrix of the same fit, or its name in `idata`. The plot then shows the
        difference, and `interval` is 0.95 by default.
    interval : float, optional
        A probability, such as 0.95. A star marks each pair whose central interval excludes 0.
    ax : matplotlib.axes.Axes, or one for each matrix of a batch, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes, or for a batch a flat array of them

    Examples
    --------
    >>> R = idata.posterior["R"]
    >>> plot_correlations(R.sel(group="treated"), minus=R.sel(group="control"))
    """
    if interval is not None and not (isinstance(interval, Real) and 0 < interval < 1):
        raise ValueError(f"`interval` must be a probability, such as 0.95, got {interval!r}.")
    draws, quantity = read_draws(idata, var_name, "idata"), f"{'partial ' * partial}correlation"
    if minus is None:
        draws, is_known = as_asked(draws, partial, labels)
    else:
        source, name = (idata, minus) if isinstance(minus, str) else (minus, None)
        draws, is_known = difference(draws, read_draws(source, name, "minus"), partial, labels)
        quantity, interval = "difference", interval or 0.95
    n, batch = len(draws.labels), draws.matrices.shape[2:-2]
    if (count := math.prod(batch)) > MOST_PANELS:
        raise ValueError(
            f"`idata` has {count} matrices in each draw, too many for one figure. Select up to "
            f"{MOST_PANELS}, as in idata.posterior['R'][:, :, :20]."
        )
    matrices, is_known = draws.matrices.reshape(-1, count, n, n), is_known.reshape(count, n, n)
    columns = batch[-1] if len(batch) == 2 else count if count <= 3 else math.ceil(count**0.5)
    side, rows = min(8.5, 3.5 + 0.25 * n), math.ceil(count / columns)
    side = min(side / min(columns, 3) ** 0.5, WIDEST / max(rows, columns))
    axes = panels(ax, count, (columns * side + 1.8, rows * side + 0.8 * bool(batch)), columns)

    below = np.broadcast_to(np.tri(n, k=-1, dtype=bool), is_known.shape)
    mean = np.ma.masked_array(matrices.mean(axis=0), ~below)
    sd = np.ma.masked_array(matrices.std(axis=0), ~below.mT | is_known)
    end = 1.0 if minus is None else abs(mean).max() or 1.0
    layers = {
        "standard deviation (above the diagonal)": (sd, "Greys", 0, 1.6 * sd.max() or 1.0),
        f"mean {quantity} (below the diagonal)": (mean, "RdBu_r", -end, end),
    }
    # Only a constrained layout makes room for the inner bar's label by itself.
    figure, has_numbers = axes[0].figure, side / n >= FOR_A_NUMBER
    pads = 0.03 if figure.get_constrained_layout() else 0.11, 0.03
    for (label, (values, colours, low, high)), pad in zip(layers.items(), pads, strict=True):
        for panel, array in zip(axes, values, strict=True):
            image = panel.imshow(array, colours, vmin=low, vmax=high, interpolation="nearest")
            if has_numbers:
                _write_numbers(panel, image)
        figure.colorbar(image, ax=axes, label=label, shrink=0.75, pad=pad, aspect=20 * rows**0.5)

    cell = 72 * side / n  # in points
    if is_known.any():
        style = {"s": min(40, (cell / 4) ** 2), "c": "grey", "marker": "x", "label": "known"}
        _mark(axes, is_known & below.mT, 0, style)
    if interval is not None:
        low, high = np.quantile(matrices, [0.5 - interval / 2, 0.5 + interval / 2], axis=0)
        style = {"s": min(70, (cell / 2.5) ** 2), "c": "black", "marker": "*", "linewidths": 0.4}
        style |= {"edgecolors": "white", "label": f"{100 * interval:g}% interval excludes 0"}
        _mark(axes, ((low > 0) | (high < 0)) & below & ~is_known, 0.3 * has_numbers, style)
    if is_known.any() or interval is not None:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 1.8 * bool(batch)}
        axes[min(columns, count) - 1].legend(frameon=False, ncols=2, **place)

    ticks, indexes = range(0, n, math.ceil(n * FOR_A_LABEL / side)), [*draws.coords.values()][2:]
    names = [draws.labels[i] for i in ticks]
    for k, (panel, index) in enumerate(zip(axes, np.ndindex(batch), strict=True)):
        panel.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
        panel.set_yticks(ticks, names)
        panel.grid(False)
        if batch:
            panel.set_title(", ".join(str(x[i]) for x, i in zip(indexes, index, strict=True)))
        if ax is None:
            panel.tick_params(labelleft=k % columns == 0, labelbottom=k + columns >= count)
    return axes if batch else axes[0]


def _mark(axes: np.ndarray, where: np.ndarray, corner: float, style: dict[str, Any]) -> None:
    for panel, cells in zip(axes, where, strict=True):
        rows, columns = np.nonzero(cells)
        panel.scatter(columns + corner, rows - corner, **style)


def _write_numbers(axes: Axes, image: AxesImage) -> None:
    for (row, column), value in np.ma.ndenumerate(np.ma.asarray(image.get_array())):
        is_dark = np.mean(image.to_rgba(value)[:3]) < 0.5
        colour = "white" if is_dark else "black"
        axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=9)
