"""The step method as a citizen of `pm.sample`, and its answers to mistakes."""

import copy
import logging
import multiprocessing
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from chains import PYMC_6, holzinger_swineford, sample, standardised, walk
from oracles import Y
from pymc.step_methods.state import equal_dataclass_values
from threadpoolctl import ThreadpoolController

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky

PROPOSALS = ["perturb", "independent", "informed"]


def usual_model(name=""):
    with pm.Model(name) as model:
        L, sd = UniformCorrelationCholesky("L", n=3), pm.HalfNormal("sd", shape=3)
        data = pm.Data("data", Y)
        pm.MvNormal(
            "y", pm.Normal("mu", shape=3), chol=sd[:, None] * L, observed=data, shape=data.shape
        )
    return model


def copula():
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=UniformCorrelation("R", n=3), observed=pm.Data("data", Y))
    return model


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        for name, values in first[group].data_vars.items():
            np.testing.assert_array_equal(values, second[group][name])


@pytest.mark.slow
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_a_seed_fixes_the_draws_whatever_ran_before_and_however_many_cores(proposal):
    with copula():
        step = CholRowMetropolis(proposal=proposal, sweeps=1)
        first = sample(step=step)
        assert_same_draws(first, sample(step=step))
        assert_same_draws(first, sample(step=step, cores=2))
        other = sample(step=step, random_seed=2)
    R = first.posterior["R"].values
    assert not np.array_equal(R, other.posterior["R"]) and not np.array_equal(R[0], R[1])
    assert np.all(np.diagonal(R, axis1=-2, axis2=-1) == 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.compiled
def test_start_methods(method):
    """With an empty cache, new processes load the kernels that this one has compiled."""
    with usual_model():
        R = UniformCorrelation("R", n=3)
        pm.Potential("tilt", R[1, 0])
        step = CholRowMetropolis()
        assert_same_draws(sample(step=step), sample(step=step, cores=2, mp_ctx=method))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and OpenBLAS")
@pytest.mark.parametrize(("cores", "setting", "threads"), [(2, None, 1), (2, "2", 2), (1, None, 2)])
def test_only_forked_chains_lose_their_blas_threads(monkeypatch, cores, setting, threads):
    pools = ThreadpoolController().select(threading_layer="pthreads")

    class Reporting(CholRowMetropolis):
        def step(self, point):
            point, [stats] = super().step(point)
            return point, [stats | {"row_acceptance": max(p["num_threads"] for p in pools.info())}]

    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if setting:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
    with copula(), pools.limit(limits=2):
        idata = sample(2, tune=0, step=Reporting(), cores=cores, mp_ctx="fork")
        assert {pool["num_threads"] for pool in pools.info()} == {2}
    assert (idata.sample_stats["row_acceptance"] == threads).all()


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_sampling_state_round_trip(proposal):
    model = copula()
    step, fresh = (
        CholRowMetropolis(model=model, proposal=proposal, sweeps=3, rng=seed) for seed in (1, 2)
    )
    point = walk(step, model.initial_point(), 40)[0][-1]
    state = step.sampling_state
    expected = walk(step, point, 40)
    fresh.sampling_state = state
    np.testing.assert_equal(walk(fresh, point, 40), expected)
    assert equal_dataclass_values(fresh.sampling_state, step.sampling_state)


def test_shallow_copies_tune_apart():
    """PyMC's population samplers give each chain such a copy."""
    model = copula()
    step = CholRowMetropolis(model=model, proposal="perturb")
    first, second = copy.copy(step), copy.copy(step)
    for chain in (first, second):
        chain.set_rng(1)
    start = model.initial_point()
    np.testing.assert_equal(walk(first, start, 20), walk(second, start, 20))


@pytest.mark.compiled
def test_sigma_adapts_in_tuning_and_then_freezes():
    with copula():
        step = CholRowMetropolis(proposal="perturb", sigma=[0.01, 0.02], sweeps=1)
        tuned = sample(1000, tune=1000, step=step)
        fixed = sample(step=CholRowMetropolis(proposal="perturb", sigma=[0.1, 0.2], adapt=False))
    sigma, accept = (tuned.sample_stats[name].values for name in ("R_sigma", "R_accept"))
    assert sigma.shape == accept.shape == (2, 1000, 2)
    assert np.all(sigma == sigma[:, :1]) and np.all(sigma > 0.1)
    assert np.all((accept.mean(axis=1) > 0.2) & (accept.mean(axis=1) < 0.6))
    changed = np.diff(tuned.posterior["R"].values[..., 1, 0]) != 0
    np.testing.assert_array_equal(changed, accept[:, 1:, 0] == 1)
    assert np.all(fixed.sample_stats["R_sigma"] == np.array([0.1, 0.2]))


def test_two_steps_batches_and_a_single_variable():
    with pm.Model():
        first, second = UniformCorrelation("A", n=3, size=2), UniformCorrelation("B", n=4)
        single = UniformCorrelation("C", n=1)
        idata = sample(
            step=[CholRowMetropolis(first), CholRowMetropolis([second, single])], cores=2
        )
    assert idata.sample_stats["A_accept"].shape == (2, 200, 2, 2)
    assert idata.sample_stats["B_accept"].shape == (2, 200, 3)
    assert np.all(idata.posterior["C"] == 1)


@pytest.mark.parametrize("proposal", ["perturb", "informed"])
@pytest.mark.compiled
def test_data_changed_between_runs(proposal):
    y = standardised(holzinger_swineford())[:, 4:7]
    with copula():
        step = CholRowMetropolis(proposal=proposal)
        for sign in (1, -1):
            pm.set_data({"data": y * [1, sign, 1]})
            r = sample(step=step).posterior["R"].values[..., 1, 0]
            assert abs(r.mean() - sign * np.corrcoef(y.T)[1, 0]) < r.std()


def test_regrouped_data_is_followed_or_refused():
    with pm.Model():
        L, sd = UniformCorrelationCholesky("L", n=3, size=2), pm.HalfNormal("sd", shape=(2, 3))
        group, owner = pm.Data("group", [0, 0, 1, 1]), pm.Data("owner", [0, 0, 1, 1])
        pm.MvNormal("y", 0, chol=sd[owner][..., None] * L[group], observed=100 * Y)
        step = CholRowMetropolis()
        pm.set_data({"group": [1, 1, 1, 1], "owner": [1, 1, 1, 1]})
        sd = sample(step=step).posterior["sd"].mean(("chain", "draw")).values
        assert sd[0].max() < 1 and sd[1].min() > 5
        pm.set_data({"owner": [0, 1, 1, 1]})
        with pytest.raises(ValueError, match="Make a new CholRowMetropolis"):
            sample(step=step)


def test_progress_bar_and_log_line(capfd, caplog, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    # PyMC 5 keeps the stream that it saw at import.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr)
    with usual_model(), caplog.at_level(logging.INFO, "pymc"):
        sample(step=CholRowMetropolis(), progressbar=True)
    assert "Row accept" in "".join(capfd.readouterr())
    assert "CholRowMetropolis: informed moves for L, sd, mu." in caplog.messages


def test_nested_names_and_netcdf(tmp_path):
    with usual_model("inner"):
        idata = sample(step=CholRowMetropolis(), idata_kwargs={"include_transformed": True})
    idata.to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    loaded = az.from_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    assert_same_draws(idata, loaded)
    # Saved traces rely on these names.
    assert set(loaded.sample_stats.data_vars) == {
        "row_acceptance",
        "corrmh_version",
        "inner::L_accept",
        "inner::L_sigma",
        *("diverging", "energy", "lp", "step_size", "n_steps", "tree_depth", "acceptance_rate"),
        "reached_max_treedepth",
    }
    assert loaded.sample_stats["inner::L_sigma"].dims == ("chain", "draw", "inner::L_sigma_dim_0")


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_zarr_trace(tmp_path, monkeypatch, cores):
    import zarr
    from pymc.backends.zarr import ZarrTrace

    if not PYMC_6:
        # PyMC 5 pickles any step's state and reads it back, which numcodecs allows only for a
        # trusted store. This one is ours.
        monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    store = (zarr.storage.LocalStore if PYMC_6 else zarr.DirectoryStore)(str(tmp_path / "trace"))
    with usual_model():
        step = CholRowMetropolis()
        stored = sample(step=step, trace=ZarrTrace(store, draws_per_chunk=100), cores=cores)
        plain = sample(step=step)
    np.testing.assert_array_equal(stored.posterior["L"], plain.posterior["L"])
    on_disk = xr.open_zarr(tmp_path / "trace", group="sample_stats", consolidated=False)
    np.testing.assert_array_equal(on_disk["sampler_0__L_accept"], plain.sample_stats["L_accept"])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_and_predictions():
    y = standardised(holzinger_swineford())[:, 4:7]
    with usual_model():
        pm.set_data({"data": y})
        idata = sample(step=CholRowMetropolis())
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.set_data({"data": np.zeros((50, 3))})
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    loo = az.loo(idata)
    # Three means, three scales and three correlations.
    assert 7 < (loo.p if PYMC_6 else loo.p_loo) < 11
    new = predicted.posterior_predictive["y"].values
    assert new.shape == (2, 200, 50, 3)
    np.testing.assert_allclose(np.corrcoef(new.reshape(-1, 3).T), np.corrcoef(y.T), atol=0.03)


def test_do_and_observe():
    y = standardised(holzinger_swineford())[:, 4:7]
    with pm.Model() as generative:
        L, sd = UniformCorrelationCholesky("L", n=3), pm.HalfNormal("sd", shape=3)
        pm.MvNormal("y", 0, chol=sd[:, None] * L, shape=y.shape)
    with pm.do(pm.observe(generative, {"y": y}), {"sd": np.ones(3)}):
        r = sample(step=CholRowMetropolis(proposal="informed")).posterior["L"].values[..., 1, 0]
    assert abs(r.mean() - np.corrcoef(y.T)[1, 0]) < r.std()


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["perturb", "informed"])
@pytest.mark.compiled
def test_single_precision(proposal):
    y = standardised(holzinger_swineford())[:, 4:7]
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        R, sd = UniformCorrelation("R", n=3), pm.HalfNormal("sd", shape=3)
        scales = sd if proposal == "informed" else pt.ones(3)
        pm.MvNormal("y", 0, cov=R * pt.outer(scales, scales), observed=y)
        step = CholRowMetropolis(proposal=proposal, sweeps=2)
        R = sample(step=step, cores=2).posterior["R"].values
    assert R.dtype == np.float32
    assert abs(R[..., 1, 0].mean() - np.corrcoef(y.T)[1, 0]) < R[..., 1, 0].std()


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupted_run_returns_its_draws(cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 249:
            raise KeyboardInterrupt

    with usual_model():
        idata = sample(1000, step=CholRowMetropolis(), callback=interrupt, cores=cores)
    assert 0 < idata.posterior.sizes["draw"] <= 150
    assert idata.sample_stats["L_accept"].shape[1:] == (idata.posterior.sizes["draw"], 2)


@pytest.mark.parametrize("eta", [0.05, 1e6])
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_extreme_eta_gives_valid_factors(eta, proposal):
    with pm.Model():
        L = UniformCorrelationCholesky("L", n=3, eta=pm.Data("eta", eta))
        if proposal == "informed":
            pm.MvNormal("y", 0, chol=L, observed=Y[:1])
        L = sample(step=CholRowMetropolis(proposal=proposal)).posterior["L"].values
    np.testing.assert_allclose(np.linalg.norm(L, axis=-1), 1)
    assert np.diagonal(L, axis1=-2, axis2=-1).min() > 0
    assert 0.3 < L[..., 1, 0].std() * np.sqrt(2 * eta + 2) < 3


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "cure"), [(9.0, "lower"), (1e-7, "raise"), (0.02, None)])
@pytest.mark.compiled
def test_a_stalled_row_is_reported(caplog, sigma, cure):
    with copula():
        pm.set_data({"data": np.tile(standardised(holzinger_swineford())[:, 4:7], (3, 1))})
        step = CholRowMetropolis(proposal="perturb", sigma=sigma, adapt=False, sweeps=1)
        sample(step=step, tune=500, cores=2)
    warnings = [message for message in caplog.messages if "hardly moved" in message]
    assert len(warnings) == (2 if cure else 0)
    assert all(f"{cure} `sigma`" in message and "'R'" in message for message in warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"proposal": "pertub"},
            "`proposal` must be one of 'auto', 'perturb', 'independent', 'inf",
        ),
        *(({"sigma": bad}, "`sigma` must be a finite") for bad in (0, -1, np.nan, np.inf, "wide")),
        ({"sigma": [0.1] * 5}, "`sigma` must be one number, or one for each of the 2 rows"),
        *(({"sweeps": bad}, "`sweeps` must be a whole number") for bad in (0, 1.5, "2")),
        *(({"target_accept": bad}, "`target_accept` must lie between") for bad in (0, 90, "0.9")),
        ({"max_treedepth": 0}, "`max_treedepth` must be a whole number"),
        ({"adapt": "no"}, "`adapt` must be True or False"),
        ({"sigmas": 1}, "no argument `sigmas`. It takes vars, proposal, sigma"),
        ({"vars": "L"}, r"`vars` holds 'L'.*model\['L'\]"),
        ({"vars": []}, "`vars` names no free correlation variable"),
    ],
)
def test_wrong_arguments(arguments, message):
    with usual_model(), pytest.raises((TypeError, ValueError), match=message):
        CholRowMetropolis(**arguments)


def test_wrong_variables():
    with usual_model() as model:
        with pytest.raises(ValueError, match="`vars` holds y, which is not a free variable"):
            CholRowMetropolis(model["y"])
        with pytest.raises(ValueError, match="`vars` names no free correlation variable"):
            CholRowMetropolis(model["sd"])
        with pytest.raises(ValueError, match=r"`vars` names 'sd'.*Leave it out"):
            CholRowMetropolis([model["L"], model["sd"]], proposal="perturb")
    with pm.Model(), pytest.raises(ValueError, match="The model has no free correlation variable"):
        pm.Normal("x")
        CholRowMetropolis()


def test_a_constrained_prior_that_no_chain_can_follow_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"Raise `eta` to 0\.25"):
        UniformCorrelation("R", n=3, eta=0.05, lower=0)
        CholRowMetropolis()


def test_a_step_made_before_the_likelihood_is_refused():
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        step = CholRowMetropolis()
        pm.MvNormal("y", 0, cov=R, observed=Y)
        with pytest.raises(ValueError, match="after the last variable"):
            sample(step=step)


def test_numpy_arguments_and_value_variables():
    with usual_model() as model:
        value = model.rvs_to_values[model["L"]]
        step = CholRowMetropolis(vars=(value,), sigma=np.float32(0.1), sweeps=np.int64(2))
    assert step.vars == [value]


def test_importing_leaves_pymcs_choice_of_steps_alone():
    assert CholRowMetropolis not in pm.step_methods.STEP_METHODS
