"""Read and check the mean, the cutpoints and the matrix of a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.compile import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_corrmh._compat import Cholesky
from pymc_corrmh.distributions.dimension import current_value
from pymc_corrmh.distributions.probit.columns import Columns

# On the diagonal of a correlation matrix. Single precision stays within it.
TOLERANCE = 1e-5
# The most draws from its prior in which an expression must once be a correlation matrix.
PRIOR_DRAWS = 50


class Parameters(NamedTuple):
    """Graphs, or their values."""

    mu: Any
    cutpoints: Any
    chol: Any


def read(mu: Any, cutpoints: Any, chol: Any, corr: Any, columns: Columns) -> Parameters:
    """Cutpoints become a matrix, with one row or one for each column."""
    factor, mu = read_factor(chol, corr, columns), columns.matched(mu, "mu")
    if getattr(cutpoints, "ndim", 0) == 2:
        cutpoints = columns.matched(cutpoints, "cutpoints", axes=[0])
    return Parameters(pt.atleast_1d(_tensor(mu)), _cutpoint_matrix(cutpoints), factor)


def read_factor(chol: Any, corr: Any, columns: Columns) -> Variable:
    if (chol is None) == (corr is None):
        raise ValueError("Give exactly one of `chol` and `corr`.")
    argument, given = ("chol", chol) if corr is None else ("corr", corr)
    if isinstance(given, tuple) and any(getattr(x, "ndim", 0) == 2 for x in given):
        raise ValueError(
            f"`{argument}` got all that pm.LKJCholeskyCov returns. The latent values have unit "
            "variance, so use UniformCorrelationCholesky, which has no scales."
        )
    matrix, labels = _tensor(columns.matched(given, argument, axes=[0, -1])), columns.labels
    if matrix.ndim != 2:
        cure = "Give the pm.LKJCorr of PyMC 5 `return_matrix=True`."
        if matrix.ndim > 2:
            cure = (
                "For a matrix in each group, make a table for each group g, with "
                f"{argument}=matrices[g] and observed=y[group == g]."
            )
        raise ValueError(
            f"`{argument}` must be one square matrix, but has {matrix.ndim} axes. {cure}"
        )
    _check_prior_draws(argument, matrix, labels)
    return matrix if corr is None else pt.linalg.cholesky(matrix)


def _tensor(x: Any) -> Variable:
    if isinstance(x, list | tuple) and any(isinstance(entry, Variable) for entry in x):
        x = pt.stack(x)
    x = pt.as_tensor_variable(x if isinstance(x, Variable) else np.asarray(x, float))
    return x if x.dtype.startswith("float") else x.astype(pytensor.config.floatX)


def _check_prior_draws(argument: str, matrix: Variable, labels: Sequence) -> None:
    """Raise if no draw is valid. A start could hide free scales, and one draw may be unlucky."""
    refusal = None
    for draw in _prior_draws(matrix):
        if np.isfinite(draw).all():
            try:
                _check_matrix(
                    argument, draw, labels if len(labels) == len(draw) else range(len(draw))
                )
                return
            except ValueError as error:
                refusal = refusal or error
    if refusal:
        raise refusal


def _prior_draws(x: Variable) -> Iterator[np.ndarray]:
    with suppress(Exception):  # A prior may refuse to be drawn from in any way.
        updates = pm.pytensorf.collect_default_updates([x])
        draw = pytensor.function([], x, mode=Mode("py", None), updates=updates)
        for _ in range(PRIOR_DRAWS if updates else 1):
            with np.errstate(all="ignore"):
                value = np.asarray(draw())
            yield value


def _cutpoint_matrix(cutpoints: Any) -> Variable:
    if isinstance(cutpoints, list | tuple) and any(_tensor(x).ndim for x in cutpoints):
        vectors = [pt.atleast_1d(_tensor(x)) for x in cutpoints]
        if any(x.ndim != 1 for x in vectors):
            raise ValueError("A list of `cutpoints` must hold one vector for each column.")
        longest = pt.max(pt.stack([x.shape[0] for x in vectors]))
        fillers = [pt.full((longest - x.shape[0],), np.inf, x.dtype) for x in vectors]
        return pt.stack([pt.concatenate(pair) for pair in zip(vectors, fillers, strict=True)])
    matrix = _tensor(cutpoints)
    if matrix.ndim not in (1, 2):
        raise ValueError(
            "`cutpoints` must be a vector for all columns, a matrix with a row for each, or a list "
            f"of vectors, but has {matrix.ndim} axes. Put what varies by row into `mu`."
        )
    return pt.atleast_2d(matrix)


def _check_matrix(argument: str, value: np.ndarray, labels: Sequence) -> None:
    if value.shape[0] != value.shape[1]:
        raise ValueError(f"`{argument}` must be square, got shape {value.shape}.")
    if argument == "chol" and np.triu(value, 1).any():
        raise ValueError(
            "`chol` must be a lower triangular factor. Give a correlation matrix as `corr`."
        )
    if argument == "corr" and not np.allclose(value, value.T, atol=TOLERANCE):
        raise ValueError(
            "`corr` is not symmetric. Give a Cholesky factor, such as the pm.LKJCorr of PyMC 6, "
            "as `chol`."
        )
    variances = (value**2).sum(axis=1) if argument == "chol" else value.diagonal()
    for j in np.flatnonzero(~(abs(variances - 1) < TOLERANCE)).tolist():
        raise ValueError(
            f"`{argument}` gives column {labels[j]!r} a variance of {variances[j]:.6g}, so it "
            "belongs to a covariance. The data cannot tell the scale of a latent value: give a "
            "correlation matrix, without standard deviations."
        )


def function_of_free_variables(
    model: pm.Model, graphs: Sequence[Variable]
) -> tuple[Callable[..., list], dict[Variable, np.ndarray]]:
    """The graphs as a function of the free variables that they read, and the start of those."""
    found = set(ancestors(graphs, blockers=model.root.basic_RVs))
    rvs = [rv for rv in model.root.free_RVs if rv in found]
    start = make_initial_point_fn(model=model.root, return_transformed=False)(0) if rvs else {}
    inputs = [rv.type() for rv in rvs]
    outputs = clone_replace(list(graphs), dict(zip(rvs, inputs, strict=True)))
    function = pytensor.function(inputs, outputs, mode=Mode("py", None), on_unused_input="ignore")
    return function, {rv: np.asarray(start[rv.name], rv.dtype) for rv in rvs}


def start_values(
    model: pm.Model, graphs: Sequence[Variable], chol: Variable, labels: Sequence
) -> list[np.ndarray]:
    """Those of the graphs and of the matrix where PyMC would start. The matrix is checked."""
    op = chol.owner and getattr(chol.owner.op, "core_op", chol.owner.op)
    argument = "corr" if isinstance(op, Cholesky) else "chol"
    given = chol.owner.inputs[0] if argument == "corr" else chol
    function, start = function_of_free_variables(model, [*graphs, given])
    with np.errstate(all="ignore"):
        values = function(*start.values())
    matrix, n = values[-1], len(labels)
    if matrix.shape != (n, n):
        raise ValueError(
            f"`observed` has {n} columns, but the matrix has shape {matrix.shape}. "
            "Give it a row for each column, and `observed` one for each case."
        )
    if is_finite := np.isfinite(matrix).all():
        _check_matrix(argument, matrix, labels)
    if not is_finite or (argument == "corr" and not np.linalg.eigvalsh(matrix)[0] > 0):
        names = ", ".join(repr(rv.name) for rv in start if rv in {*ancestors([given], start)})
        cure = f" It is not at the model's initial point: give {names} an `initval` where it is."
        raise ValueError(f"`{argument}` must be finite and positive definite.{cure * bool(names)}")
    return values


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in pairs)


def check_mean(mu: np.ndarray, shape: tuple[int, ...]) -> None:
    if not broadcasts(mu.shape, shape):
        raise ValueError(
            f"`mu` has shape {mu.shape}, which does not broadcast to the {shape} of `observed`. "
            "For one mean to a row, give mu[:, None]. For new rows, set their predictors by "
            "pm.set_data."
        )


def check_start(
    model: pm.Model, given: Parameters, shape: tuple[int, ...], labels: Sequence
) -> Parameters:
    """The values where PyMC would start, with a row of cutpoints for each column."""
    mu, cutpoints, matrix = start_values(model, [given.mu, given.cutpoints], given.chol, labels)
    n = shape[-1]
    check_mean(mu, shape)
    if len(cutpoints) not in (1, n):
        raise ValueError(
            f"`cutpoints` has {len(cutpoints)} rows for {n} columns. Give a row for each column, "
            "or one vector for all."
        )
    cutpoints = np.broadcast_to(cutpoints, (n, cutpoints.shape[1]))
    for label, row in zip(labels, cutpoints, strict=True):
        own = row[: np.count_nonzero(row != np.inf)]
        if not (np.isfinite(own).all() and (np.diff(own) > 0).all()):
            cure = "Sort them, and leave out ties."
            if current_value(given.cutpoints) is None:
                cure = (
                    "Give their variable transform=pm.distributions.transforms.ordered, and prior "
                    "means that increase, or else such an `initval`."
                )
            raise ValueError(
                f"The `cutpoints` of column {label!r} must increase, but start as {own}. {cure}"
            )
    return Parameters(mu, cutpoints, matrix)
