"""NUTS's jitter would make some matrices of the link singular."""

import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn

from pymc_corrmh import inverse_fisher_z, sample
from pymc_corrmh.sampling.link_starts import with_tame_start


def model_with(n, x):
    with pm.Model() as model:
        z = x * pm.StudentT("z", 3, mu=pm.Normal("centre"), sigma=0.1, shape=n * (n - 1) // 2)
        y = np.random.default_rng(0).normal(size=(5, n))
        pm.MvNormal("y", pm.Normal("mu", shape=n), inverse_fisher_z(z), observed=y)
    return model


@pytest.mark.parametrize(("n", "x"), [(40, 1), (2, 1000)], ids=["many columns", "raw units"])
def test_the_start_is_as_good_as_one_with_no_jitter(n, x):
    model = model_with(n, x)
    given = {"model": model, "initvals": {model["mu"]: np.full(n, 10.0)}}
    made = with_tame_start(given, model.initial_point(), 0)
    starts = make_initial_point_fn(
        model=model, overrides=made["initvals"], **made["compile_kwargs"]
    )
    logp = model.compile_logp(model["y"])
    for start in map(starts, range(5)):
        assert logp(start | {"mu": np.zeros(n)}) > 100 * logp(model.initial_point())
        assert start["z"].all()
        assert 0 < abs(start["mu"] - 10).max() <= 1


def test_a_link_that_bears_the_jitter_keeps_it():
    given = {"model": model_with(3, 1)}
    assert with_tame_start(given, given["model"].initial_point(), 0) is given


def test_the_nuts_of_pymc_starts_there_too():
    options = {"chains": 1, "tune": 0, "max_treedepth": 1, "compute_convergence_checks": False}
    idata = sample(
        1, model=model_with(2, 1000), nuts_sampler="pymc", init="auto", random_seed=0, **options
    )
    assert abs(idata.posterior["z"]).max() < 0.01
