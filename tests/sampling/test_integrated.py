"""A model whose related effects are integrated out returns the trace of the model as written."""

import logging

import numpy as np
import pymc as pm
import pytest
from edges import correlated_rows
from plans import decision

import pymc_corrmh
from pymc_corrmh import verify

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains", "ignore:Passing `log_lik")

DAYS = 24
Y = 0.4 * correlated_rows(DAYS, 2).cumsum(axis=0) + 0.5 * correlated_rows(DAYS, 2, 0.0, seed=1)
GAPS = np.where(np.random.default_rng(0).random(Y.shape) < 0.15, np.nan, Y)
EMPTY_ROWS = np.where(np.arange(DAYS)[:, None] % 5 == 0, np.nan, Y)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def walks(y):
    with pm.Model(coords={"series": [*"ab"], "day": 10 + np.arange(DAYS)}) as model:
        pace, first = pm.LogNormal("pace", -1, 0.3, dims="series"), pm.Normal.dist()
        level = pm.GaussianRandomWalk("level", 0, pace, init_dist=first, dims=("series", "day"))
        pm.Deterministic("rise", level[:, -1] - level[:, 0], dims="series")
        noise = pm.LogNormal("noise", -0.7, 0.3, dims="series")
        pm.Normal("y", level.T, noise, observed=y, dims=("day", "series"))
    return model


def short_run(model, **options):
    return pymc_corrmh.sample(
        3, tune=3, chains=2, model=model, nuts_sampler="pymc", max_treedepth=1, **QUIET, **options
    )


@pytest.mark.parametrize("y", [GAPS, EMPTY_ROWS])
def test_the_trace_and_lp_are_those_of_the_model_as_written(y, caplog):
    model, options = walks(y), {"log_likelihood": True, "include_transformed": True}
    with caplog.at_level(logging.INFO, "pymc"):
        idata = short_run(model, idata_kwargs=options, discard_tuned_samples=False)
    assert "with level integrated out" in caplog.text
    for posterior in (idata.posterior, idata.warmup_posterior):
        names = [name for name in posterior.data_vars if not name.endswith("__")]
        assert names == [x.name for x in model.unobserved_RVs]
        assert posterior["level"].dims == ("chain", "draw", "series", "day")
        assert not [dim for dim in posterior.coords if "first" in dim]
    draw = idata.posterior.isel(chain=1, draw=2)
    point = {x.name: draw[x.name].values for x in model.value_vars}
    np.testing.assert_allclose(idata.sample_stats["lp"][1, 2], model.compile_logp()(point))
    np.testing.assert_allclose(draw["rise"], draw["level"].sel(day=33) - draw["level"].sel(day=10))
    np.testing.assert_array_equal(draw["y"].values[np.isnan(y)], draw["y_unobserved"])
    assert idata.log_likelihood["y_observed"].shape == (2, 3, np.isfinite(y).sum())


def test_var_names_and_initvals_may_name_the_effects_or_not():
    idata = short_run(walks(Y), var_names=["rise"], initvals={"level": Y.T})
    assert [*idata.posterior.data_vars] == ["rise"]


def test_labels_that_the_caller_gives_rename_the_effects_and_do_not_move_them():
    plain, renamed = (
        short_run(walks(Y), idata_kwargs={"coords": {"series": labels}}).posterior
        for labels in ([*"ab"], [*"bc"])
    )
    assert renamed["level"]["series"].values.tolist() == [*"bc"]
    assert renamed["level"]["day"][0] == 10
    np.testing.assert_array_equal(renamed["level"], plain["level"])


def test_the_reason_says_why_effects_stay_in_the_model():
    with pm.Model():
        lags = abs(np.arange(DAYS)[:, None] - np.arange(DAYS))
        field = pm.Beta("phi", 2, 2) ** lags @ pm.Normal("z", shape=DAYS)
        pm.Normal("y", field, observed=Y[:, 0])
        choice = decision()
    assert not choice.reductions and choice.reason.endswith("levels depends on 'phi'")


@pytest.mark.compiled
@pytest.mark.slow
def test_walks_with_missing_cells_meet_the_identities_of_the_model_as_written():
    with walks(GAPS):
        assert decision().reductions
        assert verify(pymc_corrmh.sample(2000, chains=2, **QUIET)).passed
