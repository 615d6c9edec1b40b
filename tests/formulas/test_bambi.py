"""Correlated effects in Bambi's models, and the step and `verify` on those."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from chains import ROOT
from oracles import assert_close, mean_and_error
from plans import kinds, proved_plan
from scipy import stats

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, correlate_effects, correlations, verify
from pymc_corrmh.formulas.traces import as_sampled

bambi = pytest.importorskip("bambi", reason="Bambi needs Python 3.12")

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
RNG, ROWS = np.random.default_rng(0), 240
DATA = pd.DataFrame(
    {
        "g": [f"g{i % 12}" for i in range(ROWS)],
        "h": RNG.choice([*"pqrstu"], ROWS),
        "c": RNG.choice([*"abc"], ROWS),
        "x": RNG.normal(1, 1, ROWS),
    }
)
DATA["y"] = RNG.normal(size=12)[np.arange(ROWS) % 12] * (1 + DATA["x"]) + RNG.normal(size=ROWS)
DATA = DATA.assign(
    yes=(DATA["y"] > 0).astype(int),
    count=RNG.poisson(np.exp(0.3 * DATA["y"])),
    amount=np.exp(0.3 * DATA["y"]),
    level=pd.cut(DATA["y"], [-np.inf, -1, 1, np.inf], labels=["low", "mid", "high"]),
)
SLOPES = "y ~ x + (x | g)"


def correlated(formula=SLOPES, **options):
    correlate_effects(model := bambi.Model(formula, DATA, **options))
    return model


def fit(model, draws=500, tune=200, **options):
    step = CholRowMetropolis(model=model)
    return model.fit(draws, tune, step=step, **{"chains": 2} | QUIET | options)


def labels_of(model, factor="g"):
    return [*model.backend.model.coords[f"{factor}_corr_row"]]


@pytest.fixture(scope="module")
def sleep():
    data = pd.read_csv(ROOT / "examples" / "data" / "sleepstudy.csv")
    correlate_effects(model := bambi.Model("Reaction ~ Days + (Days | Subject)", data))
    return model, fit(model), data


def test_the_fit_is_right_and_labelled(sleep):
    model, idata, _ = sleep
    assert verify(idata, model).passed
    assert [*correlations(idata, "Subject_corr")["pair"].values] == ["1|Subject, Days|Subject"]
    assert pymc_corrmh.plot_correlations(idata, "Subject_corr") is not None
    swapped = idata.posterior.to_dataset().assign(Days=idata.posterior["Days"] + 1)
    assert verify(swapped, model).verdict == "failed"


def test_what_users_do_next_works(sleep):
    model, idata, data = sleep
    new = pd.DataFrame({"Days": [0, 9], "Subject": [data["Subject"][0], -1]})
    old = model.predict(idata, kind="response", inplace=False).posterior_predictive["Reaction"]
    assert np.corrcoef(old.mean(("chain", "draw")), data["Reaction"])[0, 1] > 0.85
    mean = model.predict(idata, data=new, sample_new_groups=True, inplace=False).posterior["mu"]
    assert mean[..., 1].std() > 3 * mean[..., 0].std()
    slopes = bambi.interpret.predictions(model, idata, {"Days": [0, 9]}, average_by="Days")
    assert np.diff(slopes.summary["estimate"]) > 30

    independent = bambi.Model(model.formula, data)
    fits = {"correlated": idata.copy(), "independent": fit(independent)}
    assert verify(fits["independent"], independent).passed
    for its_model, trace in zip((model, independent), fits.values(), strict=True):
        its_model.compute_log_likelihood(trace)
    assert az.compare(fits)["elpd_diff"].abs().max() < 5


def test_the_prior_is_bambis_but_for_the_correlation():
    priors = {"x|g": bambi.Prior("Normal", mu=2, sigma=bambi.Prior("Gamma", alpha=30, beta=10))}
    model = bambi.Model("y ~ x + (x + c | g)", DATA, priors=priors, noncentered=False)
    correlate_effects(model, eta=2.5)
    assert labels_of(model) == ["1|g", "x|g", "c|g[b]", "c|g[c]"]
    prior = model.prior_predictive(4000, random_seed=1).prior
    first, r = prior.isel(g__factor_dim=0), prior["g_corr"].values[0, :, 1, 3]
    slope = ((first["x|g"] - 2) / prior["x|g_sigma"]).values[0]
    level = (first["c|g"] / prior["c|g_sigma"]).values[0, :, 1]
    # Given r, these two are independent standard normals.
    white = np.column_stack([slope, (level - r * slope) / np.sqrt(1 - r**2)])
    moments = np.column_stack([white, white**2, white.prod(axis=1) * r, prior["x|g_sigma"][0]])
    assert_close(mean_and_error(moments[None]), ([0, 0, 1, 1, 0, 3], 0))
    assert stats.kstest((r + 1) / 2, stats.beta(3.5, 3.5).cdf).pvalue > 0.001


def test_all_of_bambis_names_stay():
    (plain := bambi.Model(SLOPES, DATA)).build()
    before, after = (x.backend.model.named_vars_to_dims for x in (plain, correlated()))
    assert all([*after[name]] == [*dims] for name, dims in before.items())


CASES = {
    "bernoulli": ("yes ~ x + c + (c | g)", {"family": "bernoulli"}, "Family"),
    "poisson": ("count ~ x + (x | g) + (1 | h)", {"family": "poisson"}, "Family"),
    "t": ("y ~ x + (1 | g) + (0 + x | g) + (x | h)", {"family": "t"}, "Family"),
    "negative binomial": ("count ~ x + (x | g)", {"family": "negativebinomial"}, "Family"),
    "gamma": ("amount ~ x + (x | g)", {"family": "gamma", "link": "log"}, "Gradient"),
    "cumulative": ("level ~ x + (x | g)", {"family": "cumulative"}, "Gradient"),
    "categorical": ("level ~ x + (1 | g)", {"family": "categorical"}, "Gradient"),
    "sigma": (bambi.Formula(SLOPES, "sigma ~ x + (1 | g)"), {}, "Gradient"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_step_takes_every_variable(case):
    formula, options, kind = CASES[case]
    with correlated(formula, **options).backend.model:
        plan = proved_plan()
    assert kinds(plan) == [kind] and not plan.left_out


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("case", ["bernoulli", "categorical", "sigma"])
def test_other_families_pass_verify(case):
    formula, options, _ = CASES[case]
    model = correlated(formula, **options)
    assert verify(fit(model, 1500), model).passed


def test_dropped_offsets_are_recovered_under_aliases():
    model = correlated("y ~ x + c + C(yes) + (c | g) + (1 | h)")
    model.set_alias({"c|g": "by_c", "1|h": "by_h", "x": "slope"})
    kept = fit(model, 5, 5, omit_offsets=False).posterior.to_dataset()
    offsets = [name for name in kept if name.endswith("_offset")]
    whole, recovered = (as_sampled(x, model) for x in (kept, kept.drop_vars(offsets)))
    for rv in model.backend.model.free_RVs:
        np.testing.assert_allclose(recovered[rv.name], whole[rv.name], atol=1e-8)


@pytest.mark.slow
@pytest.mark.compiled
def test_bambis_own_fit_works_too():
    model = correlated()
    report = verify(model.fit(300, 300, chains=2, **QUIET), model)
    assert report.verdict != "failed" and "g_corr" in report.table.index


def test_a_second_call_replaces_the_first():
    model = correlated("y ~ (x | g) + (x | h)")
    assert {"g_corr", "h_corr"} <= {*model.backend.model.named_vars}
    correlate_effects(model, factors="h")
    assert {"g_corr", "h_corr"} & {*model.backend.model.named_vars} == {"h_corr"}
    assert model.backend.model["x|g_offset"] in model.backend.model.free_RVs


HEAVY = {"x|h": bambi.Prior("StudentT", nu=4, sigma=bambi.Prior("HalfNormal", sigma=1))}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SLOPES, {"factors": ["school"]}, r"`factors` holds 'school'.*\['g'\]"),
        (SLOPES, {"eta": 0}, "`eta` must be a finite number"),
        ("y ~ x", {}, "nothing to correlate, since it names no grouping factor"),
        ("y ~ (1 | g)", {}, "nothing to correlate, since 'g' has only one effect"),
        ("y ~ (x | g) + (1 | c)", {"factors": ["g", "c"]}, "'c' has only one effect"),
        ("y ~ (x | g) + (x | h)", {}, r"prior of 'x\|h' is StudentT.*only normal effects"),
    ],
)
def test_an_error_names_its_cause_and_changes_nothing(formula, options, message):
    model = bambi.Model(formula, DATA, priors=HEAVY if "| h" in formula else None)
    before = str(model)
    with pytest.raises(ValueError, match=message):
        correlate_effects(model, **options)
    assert str(model) == before and not model.built


def test_a_prior_that_is_set_afterwards_is_not_lost_in_silence():
    model = correlated()
    model.set_priors({"x|g": bambi.Prior("Normal", sigma=bambi.Prior("Exponential", lam=1))})
    with pytest.raises(ValueError, match="set after correlate_effects"):
        model.build()
    correlate_effects(model)
    assert "Exponential" in str(model) and labels_of(model) == ["1|g", "x|g"]


def test_each_kind_of_model_goes_to_its_own_call():
    with pytest.raises(TypeError, match=r"must be a bambi\.Model"):
        correlate_effects(pm.Model())
    with pytest.raises(TypeError, match=r"model\.fit\(step="):
        pymc_corrmh.sample(model=bambi.Model(SLOPES, DATA))
