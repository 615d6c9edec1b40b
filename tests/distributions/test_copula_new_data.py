"""Cells that change their kind after pm.set_data give the right posterior, or an error."""

import numpy as np
import pymc as pm
import pytest
from oracles import effective_size
from scipy import special, stats

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, GaussianCopula, MvProbit, UniformCorrelationCholesky

Y = np.array([[0.3, 0.5], [1.5, 1.0], [-1.0, -0.4], [0.8, 2.0], [-0.4, -1.0], [1.0, 0.1]])
RUN = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
GRID = np.linspace(-0.999, 0.999, 1000)[:, None]


def tobit(limit, y=Y, mean=lambda: 0):
    with pm.Model() as model:
        censored = pm.Censored.dist(pm.Normal.dist(mean()), pm.Data("limit", limit), None)
        L = UniformCorrelationCholesky("L", n=2, eta=2)
        observed = y if y is Y else pm.Data("rows", y)
        GaussianCopula("y", [pm.Normal.dist(), censored], chol=L, observed=observed)
    return model


def assert_right(idata, is_censored):
    given = stats.norm(GRID * Y[:, 0], np.sqrt(1 - GRID**2))
    logps = np.where(is_censored, given.logcdf(Y[:, 1]), given.logpdf(Y[:, 1]))
    weights = special.softmax(logps.sum(axis=1) + np.log1p(-(GRID[:, 0] ** 2)))
    r = idata.posterior["L"].values[..., 1, :1]
    size = effective_size(r)[0]
    assert size > 50 and abs(r.mean() - weights @ GRID[:, 0]) < 4 * r.std() / size**0.5


def limits(*censored):
    return np.where(np.isin(range(len(Y)), censored), Y[:, 1], -9.0)


@pytest.mark.parametrize("road", ["sample", "step", "old step", "nuts"])
@pytest.mark.parametrize("new", [{"limit": limits(2)}, {"rows": np.where(Y == 2, np.inf, Y)}])
def test_the_first_open_cells_are_refused(road, new):
    with tobit(limits(), Y.copy(), lambda: pm.Normal("mu")):
        old = CholRowMetropolis() if road == "old step" else None
        pm.set_data(new)
        with pytest.raises(ValueError, match=r"Build the model anew|Make a new CholRow"):
            if road == "sample":
                pymc_corrmh.sample(5, tune=5, **RUN)
            else:
                step = old or {"step": CholRowMetropolis, "nuts": pm.NUTS}[road]()
                pm.sample(5, tune=5, step=step, **RUN)


@pytest.mark.slow
@pytest.mark.parametrize("censored", [(1, 2, 4), ()])
def test_open_cells_may_come_and_go(censored):
    with tobit(limits(2)):
        pm.sample(2, tune=2, step=(step := CholRowMetropolis()), **RUN)
        pm.set_data({"limit": limits(*censored)})
        is_censored = limits(*censored) > -9
        assert_right(pymc_corrmh.sample(300, tune=100, **RUN), is_censored)
        assert_right(pm.sample(300, tune=100, step=step, **RUN), is_censored)


def test_a_new_fraction_is_no_level():
    with pm.Model() as model:
        MvProbit("y", pm.Normal("mu"), np.eye(2), observed=pm.Data("rows", [[0.0, 1.0]]))
        pm.set_data({"rows": [[0.5, 1.0]]})
    assert model.compile_logp()(model.initial_point()) == -np.inf
