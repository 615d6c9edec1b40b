"""A model whose rows are reduced returns the trace of the model as it was written."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import PYMC_6, walk
from edges import correlated_rows
from plans import decision

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, UniformCorrelation, _compat, verify
from pymc_corrmh.model.reduction import op
from pymc_corrmh.sampling import reduced

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains", "ignore:Passing `log_lik")

Y = correlated_rows(60, 3) + np.array([0, 5, 0])
GAPS = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def one_factor(y):
    with pm.Model(coords={"item": [*"abc"], "person": 10 + np.arange(len(y))}) as model:
        loading = pm.LogNormal("loading", -0.5, 0.3, dims="item")
        noise = pm.LogNormal("noise", -0.5, 0.3, dims="item") * pm.Data("unit", 1.0)
        cov = pm.Deterministic("cov", pt.outer(loading, loading) + pt.diag(noise**2))
        mu = pm.Normal("mu", [0, 5, 0], dims="item")
        y = pm.MvNormal("y", mu, cov, observed=y, dims=("person", "item"))
        pm.Deterministic("totals", (y - mu).sum(axis=1), dims="person")
    return model


def sample(model, draws=4, **options):
    defaults = {"tune": 4, "nuts_sampler": "pymc", "random_seed": 1, "max_treedepth": 2}
    return pymc_corrmh.sample(draws, model=model, **QUIET | defaults | options)


def outline(idata):
    return {
        name: (
            {key: (x.dims, x.shape, x.dtype) for key, x in group.data_vars.items()},
            {key: x.values.tolist() for key, x in group.coords.items()},
        )
        for name, group in _compat.groups_of(idata).items()
    }


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"idata_kwargs": {"log_likelihood": True}}),
        (GAPS, {"idata_kwargs": {"log_likelihood": True}, "discard_tuned_samples": False}),
        (GAPS, {"var_names": ["totals", "mu"], "initvals": {"y_unobserved": Y[np.isnan(GAPS)]}}),
    ],
)
def test_the_trace_has_the_form_of_the_model_as_written(y, options, monkeypatch, caplog):
    model = one_factor(y)
    before = {name: [*getattr(model, name)] for name in ("basic_RVs", "named_vars", "potentials")}
    with caplog.at_level(logging.INFO, "pymc"):
        ours = sample(model, **options)
    assert "sufficient statistics" in caplog.text
    assert before == {name: [*getattr(model, name)] for name in before}
    monkeypatch.setattr(reduced, "reductions", lambda *_: [])
    assert outline(ours) == outline(sample(model, **options))


@pytest.mark.parametrize("y", [Y, GAPS])
def test_lp_and_the_deterministics_are_the_model_s(y):
    model = one_factor(y)
    idata = sample(model, idata_kwargs={"include_transformed": True})
    draw = idata.posterior.isel(chain=1, draw=3)
    point = {x.name: draw[x.name].values for x in model.value_vars}
    np.testing.assert_allclose(idata.sample_stats["lp"][1, 3], model.compile_logp()(point))
    table = y.copy()
    table[np.isnan(y)] = point.get("y_unobserved", [])
    np.testing.assert_allclose(draw["totals"], (table - point["mu"]).sum(axis=1))
    if "y" in draw:
        np.testing.assert_array_equal(draw["y"], table)
        np.testing.assert_array_equal(sample(model).posterior["y"], idata.posterior["y"])


@pytest.mark.compiled
@pytest.mark.slow
def test_nutpie_s_draws_meet_the_identities_of_the_model_as_written():
    model = one_factor(GAPS)
    idata = pymc_corrmh.sample(2000, model=model, random_seed=1, **QUIET)
    assert idata.posterior.attrs["inference_library"] == "nutpie"
    assert verify(idata, model).passed
    draw = idata.posterior.isel(chain=1, draw=3)
    point = {f"{x}_log__": np.log(draw[x].values) for x in ("loading", "noise")}
    point |= {x: draw[x].values for x in ("mu", "y_unobserved")}
    logp = model.compile_logp(mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(idata.sample_stats["logp"][1, 3], logp)


@pytest.mark.skipif(not PYMC_6, reason="PyMC 5 has no argument `backend`")
@pytest.mark.parametrize("options", [{"backend": "jax"}, {"nuts_sampler": "numpyro"}])
def test_jax_gets_the_model_as_written(options):
    with one_factor(Y):
        assert decision().reductions and not decision(**options).reductions


def test_general_moves_use_the_statistics_and_follow_new_data(monkeypatch):
    sizes, kernel = set(), op.log_likelihood
    monkeypatch.setattr(op, "log_likelihood", lambda *x: sizes.add(len(x[2])) or kernel(*x))
    y = correlated_rows(2000, 2)
    with pm.Model() as model:
        R = UniformCorrelation("R", 2)
        pm.MvNormal("y", np.zeros(2), R * (0.9 + 0.1 * np.eye(2)), observed=pm.Data("rows", y))
        step = CholRowMetropolis(rng=1)
        for sign in (1, -1):
            pm.set_data({"rows": y * [1, sign]})
            step.set_rng(1)
            point = walk(step, model.initial_point(), 30)[0][-1]
            r = model.replace_rvs_by_values([R])[0].eval({model.value_vars[0]: point["R_corr__"]})
            assert abs(0.9 * r[0, 1] - 0.6 * sign) < 0.06
    assert sizes == {2}
