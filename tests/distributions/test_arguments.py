"""Ordinary input works, and a mistake gets an error that names the argument."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distribution_helpers import (
    FACTOR,
    MATRIX,
    VALID,
    assert_valid,
    both,
    constrained,
)

from pymc_corrmh import UniformCorrelation, UniformCorrelationCholesky


@pytest.fixture
def model():
    with pm.Model(coords={"row": [*"abc"], "column": [*"abc"], "group": [0, 1]}) as model:
        yield model


@both
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[({"n": n}, "`n` must be a whole number") for n in (0, -2, 2.5, "3", True, np.nan, [3])],
        ({}, "as `n`, or through `dims`"),
        ({"n": 4, "dims": ("row", "column")}, "`n` gives n = 4, but `dims` gives n = 3"),
        ({"n": 4, "size": 2, "dims": ("group", "row", "column")}, "`dims` gives n = 3"),
        ({"dims": ("group", "row")}, "`dims` gives n = 2, but `dims` gives n = 3"),
        ({"n": 3, "dims": "row"}, "`dims` must end with two entries"),
        ({"n": 3, "shape": 5}, "`shape` must end with two entries"),
        ({"n": 3, "shape": (3, 4)}, "`shape` gives n = 4"),
        *[
            ({"n": 3, "eta": eta}, "`eta` must be a finite number greater than 0")
            for eta in (0, -1, np.nan, np.inf, [1, -1], "1", None)
        ],
        ({"eta": [1, 2, 3], "dims": ("group", "row", "column")}, "one `eta` for all"),
        ({"eta": [1, 2], "shape": (3, 3)}, "one `eta` for all"),
        ({"n": 3, "size": 2, "initval": [np.eye(3)] * 3}, "one `initval` for all"),
        ({"n": 3, "initval": np.eye(2)}, "`initval` gives n = 2"),
        ({"n": 3, "observed": np.eye(2)}, "`observed` gives n = 2"),
    ],
)
def test_mistaken_arguments(model, dist, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dist("x", **arguments)


def test_mistaken_symbolic_arguments(model):
    with pytest.raises(TypeError, match="`n` gives a matrix size that is random"):
        UniformCorrelation("x", pm.Poisson("n", 3))
    with pytest.raises(ValueError, match="`eta`"):
        UniformCorrelation("x", 3, pm.Data("eta", -1.0))
    with pytest.raises(ValueError, match=r"`observed`.*Cholesky factor"):
        UniformCorrelation("x", observed=pm.Data("data", FACTOR))
    with pytest.raises(ValueError, match=r"`value` must have shape \(..., 2, 2\)"):
        pm.logp(UniformCorrelation.dist(2), MATRIX)


@pytest.mark.parametrize("argument", ["initval", "observed"])
@pytest.mark.parametrize(
    ("dist", "value", "message"),
    [
        (UniformCorrelation, FACTOR, "Pass `L @ L.T`, or use UniformCorrelationCholesky"),
        (UniformCorrelation, MATRIX + 0.1 * np.eye(3, k=1), "not symmetric"),
        (UniformCorrelation, 2 * MATRIX, "diagonal is not 1"),
        (UniformCorrelation, 1.9 * np.eye(3) - 0.9, "not positive definite"),
        (UniformCorrelation, [0.5, -0.2, 0.3], "whole square matrix"),
        (UniformCorrelation, np.where(np.eye(3), 1, np.nan), "missing"),
        (UniformCorrelation, np.ma.masked_equal(MATRIX, 0.5), "missing"),
        (UniformCorrelation, [[1, 0], [0]], "array of numbers"),
        (UniformCorrelationCholesky, MATRIX, r"cholesky\(R\)`, or use UniformCorrelation"),
        (UniformCorrelationCholesky, FACTOR.T, "not lower triangular"),
        (UniformCorrelationCholesky, 2 * FACTOR, "length 1"),
        (UniformCorrelationCholesky, -FACTOR, "not positive"),
    ],
)
def test_mistaken_values(model, argument, dist, value, message):
    with pytest.raises((TypeError, ValueError), match=f"`{argument}`.*{message}"):
        dist("x", 3, **{argument: value})


@both
def test_mistaken_initvals_of_sample(model, dist):
    dist("x", 3)
    other = FACTOR if dist is UniformCorrelation else MATRIX
    with pytest.raises(ValueError, match=r"`initvals`.*or use UniformCorrelation"):
        pm.init_nuts(initvals={"x": other}, progressbar=False)


@pytest.mark.parametrize("n", [np.int8(3), np.array(3), 3.0])
@pytest.mark.parametrize("eta", [2, np.float32(2), pd.Series([1, 2])])
def test_ordinary_numbers(n, eta):
    assert UniformCorrelation.dist(n, eta).type.shape == (*np.shape(eta), 3, 3)


@both
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda value: value.astype("float32"),
        lambda value: value + 1e-15 * np.arange(9).reshape(3, 3),
    ],
)
def test_ordinary_values(model, dist, convert):
    value = convert(VALID[dist])
    dist("free", initval=value)
    observed = dist("observed", observed=value)
    start = constrained(model, "free")(model.initial_point())
    np.testing.assert_allclose(start, VALID[dist], atol=1e-7)
    assert_valid(dist, model.rvs_to_values[observed].data)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_corrcoef_is_accepted_wherever_it_enters(model):
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(20, 50)))
    assert (matrix != matrix.T).any() or (matrix.diagonal() != 1).any()
    UniformCorrelation("direct", observed=matrix)
    UniformCorrelation("data", observed=pm.Data("matrix", matrix))
    later = UniformCorrelation("later", 20)
    assert np.isfinite(pm.observe(model, {later: matrix}).compile_logp()({}))
    UniformCorrelation("started", initval=matrix)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


@both
def test_one_initval_serves_a_batch(model, dist):
    dist("x", initval=VALID[dist], dims=("group", "row", "column"))
    np.testing.assert_allclose(constrained(model, "x")(model.initial_point()), [VALID[dist]] * 2)


@both
def test_n_is_inferred_and_static(model, dist):
    data = pm.Data("data", np.ones((10, 4)))
    assert dist("a", dims=("row", "column")).type.shape == (3, 3)
    assert dist("b", dims=("group", "row", "column")).type.shape == (None, 3, 3)
    assert dist("c", size=2, dims=("group", "row", "column")).type.shape == (2, 3, 3)
    assert dist("d", data.shape[1]).type.shape == (4, 4)
    assert dist("e", observed=[VALID[dist]] * 5).type.shape == (5, 3, 3)


@both
@pytest.mark.parametrize("changed", ["row", "column"])
def test_a_later_change_of_n_is_an_error(model, dist, changed):
    rv = dist("x", dims=("group", "row", "column"))
    model.set_dim("group", 5, range(5))
    assert pm.draw(rv).shape == (5, 3, 3)
    point = model.initial_point()

    model.set_dim(changed, 4, range(4))
    for action in (lambda: pm.draw(rv), model.initial_point, lambda: model.compile_logp()(point)):
        with pytest.raises(ValueError, match="Build the model again"):
            action()
