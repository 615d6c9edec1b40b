"""Ways to run the step method in tests."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

from pymc_corrmh import CholRowMetropolis

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
ROOT = Path(__file__).parents[2]


def sample(draws=200, tune=100, **options):
    defaults = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, tune=tune, compute_convergence_checks=False, **defaults | options)


def posterior(idata, *names):
    return {name: idata.posterior[name].values for name in names}


def walk(step, point, draws):
    """The points and statistics of some draws."""
    points, statistics = [], []
    for _ in range(draws):
        point, [stats] = step.step(point)
        points.append(point)
        statistics.append(stats)
    return points, statistics


def run_alone(graphs, draws=5000, tune=300, **options):
    """One chain of a step that moves the whole model, which spares compiling a trace function.

    Returns each of the named `graphs` as (chain, draw, ...).
    """
    model = pm.modelcontext(None)
    step = CholRowMetropolis(rng=1, **options)
    assert set(step.vars) == set(model.value_vars)
    start = model.initial_point()
    points, _ = walk(step, start, tune)
    step.stop_tuning()
    points, _ = walk(step, points[-1] if tune else start, draws)
    inputs, outputs = model.value_vars, model.replace_rvs_by_values(list(graphs.values()))
    stacks = [np.stack([point[x.name] for point in points]) for x in inputs]
    try:
        stacked = vectorize_graph(outputs, dict(zip(inputs, map(pt.constant, stacks), strict=True)))
        values = pytensor.function([], stacked, mode=Mode("py", None))()
    except NotImplementedError:  # PyTensor 2 cannot vectorise all indexing.
        function = pytensor.function(inputs, outputs, mode=Mode("py", None))
        values = map(np.stack, zip(*map(function, *stacks), strict=True))
    return {name: value[None] for name, value in zip(graphs, values, strict=True)}


def moved(step):
    """The names of the variables that the step moves."""
    model = pm.modelcontext(None)
    return {model.values_to_rvs[value].name for value in step.vars}


def holzinger_swineford():
    return np.loadtxt(
        ROOT / "examples" / "data" / "holzinger_swineford.csv", delimiter=",", skiprows=1
    )


def standardised(y):
    return (y - y.mean(axis=0)) / y.std(axis=0)
