"""`compare_to_lkj`: turn scores into tests, and tests into a verdict."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from typing_extensions import override

from pymc_corrmh.checks.arguments import positive_numbers
from pymc_corrmh.diagnostics.closed_forms import Scores, closed_form_scores
from pymc_corrmh.diagnostics.reading import Draws, read_one_variable
from pymc_corrmh.diagnostics.reference import draw_lkjcorr
from pymc_corrmh.diagnostics.summaries import eigenvalues, extremes, residual_variances
from pymc_corrmh.generators.tasks import Seed, as_generator

ESS_TO_FAIL = 100  # below this a standard error cannot be trusted
ESS_TO_PASS = 400  # below this the tests would miss too much
# An ESS comes from a sum of autocorrelations over several correlation times, so it is about as
# noisy as a variance estimated from this fraction of as many values.
FREEDOM_PER_EFFECTIVE_DRAW = 1 / 8


@dataclass(frozen=True, repr=False, eq=False)
class LKJComparison:
    """The report of `compare_to_lkj`. Print it to see everything.

    Attributes
    ----------
    verdict : {"passed", "failed", "inconclusive"}
    table : pandas.DataFrame
        A row for each family of tests: what it is checked `against`, the number of `tests`, the
        `worst` one and its `z`, the least `ess`, and a `p_value` adjusted for all tests made.
    """

    verdict: Literal["passed", "failed", "inconclusive"]
    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        """True only if no test rejects, and there were enough effective draws to tell."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed  # or `assert compare_to_lkj(draws)` could never fail

    @override
    def __repr__(self) -> str:
        reason = {
            "passed": "no departure from the LKJ law was found",
            "failed": f"the clearest departure is in {self.table['p_value'].idxmin()!r}",
            "inconclusive": f"too few effective draws ({self.table['ess'].min():.0f}, where "
            f"{ESS_TO_PASS} are needed); draw more",
        }[self.verdict]
        formats = {"z": "{:.1f}".format, "ess": "{:.0f}".format, "p_value": "{:.2g}".format}
        return f"{self.verdict}: {reason}\n{self.table.to_string(formatters=formats)}"


def compare_to_lkj(
    draws: Any,
    eta: float = 1.0,
    *,
    var_name: str | None = None,
    alpha: float = 0.01,
    rng: Seed = None,
) -> LKJComparison:
    """Test whether draws follow LKJ(eta), by closed forms and by draws from `pm.LKJCorr`.

    Parameters
    ----------
    draws : array_like, DataArray or trace
        Correlation matrices or lower Cholesky factors, of shape (draw, n, n) or
        (chain, draw, n, n), in the order drawn: they may be autocorrelated.
    eta : float, default 1
        The law to compare with. 1 is uniform.
    var_name : str, optional
        The variable to read from a trace: from its posterior, or else its prior.
    alpha : float, default 0.01
        The most that correct draws should fail, all tests taken together.
    rng : int, SeedSequence or Generator, optional
        Seeds the draws from `pm.LKJCorr`.

    Returns
    -------
    LKJComparison
        With `.passed`, `.verdict` and `.table`. Passing needs 400 effective draws of every
        quantity, and failing needs 100; anything else is "inconclusive".
    """
    eta = single_eta(eta)
    level = positive_numbers("alpha", alpha)
    if level.ndim or level >= 1:
        raise ValueError(f"`alpha` must be a probability below 1, such as 0.01; got {alpha!r}.")
    generator = as_generator(rng)
    table = _run_tests(read_one_variable(draws, var_name, "draws"), eta, generator)

    least_ess = table["ess"].min()
    if least_ess >= ESS_TO_FAIL and table["p_value"].min() < alpha:
        return LKJComparison("failed", table)
    return LKJComparison("passed" if least_ess >= ESS_TO_PASS else "inconclusive", table)


def single_eta(eta: Any) -> float:
    """Check the `eta` of a comparison."""
    etas = positive_numbers("eta", eta)
    if etas.size != 1:
        raise ValueError(f"`eta` must be a single number, got {eta!r}. Compare one at a time.")
    return etas.item()


def _run_tests(draws: Draws, eta: float, rng: np.random.Generator) -> pd.DataFrame:
    spectrum = eigenvalues(draws.matrices)
    residuals = residual_variances(draws.matrices, spectrum)
    resolution = draws.precision ** (2 / 3)  # leaves room for error that factorising amplifies
    families = closed_form_scores(draws, residuals, eta, resolution, rng)
    rows = {name: _test_family(scores, "closed form") for name, scores in families.items()}

    reference = draw_lkjcorr(len(draws.labels), eta, rng)
    theirs = extremes(reference, eigenvalues(reference))
    for name, ours in extremes(draws.matrices, spectrum).items():
        scores = _rank_scores(np.round(ours / resolution), np.round(theirs[name] / resolution))
        rows[name] = _test_family(scores, "pm.LKJCorr", reference_variance=1 / len(reference))

    table = pd.DataFrame.from_dict(rows, orient="index")
    # Bonferroni, with an equal share for each family, so that n² small tests do not drown the rest.
    table["p_value"] = np.minimum(1.0, table["p_value"] * table["tests"] * len(table))
    if np.triu(np.ptp(draws.matrices, axis=1) == 0, 1).any():
        table.loc["each correlation", "ess"] = 1.0  # ArviZ would count a constant as independent
    return table


def _rank_scores(ours: np.ndarray, theirs: np.ndarray) -> Scores:
    """Our ranks among both samples, less the mean of theirs: the Mann-Whitney test."""
    ranks = stats.rankdata(np.concatenate([ours.ravel(), theirs]))
    excess = (ranks[: ours.size] - ranks[ours.size :].mean()) / (ranks.std() or 1.0)
    return Scores(excess.reshape(*ours.shape, 1), ["location"])


def _test_family(scores: Scores, against: str, reference_variance: float = 0.0) -> dict[str, Any]:
    ess = _effective_draws(scores.values)
    z = scores.values.mean(axis=(0, 1)) / np.sqrt(1 / ess + reference_variance)
    p_values = 2 * stats.t.sf(np.abs(z), df=FREEDOM_PER_EFFECTIVE_DRAW * ess)
    worst = np.argmin(p_values)
    return {
        "against": against,
        "tests": len(z),
        "worst": scores.names[worst],
        "z": z[worst],
        "ess": ess.min(),
        "p_value": p_values[worst],
    }


def _effective_draws(values: np.ndarray) -> np.ndarray:
    import arviz as az

    if values.shape[1] < 10:  # too short for an autocorrelation: trust only the chains
        return np.full(values.shape[2], float(len(values)))
    # Far from the law a score is almost constant, and the rounding of its mean would pass for
    # autocorrelation.
    dataset = xr.Dataset({"score": (("chain", "draw", "test"), values - values[0, 0])})
    return az.ess(dataset, method="mean")["score"].to_numpy()
