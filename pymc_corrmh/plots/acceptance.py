"""`plot_acceptance`."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from pymc_corrmh.checks.arguments import one_of
from pymc_corrmh.plots.axes import panels

AXIS_LABELS = {"row": "row of the upper factor", "sigma": "σ (standard deviation)"}
RATE_LABEL = "acceptance rate"


def plot_acceptance(rates: xr.DataArray, kind: str = "row", *, ax: Axes | None = None) -> Axes:
    """The acceptance figures of Córdoba et al. (2018).

    Parameters
    ----------
    rates : xarray.DataArray
        The result of `acceptance_rates`, or a selection from it.
    kind : {"row", "sigma", "contour"}, default "row"
        Rate against row with a line for each sigma; against sigma with a line for each row; or
        contours over both.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    one_of("kind", kind, ("row", "sigma", "contour"))
    if not isinstance(rates, xr.DataArray) or not (
        set(rates.dims) <= set(AXIS_LABELS) <= set(rates.coords)
    ):
        raise TypeError("`rates` must be a DataArray over row and sigma, from `acceptance_rates`.")
    rates = rates.expand_dims([dim for dim in AXIS_LABELS if dim not in rates.dims])
    rates = rates.sortby(["row", "sigma"]).transpose("sigma", "row")
    if kind == "contour" and min(rates.shape) < 2:
        raise ValueError("`rates` needs two rows and two sigmas for contours: use kind='row'.")

    [axes] = panels(ax, 1, (6.4, 4.2))
    if kind == "contour":
        _draw_contours(axes, rates)
    else:
        _draw_lines(axes, rates, along=kind)
    return axes


def _draw_lines(axes: Axes, rates: xr.DataArray, along: str) -> None:
    across = "sigma" if along == "row" else "row"
    lines = rates.transpose(across, along)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    for line, colour in zip(lines, colours, strict=True):
        axes.plot(line[along], line, ".-", color=colour, label=f"{line[across].item():g}")
    axes.set(xlabel=AXIS_LABELS[along], ylabel=RATE_LABEL, ylim=(-0.02, 1.02))
    axes.set_xscale("log" if along == "sigma" else "linear")
    title = "σ" if across == "sigma" else "row"
    axes.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _draw_contours(axes: Axes, rates: xr.DataArray) -> None:
    filled = axes.contourf(rates["row"], rates["sigma"], rates, levels=np.linspace(0, 1, 11))
    axes.set(xlabel=AXIS_LABELS["row"], ylabel=AXIS_LABELS["sigma"], yscale="log")
    axes.figure.colorbar(filled, ax=axes, label=RATE_LABEL)
