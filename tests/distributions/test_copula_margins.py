"""Each kind of margin of GaussianCopula against SciPy: density, tails, gradient and draws."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

from pymc_corrmh import GaussianCopula

r = 0.6
R = np.array([[1, r], [r, 1]])
CUTS = np.array([-1.0, 0.3, 1.2])


class Exact:
    """A law in logs. `below` and `above` are of Y < y and Y > y, and `atom` of Y = y, or None."""

    def __init__(self, frozen=None, **parts):
        self.frozen = frozen
        self.__dict__.update(parts)

    def is_atom(self, y):
        return hasattr(self.frozen, "logpmf")

    def logp(self, y):
        return self.frozen.logpmf(y) if self.is_atom(y) else self.frozen.logpdf(y)

    def tails(self, y):
        """Of Y ≤ y and Y > y. Far out, SciPy's own lose their digits."""
        found = [self.frozen.logcdf(y), self.frozen.logsf(y)]
        for side, sign in enumerate((-1, 1)):
            if found[side] > -12 or not np.isfinite(self.logp(y + side * self.is_atom(y))):
                continue
            if self.is_atom(y):
                found[side] = special.logsumexp(self.logp(y + side + sign * np.arange(5000)))
            else:
                unit = 1e-6 * abs(y) / abs(self.logp(y) - self.logp(y * (1 + 1e-6)))

                def ratio(x, step=sign * unit):
                    return np.exp(self.logp(y + step * x) - self.logp(y))

                end = abs(self.frozen.support()[side] - y) / unit
                area = integrate.quad(ratio, 0, end if end < 1e3 else np.inf, epsrel=1e-11)[0]
                found[side] = self.logp(y) + np.log(area * unit)
        return found

    def ends(self, y):
        def score(below, above):
            return special.ndtri_exp(below) if below < above else -special.ndtri_exp(above)

        before = y - 1 if self.is_discrete() else y - 1e-300 if y == 0 else y
        return score(*self.tails(before)), score(*self.tails(y))

    def is_discrete(self):
        return hasattr(self.frozen, "logpmf")


class Limited(Exact):
    def ends(self, y):
        lower, upper = self.base.ends(y)
        return -np.inf if y == self.lower else lower, np.inf if y == self.upper else upper

    def is_atom(self, y):
        return y in (self.lower, self.upper) or self.base.is_atom(y)

    def logp(self, y):
        return self.base.logp(y)


class Inflated(Exact):
    """`base` with probability `psi`, and else 0."""

    def is_discrete(self):
        return self.base.is_discrete()

    def is_atom(self, y):
        return y == 0 or self.is_discrete()

    def logp(self, y):
        return np.log(self.psi) + self.base.logp(y)

    def tails(self, y):
        below, above = np.log(self.psi) + np.array(self.base.tails(y))
        return (np.logaddexp(np.log1p(-self.psi), below), above) if y >= 0 else (-np.inf, 0.0)


def levels(p):
    return Exact(stats.rv_discrete(values=(range(len(p)), p)))


class Thresholds(Exact):
    def is_atom(self, y):
        return True

    def ends(self, y):
        edges = [-np.inf, *(self.base.ends(x)[0] for x in self.at), np.inf]
        return edges[int(y)], edges[int(y) + 1]


def thresholds(frozen, at):
    return Thresholds(base=Exact(frozen), at=np.atleast_1d(at))


def poisson_logp(y, mu):
    return pm.logp(pm.Poisson.dist(mu), y)


def positive_poisson():
    p = stats.poisson.pmf(np.arange(60), 2.0) * (np.arange(60) > 0)
    return levels(p / p.sum())


def two_normals():
    parts = stats.norm(-1, 0.5), stats.norm(2, 1)

    def mixed(name, y):
        return special.logsumexp([getattr(x, name)(y) for x in parts], b=[0.3, 0.7])

    return Exact(
        logp=lambda y: mixed("logpdf", y), tails=lambda y: (mixed("logcdf", y), mixed("logsf", y))
    )


def two_limits():
    """Normals that are censored below at 0 and at 1. Each limit is an atom of one of them."""
    parts = (stats.norm(0.5, 2), 0), (stats.norm(2, 1), 1)

    def score(y):
        return special.ndtri(np.mean([law.cdf(y) * (y >= limit) for law, limit in parts]))

    return Exact(
        is_atom=lambda y: y in (0, 1),
        logp=lambda y: np.log(np.mean([law.pdf(y) * (y > limit) for law, limit in parts])),
        ends=lambda y: (score(y - 1e-15), score(y)),
    )


def censored_mixture(t, is_list):
    mu, sigma, limits = pt.stack([0.5, t]), np.array([2.0, 1.0]), np.array([0.0, 1.0])
    parts = [pm.Censored.dist(pm.Normal.dist(mu[k], sigma[k]), limits[k], None) for k in (0, 1)]
    parts = parts if is_list else pm.Censored.dist(pm.Normal.dist(mu, sigma), limits, None)
    return pm.Mixture.dist([0.5, 0.5], parts)


# The margin as a function of a parameter; its law where that is 2; and values, some far out.
MARGINS = {
    "normal": (lambda t: pm.Normal.dist(1, t), stats.norm(1, 2), [-300, 0.5, 900]),
    "lognormal": (lambda t: pm.LogNormal.dist(0, t), stats.lognorm(2), [1e-60, 3, 1e50]),
    "gamma": (lambda t: pm.Gamma.dist(t, 3), stats.gamma(2, scale=1 / 3), [1e-9, 0.4, 2, 900]),
    "inverse gamma": (lambda t: pm.InverseGamma.dist(t, 1), stats.invgamma(2), [1e-3, 1, 1e12]),
    "beta": (lambda t: pm.Beta.dist(t, 20 * t), stats.beta(2, 40), [1e-8, 0.05, 0.2, 0.99]),
    "student": (lambda t: pm.StudentT.dist(4 * t, mu=t), stats.t(8, 2), [-1e4, 1, 2.5, 1e4]),
    "weibull": (lambda t: pm.Weibull.dist(t, t), stats.weibull_min(2, 0, 2), [1e-12, 1, 90]),
    "exponential": (lambda t: pm.Exponential.dist(t), stats.expon(0, 0.5), [1e-20, 1, 600]),
    "logistic": (lambda t: pm.Logistic.dist(0, t), stats.logistic(0, 2), [-1000, 1, 3000]),
    "laplace": (lambda t: pm.Laplace.dist(t, t), stats.laplace(2, 2), [-900, 1, 2.1, 900]),
    "gumbel": (lambda t: pm.Gumbel.dist(0, t), stats.gumbel_r(0, 2), [-14, 1, 2000]),
    "half normal": (lambda t: pm.HalfNormal.dist(t), stats.halfnorm(0, 2), [1e-4, 1, 100]),
    "truncated normal": (
        lambda t: pm.TruncatedNormal.dist(0, t, lower=-1, upper=4),
        stats.truncnorm(-0.5, 2, 0, 2),
        [-0.99, 1, 3.9],
    ),
    "wald, no icdf": (lambda t: pm.Wald.dist(t, 1), stats.invgauss(2), [5e-4, 1, 200, 9000]),
    "moyal": (lambda t: pm.Moyal.dist(0, t), stats.moyal(0, 2), [-14.3, 1, 300]),
    "cauchy": (lambda t: pm.Cauchy.dist(0, t), stats.cauchy(0, 2), [-1e5, 1, 1e18]),
    "uniform": (lambda t: pm.Uniform.dist(0, t), stats.uniform(0, 2), [1e-4, 1.999]),
    "normal mixture": (
        lambda t: pm.NormalMixture.dist([0.3, 0.7], mu=pt.stack([-1, t]), sigma=[0.5, 1]),
        two_normals(),
        [-60, 0, 70],
    ),
    "poisson": (lambda t: pm.Poisson.dist(t), stats.poisson(2), [0, 1, 5, 40, 500]),
    "large poisson": (lambda t: pm.Poisson.dist(1e3 * t), stats.poisson(2e3), [0, 30, 2010]),
    "negative binomial": (
        lambda t: pm.NegativeBinomial.dist(mu=2 * t, alpha=t),
        stats.nbinom(2, 1 / 3),
        [0, 1, 7, 50, 3000],
    ),
    "binomial": (lambda t: pm.Binomial.dist(90, t / 20), stats.binom(90, 0.1), [0, 9, 80, 90]),
    "geometric": (lambda t: pm.Geometric.dist(t / 5), stats.geom(0.4), [1, 3, 2000]),
    "bernoulli": (lambda t: pm.Bernoulli.dist(t / 5), stats.bernoulli(0.4), [0, 1]),
    "far logit": (
        lambda t: pm.Bernoulli.dist(logit_p=-400 * t),
        thresholds(stats.logistic(), 800),
        [0, 1],
    ),
    "far probit": (
        lambda t: pm.Bernoulli.dist(pm.math.invprobit(30 * t)),
        thresholds(stats.norm(), -60),
        [0, 1],
    ),
    "categorical": (
        lambda t: pm.Categorical.dist(pt.stack([t, 3, 8 - t, 9]) / 20),
        levels([0.1, 0.15, 0.3, 0.45]),
        [0, 1, 2, 3],
    ),
    "ordered logistic": (
        lambda t: pm.OrderedLogistic.dist(-30 * t, CUTS * t),
        thresholds(stats.logistic(), 2 * CUTS + 60),
        [0, 1, 2, 3],
    ),
    "ordered probit": (
        lambda t: pm.OrderedProbit.dist(25 * t, CUTS),
        thresholds(stats.norm(), CUTS - 50),
        [0, 1, 2, 3],
    ),
    "beta-binomial, two peaks": (
        lambda t: pm.BetaBinomial.dist(n=50, alpha=t / 9, beta=t / 5),
        stats.betabinom(50, 2 / 9, 0.4),
        [0, 1, 25, 49, 50],
    ),
    "beta-binomial, far": (
        lambda t: pm.BetaBinomial.dist(n=4000, alpha=450 * t, beta=50 * t),
        stats.betabinom(4000, 900, 100),
        [3, 2100, 3600, 3999],
    ),
    "beta-binomial": (
        lambda t: pm.BetaBinomial.dist(n=30, alpha=t, beta=40),
        stats.betabinom(30, 2, 40),
        [0, 2, 25, 30],
    ),
    "custom, summed": (
        lambda t: pm.CustomDist.dist(t, logp=poisson_logp, dtype="int64"),
        stats.poisson(2),
        [0, 3, 60],
    ),
    "custom, derived": (
        lambda t: pm.CustomDist.dist(
            t, dist=lambda t, size: pt.exp(pm.Normal.dist(0, t, size=size))
        ),
        stats.lognorm(2),
        [0.1, 30],
    ),
    "tobit": (
        lambda t: pm.Censored.dist(pm.Normal.dist(1, t), 0, 100),
        Limited(base=Exact(stats.norm(1, 2)), lower=0, upper=100),
        [0, 1.5, 100],
    ),
    "censored weibull": (
        lambda t: pm.Censored.dist(pm.Weibull.dist(t, 1), None, 1.5),
        Limited(base=Exact(stats.weibull_min(2)), lower=None, upper=1.5),
        [0.5, 1.5],
    ),
    "censored count": (
        lambda t: pm.Censored.dist(pm.Poisson.dist(t), 1, 4),
        Limited(base=Exact(stats.poisson(2)), lower=1, upper=4),
        [1, 2, 4],
    ),
    "zero-inflated": (
        lambda t: pm.ZeroInflatedPoisson.dist(t / 4, t),
        Inflated(base=Exact(stats.poisson(2)), psi=0.5),
        [0, 1, 4, 300],
    ),
    "zero-inflated, with a gap": (
        lambda t: pm.ZeroInflatedPoisson.dist(0.7, 50 * t),
        Inflated(base=Exact(stats.poisson(100)), psi=0.7),
        [0, 1, 40, 100],
    ),
    "censored components": (lambda t: censored_mixture(t, True), two_limits(), [0, 0.5, 1, 3]),
    "censored component": (lambda t: censored_mixture(t, False), two_limits(), [0, 0.5, 1, 3]),
    "count with a fractional limit": (
        lambda t: pm.Truncated.dist(pm.Poisson.dist(t), lower=0.5),
        positive_poisson(),
        [1, 5],
    ),
    "hurdle count": (
        lambda t: pm.HurdlePoisson.dist(0.6, t),
        Inflated(base=positive_poisson(), psi=0.6),
        [0, 1, 5],
    ),
    "hurdle amount": (
        lambda t: pm.HurdleGamma.dist(t / 4, t / 4, 1),
        Inflated(base=Exact(stats.gamma(0.5)), psi=0.5),
        [0, 0.3, 80],
    ),
}
USUAL = "gamma", "poisson", "tobit"
NAMES = [pytest.param(x, marks=[] if x in USUAL else pytest.mark.slow) for x in MARGINS]


def exact_law(name):
    law = MARGINS[name][1]
    return law if isinstance(law, Exact) else Exact(law)


def exact_logp(law, y, x):
    """Of a cell of this law, beside a standard normal one that holds x."""
    (lower, upper), given = law.ends(y), stats.norm(r * x, np.sqrt(1 - r**2))
    if not law.is_atom(y) or upper - lower < 1e-7:
        logp = law.logp(y) + given.logpdf(upper) - stats.norm.logpdf(upper)
    else:
        logs = given.logsf([lower, upper]) if lower > r * x else given.logcdf([upper, lower])
        logp = logs[0] + np.log(-np.expm1(logs[1] - logs[0]))
    return logp + stats.norm.logpdf(x)


@pytest.mark.parametrize("name", NAMES)
def test_density_and_gradient(name):
    """The open cell comes last, so the model's logp is exact whatever its uniform."""
    make, _, values = MARGINS[name]
    y = np.column_stack([np.full(len(values) + 1, 0.7), [*values, np.nan]])
    with pm.Model() as model:
        t = pm.Normal("t", 2)
        table = GaussianCopula("y", [pm.Normal.dist(), make(t)], corr=R, observed=y)
    [rows], point = model.logp(table, sum=False), model.initial_point()
    function = model.compile_fn([rows, pytensor.grad(rows.sum(), model.rvs_to_values[t])])
    with np.errstate(all="ignore"):
        exact = [exact_logp(exact_law(name), value, 0.7) for value in values]
        logp, slope = function(point)
        ends = [function(point | {"t": np.array(2 + step)})[0].sum() for step in (1e-5, -1e-5)]
    np.testing.assert_allclose(logp, [*exact, stats.norm.logpdf(0.7)], rtol=1e-7, atol=1e-5)
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_a_draw_is_the_quantile_of_its_latent_value(name):
    """With a correlation of almost 1, the normal column shows the latent value."""
    near = 1 - 1e-14
    margins = [pm.Normal.dist(), MARGINS[name][0](pt.constant(np.float64(2)))]
    table = GaussianCopula.dist(margins, chol=[[1, 0], [near, np.sqrt(1 - near**2)]], size=40)
    with np.errstate(all="ignore"):
        for z, y in pm.draw(table, random_seed=1):
            lower, upper = exact_law(name).ends(y)
            assert lower - 1e-5 < z < upper + 1e-5
