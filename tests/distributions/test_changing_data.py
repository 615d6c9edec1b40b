"""Models whose data or dimensions are set anew, or frozen, after the variable is made."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from distribution_helpers import VALID, both, constrained
from pymc.model.transform.optimization import freeze_dims_and_data

from pymc_corrmh import UniformCorrelation

pytestmark = pytest.mark.quick

COORDS = {"group": [0, 1], "row": range(3), "column": range(3)}
SOURCES_OF_N = {
    "n": lambda data: {"n": data.shape[1]},
    "arithmetic": lambda data: {"n": data[:, 1:].shape[1] + 1},
    "shape": lambda data: {"shape": (data.shape[1], data.shape[1])},
    "dims that the data define": lambda data: {"dims": ("row", "column")},
    "an unnamed shared number": lambda data: {"n": pytensor.shared(3)},
}


@both
@pytest.mark.filterwarnings("error::UserWarning:pymc.sampling.forward")
@pytest.mark.parametrize("source", SOURCES_OF_N)
def test_predictions_for_new_data_use_the_posterior(dist, source):
    with pm.Model(coords={"column": range(3)}):
        data = pm.Data("X", np.ones((5, 3)), dims=("case", "row"))
        rv = dist("x", **SOURCES_OF_N[source](data))
        pm.Normal("y", data[:, 0] * rv[1, 0], 1e-9, observed=np.zeros(5), shape=data.shape[0])
        draws = {"x": (("chain", "draw", "row", "column"), np.tile(VALID[dist], (1, 4, 1, 1)))}
        trace = xr.Dataset(draws, {"chain": [0], "draw": range(4)})
        pm.set_data({"X": np.full((7, 3), 2.0)})
        new = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
    expected = np.full((1, 4, 7), 2 * VALID[dist][1, 0])
    np.testing.assert_allclose(new.posterior_predictive["y"], expected, atol=1e-6)


def test_data_of_another_width_are_an_error_but_not_for_a_copy():
    with pm.Model() as model:
        rv = UniformCorrelation("x", pm.Data("X", np.ones((5, 3))).shape[1])
    point, logp, copy = model.initial_point(), model.compile_logp(), model.copy()
    model.set_data("X", np.ones((5, 4)))
    for action in (lambda: pm.draw(rv), model.initial_point, lambda: logp(point)):
        with pytest.raises(ValueError, match="Build the model again"):
            action()
    assert pm.draw(copy["x"]).shape == (3, 3)
    assert np.isfinite(copy.compile_logp()(point))


def can_freeze_initvals():
    with pm.Model() as model:
        pm.Normal("x", initval=1.0)
    try:
        return bool(freeze_dims_and_data(model))
    except NotImplementedError:
        return False


@both
@pytest.mark.parametrize(
    "arguments",
    [
        {"dims": tuple(COORDS)},
        {"dims": tuple(COORDS), "default_transform": None},
        {"size": 2},
        {"eta": [1, 2]},
    ],
    ids=str,
)
@pytest.mark.parametrize("batch", [(), (1,)])
def test_one_initval_for_a_batch_can_be_frozen(dist, arguments, batch):
    with pm.Model(coords=COORDS) as model:
        rv = dist("x", initval=VALID[dist].reshape(*batch, 3, 3), **arguments)
    assert getattr(model.rvs_to_initial_values[rv], "owner", None) is None
    if can_freeze_initvals():
        model = freeze_dims_and_data(model)
    np.testing.assert_allclose(constrained(model, "x")(model.initial_point()), [VALID[dist]] * 2)


@both
def test_one_initval_follows_the_length_of_the_batch(dist):
    with pm.Model(coords=COORDS) as model:
        dist("x", initval=VALID[dist], dims=tuple(COORDS))
    model.set_dim("group", 5, range(5))
    np.testing.assert_allclose(constrained(model, "x")(model.initial_point()), [VALID[dist]] * 5)
