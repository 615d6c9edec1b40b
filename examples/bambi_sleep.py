"""Correlated effects in Bambi, beside lme4's estimates. Data: Belenky et al. (2003).

It needs `pip install ".[bambi]"`, and so Python 3.12 or later.
"""

from pathlib import Path

import bambi
import pandas as pd

from pymc_corrmh import CholRowMetropolis, correlate_effects, correlations

# By REML, from Bates, Mächler, Bolker and Walker (2015).
LME4 = {"sd of the intercepts": 24.7, "sd of the slopes": 5.9, "their correlation": 0.07}


def main():
    data = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    model = bambi.Model("Reaction ~ Days + (Days | Subject)", data)
    correlate_effects(model)
    idata = model.fit(step=CholRowMetropolis(model=model), chains=4, random_seed=1)

    draws = [idata.posterior[f"{term}|Subject_sigma"] for term in ("1", "Days")]
    draws.append(correlations(idata, "Subject_corr"))
    rows = [(float(x.median()), float(x.std())) for x in draws]
    table = pd.DataFrame(rows, LME4, ["median", "sd"]).assign(lme4=pd.Series(LME4))
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main()
