"""Hold a fit to the long runs of other samplers in tests/data/reference."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from chains import ROOT
from larger import quantities


def ess(draws, **options):
    """Of each column of (chain, draw, column)."""
    return az.ess(xr.Dataset({"x": (("chain", "draw", "column"), draws)}), **options)["x"].values


def assert_agrees(idata, case):
    """Means within 5 standard errors, and the median ratio of sds within 8%. Returns the draws."""
    reference = pd.read_csv(ROOT / "tests" / "data" / "reference" / f"{case}.csv", index_col="name")
    found = quantities(idata)
    draws = np.stack([found[name] for name in reference.index], axis=-1)
    errors = reference["sd"] * np.sqrt(1 / ess(draws) + 1 / reference["ess"])
    assert (abs(draws.mean(axis=(0, 1)) - reference["mean"]) / errors).max() < 5
    assert abs(np.median(draws.std(axis=(0, 1)) / reference["sd"]) - 1) < 0.08
    return draws
