"""Pictures. Each function draws on the Matplotlib axes that it is given, and returns them."""

from pymc_corrmh.plots.acceptance import plot_acceptance
from pymc_corrmh.plots.comparison import plot_lkj_comparison
from pymc_corrmh.plots.heat_map import plot_correlations

__all__ = ["plot_acceptance", "plot_correlations", "plot_lkj_comparison"]
