"""Short runs that between them call every kernel, with the types of arguments that real ones have.

Numba compiles a kernel for the types that it is given, and only a run shows what those are.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_corrmh.distributions import UniformCorrelation, UniformCorrelationCholesky
from pymc_corrmh.distributions.copula import GaussianCopula
from pymc_corrmh.distributions.probit import MvOrderedProbit, MvProbit
from pymc_corrmh.generators.acceptance import acceptance_rates
from pymc_corrmh.generators.sample import METHODS, sample_correlation
from pymc_corrmh.imputation import impute
from pymc_corrmh.sampling import sample, settings
from pymc_corrmh.step import CholRowMetropolis
from pymc_corrmh.transforms.fisher_z import inverse_fisher_z

N, ROWS, GROUPS = 3, 120, 10
X, NOISE = np.random.default_rng(0).standard_normal((2, ROWS, N))
Y = NOISE + 0.5 * X[:, :1]
GROUP = np.arange(ROWS) % GROUPS
# Enough tuning for each move to reach the kernels that it ends with.
SHORT = {"tune": 60, "chains": 1, "cores": 1, "random_seed": 0, "quiet": True}


@contextmanager
def _fitted(proposal: str | None = None, **arguments: Any) -> Iterator[pm.Model]:
    """Fit the model that is defined in this context: by `sample`, or by a step with a `proposal`.

    Its graphs run in Python, since compiling them would serve no other model.
    """
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with flags, settings.SILENCE, warnings.catch_warnings(action="ignore"), pm.Model() as model:
        yield model
        step = CholRowMetropolis(model.free_RVs, proposal=proposal) if proposal else None
        sample(10, step=step, compute_convergence_checks=False, **SHORT, **arguments)


def _factor(**constraints: Any) -> Variable:
    return UniformCorrelationCholesky("L", N, **constraints)


def _scaled(**constraints: Any) -> Variable:
    return pm.HalfNormal("sd", shape=N)[:, None] * _factor(**constraints)


def _packed() -> Variable:
    return pm.LKJCholeskyCov("packed", n=N, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]


def _with_effects(chol: Variable) -> Variable:
    effects = pm.Normal("z", shape=(GROUPS, N)) @ chol.T
    return X @ pm.Normal("beta", shape=N) + 0.3 * (X * effects[GROUP]).sum(axis=1)


def _normal_data() -> None:
    with _fitted():
        pm.MvNormal("y", pm.Normal("mu", shape=N), chol=_scaled(), observed=Y)
    with _fitted():
        pm.MvNormal("y", pm.Laplace("mu", 0, 1, shape=N), chol=_packed(), observed=Y[:8])
    with _fitted():
        pm.MvNormal("y", np.zeros(N), chol=_factor(), observed=Y)
    with _fitted():
        chol = pm.Weibull("sd", 2, 1, shape=N)[:, None] * _factor()
        pm.MvNormal("y", pm.Gumbel("mu", 0, 1, shape=N), chol=chol, observed=Y)


def _student_data() -> None:
    for rows in (8, ROWS):
        with _fitted():
            nu, mu = pm.Gamma("nu", 2, 0.1), pm.Normal("mu", shape=N)
            pm.MvStudentT("y", nu=nu, mu=mu, chol=_scaled(), observed=Y[:rows])


def _regressions() -> None:
    with _fitted():
        pm.MvNormal("y", X @ pm.Normal("B", shape=(N, N)), chol=_packed(), observed=Y)
    with _fitted():
        mean = X @ pm.Normal("B", sigma=pm.HalfNormal("tightness"), shape=(N, N))
        pm.MvNormal("y", mean, chol=_scaled(), observed=np.ma.array(Y, mask=X > 0))
    for prior in (pm.Laplace, pm.Gumbel):
        with _fitted(proposal="auto"):
            pm.MvNormal("y", X @ prior("B", 0, 1, shape=(N, N)), chol=_scaled(), observed=Y)


def _group_effects() -> None:
    counts = np.exp(Y[:, 0]).round()
    with _fitted():
        predictor, noise = _with_effects(_packed()), pm.HalfNormal("noise")
        pm.Normal("normal", predictor, noise, observed=Y[:, 0])
        pm.StudentT("student", 4, mu=predictor, sigma=noise, observed=Y[:, 0])
        pm.Bernoulli("bernoulli", logit_p=predictor, observed=Y[:, 0] > 0)
        pm.Poisson("poisson", pt.exp(predictor), observed=counts)
        pm.NegativeBinomial("overdispersed", pt.exp(predictor), 3, observed=counts)
    with _fitted():
        pm.Normal("y", _with_effects(_packed()), pm.HalfNormal("noise"), observed=Y[:, 0])


def _effects_by_gradient() -> None:
    with _fitted():
        pm.Gamma("y", 2, pt.exp(-_with_effects(_scaled())), observed=np.exp(Y[:, 0]))
    with _fitted():  # Trajectories that meet a wall turn to the no-U-turn rule.
        z = pm.Normal("z", shape=(GROUPS, N))
        pm.Normal("y", (z @ _factor().T)[GROUP], observed=Y)
        pm.Potential("wall", pt.switch(pt.all(z < 1), 0, -np.inf))


def _probit_tables() -> None:
    with _fitted(var_names=["L", "y_uniforms"]):
        MvProbit("y", X @ pm.Normal("B", shape=(N, N)), chol=_factor(), observed=Y > 0)
    with _fitted() as model:
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        MvOrderedProbit("y", np.zeros(N), cuts, chol=_factor(), observed=np.digitize(Y, [-1, 1]))
        model.compile_dlogp()(model.initial_point())


def _copulas() -> None:
    y = np.column_stack([np.exp(Y[:, 0]), np.exp(Y).round(), Y[:, 0]])
    y[0, 0] = np.nan
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model() as model:
        counts = [
            pm.Poisson.dist(1),
            pm.NegativeBinomial.dist(1, 1),
            pm.BetaBinomial.dist(1, 1, 99),
        ]
        margins = [pm.Weibull.dist(1, 1), *counts, pm.StudentT.dist(4)]
        GaussianCopula("y", margins, np.eye(5), observed=y)
        impute(xr.Dataset(coords={"chain": [0], "draw": [0]}), "y", model=model, random_seed=0)


def _latent_tables() -> None:
    with _fitted():
        MvProbit("y", _with_effects(_packed())[:, None], chol=_factor(), observed=Y > 0)


def _known_entries() -> None:
    for constraints in ({"known": {(0, 1): 0.2}}, {"lower": 0.0}):
        with _fitted() as model:
            pm.MvNormal("y", pm.Normal("mu", shape=N), chol=_scaled(**constraints), observed=Y)
            model.compile_dlogp()(model.initial_point())
        with _fitted():
            pm.MvNormal("y", np.zeros(N), chol=_factor(**constraints), observed=Y)
        with _fitted(proposal="auto"):
            pm.Potential("tilt", UniformCorrelation("R", N, **constraints)[0, 2])


def _stated_entries() -> None:
    stated = {"prior_mean": {(0, 1): 0.2}, "prior_sd": 0.1}
    with _fitted():
        pm.MvNormal("y", pm.Normal("mu", shape=N), chol=_scaled(**stated), observed=Y)
    with _fitted():
        MvProbit("y", np.zeros(N), chol=_factor(**stated), observed=Y > 0)
    with _fitted(proposal="auto"):
        pm.Potential("tilt", UniformCorrelation("R", N, **stated)[0, 2])


def _reduced_rows() -> None:
    with _fitted(max_treedepth=1, nuts_sampler="pymc"):
        covariance = pt.diag(pm.HalfNormal("unique", shape=N)) + pm.HalfNormal("common")
        pm.MvNormal("y", np.zeros(N), covariance, observed=np.ma.array(Y, mask=X > 1.5))


def _link() -> None:
    with _fitted(max_treedepth=1, nuts_sampler="pymc"):
        R = inverse_fisher_z(pm.Normal("z", shape=(GROUPS, 3)))
        mu = pm.Normal("mu", shape=(GROUPS, N))
        pm.MvNormal("y", mu[GROUP], R[GROUP], observed=Y)


def _related_levels() -> None:
    with _fitted(max_treedepth=1, nuts_sampler="pymc"):
        level = pm.HalfNormal("pace") * pm.Normal("z", shape=(ROWS, N)).cumsum(axis=0)
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=Y)


def _any_likelihood() -> None:
    for proposal in ("auto", "perturb"):
        with _fitted(proposal=proposal):
            UniformCorrelation("unread", N)
            pm.Potential("tilt", UniformCorrelation("R", N)[0, 2])


def _random_matrices() -> None:
    for method in METHODS:
        sample_correlation(N, 2, method=method, rng=0)
    sample_correlation(N, 2, known={(0, 1): 0.2}, rng=0)
    sample_correlation(N, 2, lower=0.5, rng=0)
    acceptance_rates(N, [1], [0.1], draws=10, burn_in=10, rng=0)


REHEARSALS: dict[str, Callable[[], None]] = {
    "multivariate normal data": _normal_data,
    "Student-t data": _student_data,
    "regressions and missing cells": _regressions,
    "group effects": _group_effects,
    "group effects on a model's own gradient": _effects_by_gradient,
    "probit tables": _probit_tables,
    "copulas and imputation": _copulas,
    "the latent move": _latent_tables,
    "known and bounded entries": _known_entries,
    "stated laws of entries": _stated_entries,
    "normal data under any covariance": _reduced_rows,
    "Fisher's z": _link,
    "related levels": _related_levels,
    "any other likelihood": _any_likelihood,
    "random matrices": _random_matrices,
}
