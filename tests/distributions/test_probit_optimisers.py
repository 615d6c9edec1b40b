"""What fits a table's uniforms, and does not average over them, is refused."""

import numpy as np
import pymc as pm
import pytest

from pymc_corrmh import MvOrderedProbit, MvProbit, UniformCorrelationCholesky

TABLE = np.array([[0, 1], [1, 1], [0, 0]])


def table_model(ordered=False):
    with pm.Model() as model:
        L, mu = UniformCorrelationCholesky("L", 2), pm.Normal("mu")
        if ordered:
            MvOrderedProbit("y", mu, [0.0, 1.0], chol=L, observed=TABLE)
        else:
            MvProbit("y", mu, chol=L, observed=TABLE)
    return model


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
@pytest.mark.parametrize("ordered", [False, True])
def test_find_map_is_refused(ordered):
    with table_model(ordered), pytest.raises(ValueError, match=r"find_MAP.* wrong on a probit"):
        pm.find_MAP(progressbar=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "fullrank_advi", "obj_n_mc": 2}, marks=pytest.mark.slow),
        pytest.param({"method": "svgd", "inf_kwargs": {"n_particles": 3}}, marks=pytest.mark.slow),
    ],
)
def test_variational_inference_is_refused(options):
    with table_model(), pytest.raises(ValueError, match="ADVI, would be biased on a probit"):
        pm.fit(1, progressbar=False, random_seed=1, **options)


def test_samplers_and_the_log_likelihood_are_not():
    with table_model() as model:
        steps = [pm.NUTS([model["L"], model["mu"]]), pm.NUTS([model["y_uniforms"]])]
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(2, tune=2, step=steps, random_seed=1, **options)
        pm.stats.compute_log_likelihood(idata, progressbar=False)
    assert np.isfinite(idata.log_likelihood["y"]).all()
