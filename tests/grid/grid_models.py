"""The models of the grid: a kind of matrix, of data and of mean, with few rows or many.

With a `change`, the model is first fitted to other data, which `pm.set_data` then replaces.

A new feature adds an entry to one of the three tables. If the entry joins `CROSSED`, it meets every
other choice there, within the limits of `is_valid`. Otherwise it needs cases in `SINGLE`.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from chains import PYMC_6
from edges import correlated_rows

from pymc_corrmh import (
    GaussianCopula,
    MvOrderedProbit,
    MvProbit,
    UniformCorrelation,
    UniformCorrelationCholesky,
    inverse_fisher_z,
)

N, ETA = 3, 1.7
ROWS = {"few": 12, "many": 360}
# The step is given `vars` only in single cases, since it then makes the same plan.
CALLS = ["sample", "none"]


class Data:
    """Correlations of 0.6, which the known and the bounded entries contradict."""

    def __init__(self, rows, is_held=False):
        self.group, self.groups, self.is_held = np.arange(rows) // 6, rows // 6, is_held
        self.X = np.column_stack([np.ones(rows), correlated_rows(rows, N - 1, 0.0, seed=1)])
        self.y = correlated_rows(rows, N) + 0.3 * self.X[:, 1:2]
        effects = 0.6 * correlated_rows(self.groups, N, seed=2)[self.group]
        self.response = (self.X * effects).sum(axis=1) + 0.5 * self.y[:, 0]

    def before(self, change):
        """Become the data that a first fit sees."""
        if change == "values":
            self.y, self.response = self.y * [1, -1, 1], -self.response
        if change == "shape":
            for name in ("group", "X", "y", "response"):
                setattr(self, name, getattr(self, name)[::2])
        if change == "kinds":  # No cell is censored.
            self.y = np.column_stack([self.y[:, 0], abs(np.tanh(self.y[:, 1])), self.y[:, 2]])
        return self

    def held(self, name, array):
        """The array as the model is to hold it."""
        if not self.is_held:
            return array
        model = pm.modelcontext(None)
        return model[name] if name in model.named_vars else pm.Data(name, array * 1)

    def observed(self, array):
        return self.held("observed", array)

    @property
    def design(self):
        return self.held("X", self.X)

    @property
    def index(self):
        return self.held("group", self.group)


def scales():
    return pm.LogNormal("sd", -0.2, 0.4, shape=N)


def from_matrix(**constraints):
    return pt.linalg.cholesky(UniformCorrelation("C", N, ETA, **constraints))


def from_factor(**constraints):
    return UniformCorrelationCholesky("C", N, ETA, **constraints)


def lkjcorr():
    if PYMC_6:
        return pm.LKJCorr("C", n=N, eta=ETA)
    return pt.linalg.cholesky(pm.LKJCorr("C", n=N, eta=ETA, return_matrix=True))


def packed():
    return pm.LKJCholeskyCov("C", n=N, eta=ETA, sd_dist=pm.LogNormal.dist(-0.2, 0.4))


def scaled(factor, prior=scales):
    return lambda free: prior()[:, None] * factor() if free else factor()


def with_own_scales(free):
    chol, corr, _ = packed()
    return chol if free else pt.linalg.cholesky(corr)


def batch(free):
    """One matrix for the even rows, and one for the odd."""
    sd = pm.LogNormal("sd", -0.2, 0.4, shape=(2, N))
    return sd[..., None] * UniformCorrelationCholesky("C", N, ETA, shape=(2, N, N))


def pooled(is_walk=False):
    """Twelve matrices about a common one, or on a walk from it."""
    own = pm.HalfNormal("spread", 0.5) * pm.Normal("own", shape=(12, N))
    z = pm.Normal("common", 0, 0.5, shape=N) + (own.cumsum(axis=0) if is_walk else own)
    return pt.linalg.cholesky(inverse_fisher_z(z))


def one_factor(free):
    """An expression, with no correlation variable."""
    loading = pm.Beta("loading", 3, 2, shape=N)
    return pt.linalg.cholesky(pt.outer(loading, loading) + pt.diag(1 - loading**2))


# Each gives the factor of the covariance, with free scales if the data can have them.
MATRICES = {
    "matrix": scaled(from_matrix),
    "factor": scaled(from_factor),
    "lkjcorr": scaled(lkjcorr),
    "cholcov": with_own_scales,
    "known": scaled(lambda: from_matrix(known={(1, 2): 0.0})),
    "bounded": scaled(lambda: from_factor(lower=0.0, upper={(0, 1): 0.4})),
    "stated": scaled(lambda: from_factor(prior_mean={(0, 1): 0.2, (1, 2): 0.5}, prior_sd=0.1)),
    "unit": lambda free: from_factor(),
    "idle": lambda free: with_own_scales(False),
    "weibull": scaled(from_factor, lambda: pm.Weibull("sd", 3, 1, shape=N)),
    "batch": batch,
    "pooled": scaled(pooled),
    "drifting": scaled(lambda: pooled(is_walk=True)),
    "loadings": one_factor,
    # Group effects may have scales alone.
    "independent": lambda free: scales(),
}


def with_a_prediction(data, n):
    mu = pm.Normal("mu", shape=n)
    pm.Normal("predicted", mu, 1.0)
    return mu


def with_group_effects(data, n):
    chol, _, _ = pm.LKJCholeskyCov("between", n=n, eta=2, sd_dist=pm.LogNormal.dist(-1, 0.3))
    return pm.Normal("mu", shape=n) + (pm.Normal("u", shape=(data.groups, n)) @ chol.T)[data.index]


# Each gives the mean of `n` columns.
MEANS = {
    "zero": lambda data, n: np.zeros(n),
    "vector": lambda data, n: pm.Normal("mu", 0.5, 1, shape=n),
    "logistic": lambda data, n: pm.Logistic("mu", 0.5, 0.5, shape=n),
    "regression": lambda data, n: data.design @ pm.Normal("B", shape=(N, n)),
    "shrunk": lambda data, n: (
        data.design @ pm.Normal("B", 0, pm.LogNormal("t", -1, 0.4), shape=(N, n))
    ),
    "laplace": lambda data, n: data.design @ pm.Laplace("B", 0, 0.5, shape=(N, n)),
    "skewed": lambda data, n: data.design @ pm.Gumbel("B", 0, 0.5, shape=(N, n)),
    "predicted": with_a_prediction,
    "groups": with_group_effects,
}


def by_row(chol, data):
    return chol[np.arange(len(data.y)) % chol.shape[0]] if chol.ndim == 3 else chol


def normal(data, matrix, mean):
    pm.MvNormal("y", mean(data, N), chol=by_row(matrix(True), data), observed=data.observed(data.y))


def student(data, matrix, mean):
    y = data.y / np.sqrt(np.random.default_rng(3).gamma(3, 1 / 3, (len(data.y), 1)))
    nu = pm.Gamma("nu", 6, 1)
    pm.MvStudentT(
        "y", nu=nu, mu=mean(data, N), chol=by_row(matrix(True), data), observed=data.observed(y)
    )


def missing(data, matrix, mean):
    is_missing = np.random.default_rng(3).random(data.y.shape) < 0.1
    y = np.ma.array(data.y, mask=is_missing)
    pm.MvNormal("y", mean(data, N), chol=by_row(matrix(True), data), observed=y)


def apart(data, matrix, mean):
    """No row has both of the last two columns, and the first column decides which it has."""
    y = np.ma.array(data.y)
    y[np.arange(len(y)), np.where(data.y[:, 0] > 0.5, -1, -2)] = np.ma.masked
    pm.MvNormal("y", mean(data, N), chol=matrix(True), observed=y)


def nugget(data, matrix, mean):
    chol = matrix(True)
    pm.MvNormal(
        "y", mean(data, N), chol @ chol.T + 0.01 * np.eye(N), observed=data.observed(data.y)
    )


def tapered(data, matrix, mean):
    """No fast move reads this covariance."""
    chol = matrix(False)
    pm.MvNormal(
        "y", mean(data, N), chol @ chol.T * (0.8 + 0.2 * np.eye(N)), observed=data.observed(data.y)
    )


def binary(data, matrix, mean):
    MvProbit("y", mean(data, N), chol=matrix(False), observed=data.observed(data.y > 0.2))


def ordinal(data, matrix, mean):
    cuts = pm.Normal("cuts", [-0.5, 0.5], 0.3, transform=pm.distributions.transforms.ordered)
    levels = np.where(data.y > 2, np.nan, np.digitize(data.y, [-0.5, 0.5]))
    MvOrderedProbit("y", mean(data, N), cuts, chol=matrix(False), observed=data.observed(levels))


def separated(data, matrix, mean):
    """No row has the lowest level, so that only its prior bounds the first cutpoint below."""
    cuts = pm.Normal("cuts", [-3, 0], 2, transform=pm.distributions.transforms.ordered)
    levels = 1 + (data.y > 0)
    MvOrderedProbit("y", mean(data, N), cuts, chol=matrix(False), observed=data.observed(levels))


def mixed(data, matrix, mean):
    """An amount with missing cells, a censored one, and a count."""
    mu, sd = pt.as_tensor(mean(data, N)), pm.LogNormal("sd", 0, 0.3, shape=2)
    margins = [
        pm.LogNormal.dist(mu[..., 0], sd[0]),
        pm.Censored.dist(pm.Normal.dist(mu[..., 1], sd[1]), lower=0, upper=None),
        pm.Poisson.dist(pt.exp(mu[..., 2])),
    ]
    a, b, c = data.y.T
    a = np.where((b > 1) & (not data.is_held), np.nan, a)  # pm.Data takes no NaN.
    y = np.column_stack([np.exp(a), b.clip(0), np.exp(0.7 * c).round()])
    GaussianCopula("y", margins, chol=matrix(False), observed=data.observed(y))


def predictor(data, matrix, mean, centred=False, zero_sum=False):
    """The matrix is that of the group effects."""
    shape, chol = (data.groups, N), matrix(True)
    if zero_sum:
        b = pm.ZeroSumNormal("z", shape=shape[::-1]).T * chol
    elif chol.ndim == 1:
        b = pm.Normal("b", 0, chol, shape=shape) if centred else pm.Normal("z", shape=shape) * chol
    elif centred:
        b = pm.MvNormal("b", 0, chol=chol, shape=shape)
    else:
        b = pm.Normal("z", shape=shape) @ chol.T
    return pt.as_tensor(mean(data, 1))[..., 0] + (data.design * b[data.index]).sum(axis=1)


def slopes(data, *parts):
    noise = pm.LogNormal("noise", -0.5, 0.3)
    pm.Normal(
        "y", predictor(data, *parts, centred=True), noise, observed=data.observed(data.response)
    )


def counts(data, *parts):
    pm.Poisson(
        "y", pt.exp(predictor(data, *parts)), observed=data.observed(np.exp(data.response).round())
    )


def amounts(data, *parts):
    """This family has no kernel, so the model's own gradient serves."""
    pm.Gamma(
        "y",
        4.0,
        4.0 / pt.exp(predictor(data, *parts)),
        observed=data.observed(np.exp(data.response)),
    )


def contrasts(data, *parts):
    noise = pm.LogNormal("noise", -0.5, 0.3)
    pm.Normal(
        "y", predictor(data, *parts, zero_sum=True), noise, observed=data.observed(data.response)
    )


def extremes(data, *parts):
    """Effects with a zero sum, under a family that has no kernel."""
    pm.Gumbel(
        "y", predictor(data, *parts, zero_sum=True), 0.6, observed=data.observed(data.response)
    )


def related(data, matrix, mean):
    """Groups whose effects walk. NUTS gets the model with those integrated out."""
    level = (pm.Normal("z", shape=(data.groups, N)) @ matrix(True).T).cumsum(axis=0)
    noise = pm.LogNormal("noise", 0, 0.3, shape=N)
    pm.Normal("y", mean(data, N) + 0.1 * level[data.index], noise, observed=data.observed(data.y))


def series(data, matrix, mean):
    """Large counts, whose logs walk together from one group to the next."""
    walk = (pm.Normal("z", shape=(data.groups, N)) @ matrix(True).T).cumsum(axis=0)
    truth = correlated_rows(data.groups, N, seed=2).cumsum(axis=0)[data.group]
    counts = np.exp(2 + 0.1 * truth + 0.3 * data.y).round()
    pm.Poisson("y", pt.exp(mean(data, N) + 0.1 * walk[data.index]), observed=data.observed(counts))


def nothing(data, matrix, mean):
    matrix(False)


DATA = {
    observe.__name__: observe
    for observe in (
        *(normal, student, missing, apart, nugget, tapered, binary, ordinal, mixed),
        *(slopes, counts, amounts, contrasts, extremes, series, separated, related, nothing),
    )
}
WITH_EFFECTS, TABLES = ("slopes", "counts", "amounts"), ("binary", "ordinal")
# Together, these go to NUTS.
CONSTRAINED, SMALL_GAPS = ("known", "bounded", "stated"), ("missing", "few", "sample")


class Case(NamedTuple):
    matrix: str
    data: str
    mean: str
    rows: str
    call: str
    change: str = ""

    def __str__(self):
        return "-".join(filter(None, self))

    def model(self, is_first=False):
        data = Data(ROWS[self.rows], bool(self.change)).before(self.change if is_first else "")
        with pm.Model() as model:
            DATA[self.data](data, MATRICES[self.matrix], MEANS[self.mean])
        return model


CROSSED = Case(
    matrix=["matrix", "factor", "lkjcorr", "cholcov", "known", "bounded"],
    data=["normal", "student", "missing", "binary", "ordinal", "slopes", "counts", "amounts"],
    mean=["zero", "vector", "regression", "shrunk", "groups"],
    rows=[*ROWS],
    call=CALLS,
    change=[""],
)


def is_valid(case):
    """Whether the call gives the model to a move of ours. Group effects are not given twice."""
    if case.data in TABLES:
        return case.matrix != "cholcov"
    if case.matrix in CONSTRAINED and (case.data, case.rows, case.call) == SMALL_GAPS:
        return False
    return case.data not in WITH_EFFECTS or case.mean != "groups"


def covering(chosen):
    """Add cases until each pair of choices that a valid case can have is in one."""
    cases = [*filter(is_valid, map(Case._make, product(*CROSSED)))]
    pairs = {case: {*combinations(enumerate(case), 2)} for case in [*cases, *chosen]}
    left = set().union(*map(pairs.get, cases)).difference(*map(pairs.get, chosen))
    chosen = list(chosen)
    while left:
        chosen.append(max(cases, key=lambda x: len(left & pairs[x])))
        left -= pairs[chosen[-1]]
    return chosen


# The part that every run of the tests has. It reaches every block.
SMALL = [
    Case("known", "normal", "vector", "many", "sample"),
    Case("cholcov", "student", "vector", "many", "vars"),
    Case("idle", "normal", "predicted", "few", "sample"),
    Case("factor", "nugget", "zero", "few", "none"),
    Case("matrix", "missing", "shrunk", "few", "vars"),
    Case("factor", "binary", "regression", "few", "sample"),
    Case("factor", "binary", "groups", "many", "sample"),
    Case("cholcov", "counts", "vector", "many", "sample"),
    Case("factor", "amounts", "zero", "few", "sample"),
    Case("factor", "series", "vector", "many", "none", "values"),
    Case("bounded", "nothing", "zero", "few", "vars"),
    Case("matrix", "nothing", "zero", "few", "none"),
]
SINGLE = [
    Case("independent", "slopes", "vector", "many", "none"),
    Case("independent", "counts", "regression", "few", "none"),
    Case("independent", "amounts", "vector", "few", "vars"),
    Case("independent", "contrasts", "vector", "many", "sample"),
    Case("independent", "extremes", "vector", "many", "none"),
    Case("unit", "normal", "zero", "many", "sample"),
    Case("unit", "student", "laplace", "few", "vars"),
    Case("weibull", "normal", "logistic", "many", "sample"),
    Case("weibull", "counts", "laplace", "few", "sample"),
    Case("batch", "normal", "vector", "many", "sample"),
    Case("batch", "student", "zero", "few", "vars"),
    Case("pooled", "missing", "groups", "many", "none"),
    Case("factor", "normal", "skewed", "few", "vars"),
    Case("cholcov", "nugget", "vector", "many", "vars"),
    Case("cholcov", "tapered", "zero", "few", "none"),
    Case("known", "tapered", "zero", "many", "vars"),
    Case("factor", "ordinal", "logistic", "many", "vars"),
    Case("factor", "separated", "vector", "many", "sample"),
    Case("known", "mixed", "regression", "many", "vars"),
    Case("stated", "normal", "vector", "many", "sample"),
    Case("stated", "student", "regression", "few", "vars"),
    Case("stated", "binary", "vector", "many", "sample"),
    Case("stated", "counts", "zero", "few", "sample"),
    Case("factor", "tapered", "regression", "many", "none"),
]
# Many rows switch kernels for these data, so pairs are not enough.
SWITCHING = [
    Case(matrix, data, "vector", "many", "sample")
    for matrix, data in product(CROSSED.matrix, ["normal", "student"])
]
CASES = covering([*dict.fromkeys(SMALL + SINGLE + SWITCHING)])
# Every block meets new data. A change of shape keeps the shapes of the free variables.
CASES += [
    Case("factor", "normal", "vector", "many", "none", "values"),
    Case("cholcov", "student", "regression", "many", "none", "shape"),
    Case("known", "normal", "vector", "many", "none", "values"),
    Case("idle", "normal", "predicted", "many", "none", "shape"),
    Case("factor", "nugget", "zero", "many", "none", "values"),
    Case("factor", "tapered", "zero", "many", "none", "shape"),
    Case("known", "tapered", "zero", "many", "none", "values"),
    Case("matrix", "normal", "shrunk", "many", "vars", "values"),
    Case("factor", "binary", "regression", "many", "none", "values"),
    Case("cholcov", "slopes", "vector", "many", "none", "shape"),
    Case("independent", "counts", "vector", "many", "none", "values"),
    Case("factor", "amounts", "zero", "many", "sample", "values"),
    Case("factor", "amounts", "zero", "many", "none", "shape"),
    Case("drifting", "normal", "regression", "many", "none", "values"),
    Case("loadings", "binary", "vector", "many", "none", "values"),
    Case("factor", "mixed", "vector", "many", "none", "values"),
    Case("factor", "mixed", "vector", "many", "none", "kinds"),
    Case("factor", "related", "regression", "many", "sample", "shape"),
]
# Each of these reaches a kernel that no other case does.
CASES += [
    Case("matrix", "nothing", "zero", "few", "perturb"),
    Case("factor", "apart", "vector", "many", "vars"),
]
