"""impute draws a missing cell from its law given the rest of its row."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from orthants import row_logps
from scipy import special, stats

from pymc_corrmh import GaussianCopula, MvOrderedProbit, MvProbit, impute

NAN = np.nan
R = np.array([[1, 0.9, -0.5], [0.9, 1, -0.2], [-0.5, -0.2, 1]])
DRAWS = 2000


def trace(**draws):
    """Two chains, in each of which the variables keep one value."""
    stacks = {key: np.repeat(np.array(x, float)[:, None], DRAWS, 1) for key, x in draws.items()}
    return xr.Dataset({key: (("chain", "draw"), x) for key, x in stacks.items()})


def assert_shares(draws, expected):
    shares = np.bincount(draws.astype(int).ravel(), minlength=len(expected)) / draws.size
    errors = np.sqrt((expected * (1 - expected) + 1 / draws.size) / draws.size)
    assert (abs(shares - expected) < 4 * errors).all()


@pytest.mark.parametrize("cuts", [np.zeros(1), np.array([-0.8, 0.5])], ids=["binary", "ordinal"])
def test_levels_match_quadrature(cuts):
    y = np.array([[NAN, 1, NAN], [NAN, 0, NAN], [1, NAN, 1], [0, 1, NAN], [1, 1, 0]])
    with pm.Model():
        mu = pm.Normal("m") * np.array([1, 0, -1])
        if len(cuts) == 1:
            MvProbit("y", mu, corr=R, observed=y)
        else:
            MvOrderedProbit("y", mu, cuts, corr=R, observed=y)
        found = impute(trace(m=[0.0, -1.0]), "y", random_seed=1).values
    assert found.dtype == np.int64 and (found[:, :, ~np.isnan(y)] == y[~np.isnan(y)]).all()
    for chain, m in enumerate([0.0, -1.0]):
        for i, j in np.argwhere(np.isnan(y)):
            rows = np.tile(y[i], (len(cuts) + 1, 1))
            rows[:, j] = range(len(rows))
            mean = np.broadcast_to([m, 0, -m], (1, *rows.shape))
            logps = row_logps(rows, mean, [cuts[None]] * 3, R[None])[0]
            assert_shares(found[chain, :, i, j], special.softmax(logps))


@pytest.mark.slow
def test_mixed_cells_match_rejection():
    y = np.array([[NAN, 0, 0.5], [2.0, NAN, NAN], [NAN, 3, 0.0]])
    with pm.Model():
        t = pm.HalfNormal("t")
        spent = pm.Censored.dist(pm.Normal.dist(), 0, None)
        GaussianCopula("y", [pm.Gamma.dist(t, 1), pm.Poisson.dist(t), spent], corr=R)
        copies = np.tile(y, (1000, 1))
        found = impute(trace(t=[2.0]).isel(draw=[0, 1]), "y", copies, random_seed=1)
    found = found.values.reshape(-1, 3, 3)
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), R, 400_000)
    counts = np.searchsorted(special.ndtri(stats.poisson(2).cdf(range(15))), z[:, 1])
    scores = special.ndtri(stats.gamma(2).cdf(found[..., 0]))
    is_like = [(counts == 0) & (abs(z[:, 2] - 0.5) < 0.05), (counts == 3) & (z[:, 2] < 0)]
    for row, is_kept in zip((0, 2), is_like, strict=True):
        assert stats.ks_2samp(scores[:, row], z[is_kept, 0]).pvalue > 1e-3
    given = stats.norm(0.9 * scores[0, 1], np.sqrt(0.19))
    assert_shares(
        found[:, 1, 1], np.diff(given.cdf(special.ndtri(stats.poisson(2).cdf(range(-1, 15)))))
    )
    zero = special.ndtr(0.5 * scores[0, 1] / np.sqrt(0.75))
    assert_shares(found[:, 1, 2] > 0, np.array([zero, 1 - zero]))


def test_a_row_far_in_a_tail():
    with pm.Model():
        margins = [pm.Normal.dist(), pm.Logistic.dist()]
        GaussianCopula("y", margins, corr=R[:2, :2], observed=[[30, NAN]])
        found = impute(trace(unread=[0]).isel(draw=slice(50)), "y", random_seed=1)
    z = -special.ndtri_exp(special.log_expit(-found.values[0, :, 0, 1]))
    assert stats.kstest(z, stats.norm(27, np.sqrt(0.19)).cdf).pvalue > 1e-3


@pytest.fixture
def model():
    with pm.Model(coords={"person": [*"pqr"], "outcome": ["size", "yes"]}) as model:
        eta = pm.Data("x", [0.0, 1.0, 2.0], dims="person") * pm.Normal("beta")
        y = pm.Data("outcomes", [[0.5, np.inf], [np.inf, 1], [1, 0]])
        margins = [pm.Normal.dist(eta, 0.1), pm.Bernoulli.dist(logit_p=eta)]
        GaussianCopula("y", margins, corr=R[:2, :2], observed=y, dims=("person", "outcome"))
        MvProbit("z", eta[:, None], corr=R[:2, :2])
    return model


FEW = trace(beta=[1.0, -1.0]).isel(draw=slice(30)).assign_coords(draw=range(100, 130))
NEW = pd.DataFrame({"size": [NAN, 50.0], "yes": [None, None]}, index=["ann", "bob"])


def test_labels_seeds_and_new_rows(model):
    found = impute(FEW, "y", model=model, random_seed=1)
    assert found.name == "y" and found.dims == ("chain", "draw", "person", "outcome")
    assert found.draw[0] == 100 and found.sel(person="p", outcome="yes").min() == 1
    assert found.equals(impute(FEW, "y", model=model, random_seed=1))
    assert not found.equals(impute(FEW, "y", model=model, random_seed=2))
    with model:
        pm.set_data({"x": [10.0, 0.0]}, coords={"person": [0, 1]})
        new = impute(FEW, "y", NEW, random_seed=1)
        assert impute(FEW, "z", [[1, NAN], [0, 1]]).dims[2:] == ("z_dim_0", "z_dim_1")
    np.testing.assert_allclose(new.sel(person="ann").mean("draw"), [[10, 1], [-10, 0]], atol=0.1)
    assert (new.sel(person="bob") == [50, 1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FEW, "beta"), r"`name` must be .* has \['z', 'y'\]"),
        ((FEW, "z"), "'z' has no data"),
        ((FEW.rename(beta="b"), "y"), "no draws of 'beta'"),
        ((FEW, "y", NEW), r"column 'size' has shape \(3,\).* pm.set_data"),
        ((FEW, "z", np.zeros((2, 2))), "`mu` has shape.* pm.set_data"),
        ((FEW, "y", np.zeros((3, 3))), "3 columns, but the model's table has 2"),
        ((FEW, "y", np.full((3, 2), 2)), "Column 1 .* outside the support"),
        ((FEW, "z", np.full((3, 2), 3)), "Column 0 .* takes 0 and 1"),
        ((FEW, "y", pd.DataFrame(0, range(3), ["yes", "sise"])), "the model's columns are"),
    ],
)
def test_bad_input(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        impute(*arguments, model=model)


def test_a_row_that_some_draws_rule_out():
    with pm.Model(), pytest.raises(ValueError, match="Row 1 of the table is impossible"):
        margins = [pm.Uniform.dist(0, pm.HalfNormal("top", initval=5)), pm.Normal.dist()]
        GaussianCopula("y", margins, corr=R[:2, :2], observed=[[1, NAN], [3, NAN]])
        impute(trace(top=[4.0, 2.0]).isel(draw=[0]), "y")
