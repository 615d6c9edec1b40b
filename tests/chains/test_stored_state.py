"""What commit 08d1fd3 stored still opens, and its states resume."""

import pickle
import shutil
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import released
import xarray as xr
from chains import sample, walk
from oracles import effective_size

from pymc_corrmh import CholRowMetropolis, correlations
from pymc_corrmh.model.regression import reading as regression

pytestmark = pytest.mark.quick


def resumed(name):
    stored = pickle.loads((released.FOLDER / "states.pickle").read_bytes())[name]
    with pm.Model():
        getattr(released, name)()
        step = CholRowMetropolis()
    assert {value.name for value in step.vars} >= {*stored["vars"]}
    step.sampling_state = stored["state"]
    assert not step.tune
    return step, stored


@pytest.mark.parametrize("name", ["informed", "approximated_priors", "general"])
def test_a_state_continues_with_the_same_draws(name):
    step, stored = resumed(name)
    for key, value in walk(step, stored["point"], 3)[0][-1].items():
        np.testing.assert_allclose(value, stored["next"][key], rtol=1e-6)


@pytest.mark.parametrize("name", ["slopes", "regression"])
def test_a_state_resumes_where_the_move_is_new(name):
    step, stored = resumed(name)
    points, _ = walk(step, stored["point"], 400)
    assert effective_size(np.array([[point[stored["vars"][0]] for point in points]])).min() > 40


def group_means():
    rows, group = np.random.default_rng(0).normal(size=(20, 2)), np.arange(20) % 5
    between, apart, within = (
        pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        for name in ("between", "apart", "within")
    )
    centre = 2 * pm.Normal("half", 0, pm.HalfNormal("spread"), shape=2)
    means = pm.MvNormal("means", centre, chol=between, shape=(5, 2))
    pm.MvNormal("y", 2 * means[group], chol=within, observed=rows)
    pm.MvNormal("others", 0, chol=apart, observed=rows.cumsum(axis=1))


def test_a_state_of_version_2_resumes_in_its_own_blocks_and_in_new_ones(monkeypatch):
    with pm.Model() as model:
        group_means()
        new = CholRowMetropolis(model.free_RVs)
        monkeypatch.setattr(regression, "MOST_LATENT", 0)  # as the plans of version 2 were made
        old, same = (CholRowMetropolis(model.free_RVs, rng=1) for _ in range(2))
    point = walk(old, model.initial_point(), 20)[0][-1]
    old.stop_tuning()
    state = replace(old.sampling_state, version=2)
    same.sampling_state = new.sampling_state = state

    between, apart, within, _ = state.memories
    joint, still_apart, _ = new.sampling_state.memories
    np.testing.assert_equal(
        [part["frame"] for part in (*joint["informed"], still_apart)],
        [part["frame"] for part in (between, *within["informed"], apart)],
    )
    assert np.any(walk(new, point, 3)[0][-1]["means"] != point["means"])
    np.testing.assert_equal(walk(same, point, 3)[0], walk(old, point, 3)[0])


@pytest.mark.parametrize("version", [2, 3])
def test_a_state_of_other_moves_is_refused(version):
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("C", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        pm.MvNormal("y", 0, chol=chol, observed=np.eye(2))
        state = CholRowMetropolis(model.free_RVs, proposal="perturb").sampling_state
        with pytest.raises(ValueError, match="with other moves"):
            CholRowMetropolis().sampling_state = replace(state, version=version)


def test_a_state_of_another_step_is_refused():
    with pytest.raises(ValueError, match="`sampling_state` must come from"):
        resumed("informed")[0].sampling_state = resumed("general")[1]["state"]


@pytest.mark.parametrize("name", ["informed", "approximated_priors"])
def test_pickled_transforms_work(name):
    _, stored = resumed(name)
    [transform], value = stored["transforms"], stored["point"][stored["vars"][0]]
    np.testing.assert_allclose(transform.forward(transform.backward(value)).eval(), value)


def test_traces_open_and_hold_the_names_of_new_ones(tmp_path):
    old = az.from_netcdf(released.FOLDER / "trace.nc", engine="h5netcdf")
    with pm.Model():
        released.informed()
        new = sample(5, tune=5, step=CholRowMetropolis())
    for group in ("posterior", "sample_stats"):
        dims = [{name: x.dims for name, x in t[group].data_vars.items()} for t in (old, new)]
        assert dims[0].items() <= dims[1].items()
    shutil.unpack_archive(released.FOLDER / "trace.zarr.zip", tmp_path)
    zarr = xr.open_zarr(tmp_path, group="posterior", consolidated=False)
    np.testing.assert_array_equal(correlations(zarr, "L"), correlations(old, "L"))
