"""Which models get the informed move, with which variables, and that it reads them rightly."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import moved
from oracles import Y
from plans import kinds, proved_plan

from pymc_corrmh import CholRowMetropolis, UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.model.covariance.terms import read_term
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.priors import FAMILIES
from pymc_corrmh.model.variables.vectors import prior_table
from pymc_corrmh.numerics.priors import log_prior, log_prior_slope

FIXED = np.array([0.5, -2.0, 3.0])
named = pm.Deterministic


# Each maps the variable and the scales to the arguments of MvNormal.
WITH_FREE_SCALES = {
    "L: rows": lambda L, sd: {"chol": sd[:, None] * L},
    "L: rows, reversed": lambda L, sd: {"chol": L * sd.reshape((3, 1))},
    "L: diag": lambda L, sd: {"chol": pt.diag(sd) @ L},
    "L: eye": lambda L, sd: {"chol": pt.dot(pt.eye(3) * sd, L)},
    "L: upper": lambda L, sd: {"chol": L.T * sd, "lower": False},
    "L: named": lambda L, sd: {"chol": named("chol", named("s", sd)[:, None] * L)},
    "L: squared": lambda L, sd: {"cov": named("R", L @ L.T) * pt.outer(sd, sd)},
    "L: chain": lambda L, sd: {"cov": pt.diag(sd) @ L @ L.T @ pt.diag(sd)},
    "L: permuted scales": lambda L, sd: {"chol": sd[::-1][:, None] * L},
    "R: outer": lambda R, sd: {"cov": R * pt.outer(sd, sd)},
    "R: named outer": lambda R, sd: {"cov": named("cov", named("o", sd[:, None] * sd) * R)},
    "R: both sides": lambda R, sd: {"cov": sd[:, None] * R * sd[None, :]},
    "R: indexed": lambda R, sd: {"cov": R * sd[None][0, :, None] * sd[None][0, None, :]},
    "R: diag": lambda R, sd: {"cov": pt.diag(sd) @ R @ pt.diag(sd).T},
    "R: cholesky": lambda R, sd: {"chol": sd[:, None] * pt.linalg.cholesky(R)},
    "R: cholesky of all": lambda R, sd: {"chol": pt.linalg.cholesky(R * pt.outer(sd, sd))},
    "R: precision": lambda R, sd: {"tau": pt.linalg.inv(R * pt.outer(sd, sd))},
    "L: einsum": lambda L, sd: {"cov": pt.einsum("i,ik,jk,j->ij", sd, L, L, sd)},
    "L: einsum of rows": lambda L, sd: {"chol": pt.einsum("i,ij->ij", sd, L)},
    "L: tril": lambda L, sd: {"chol": pt.tril(sd[:, None] * L)},
    "L: triu": lambda L, sd: {"chol": pt.triu(L.T) * sd, "lower": False},
    "L: fill_diagonal": lambda L, sd: {"cov": pt.fill_diagonal(L @ L.T, 1) * pt.outer(sd, sd)},
    "R: einsum": lambda R, sd: {"cov": pt.einsum("...i,...ij,...j->...ij", sd, R, sd)},
    "R: halves": lambda R, sd: {
        "cov": (pt.tril(R, -1) + pt.tril(R, -1).T + pt.eye(3)) * sd * sd[:, None]
    },
    "R: symmetrised": lambda R, sd: {"cov": 0.5 * ((S := R * pt.outer(sd, sd)) + S.T)},
}
WITH_GIVEN_SCALES = {
    "L: alone": lambda L, sd: {"chol": L},
    "L: constant": lambda L, sd: {"chol": np.diag(FIXED) @ L},
    "L: data": lambda L, sd: {"chol": pm.Data("s", FIXED)[:, None] * L},
    "L: one scale": lambda L, sd: {"chol": sd[0] * L},
    "L: expression": lambda L, sd: {"chol": pt.sqrt(sd)[:, None] * L},
    "L: divided": lambda L, sd: {"chol": L / sd[:, None]},
    "R: alone": lambda R, sd: {"cov": R},
    "R: constant outer": lambda R, sd: {"cov": R * np.outer(FIXED, FIXED)},
    "R: constant sides": lambda R, sd: {"cov": FIXED[:, None] * R * FIXED},
    "R: one variance": lambda R, sd: {"cov": sd[0] ** 2 * R / 3},
    "R: scaled again": lambda R, sd: {"cov": 2 * R * pt.outer(sd, sd)},
}
ONLY_CLOSE = {
    "R: nugget": lambda R, sd: {"cov": R + 1e-12 * np.eye(3)},
    "R: nugget that is zero for now": lambda R, sd: {"cov": R + pm.Data("d", 0.0) * np.eye(3)},
    "R: scaled nugget": lambda R, sd: {"cov": (R + 0.01 * np.eye(3)) * pt.outer(sd, sd)},
    "R: nugget of its scales": lambda R, sd: {"cov": R * pt.outer(sd, sd) + pt.diag(sd) / 100},
    "R: factorised nugget": lambda R, sd: {"chol": pt.linalg.cholesky(R + pt.eye(3) * sd[0])},
    "L: raised diagonal": lambda L, sd: {"chol": sd[:, None] * L + 1e-6 * np.eye(3)},
}
ONLY_LOOK_GAUSSIAN = {
    "R: mean": lambda R, sd: {"cov": R, "mu": R[0]},
    "R: precision": lambda R, sd: {"tau": R},
    "R: as a factor": lambda R, sd: {"chol": R},
    "R: elementwise square": lambda R, sd: {"cov": R * R},
    "R: taper": lambda R, sd: {"cov": R * (0.5 + 0.5 * np.eye(3))},
    "R: permuted": lambda R, sd: {"cov": R[::-1, ::-1]},
    "R: rows picked": lambda R, sd: {"cov": R[[1, 0, 2]][:, [1, 0, 2]]},
    "R: unequal sides": lambda R, sd: {"cov": R * pt.outer(sd, sd[::-1])},
    "R: rotated": lambda R, sd: {"cov": np.tri(3) @ R @ np.tri(3).T},
    "R: clipped": lambda R, sd: {"cov": pt.clip(R, -0.999, 1)},
    "R: scales from it": lambda R, sd: {"cov": R * pt.outer(2 + R[0], 2 + R[0])},
    "R: product over a batch": lambda R, sd: {"cov": pt.broadcast_to(R, (2, 3, 3)).prod(axis=0)},
    "R: blocks": lambda R, sd: {"cov": pt.concatenate([R[:1], np.eye(3)[1:]])},
    "L: columns scaled": lambda L, sd: {"chol": L * sd},
    "L: diag on the right": lambda L, sd: {"chol": L @ pt.diag(sd)},
    "L: transposed": lambda L, sd: {"cov": L.T @ L},
    "L: as a covariance": lambda L, sd: {"cov": L},
}


def with_the_matrix(step):
    """The names of the variables in the matrix's own block."""
    return {rv.name for rv in step._plan.blocks[0].rvs}


def build(name, spelling):
    prior = UniformCorrelationCholesky if name.startswith("L") else UniformCorrelation
    variable, sd = prior("C", n=3), pm.HalfNormal("sd", shape=3)
    arguments = {"mu": pm.Normal("mu", shape=3)} | spelling(variable, sd)
    return pm.MvNormal("y", observed=Y, **arguments)


@pytest.mark.parametrize(
    ("name", "spelling", "expected"),
    [
        *((*case, {"C", "sd", "mu"}) for case in WITH_FREE_SCALES.items()),
        *((*case, {"C", "mu"}) for case in WITH_GIVEN_SCALES.items()),
    ],
    ids=[*WITH_FREE_SCALES, *WITH_GIVEN_SCALES],
)
def test_spellings_are_read_rightly(name, spelling, expected):
    with pm.Model() as model:
        y = build(name, spelling)
        assert with_the_matrix(CholRowMetropolis(proposal="informed")) == expected
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=x.shape) for name, x in model.initial_point().items()}
    reader = ModelReader(model, point, {})
    variable = CorrelationVariable(reader, model["C"])
    [term] = read_term(reader, variable, y)
    assert term.covariance.exact
    scale, pymcs = reader.at_start([term.scale, y.owner.inputs[-1]])
    chol = scale.reshape(-1, 1) * variable.read(point)[0][0]
    np.testing.assert_allclose(chol @ chol.T, pymcs.reshape(3, 3), rtol=1e-9)


@pytest.mark.parametrize("name", ONLY_CLOSE)
def test_a_covariance_that_is_only_close_is_corrected(name):
    with pm.Model():
        build(name, ONLY_CLOSE[name])
        assert {"C", "mu"} <= with_the_matrix(CholRowMetropolis(proposal="informed"))
        assert kinds(proved_plan())[0] == "Corrected"


@pytest.mark.parametrize(
    ("spread", "blocks"),
    [
        (lambda chol, R, sd: {"cov": R}, ["Informed", "OwnScales"]),
        (lambda chol, R, sd: {"chol": pt.linalg.cholesky(R)}, ["Informed", "OwnScales"]),
        (lambda chol, R, sd: {"chol": chol / sd[:, None]}, ["Informed", "OwnScales"]),
        (
            lambda chol, R, sd: {"chol": chol / pt.linalg.norm(chol, axis=1)[:, None]},
            ["Informed", "OwnScales"],
        ),
        (lambda chol, R, sd: {"chol": sd[:, None] * pt.linalg.cholesky(R)}, ["Informed"]),
        (lambda chol, R, sd: {"chol": pt.tril(chol)}, ["Informed"]),
        (lambda chol, R, sd: {"cov": R + 0.01 * np.eye(3)}, ["Corrected", "OwnScales"]),
        (lambda chol, R, sd: {"cov": R * pt.outer(sd**2, sd**2)}, ["General"]),
    ],
)
def test_the_parts_of_lkj_cholesky_cov(spread, blocks):
    with pm.Model():
        parts = pm.LKJCholeskyCov("C", n=3, eta=1.0, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("y", pm.Normal("mu", shape=3), **spread(*parts), observed=Y)
        assert kinds(proved_plan()) == blocks


def rows_logp(value, mu, chol):
    return pm.logp(pm.MvNormal.dist(mu, chol=chol), value)


START = pm.MvNormal.dist(np.zeros(3), np.eye(3))
OTHER_TERMS = {
    "walk": (
        lambda mu, chol: pm.MvGaussianRandomWalk("y", mu, chol=chol, init_dist=START, observed=Y),
        "Informed",
    ),
    "heavy walks": (
        lambda mu, chol: pm.MvStudentTRandomWalk(
            "y", nu=4, mu=mu, chol=chol, init_dist=START, observed=np.stack([Y, -Y])
        ),
        "Informed",
    ),
    "walk from a like start": (
        lambda mu, chol: pm.MvGaussianRandomWalk(
            "y", mu, chol=chol, init_dist=pm.MvNormal.dist(0, chol=chol), observed=Y
        ),
        "Informed",
    ),
    "walk from its drift": (
        lambda mu, chol: pm.MvGaussianRandomWalk(
            "y", mu, chol=chol, init_dist=pm.MvNormal.dist(mu, np.eye(3)), observed=Y
        ),
        "Corrected",
    ),
    "correlated rows": (
        lambda mu, chol: pm.MatrixNormal(
            "y", mu[:, None], rowcov=chol @ chol.T, colcov=np.eye(4) + 1, observed=Y.T
        ),
        "Regression",
    ),
    "Potential": (lambda mu, chol: pm.Potential("y", rows_logp(Y, mu, chol)), "Corrected"),
    "heavy Potential": (
        lambda mu, chol: pm.Potential(
            "y", pm.logp(pm.MvStudentT.dist(4, mu=mu, chol=chol), Y).sum()
        ),
        "Corrected",
    ),
    "custom logp": (
        lambda mu, chol: pm.CustomDist(
            "y", mu, chol, logp=rows_logp, signature="(n),(n,n)->(n)", observed=Y
        ),
        "Corrected",
    ),
}


@pytest.mark.parametrize("name", OTHER_TERMS)
def test_other_normal_terms(name):
    add, kind = OTHER_TERMS[name]
    with pm.Model():
        L, sd = UniformCorrelationCholesky("L", n=3), pm.HalfNormal("sd", shape=3)
        add(pm.Normal("mu", shape=3), sd[:, None] * L)
        assert "L" in moved(CholRowMetropolis(proposal="informed"))
        plan = proved_plan()
    assert kinds(plan) == [kind] and not plan.left_out
    assert kind != "Corrected" or not plan.blocks[0].drawback() or "drift" in name


@pytest.mark.parametrize("name", ONLY_LOOK_GAUSSIAN)
def test_lookalikes_are_refused_with_a_reason(name, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        build(name, ONLY_LOOK_GAUSSIAN[name])
        with pytest.raises(ValueError, match=r"because the \w+ of 'y'.*Use proposal='auto'"):
            CholRowMetropolis(proposal="informed")
        assert with_the_matrix(CholRowMetropolis()) == {"C"}
    *hints, line = caplog.messages
    assert len(hints) == (name in ("R: as a factor", "L: as a covariance"))
    assert "perturb moves for C" in line and "'y'" in line


@pytest.mark.parametrize(
    ("add", "obstacle"),
    [
        (lambda R: pm.Potential("extra", R[1, 0]), "the Potential 'extra'"),
        (lambda R: pm.Potential("extra", -1.0 * R[R < 0].size), "the Potential 'extra'"),
        (lambda R: pm.Normal("extra", R[1, 0], observed=0.2), "'extra' depends on it and is no"),
        (lambda R: pm.MvNormal("extra", 0, cov=R, observed=Y, total_size=40), "'extra'"),
        (lambda R: pm.MvNormal("extra", 0, cov=R[:2, :2], observed=Y[:, :2]), "a part of"),
        (lambda R: pm.MvStudentT("extra", 3 + R[1, 0], scale=R, observed=Y), "the nu of 'extra'"),
        (
            lambda R: pm.MvNormal("extra", 0, R, transform=pm.distributions.transforms.ordered),
            "has a transform",
        ),
    ],
)
def test_any_other_term_is_named(add, obstacle):
    with pm.Model():
        R = UniformCorrelation("R", n=3)
        pm.MvNormal("y", 0, cov=R, observed=Y)
        add(R)
        with pytest.raises(ValueError, match=obstacle):
            CholRowMetropolis(proposal="informed")


@pytest.mark.parametrize(
    ("scales", "mean", "reason"),
    [
        (lambda: pm.Normal("sd", 1, shape=3), lambda sd: 0, "may be negative"),
        (lambda: pm.Dirichlet("sd", np.ones(3)), lambda sd: 0, "ties its entries"),
        (lambda: pm.HalfNormal("sd", shape=3), lambda sd: 2 * sd, "in another way"),
        (lambda: pm.HalfNormal("sd", shape=4)[:3], lambda sd: 0, "unused"),
        (lambda: pm.HalfNormal("sd", shape=2)[[0, 1, 1]], lambda sd: 0, "shared"),
    ],
)
def test_scales_that_cannot_move_here_stay_with_pymc(scales, mean, reason, caplog):
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc"):
        L, sd = UniformCorrelationCholesky("L", n=3), scales()
        pm.MvNormal("y", mean(sd), chol=sd[:, None] * L, observed=Y)
        assert moved(CholRowMetropolis()) == {"L"}
        with pytest.raises(ValueError, match=f"`vars` names 'sd'.*{reason}"):
            CholRowMetropolis(model.free_RVs)
    assert reason in caplog.text


GROUP = np.array([1, 0, 0, 1])


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (lambda R, sd: R[GROUP] * sd[GROUP, :, None] * sd[GROUP, None, :], {"R", "sd", "mu"}),
        (lambda R, sd: (R * (sd + 1)[..., None] * (sd + 1)[:, None])[GROUP], {"R", "mu"}),
        (
            lambda R, sd: pt.stack([R[g] * pt.outer(sd[g], sd[g]) for g in (0, 1)])[GROUP],
            {"R", "mu"},
        ),
        (lambda R, sd: R[GROUP] * (sd[0, 0] ** np.arange(4))[:, None, None], {"R"}),
    ],
)
def test_grouped_spellings(cov, expected):
    with pm.Model():
        R, sd = UniformCorrelation("R", n=3, size=2), pm.HalfNormal("sd", shape=(2, 3))
        pm.MvNormal("y", pm.Normal("mu", shape=(2, 3))[GROUP], cov=cov(R, sd), observed=Y)
        assert moved(CholRowMetropolis(proposal="informed")) == expected


def test_the_parts_of_lkj_cholesky_cov_count_only_when_put_together_again():
    for put_together in (
        lambda R, sd: R * pt.outer(sd, sd),
        lambda R, sd: pt.diag(sd) @ R @ pt.diag(sd),
    ):
        with pm.Model():
            _, R, sd = pm.LKJCholeskyCov("C", n=3, eta=1.0, sd_dist=pm.Exponential.dist(1.0))
            pm.MvNormal("y", pm.Normal("mu", shape=3), cov=put_together(R, sd), observed=Y)
            assert moved(CholRowMetropolis(proposal="informed")) == {"C", "mu"}
            pm.MvNormal("z", 0, cov=R, observed=Y)
            with pytest.raises(ValueError, match="'z' uses it without its scales"):
                CholRowMetropolis(proposal="informed")


def test_means_under_a_joint_prior_move_only_when_few_or_named():
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("mu", init_dist=pm.Normal.dist(), shape=(3, 4))
        pm.MvNormal("y", walk.T, cov=UniformCorrelation("R", n=3), observed=Y)
        assert moved(CholRowMetropolis()) == {"R"}
        assert moved(CholRowMetropolis(model.free_RVs)) == {"R", "mu"}


def test_vars_limits_what_moves():
    with pm.Model() as model:
        build("L", WITH_FREE_SCALES["L: rows"])
        for names in ({"C"}, {"C", "sd"}, {"C", "mu"}):
            assert moved(CholRowMetropolis([model[name] for name in names])) == names


PRIORS = [
    (pm.Flat, {}),
    (pm.HalfFlat, {}),
    (pm.Uniform, {"lower": 0.25, "upper": 2}),
    (pm.Normal, {"mu": 2, "sigma": 3}),
    (pm.HalfNormal, {"sigma": 3}),
    (pm.TruncatedNormal, {"mu": 1, "sigma": 3, "lower": 0.25}),
    (pm.StudentT, {"nu": 5, "mu": 2, "sigma": 3}),
    (pm.HalfStudentT, {"nu": 5, "sigma": 3}),
    (pm.Cauchy, {"alpha": 2, "beta": 3}),
    (pm.HalfCauchy, {"beta": 3}),
    (pm.Laplace, {"mu": 1, "b": 3}),
    (pm.Exponential, {"lam": 4}),
    (pm.Gamma, {"alpha": 3, "beta": 4}),
    (pm.InverseGamma, {"alpha": 3, "beta": 4}),
    (pm.LogNormal, {"mu": 2, "sigma": 3}),
]


def test_every_tabulated_family_is_checked():
    assert {family.rv_type for family, _ in PRIORS} == set(FAMILIES)


@pytest.mark.parametrize(("family", "parameters"), PRIORS)
def test_tables_match_pymcs_densities(family, parameters):
    prior = family.dist(**parameters)
    reader, limits = ModelReader(pm.Model(), {}, {}), [pt.constant(-np.inf), pt.constant(np.inf)]
    table = prior_table(reader, prior, np.arange(1), (1,), True, limits)({})
    x = np.array([0.7, 1.6, 0.1, 5.0, -1.0])
    ours = np.array([log_prior(table, 0, value) for value in x])
    with np.errstate(all="ignore"):
        pymcs = pm.logp(prior, x).eval()
    np.testing.assert_allclose(ours - ours[0], pymcs - pymcs[0], rtol=1e-6, atol=1e-6)
    slope = (log_prior(table, 0, 0.7 + 1e-6) - log_prior(table, 0, 0.7 - 1e-6)) / 2e-6
    assert log_prior_slope(table, 0, 0.7) == pytest.approx(slope, abs=1e-6)
