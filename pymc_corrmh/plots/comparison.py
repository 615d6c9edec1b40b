"""`plot_lkj_comparison`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pymc_corrmh.diagnostics.closed_forms import correlation_shape, log_determinant_moments
from pymc_corrmh.diagnostics.comparison import single_eta
from pymc_corrmh.diagnostics.pairs import distinct_pairs
from pymc_corrmh.diagnostics.reading import read_one_variable
from pymc_corrmh.diagnostics.reference import draw_lkjcorr
from pymc_corrmh.diagnostics.summaries import eigenvalues
from pymc_corrmh.generators.tasks import Seed, as_generator
from pymc_corrmh.plots.axes import panels

BINS = 40


def plot_lkj_comparison(
    draws: Any,
    eta: float = 1.0,
    *,
    var_name: str | None = None,
    rng: Seed = None,
    ax: Any = None,
) -> np.ndarray:
    """Histograms of correlations, log determinant and largest eigenvalue, beside LKJ(eta).

    Parameters
    ----------
    draws, eta, var_name, rng
        As for `compare_to_lkj`.
    ax : sequence of three matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    numpy.ndarray
        The three axes.
    """
    eta, generator = single_eta(eta), as_generator(rng)
    ours = read_one_variable(draws, var_name, "draws")
    axes = panels(ax, 3, (11, 3.4))
    n = len(ours.labels)
    reference = draw_lkjcorr(n, eta, generator)
    spectra = eigenvalues(ours.matrices), eigenvalues(reference)

    edges = _histograms(axes[0], distinct_pairs(ours)[0], reference[:, *np.triu_indices(n, 1)])
    shape = correlation_shape(n, eta)
    # Averaged over each bin, as the histograms are: the density itself can be infinite at ±1.
    density = np.diff(stats.beta.cdf(edges, shape, shape, loc=-1, scale=2)) / np.diff(edges)
    axes[0].plot((edges[:-1] + edges[1:]) / 2, density, "k--", label="closed form")
    axes[0].set(xlabel="correlation (all pairs)", ylabel="density")

    smallest = np.finfo(float).eps
    _histograms(axes[1], *(np.log(np.maximum(s, smallest)).sum(axis=-1) for s in spectra))
    exact_mean, _ = log_determinant_moments(n, eta)
    axes[1].axvline(exact_mean, ymax=0.7, color="k", ls="--", label="exact mean")
    axes[1].set_xlabel("log determinant")

    _histograms(axes[2], *(spectrum[..., -1] for spectrum in spectra))
    axes[2].set_xlabel("largest eigenvalue")
    for panel in axes:
        panel.set_ylim(0, 1.5 * panel.get_ylim()[1])  # room for the legend
        panel.legend(title=f"LKJ({eta:g}), n = {n}", ncols=2, fontsize="small", loc="upper center")
    return axes


def _histograms(axes: Axes, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    edges = np.histogram_bin_edges([[x.min(), x.max()] for x in (ours, theirs)], BINS)
    axes.stairs(*np.histogram(ours, edges, density=True), fill=True, alpha=0.5, label="draws")
    axes.stairs(*np.histogram(theirs, edges, density=True), color="C1", lw=1.5, label="pm.LKJCorr")
    return edges
