"""The examples that fit models run, and find what their data are known to show."""

import importlib

import numpy as np
import pandas as pd
import pytest
from chains import ROOT, holzinger_swineford
from oracles import effective_size

from pymc_corrmh import correlations

pytestmark = [pytest.mark.compiled, pytest.mark.slow]


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda name, *given: importlib.import_module(name).main(*given)


def assert_near(idata, name, matrix):
    """Every correlation has mixed, and lies within two posterior sds of `matrix`."""
    pairs = correlations(idata, name).values
    expected = matrix[np.triu_indices(len(matrix), 1)]
    assert effective_size(pairs).min() > 400
    assert np.all(abs(pairs.mean(axis=(0, 1)) - expected) < 2 * pairs.std(axis=(0, 1)))


def test_quickstart(run, capsys, caplog, recwarn):
    assert_near(run("quickstart"), "R", np.corrcoef(holzinger_swineford().T))
    printed = capsys.readouterr().out
    assert "r_hat" in printed and "visual" in printed
    assert not [record for record in caplog.records if record.levelname != "INFO"]
    # Python and PyTensor comment on the machine; nothing else may warn.
    assert not [str(w) for w in recwarn if "fork()" not in str(w) and "BLAS" not in str(w)]


def test_varying_slopes(run):
    idata = run("varying_slopes")
    table = pd.read_csv(ROOT / "examples" / "data" / "sleepstudy.csv")
    lines = [np.polyfit(t["Days"] - 4.5, t["Reaction"], 1) for _, t in table.groupby("Subject")]
    assert_near(idata, "cov_corr", np.corrcoef(np.transpose(lines)))


def test_bambi_sleep(run):
    pytest.importorskip("bambi", reason="Bambi needs Python 3.12")
    table = run("bambi_sleep")
    assert np.all(abs(table["median"] - table["lme4"]) < 0.5 * table["sd"])


def test_ordinal_ratings(run):
    idata = run("ordinal_ratings")
    assert idata.posterior["discrimination"].min() > 0.5
    assert effective_size(correlations(idata, "cov_corr").values).min() > 400


def test_heavy_tails(run):
    idata = run("heavy_tails")
    prices = pd.read_csv(ROOT / "examples" / "data" / "eu_stock_markets.csv")
    # For any elliptical law, the correlation is sin(π/2 times Kendall's tau).
    assert_near(idata, "L", np.sin(np.pi / 2 * np.log(prices).diff().corr("kendall").to_numpy()))
    assert idata.posterior["nu"].max() < 15


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_no_gradient(run):
    idata = run("no_gradient")
    assert_near(idata, "R", np.corrcoef(importlib.import_module("no_gradient").NORMAL_SCORES.T))


def test_var_forecast(run, tmp_path):
    idata, (low, high) = run("var_forecast", tmp_path / "forecast.png")
    rates = pd.read_csv(ROOT / "examples" / "data" / "interest_rates.csv").to_numpy()
    assert np.mean((low < rates[-24:]) & (rates[-24:] < high)) > 0.8
    assert effective_size(idata.posterior["tightness"].values[..., None]).min() > 400
    assert (tmp_path / "forecast.png").stat().st_size > 10_000


def test_polychoric(run, tmp_path):
    pairs = correlations(run("polychoric", tmp_path / "polychoric.png"), "R").values
    ratings = pd.read_csv(ROOT / "examples" / "data" / "personality.csv")
    pearson = ratings.corr().to_numpy()[np.triu_indices(10, 1)]
    assert effective_size(pairs).min() > 200
    # Cutting a normal pair into a few levels shrinks its correlation.
    assert 1.05 < np.polyfit(pearson, pairs.mean(axis=(0, 1)), 1)[0] < 1.25
    assert (tmp_path / "polychoric.png").stat().st_size > 10_000


def test_factor_analysis(run):
    table = run("factor_analysis")
    # A posterior mean is not the mode, but with 301 rows it is near.
    assert np.all(abs(table["mean"] - table["lavaan"]) < 0.5 * table["sd"])
    assert table["sd"].max() < 0.1


def test_ordinal_factors(run, caplog):
    caplog.set_level("INFO", "pymc")
    idata, ratings = run("ordinal_factors")
    loading, r = idata.posterior["loading"].values, correlations(idata, "R").values
    assert "latent moves" in caplog.text and effective_size(np.dstack([loading, r])).min() > 300
    between = np.kron(np.where(np.eye(2), 1, r.mean()), np.ones((5, 5)))
    implied = np.outer(*[loading.mean(axis=(0, 1))] * 2) * between
    pairs = np.triu_indices(10, 1)
    assert np.corrcoef(implied[pairs], ratings.corr().to_numpy()[pairs])[0, 1] > 0.85


@pytest.mark.slow
def test_mixed_outcomes(run, tmp_path):
    idata, unexamined = run("mixed_outcomes", tmp_path / "mixed.png")
    table = pd.read_csv(ROOT / "examples" / "data" / "liver.csv")
    ranks = table.drop(columns="age").corr("spearman").to_numpy()[np.triu_indices(5, 1)]
    pairs = correlations(idata, "R").values
    assert effective_size(pairs).min() > 200
    assert np.corrcoef(ranks, pairs.mean(axis=(0, 1)))[0, 1] > 0.95
    # Among those who were examined, an enlarged liver is far more common at a late stage.
    seen = table.groupby("stage")["enlarged"].mean().to_numpy()
    np.testing.assert_allclose(unexamined.groupby("stage")["chance"].mean(), seen, atol=0.15)
    assert (tmp_path / "mixed.png").stat().st_size > 10_000


def test_prior_on_z(run, tmp_path):
    sds = run("prior_on_z", tmp_path / "prior.png")
    # Near zero the link is the identity, whatever the size.
    assert all(
        sd == pytest.approx(0.1, rel=0.1) for (_, spread), sd in sds.items() if spread == 0.1
    )
    assert (tmp_path / "prior.png").stat().st_size > 10_000
