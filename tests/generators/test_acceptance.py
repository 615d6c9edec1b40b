"""`acceptance_rates` against four runs of the authors' R code (data/acceptance.csv)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from pymc_corrmh import acceptance_rates


def test_agrees_with_the_authors_code():
    table = pd.read_csv(Path(__file__).parents[1] / "data" / "acceptance.csv")
    theirs = table.set_index(["row", "sigma"]).to_xarray()
    ours = acceptance_rates(1000, theirs["row"], theirs["sigma"], rng=0)

    # An sd from four runs can be far too small, so it is floored by the binomial one, and the
    # ratio is Student's t on three degrees of freedom. The file is rounded to three places.
    rate = theirs["acceptance"].clip(min=0.001)
    sd = np.maximum(theirs["sd_between_runs"], np.sqrt(rate * (1 - rate) / 5000))
    t = (ours - theirs["acceptance"]) / np.sqrt(sd**2 * (1 + 1 / 4) + 0.001**2 / 12)
    assert t.size == 80
    misses = int((abs(t) > stats.t.isf(0.05 / 2, df=3)).sum())
    assert misses <= stats.binom.isf(1e-3, t.size, 0.05)
    assert abs(t.mean()) < 4 * stats.t.std(df=3) / np.sqrt(t.size)


@pytest.mark.parametrize(("n", "row"), [(2, 1), (6, 5)])
def test_a_huge_sigma_gives_the_rate_of_a_uniform_proposal(n, row):
    # On a half circle with density cos(x) ** row; half of the proposals fall off it.
    def integral(power, weight):
        return integrate.quad(lambda x: weight(x) * np.cos(x) ** power, 0, np.pi / 2)[0]

    expected = 2 * integral(row, lambda x: x) / (np.pi * integral(row, lambda x: 1))
    rates = acceptance_rates(n, row, [1e6] * 40, rng=1).to_numpy().ravel()
    assert stats.ttest_1samp(rates, expected).pvalue > 1e-4


def test_layout_and_seed():
    rates = acceptance_rates(np.int64(5), np.array([4, 1]), pd.Series([0.1, 1, 2]), draws=50, rng=2)
    assert rates.dims == ("row", "sigma")
    assert rates["row"].values.tolist() == [4, 1]
    assert rates["sigma"].values.tolist() == [0.1, 1, 2]
    assert rates.identical(acceptance_rates(5, (4, 1), [0.1, 1, 2], draws=50, rng=2))


@pytest.mark.parametrize(
    "mistake",
    [
        {"n": 1},
        *({"rows": rows} for rows in (0, 5, [1.5], [], [[1]], [1, [2, 3]])),
        *({"sigmas": sigmas} for sigmas in (0, [np.nan], [], "wide")),
        {"draws": 0},
        {"burn_in": -1},
        {"rng": "seed"},
    ],
)
def test_mistakes_are_named(mistake):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(mistake))}` must"):
        acceptance_rates(**{"n": 5, "rows": [1], "sigmas": [0.1], **mistake})
