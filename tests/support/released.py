"""The models behind tests/data/released, and the script that wrote it with commit 08d1fd3."""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import PYMC_6, ROOT, sample, walk
from oracles import Y

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky

FOLDER = ROOT / "tests" / "data" / "released" / ("pymc6" if PYMC_6 else "pymc5")


def informed():
    L, sd = UniformCorrelationCholesky("L", n=3), pm.HalfNormal("sd", shape=3)
    pm.MvNormal("y", pm.Normal("mu", shape=3), chol=sd[:, None] * L, observed=Y)


def approximated_priors():
    R, sd = UniformCorrelation("R", n=3), pm.Weibull("sd", 3, 1, shape=3)
    pm.MvNormal("y", pm.Logistic("mu", shape=3), cov=R * pt.outer(sd, sd), observed=Y)


def general():
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    pm.Laplace("y", chol[2], 1.0, observed=Y)


def slopes():
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    pm.Normal("y", pm.Normal("z", shape=(4, 3)) @ chol.T, 0.5, observed=Y)


def regression():
    chol, _, _ = pm.LKJCholeskyCov("C", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
    pm.MvNormal("y", np.vander(range(4), 2) @ pm.Normal("B", shape=(2, 3)), chol=chol, observed=Y)


def write(folder):
    import zarr
    from pymc.backends.zarr import ZarrTrace

    states = {}
    for build in (informed, approximated_priors, general, slopes, regression):
        with pm.Model() as model:
            build()
            step = CholRowMetropolis(rng=1)
        point = walk(step, model.initial_point(), 60)[0][-1]
        step.stop_tuning()
        point = walk(step, point, 5)[0][-1]
        states[build.__name__] = {
            "vars": [value.name for value in step.vars],
            "transforms": [t for t in model.rvs_to_transforms.values() if "corrmh" in repr(t)],
            "state": step.sampling_state,
            "point": point,
            "next": walk(step, point, 3)[0][-1],
        }
    (folder / "states.pickle").write_bytes(pickle.dumps(states))
    with pm.Model(), tempfile.TemporaryDirectory() as scratch:
        informed()
        idata = sample(5, tune=5, step=CholRowMetropolis())
        idata.to_netcdf(folder / "trace.nc", engine="h5netcdf")
        if not PYMC_6:
            sys.modules["numcodecs.pickles"].ALLOW_UNSAFE_PICKLE_DECODE = True
        store = (zarr.storage.LocalStore if PYMC_6 else zarr.DirectoryStore)(scratch)
        sample(5, tune=5, step=CholRowMetropolis(), trace=ZarrTrace(store, draws_per_chunk=5))
        shutil.make_archive(folder / "trace.zarr", "zip", scratch)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
