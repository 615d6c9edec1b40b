"""A user's own margin is refused if it has atoms that its dtype hides, and only then."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_corrmh import GaussianCopula

R = np.array([[1, 0.5], [0.5, 1]])


def by_functions(law, t, **options):
    logp, logcdf = (lambda y, t, f=f, **_: f(law(t), y) for f in (pm.logp, pm.logcdf))
    return pm.CustomDist.dist(t, **{"logp": logp, "logcdf": logcdf} | options)


def of_normal(change, t):
    return pm.CustomDist.dist(t, dist=lambda t, size: change(pm.Normal.dist(t, size=size)))


def clipped(t, lower=0, upper=np.inf):
    return of_normal(lambda x: pt.clip(x, lower, upper), t)


def hurdle(t):
    """Its probability at 0 equals its density there."""
    return pm.CustomDist.dist(
        t,
        logp=lambda y, t: pt.switch(y < 0, -np.inf, pt.log(t / 2) - t * y),
        logcdf=lambda y, t, **_: pt.switch(y < 0, -np.inf, pt.log1p(-pt.exp(-t * y) / 2)),
    )


def build(make, cell):
    with pm.Model() as model:
        margins = [pm.Normal.dist(), make(pm.HalfNormal("t"))]
        GaussianCopula("y", margins, corr=R, observed=[[1.0, cell]])
    return model


WITH_ATOMS = {
    "clipped": (clipped, 0),
    "where no cell is": (lambda t: of_normal(lambda x: 3 * pt.clip(x, 0.7, 9) + 0.2, t), 5),
    "far below the start": (lambda t: clipped(t, -70.5), -70.5),
    "far above the start": (lambda t: clipped(t, -np.inf, 70.5), 70.5),
    "rounded": (lambda t: of_normal(pt.round, t), 1),
    "counts": (lambda t: by_functions(pm.Poisson.dist, t), 2),
    "counts with a smooth logcdf": (
        lambda t: by_functions(
            pm.Poisson.dist, t, logcdf=lambda y, t, **_: pt.log(pt.gammaincc(y + 1, t))
        ),
        2,
    ),
    "hurdle": (hurdle, 0),
    "censored": (lambda t: pm.Censored.dist(hurdle(t), None, 5), 0),
    "truncated": (lambda t: pm.Truncated.dist(hurdle(t), upper=5), 0),
    "mixed": (lambda t: pm.Mixture.dist([0.5, 0.5], [hurdle(t), pm.Normal.dist()]), 0),
    "a density as integers": (lambda t: by_functions(pm.Normal.dist, t, dtype="int64"), 0),
}


@pytest.mark.parametrize("name", WITH_ATOMS)
def test_hidden_atoms_are_refused(name):
    with pytest.raises(ValueError, match=r"margin of column 1 .*dtype"):
        build(*WITH_ATOMS[name])


@pytest.mark.parametrize("t", [1.0, pt.dscalar()], ids=["constant", "symbolic"])
def test_a_dist_with_atoms_has_no_logp(t):
    table = GaussianCopula.dist([by_functions(pm.Poisson.dist, t), pm.Normal.dist()], corr=R)
    with pytest.raises(ValueError, match=r"column 0 .* has an atom at"):
        pm.logp(table, pt.dvector())


DENSITIES = {
    "kinked": (lambda t: pm.Laplace.dist(t, 1e-3), 1.0),
    "bounded": (lambda t: pm.Uniform.dist(0, 2 * t), 1.0),
    "unbounded density": (lambda t: pm.Beta.dist(t / 10, t / 10), 0.5),
    "raw units": (lambda t: pm.Normal.dist(1e9 * t, 10), 1e9),
    "far from the start": (lambda t: pm.Logistic.dist(t, 1), 300.0),
    "heavy": (lambda t: pm.Cauchy.dist(t, 1), 1e12),
    "truncated": (lambda t: pm.TruncatedNormal.dist(t, 1, lower=0, upper=3), 2.0),
    "valley": (lambda t: pm.NormalMixture.dist([0.5, 0.5], [-9 * t, 9 * t], 1), 0.0),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_are_accepted(name):
    law, cell = DENSITIES[name]
    models = build(lambda t: by_functions(law, t), cell), build(law, cell)
    found, expected = (model.compile_logp()(model.initial_point()) for model in models)
    assert found == pytest.approx(expected, rel=1e-5)


def test_counts_are_accepted_as_integers():
    models = [
        build(make, 2)
        for make in (lambda t: by_functions(pm.Poisson.dist, t, dtype="int64"), pm.Poisson.dist)
    ]
    found, expected = (model.compile_logp()(model.initial_point()) for model in models)
    assert found == pytest.approx(expected)
