"""What `known`, `lower` and `upper` take and refuse, and how draws with them are read."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from regions import PATTERNS, assert_within

from pymc_corrmh import (
    CholRowMetropolis,
    UniformCorrelation,
    UniformCorrelationCholesky,
    compare_to_lkj,
    correlations,
    plot_correlations,
    sample_correlation,
)
from pymc_corrmh.transforms import CorrelationTransform

NAN = np.nan
LABELS = ["a", "b", "c"]
ARRAY = np.array([[1, NAN, 0.4], [NAN, 1, NAN], [0.4, NAN, 1]])
TABLE = pd.DataFrame(ARRAY, LABELS, LABELS)
BOTH = PATTERNS["both"]


def labelled(labels=LABELS, **arguments):
    with pm.Model(coords={"row": labels, "column": labels}):
        return UniformCorrelation("R", dims=("row", "column"), **arguments)


@pytest.mark.parametrize("argument", ["known", "lower", "upper"])
@pytest.mark.parametrize(
    "form",
    [
        ARRAY.tolist(),
        np.ma.masked_invalid(ARRAY),
        TABLE,
        TABLE.loc[["c", "a", "b"], ["b", "c", "a"]],
        TABLE.loc[["c", "a"], ["c", "a"]],
        TABLE.astype("Float64"),
        pd.DataFrame(ARRAY),
        {(2, 0): 0.4},
        {("a", "c"): 0.4, ("c", "a"): 0.4},
    ],
)
def test_every_form_gives_the_same_law(argument, form):
    assert labelled(**{argument: form}).owner.op == labelled(**{argument: ARRAY}).owner.op
    assert labelled(**{argument: form}).owner.op != labelled(**{argument: {(0, 1): 0.4}}).owner.op


def test_labels_that_are_numbers_are_not_positions():
    assert labelled([1, 2, 3], known={(1, 3): 0.4}).owner.op == labelled(known=ARRAY).owner.op
    with pytest.raises(ValueError, match=r"names 0, .* labels \[1, 2, 3\]"):
        labelled([1, 2, 3], known={(0, 2): 0.4})


def test_a_table_gives_the_size_and_the_labels():
    draws = pm.draw(UniformCorrelation.dist(known=TABLE, lower={("b", "a"): 0.5}, size=50))
    assert_within(draws, {"known": {(0, 2): 0.4}, "lower": {(0, 1): 0.5}})


def test_one_bound_for_all_leaves_the_known_entries_alone():
    pattern = {"known": {(0, 1): -0.5}, "lower": 0.0}
    assert_within(sample_correlation(3, 50, rng=1, **pattern), pattern)


@pytest.mark.parametrize(
    "nothing", [{"known": {}}, {"known": np.full((3, 3), NAN)}, {"lower": -1, "upper": np.inf}]
)
def test_constraints_that_say_nothing_change_nothing(nothing):
    assert np.array_equal(
        sample_correlation(3, 5, rng=1, **nothing), sample_correlation(3, 5, rng=1)
    )
    assert labelled(**nothing).owner.op == labelled().owner.op


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"known": ARRAY * (1 - np.tri(3, k=-1))},
            r"`known` is not symmetric: \(a, c\) is 0.4, but \(c, a\) is 0",
        ),
        ({"lower": np.where(np.tri(3), NAN, 0)}, "`lower` is not symmetric"),
        ({"known": {(0, 1): 0.1, (1, 0): 0.2}}, "two values"),
        ({"known": {("a", "z"): 0}}, "`known` names 'z'"),
        ({"upper": {(0, 3): 0}}, "`upper` names 3"),
        ({"known": TABLE.iloc[:2]}, "same labels"),
        ({"known": np.zeros((3, 3))}, "diagonal"),
        ({"known": np.eye(2)}, r"shape \(3, 3\)"),
        ({"known": 0.0}, r"shape \(3, 3\)"),
        ({"known": np.eye(3)}, "every entry"),
        ({"known": {(0, 1): 1.0}}, r"strictly between -1 and 1: \(a, b\) = 1"),
        ({"known": ARRAY, "lower": {(0, 2): 0.5}}, r"outside .* \(a, c\) = 0.4"),
        ({"lower": 0.3, "upper": {(1, 2): 0.3}}, r"no room for \(b, c\) >= 0.3 and <= 0.3\."),
        ({"upper": -0.5}, r"No positive definite .* \(a, b\) <= -0.5, \(a, c\) <= -0.5, \(b, c\)"),
        ({"known": ARRAY, "initval": np.eye(3)}, r"`initval` must keep .* \(0, 2\) = 0.4"),
        ({"lower": 0.1, "observed": np.eye(3)}, "`observed` must keep"),
    ],
)
def test_wrong_values_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        labelled(**arguments)


@pytest.mark.parametrize(
    "known",
    ["zeros", {0: 0.1}, {(0, 1): [0.1, 0.2]}, {(0, 1): pm.Normal.dist()}, pytensor.shared(ARRAY)],
)
def test_wrong_types_are_named(known):
    with pytest.raises(TypeError, match="`known`"):
        labelled(known=known)


def test_only_the_entries_in_conflict_are_named():
    cycle = {(3, 7): 0.9, (7, 9): 0.9, (9, 20): 0.9, (3, 20): -0.1}
    listed = r"has \(3, 7\) = 0.9, \(3, 20\) = -0.1, \(7, 9\) = 0.9, \(9, 20\) = 0.9:"
    with pytest.raises(ValueError, match=listed):
        sample_correlation(25, known=cycle | {(1, 2): 0.99, (2, 3): 0.5}, lower=-0.5)


def test_a_matrix_may_be_nearly_singular_but_not_singular():
    known = {(0, 1): 0.6, (0, 2): 0.8}
    assert_within(sample_correlation(4, 20, known=known | {(1, 2): 1e-4}), {"known": known})
    with pytest.raises(ValueError, match="No positive definite"):
        sample_correlation(4, known=known | {(1, 2): 0.0})


def test_eta_may_be_data_but_not_random():
    with pm.Model() as model:
        eta, random = pm.Data("eta", 2.0), pm.Exponential("random", 1)
        UniformCorrelation("R", 3, eta, lower=0)
        with pytest.raises(TypeError, match="`eta` cannot be random"):
            UniformCorrelation("S", 3, 1 + random, lower=0)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(TypeError, match="`eta` cannot be random"):
        pm.do(model, {"eta": 1 + random}).logp()


def test_other_methods_and_transforms_are_refused():
    with pytest.raises(ValueError, match="Leave `method` out"):
        sample_correlation(3, lower=0, method="onion")
    with pm.Model(), pytest.raises(ValueError, match="cannot read the transform"):
        UniformCorrelation("R", 3, lower=0, default_transform=CorrelationTransform(3))
        CholRowMetropolis()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_one_start_serves_a_batch_and_may_lie_on_a_bound(dtype):
    with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
        L = UniformCorrelationCholesky("L", 3, lower=0, size=2, initval=np.eye(3))
        [value], [factors] = model.value_vars, model.replace_rvs_by_values([L])
        start = model.initial_point()
        assert np.isfinite(model.compile_dlogp()(start)).all()
        found = factors.eval({value: start["L_freecorrchol__"]})
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [np.eye(3)] * 2, atol=1e-3)


def test_known_entries_are_read_as_known():
    factors = sample_correlation(4, 500, cholesky=True, rng=1, **BOTH)
    r = correlations(factors)
    known = r.sel(pair=r["known"])
    assert list(known["pair"]) == ["0, 3", "1, 3"]
    assert np.all(known == [0.5, 0.0])
    assert "known" not in correlations(sample_correlation(4, 500, rng=1)).coords
    axes = plot_correlations(factors)
    assert axes.images[0].get_array().count() == 4
    assert axes.collections[0].get_offsets().tolist() == [[3, 0], [3, 1]]
    plt.close("all")


def test_the_comparison_with_lkj_rejects_constrained_draws():
    assert not compare_to_lkj(sample_correlation(4, 500, rng=1, **BOTH)).passed
