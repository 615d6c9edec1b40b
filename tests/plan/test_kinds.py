"""The planner gives each variable to one kind, and blocks of different kinds compose."""

import logging
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from chains import run_alone
from larger import lkj_chol
from oracles import Y, assert_close, assert_matches_weighted, lkj_by_rejection, mean_and_error
from plans import decision, kinds, proved_plan
from scipy import special

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, MvProbit, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.plan import planner
from pymc_corrmh.plan.block import StepwiseBlock
from pymc_corrmh.plan.draft import Offer, describe

QUIET = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
GROUP, TABLE = np.array([0, 0, 1, 1]), np.array([[1, 1], [1, 0], [0, 0], [0, 1]])


def names(plan):
    return [[rv.name for rv in block.rvs] for block in plan.blocks]


def probit_with_effects(table_first):
    priors = [lambda: UniformCorrelation("R", n=2), lambda: UniformCorrelationCholesky("L", n=2)]
    made = {rv.name: rv for rv in (make() for make in priors[:: 1 if table_first else -1])}
    R, L = made["R"], made["L"]
    a, z = pm.Normal("a", 0.5, 0.7), pm.Normal("z", shape=(2, 2))
    MvProbit("y", a + (z @ L.T)[GROUP], corr=R, observed=TABLE)
    return {"R": R, "between": L[1, 0], "a": a, "b": z @ L.T}


@pytest.fixture
def without_latent_move(monkeypatch):
    """As for a model beyond its limits. Otherwise it takes a table and its effects together."""
    monkeypatch.setattr(planner, "KINDS", [x for x in planner.KINDS if x is not planner.latent])


@pytest.mark.usefixtures("without_latent_move")
@pytest.mark.parametrize("table_first", [True, False])
def test_a_probit_table_and_its_correlated_effects_have_a_block_each(table_first):
    with pm.Model():
        probit_with_effects(table_first)
        plan = proved_plan()
    assert sorted(kinds(plan)) == ["Gradient", "Probit"]
    assert sorted(names(plan)) == [["L", "z"], ["R", "a", "y_uniforms"]]


def both_below(h, k, r):
    """The probability that two standard normals of correlation r are below h and k (Owen 1956)."""
    root = np.sqrt(1 - r**2)
    owens = special.owens_t(h, (k - r * h) / (h * root)) + special.owens_t(
        k, (h - r * k) / (k * root)
    )
    return (0.5 * (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) - owens).clip(1e-300)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.usefixtures("without_latent_move")
def test_those_blocks_in_turn_have_the_right_law():
    with pm.Model() as model:
        chain = run_alone(probit_with_effects(True), 4000, vars=model.free_RVs)
    rng, size = np.random.default_rng(0), 200_000
    R, between = lkj_by_rejection(rng, 2, size), lkj_by_rejection(rng, 2, size)
    b = rng.normal(size=(size, 2, 2)) @ np.linalg.cholesky(between).mT
    a, signs = rng.normal(0.5, 0.7, size), 2 * TABLE - 1
    edges = signs * (a[:, None, None] + b[:, GROUP])
    chances = both_below(edges[..., 0], edges[..., 1], signs.prod(axis=1) * R[:, 1, :1])
    draws = {"R": R, "between": between[:, 1, 0], "a": a, "b": b}
    assert_matches_weighted(chain, draws, np.log(chances).sum(axis=1))


def test_a_scale_that_two_matrices_share_moves_with_one_of_them():
    with pm.Model():
        sd = pm.HalfNormal("sd", shape=3)
        for name in "ab":
            L = UniformCorrelationCholesky(name, n=3)
            pm.MvNormal(f"y{name}", 0, chol=sd[:, None] * L, observed=Y)
        assert names(proved_plan()) == [["a", "sd"], ["b"]]


def test_three_kinds_in_one_model():
    with pm.Model():
        MvProbit("table", pm.Normal("a"), corr=UniformCorrelation("R", n=2), observed=TABLE)
        pm.Normal("slopes", pm.Normal("z", shape=(4, 3)) @ lkj_chol(3, "between").T, observed=Y)
        pm.MvNormal("rows", pm.Normal("mu", shape=3), chol=lkj_chol(3, "within"), observed=Y)
        plan = proved_plan()
    assert kinds(plan) == ["Probit", "Family", "Informed"] and not plan.left_out


def test_the_reason_for_a_selection_model_names_no_kind_that_it_is_not():
    with pm.Model():
        L, wage = UniformCorrelationCholesky("L", n=2), Y[:, 1] * pm.Normal("beta")
        urge = Y[:, :2] @ pm.Normal("gamma", shape=2) + L[1, 0] * (Y[:, 0] - wage)
        pm.Normal("wage", wage, observed=Y[:, 0])
        pm.Bernoulli("works", pm.math.invprobit(urge / L[1, 1]), observed=TABLE[:, 0])
        reason = decision().reason
    assert reason.startswith("no fast move applies to L: it enters the Bernoulli 'works', and not")
    assert "logit" not in reason


@dataclass
class CountState:
    """There is nothing to learn."""


class CountBlock(StepwiseBlock):
    """A kind made as docs/layout.md says: the rate of Poisson counts, under a Gamma(2, 1) prior."""

    tune_steps = 0

    def __init__(self, rvs, counts):
        self.rvs, self._shape, self._rate = rvs, 2 + counts.sum(), 1 + counts.size

    def new_state(self):
        return CountState()

    def load(self, point):
        return np.array(np.exp(point["rate_log__"]))

    def move(self, rng, state, tuning, position):
        position[...] = rng.gamma(self._shape, 1 / self._rate)
        return []

    def store(self, position, point):
        point["rate_log__"] = np.log(position)

    def log_density(self, position):
        return (self._shape - 1) * np.log(position) - self._rate * position


def model_with_a_new_kind(monkeypatch, counts, names):
    def count(draft):
        block = CountBlock([draft.reader.model[name] for name in names], np.array(counts))
        describe(block, "conjugate", draft.options)
        yield Offer(lambda: [block])

    monkeypatch.setattr(planner, "KINDS", (*planner.KINDS[:-1], count, planner.KINDS[-1]))
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=3), chol=lkj_chol(3), observed=Y)
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[3, 5])
    return model


def test_a_new_kind_is_one_block_and_one_line(monkeypatch, caplog):
    with (
        model_with_a_new_kind(monkeypatch, [3, 5], ["rate"]),
        caplog.at_level(logging.INFO, "pymc"),
    ):
        idata = pymc_corrmh.sample(400, tune=20, **QUIET)
    assert "conjugate moves for rate; in a loop of its own" in caplog.text
    assert_close(mean_and_error(idata.posterior["rate"].values[..., None]), (10 / 3, 0))


@pytest.mark.parametrize(("counts", "names"), [([3, 6], ["rate"]), ([3, 5], ["rate", "mu"])])
def test_an_offer_with_a_wrong_density_or_a_claimed_variable_is_refused(monkeypatch, counts, names):
    with model_with_a_new_kind(monkeypatch, counts, names):
        assert kinds(CholRowMetropolis()._plan) == ["Informed"]
