"""Correlation matrices for PyMC: a uniform (LKJ) prior and a fast row-wise step method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_corrmh._version import __version__ as __version__

if TYPE_CHECKING:
    from pymc_corrmh.diagnostics import compare_to_lkj, correlations
    from pymc_corrmh.distributions import UniformCorrelation, UniformCorrelationCholesky
    from pymc_corrmh.distributions.copula import GaussianCopula
    from pymc_corrmh.distributions.probit import MvOrderedProbit, MvProbit
    from pymc_corrmh.formulas.effects import correlate_effects
    from pymc_corrmh.generators import sample_correlation
    from pymc_corrmh.generators.acceptance import acceptance_rates
    from pymc_corrmh.imputation import impute
    from pymc_corrmh.plots import plot_acceptance, plot_correlations, plot_lkj_comparison
    from pymc_corrmh.sampling import sample
    from pymc_corrmh.step import CholRowMetropolis
    from pymc_corrmh.transforms.fisher_z import fisher_z, inverse_fisher_z
    from pymc_corrmh.verification import verify

__all__ = [
    "CholRowMetropolis",
    "GaussianCopula",
    "MvOrderedProbit",
    "MvProbit",
    "UniformCorrelation",
    "UniformCorrelationCholesky",
    "acceptance_rates",
    "compare_to_lkj",
    "correlate_effects",
    "correlations",
    "fisher_z",
    "impute",
    "inverse_fisher_z",
    "plot_acceptance",
    "plot_correlations",
    "plot_lkj_comparison",
    "sample",
    "sample_correlation",
    "verify",
]

# Names load on first use, so that `sample_correlation` does not pay for importing PyMC.
_MODULES = {
    "CholRowMetropolis": "step",
    "GaussianCopula": "distributions.copula",
    "MvOrderedProbit": "distributions.probit",
    "MvProbit": "distributions.probit",
    "UniformCorrelation": "distributions",
    "UniformCorrelationCholesky": "distributions",
    "acceptance_rates": "generators.acceptance",
    "compare_to_lkj": "diagnostics",
    "correlate_effects": "formulas.effects",
    "correlations": "diagnostics",
    "fisher_z": "transforms.fisher_z",
    "impute": "imputation",
    "inverse_fisher_z": "transforms.fisher_z",
    "plot_acceptance": "plots",
    "plot_correlations": "plots",
    "plot_lkj_comparison": "plots",
    "sample": "sampling",
    "sample_correlation": "generators",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
