"""What the commits 8219ee9, f1c9096 and cf48986 stored still opens, and their states resume."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
import released_8219ee9
import released_cf48986
import released_f1c9096
from chains import walk
from oracles import effective_size
from released import FOLDER
from released_8219ee9 import traces

from pymc_corrmh import CholRowMetropolis, correlations

pytestmark = pytest.mark.quick

RELEASES = {"8219ee9": released_8219ee9, "f1c9096": released_f1c9096, "cf48986": released_cf48986}
# In Python, so many gradients would take longer than compiling one.
MARKS = dict.fromkeys(
    [released_f1c9096.own_gradient, released_cf48986.copula], pytest.mark.compiled
)
STATES = [
    pytest.param(commit, build, marks=MARKS.get(build, ()))
    for commit, its in RELEASES.items()
    for build in its.MODELS
]
TRACES = [(commit, build) for commit, its in RELEASES.items() for build in its.TRACED]


@pytest.mark.slow
@pytest.mark.parametrize("call", ["all", "default"])
@pytest.mark.parametrize(("commit", "build"), STATES)
def test_states_resume_and_mix(commit, build, call):
    states = pickle.loads((FOLDER / commit / "states.pickle").read_bytes())
    with pm.Model() as model:
        build()
        step = CholRowMetropolis(model.free_RVs if call == "all" else None)
    for stage, tuning_left in (("tuning", 230), ("tuned", 0)):
        stored = states[build.__name__, call, stage]
        assert {value.name for value in step.vars} >= {*stored["vars"]}
        step.sampling_state = stored["state"]
        assert step.tune == (stage == "tuning")
        point = walk(step, stored["point"], tuning_left + 1)[0][-1]
        step.stop_tuning()
        points, _ = walk(step, point, 300)
        names = [name for name in stored["vars"] if "uniforms" not in name]  # Those are auxiliary.
        draws = [np.concatenate([np.ravel(p[name]) for name in names]) for p in points]
        assert effective_size(np.array([draws])).min() > 20


@pytest.mark.parametrize("build", [released_cf48986.multilevel, released_cf48986.regression])
def test_a_step_that_now_takes_more_keeps_what_it_had_learned(build):
    states = pickle.loads((FOLDER / "cf48986" / "states.pickle").read_bytes())
    old = states[build.__name__, "default", "tuned"]["state"]
    with pm.Model():
        build()
        step = CholRowMetropolis()
    step.sampling_state = old
    assert len(step.vars) > len(old.var_names)
    new = step.sampling_state.memories[0]
    np.testing.assert_equal({name: new[name] for name in old.memories[0]}, old.memories[0])


def test_draws_that_were_made_ahead_are_handed_out_with_their_logp():
    stored = pickle.loads((FOLDER / "cf48986" / "states.pickle").read_bytes())
    stored = stored["multilevel", "all", "tuned"]
    with pm.Model() as model:
        released_cf48986.multilevel()
        step = CholRowMetropolis()
    step.sampling_state = stored["state"]
    [point], [statistics] = walk(step, stored["point"], 1)
    np.testing.assert_equal(point, stored["state"].ahead["waiting"][-1][0])
    assert statistics["model_logp"] == pytest.approx(model.compile_logp()(point))


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "build"), TRACES)
def test_traces_open_and_new_ones_hold_their_names(commit, build):
    for call, new in traces(build).items():
        old = az.from_netcdf(FOLDER / commit / f"{build.__name__}-{call}.nc", engine="h5netcdf")
        assert correlations(old, "C_corr").shape == correlations(new, "C_corr").shape
        for group in ("posterior", "sample_stats"):
            before, now = ({k: x.dims for k, x in t[group].data_vars.items()} for t in (old, new))
            assert before.items() <= now.items()
