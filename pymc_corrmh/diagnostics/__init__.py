"""Read correlation matrices out of a trace, and check them against the LKJ law."""

from pymc_corrmh.diagnostics.comparison import LKJComparison, compare_to_lkj
from pymc_corrmh.diagnostics.pairs import correlations

__all__ = ["LKJComparison", "compare_to_lkj", "correlations"]
