"""`verify` on draws that NumPy makes exactly, as they are and after they are spoiled."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import lkj_by_rejection
from pytensor.compile.ops import wrap_py
from scipy import signal, stats

import pymc_corrmh
from pymc_corrmh import MvProbit, UniformCorrelation, verify
from pymc_corrmh.verification import directions, identities

SHAPE = (2, 1000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def trace(**draws):
    def dims(name, x):
        return "chain", "draw", *(f"{name}_{axis}" for axis in range(x.ndim - 2))

    return xr.Dataset({name: (dims(name, x), x) for name, x in draws.items()})


def verdicts(model=None, **draws):
    return verify(trace(**draws), model).table["verdict"].to_dict()


def autoregressive(rng, shape, memory):
    """Standard normal chains."""
    noise = rng.standard_normal((shape[0], 200 + shape[1], *shape[2:])) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)[:, 200:]


@pytest.fixture
def many_kinds(rng):
    with pm.Model() as model:
        pm.Normal("x", 3e6, 1e-3, shape=20)
        top = pm.Gamma("top", 3, 1)
        pm.Uniform("below", 0, top)
        pm.Dirichlet("w", [2, 3, 4])
        pm.Normal(
            "cuts", 0, 1, transform=pm.distributions.transforms.ordered, initval=[0, 1], size=2
        )
        pm.Cauchy("wild", 0, 1)
        UniformCorrelation("R", 3, eta=2)
    top = rng.gamma(3, size=SHAPE)
    return model, {
        "x": rng.normal(3e6, 1e-3, (*SHAPE, 20)),
        "top": top,
        "below": rng.uniform(0, top),
        "w": rng.dirichlet([2, 3, 4], SHAPE),
        "cuts": np.sort(rng.standard_normal((*SHAPE, 2))),
        "wild": rng.standard_cauchy(SHAPE),
        "R": lkj_by_rejection(rng, 3, 2000, eta=2).reshape(*SHAPE, 3, 3),
    }


@pytest.mark.quick
def test_right_draws_pass(many_kinds):
    model, draws = many_kinds
    report = verify(trace(**draws), model)
    assert report and report.passed and report.verdict == "passed", report
    assert [*report.table.index] == [*draws]
    assert str(report).startswith("passed") and "cannot see a mode" in str(report)


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (-0.3, 1), (0, 1.2), (0, 0.8)])
def test_one_entry_that_is_a_little_off_fails(many_kinds, shift, stretch):
    model, draws = many_kinds
    draws["x"][..., 7] = 3e6 + (draws["x"][..., 7] - 3e6) * stretch + shift * 1e-3
    report = verify(trace(**draws), model)
    assert not report and report.verdict == "failed"
    assert [*report.table.query("verdict != 'passed'").index] == ["x"]
    assert report.table["worst"]["x"] == f"{'mean' if shift else 'spread'} of x[7]"


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 1.2), (0, 0.8)])
def test_an_error_that_correlated_entries_share_fails(rng, shift, stretch):
    """Along either axis the gradient is nearly right."""
    with pm.Model():
        pm.Normal("b", pm.Normal("a"), 0.02)
        a = shift + stretch * rng.standard_normal(SHAPE)
        assert verdicts(a=a, b=rng.normal(a, 0.02))["a"] == "failed"


def test_a_wrong_eta_fails(many_kinds, rng):
    model, draws = many_kinds
    draws["R"] = lkj_by_rejection(rng, 3, 2000, eta=1).reshape(*SHAPE, 3, 3)
    assert verdicts(model, **draws)["R"] == "failed"


def above(value):
    return lambda: pm.Potential("wall", pt.switch(pm.Normal("x") > 0, 0.0, value))


def steep_penalty():
    pm.Potential("wall", -1e9 * pt.minimum(pm.Normal("x"), 0.0) ** 2)


WALLS = {
    "potential": above(-np.inf),
    "finite-potential": above(-1e10),
    "steep-penalty": steep_penalty,
    "no-transform": lambda: pm.HalfNormal("x", default_transform=None, initval=1.0),
}


@pytest.mark.parametrize("wall", WALLS)
def test_a_wall_is_inconclusive_for_its_variable_alone(rng, wall):
    with pm.Model():
        WALLS[wall]()
        pm.Normal("other")
        found = verdicts(x=abs(rng.standard_normal(SHAPE)), other=rng.standard_normal(SHAPE))
    assert found == {"x": "inconclusive", "other": "passed"}


def test_a_wall_does_not_hide_a_wrong_variable(rng):
    with pm.Model():
        WALLS["finite-potential"]()
        pm.Normal("other")
        found = verdicts(x=abs(rng.standard_normal(SHAPE)), other=rng.normal(0.3, 1, SHAPE))
    assert found == {"x": "inconclusive", "other": "failed"}


def test_a_logp_that_ends_only_after_it_has_fallen_far_has_no_wall(rng):
    # The log of a scale has a long left tail, so a gap between draws reaches far to the right.
    with pm.Model():
        pm.Potential("rounding", pt.switch(pm.HalfNormal("x") < 30, 0.0, -np.inf))
        assert verdicts(x=abs(rng.standard_normal(SHAPE))) == {"x": "passed"}


def test_a_wall_on_one_of_many_entries_is_found(rng):
    x = rng.standard_normal((*SHAPE, 300))
    x[..., 0] = abs(x[..., 0])
    with pm.Model():
        pm.Potential("wall", pt.switch(pm.Normal("x", shape=300)[0] > 0, 0.0, -np.inf))
        assert "hard wall" in verify(trace(x=x)).table.loc["x", "why"]


def test_a_jump_is_no_alarm(rng):
    with pm.Model():
        above(np.log(1 / 9))()
        x = abs(rng.standard_normal(SHAPE)) * np.where(rng.random(SHAPE) < 0.1, -1, 1)
        assert verdicts(x=x) == {"x": "inconclusive"}


def test_an_angle_is_no_alarm(rng):
    with pm.Model():
        pm.VonMises("x", 3.0, 1.0)
        assert verdicts(x=rng.vonmises(3.0, 1.0, SHAPE)) == {"x": "inconclusive"}


def test_draws_that_round_to_an_edge_are_no_alarm(rng):
    with pm.Model():
        pm.Beta("p", 0.03, pm.Uniform("b", 0.02, 0.05))
        pm.Normal("other")
        p = rng.beta(0.03, b := rng.uniform(0.02, 0.05, SHAPE))
        assert (p == 1).any()
        found = verdicts(p=p, b=b, other=rng.standard_normal(SHAPE))
    assert found == {"p": "inconclusive", "b": "inconclusive", "other": "passed"}


def test_the_rest_is_tested_given_a_discrete_variable(rng):
    with pm.Model():
        pm.Normal("x", 3 * pm.Bernoulli("k", 0.3))
        k = rng.binomial(1, 0.3, SHAPE)
        assert verdicts(k=k, x=rng.normal(3 * k)) == {"k": "inconclusive", "x": "passed"}
        assert verdicts(k=k, x=rng.normal(2 * k)) == {"k": "inconclusive", "x": "failed"}


def test_a_variable_with_no_gradient_is_inconclusive(rng):
    opaque = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(0.0 * x))
    with pm.Model():
        pm.Potential("opaque", opaque(pm.Normal("x")))
        pm.Normal("other")
        found = verdicts(x=rng.standard_normal(SHAPE), other=rng.standard_normal(SHAPE))
    assert found == {"x": "inconclusive", "other": "passed"}


def test_a_random_logp_is_inconclusive(rng):
    with pm.Model():
        batch = pm.Minibatch(rng.standard_normal(50), batch_size=5)
        pm.Normal("y", pm.Normal("x"), observed=batch, total_size=50)
        assert verdicts(x=rng.standard_normal(SHAPE)) == {"x": "inconclusive"}


def test_few_effective_draws_are_inconclusive(rng):
    with pm.Model():
        pm.Normal("x")
        slow, apart = autoregressive(rng, SHAPE, 0.99), rng.normal([[0], [3]], 1, SHAPE)
        for x in (slow + 1, apart, np.ones(SHAPE), rng.normal(size=(2, 100)), np.zeros((1, 3))):
            assert verdicts(x=x) == {"x": "inconclusive"}


def test_impossible_draws_fail(rng):
    R = lkj_by_rejection(rng, 3, 2000).reshape(*SHAPE, 3, 3)
    for define, x in [
        (lambda: pm.HalfNormal("x"), rng.standard_normal(SHAPE)),
        (WALLS["potential"], rng.standard_normal(SHAPE)),
        (lambda: pm.Normal("x"), np.full(SHAPE, np.nan)),
        (lambda: UniformCorrelation("x", 3, known={(0, 1): 0.3}), R),
    ]:
        with pm.Model():
            define()
            pm.Normal("other")
            found = verdicts(x=x, other=rng.standard_normal(SHAPE))
        assert found == {"x": "failed", "other": "inconclusive"}


def test_a_probit_table_needs_no_uniforms_in_the_trace(rng):
    """Two columns with zero means agree with the probability 1/2 + arcsin(r) / π."""
    y = np.array([[1, 1], [0, 0]] * 40 + [[0, 1]] * 20)
    grid = np.linspace(-0.9995, 0.9995, 2000)
    with pm.Model():
        MvProbit("y", 0.0, corr=UniformCorrelation("R", 2), observed=y)
        for agreements, expected in [(80, "passed"), (76, "failed")]:
            weights = stats.binom.pmf(agreements, 100, 0.5 + np.arcsin(grid) / np.pi)
            r = rng.choice(grid, (2, 400), p=weights / weights.sum())
            R = np.eye(2) + r[..., None, None] * (1 - np.eye(2))
            assert verdicts(R=R) == {"R": expected}


def test_it_takes_the_traces_of_samplers_with_missing_cells(rng):
    y = np.ma.masked_greater(rng.standard_normal((15, 2)), 1.2)
    with pm.Model(coords={"column": ["a", "b"]}), pytest.warns(match="missing values"):
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("y", pm.Normal("mu", dims="column"), chol=chol, observed=y)
        idata = pymc_corrmh.sample(chains=2, cores=1, random_seed=1, progressbar=False)
        report = verify(idata)
    assert report and {*report.table.index} == {"cov", "mu", "y_unobserved"}, report


def test_effective_draws_are_those_of_arviz(rng):
    x = np.stack([autoregressive(rng, (4, 2000), memory) for memory in (0.3, 0.6, 0.9)], axis=-1)
    expected = az.ess(trace(x=x), method="mean")["x"]
    np.testing.assert_allclose(identities._effective_draws(x), expected, rtol=0.02)


def test_the_scores_of_right_draws_are_standard_normal(rng):
    """With about as many entries as draws, so that the regressions are mostly noise."""
    x = autoregressive(rng, (2, 450, 800), 0.3)
    for tests in directions.all_tests(x, -x, np.negative):
        z = identities.scores(tests)[0]
        assert np.sqrt(np.mean(z**2)) < 1 + 4 / np.sqrt(2 * len(z)), tests.kind


def test_errors_name_the_argument_and_the_cure(rng):
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    draws = trace(x=rng.standard_normal((*SHAPE, 2)))
    for arguments, error, message in [
        ((draws,), TypeError, "`model` is missing"),
        ((draws, "model"), TypeError, "`model` must be"),
        ((draws, pm.Model()), ValueError, "no free variable"),
        ((np.zeros(SHAPE), model), TypeError, "`idata` must be a trace"),
        ((draws.isel(draw=slice(0)), model), ValueError, "no draws"),
        ((draws.rename(x="y"), model), ValueError, "no draws of 'x'.*var_names"),
        ((trace(x=np.zeros((*SHAPE, 3))), model), ValueError, r"\(3,\) in `idata`.*data"),
    ]:
        with pytest.raises(error, match=message):
            verify(*arguments)


def test_a_mean_field_fit_fails(rng):
    """Independent draws with the conditional sds meet every identity of a single entry."""
    with pm.Model():
        pm.MvNormal("b", 0, 0.9 + 0.1 * np.eye(2))
        assert verdicts(b=rng.normal(0, 0.19**0.5, (*SHAPE, 2))) == {"b": "failed"}


@pytest.mark.parametrize("size", [1, 3000])
def test_one_weak_dependence_between_variables_is_needed(rng, size):
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Normal("y", 0.3 * x[size // 2])
        x = rng.standard_normal((*SHAPE, size))
        assert verdicts(x=x, y=rng.normal(0.3 * x[..., size // 2]))["y"] == "passed"
        report = verify(trace(x=x, y=rng.standard_normal(SHAPE)))
    assert report.verdict == "failed" and report.table["worst"]["y"] == "dependence of y"


def test_a_dependence_that_the_posterior_lacks_fails(rng):
    with pm.Model():
        pm.Normal("x", shape=200)
        x = rng.standard_normal((*SHAPE, 200))
        x[..., 150] = 0.25 * x[..., 3] + (1 - 0.25**2) ** 0.5 * x[..., 150]
        assert verdicts(x=x) == {"x": "failed"}


@pytest.mark.parametrize(("size", "weight"), [(60, -0.9), (2500, -0.5), (2500, 3.0)])
def test_a_faint_dependence_among_many_entries_is_needed(rng, size, weight):
    """The sum of x has the variance size / (1 + weight), and no pair shows it."""
    with pm.Model():
        pm.Potential("sum", -0.5 * weight / size * pm.Normal("x", shape=size).sum() ** 2)
        x = rng.standard_normal((*SHAPE, size))
        assert verdicts(x=x) == {"x": "failed"}
        x += ((1 + weight) ** -0.5 - 1) * x.mean(axis=-1, keepdims=True)
        assert verdicts(x=x) == {"x": "passed"}


@pytest.mark.parametrize(("count", "distance"), [(1, 100), (1, 1e100), (8, 1e3)])
@pytest.mark.parametrize("fault", ["mean", "spread", "dependence"])
def test_far_draws_hide_no_fault(rng, fault, count, distance):
    cov = 0.9 + 0.1 * np.eye(2)
    b = rng.multivariate_normal([0, 0], cov, SHAPE)
    independent = rng.normal(0, 0.19**0.5, b.shape)
    b = {"mean": b + 0.3, "spread": 0.8 * b, "dependence": independent}[fault]
    b[0, rng.choice(SHAPE[1], count)] += distance * rng.standard_normal((count, 2))
    with pm.Model():
        pm.MvNormal("b", 0, cov)
        [row] = verify(trace(b=b)).table.itertuples()
    assert row.verdict == "failed" and "its draws disagree" in row.why


@pytest.mark.parametrize("size", [1, 1000])
def test_a_stray_draw_among_right_ones_fails(rng, size):
    with pm.Model():
        pm.Normal("x", shape=size)
        pm.Cauchy("heavy", 0, 1)
        x, heavy = rng.standard_normal((*SHAPE, size)), rng.standard_cauchy(SHAPE)
        x[1, 7, 0] = 100
        assert verdicts(x=x, heavy=heavy) == {"x": "failed", "heavy": "passed"}
