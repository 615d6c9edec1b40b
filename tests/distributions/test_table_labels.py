"""A frame's columns are matched by label, and its categories by value."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

from pymc_corrmh import GaussianCopula, MvOrderedProbit, impute

R, CUTS = np.array([[1, 0.5], [0.5, 1]]), np.array([-0.5, 0.5])
WORDS = ["low", "mid", "high"]
LEVELS = np.array([[0, 2], [1, 1], [2, 0], [2, 1]])
TRACE = xr.Dataset({"unread": (("chain", "draw"), np.zeros((1, 1)))})


def ordered(values, categories=None):
    return pd.Categorical(values, categories, ordered=True)


FRAME = pd.DataFrame(
    {"grade": ordered(np.take(WORDS, LEVELS[:, 0]), WORDS), "stars": ordered(LEVELS[:, 1] + 1)}
)


def build(kind, observed, coords=None):
    with pm.Model(coords={"row": range(4), "outcome": coords} if coords else None) as model:
        given = {"corr": R, "observed": observed} | ({"dims": ("row", "outcome")} if coords else {})
        if kind == "probit":
            MvOrderedProbit("y", 0, CUTS, **given)
        elif kind == "copula":
            GaussianCopula("y", pm.OrderedLogistic.dist(0, CUTS), **given)
        else:
            GaussianCopula("y", [pm.Poisson.dist(2), pm.Normal.dist()], **given)
    return model


def table_of(model):
    return model.rvs_to_values[model["y"]].eval().tolist()


def read(model, new):
    return impute(TRACE, "y", new, model=model)[0, 0]


@pytest.mark.parametrize("kind", ["probit", "copula"])
def test_observed_follows_the_coords(kind):
    labelled = xr.DataArray(LEVELS[:, ::-1], {"a": range(4), "b": ["stars", "grade"]})
    for observed in FRAME[["stars", "grade"]], labelled, pd.DataFrame(LEVELS):
        assert table_of(build(kind, observed, ["grade", "stars"])) == LEVELS.tolist()
    with pytest.raises(ValueError, match=r"labels \['grade', 'stars'\], but the model's"):
        build(kind, FRAME, ["stars", "mark"])


def test_labelled_parameters_follow_the_table():
    y = pd.DataFrame([[0, 1, 2], [2, 2, 0]], columns=[*"abc"])
    mu = pd.Series([0.0, 1, -1], y.columns)
    cuts = pd.DataFrame([[0, 1], [-1, 1], [0, 2]], y.columns)
    corr = pd.DataFrame([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]], y.columns, y.columns)
    logps = []
    for order in [*"abc"], [*"cab"]:
        with pm.Model() as model:
            MvOrderedProbit(
                "y", mu[order], cuts.loc[order], corr=corr.loc[order, order], observed=y
            )
        logps.append(model.compile_logp()(model.initial_point()))
    assert logps[0] == logps[1]


@pytest.mark.parametrize("kind", ["probit", "copula"])
def test_new_rows_mean_what_the_models_did(kind):
    model = cloudpickle.loads(cloudpickle.dumps(build(kind, FRAME).copy()))
    for new in (
        {"stars": ordered([2]), "grade": ordered(["high"])},
        {"stars": pd.Categorical([2]), "grade": ordered(["high"], WORDS[::-1])},
        {"grade": ["high"], "stars": [2.0]},
        {"grade": [2], "stars": [2]},
    ):
        found = read(model, pd.DataFrame(new)).to_pandas()
        assert found.to_dict("list") == {"grade": [2], "stars": [1]}
    assert read(model, [[2, 1]]).values.tolist() == [[2, 1]]
    for label, value in ("grade", "top"), ("stars", 0):
        with pytest.raises(ValueError, match=f"'{label}' .* none of the categories"):
            read(model, FRAME.assign(**{label: value}))


@pytest.mark.parametrize("kind", ["probit", "copula"])
def test_new_categories_where_the_model_had_numbers(kind):
    model = build(kind, LEVELS)
    assert read(model, FRAME).values.tolist() == LEVELS.tolist()
    new = pd.DataFrame({"a": ordered([2]), "b": ordered([1])})
    assert read(model, new).values.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match=r"'a' .* 1 categories, but .* 3 levels"):
        read(model, new.assign(a=ordered(["high"])))


def test_counts_and_amounts_held_as_categories_are_their_values():
    frame = pd.DataFrame({"count": ordered([1, 7]), "amount": pd.Categorical([2.5, -1])})
    model = build("numbers", frame)
    assert table_of(model) == read(model, frame).values.tolist() == [[1, 2.5], [7, -1]]
    for label, words in ("amount", ["low", "mid"]), ("count", ["1", "5+"]):
        with pytest.raises(ValueError, match=f"'{label}' .* its margin is one of numbers"):
            build("numbers", frame.assign(**{label: ordered(words)}))
