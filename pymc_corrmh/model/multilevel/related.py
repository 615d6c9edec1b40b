"""Decide whether a rotation suits effects whose levels are related, as by time, space or descent.

The move uses the model's own logp, so nothing here needs proof: a wrong guess costs only speed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Add, Sub
from scipy.optimize import minimize

from pymc_corrmh.model.graph.evaluation import Evaluation
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.graph.ops import operation
from pymc_corrmh.model.multilevel.any_likelihood import WIDEST_PART, AnyLikelihood, TiedVariables
from pymc_corrmh.model.multilevel.coupling import SPREAD, STEP, Experiments, coupled_effects
from pymc_corrmh.model.multilevel.layouts import NormalsByGroup
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.model.variables.points import valid_point

# Finding a rotation takes up to levels² of memory, and levels³ of time.
MOST_LEVELS = 3000
# With fewer observations for each effect, the effects can take the place of a free noise.
LEAST_REPLICATES = 3
# Unless the data tell this many times as much as the prior in some direction, little is gained.
LEAST_STRENGTH = 50.0
# With no matrix, NUTS does well on a few weights of a basis, or on loosely coupled coefficients.
FEWEST_LEVELS, SERIES_COUPLING = 50, 5.0
# The steps towards the data, and then towards the strongest direction.
CLIMBS, POWERS = 20, 4
# The places of the mean and of the scale among a family's parameters.
LOCATION_SCALE = {
    pm.Normal.rv_type: (0, 1),
    pm.MvNormal.rv_type: (0, 1),
    pm.StudentT.rv_type: (1, 2),
    pm.MvStudentT.rv_type: (1, 2),
}


def read_series(reader: ModelReader, search: TiedVariables) -> AnyLikelihood | None:
    """Variables with no matrix, if their only normals with a free scale are worth rotating."""
    with suppress(Obstacle), failure_as_obstacle():
        [rv] = (rv for rv, scales in search.scales.items() if scales)
        places = np.arange(reader.size(rv)).reshape(len(reader.at_start([rv])[0]), -1)
        n, levels = (places := min(places, places.T, key=len)).shape
        if n <= WIDEST_PART and levels >= FEWEST_LEVELS and not search.laws[rv].has_zero_sum:
            model = search.result([NormalsByGroup(None, 0, [rv], places)])
            is_coupled = coupled_effects(reader, [], model.groups, SERIES_COUPLING)
            if is_coupled and not is_linear_normal(reader, model):
                require_rotation(reader, model)
                return model
    return None


def require_rotation(reader: ModelReader, model: AnyLikelihood) -> None:
    """Raise unless rotating the levels is expected to beat NUTS. The cheap tests come first."""
    if len(model.groupings) > 1:
        raise Obstacle("the model has other group effects too")
    if model.groupings[0].places.shape[1] > MOST_LEVELS:
        raise Obstacle(f"there are more than {MOST_LEVELS} levels")
    trial = Experiments(reader, valid_point(reader, model.matrices, SPREAD), model.groups[0])
    read = {rv for term in trial.terms for rv in reader.read_by(term)} - {*trial.terms}
    for rv in (rv for rv in reader.model.free_RVs if rv in read - model.rvs):
        raise Obstacle(f"{rv.name!r} cannot move with them")
    rows = sum(map(reader.size, trial.terms))
    if rows < LEAST_REPLICATES * trial.places.size:
        for rv in _noise_scales(trial):
            raise Obstacle(f"{rv.name!r} sets the noise, and the levels have few observations each")
    if not _has_fixed_relation(trial, model):
        raise Obstacle("the relation between the levels is not one fixed matrix")
    if not _strength(trial, model) > LEAST_STRENGTH:
        raise Obstacle("the data say little of them")


def is_linear_normal(reader: ModelReader, model: AnyLikelihood) -> bool:
    """Whether the effects enter only the means of normal terms, and those linearly."""
    trial = Experiments(reader, valid_point(reader, model.matrices, SPREAD), model.groups[0])
    if any(type(x.owner.op) not in (pm.Normal.rv_type, pm.MvNormal.rv_type) for x in trial.terms):
        return False
    means, scales = zip(*(x.owner.op.dist_params(x.owner) for x in trial.terms), strict=True)
    a, b, c = (trial.at(means, k * STEP) for k in range(3))
    return not any(map(trial.enter, scales)) and abs(c - 2 * b + a).sum() < 1e-5 * abs(c - a).sum()


def _noise_scales(trial: Experiments) -> Iterator[Variable]:
    """The variables that may set the spread of the data about the predictor."""
    reader = trial.reader
    for term in trial.terms:
        op = term.owner.op
        graphs = term.owner.inputs if term in reader.rvs else [term]
        if type(op) in LOCATION_SCALE:
            mean, scale = (op.dist_params(term.owner)[i] for i in LOCATION_SCALE[type(op)])
            yield from reader.free_variables_in([scale] * trial.enter(mean))
            continue
        # What is added to the effects is part of the predictor, and so is what scales them.
        parts = ancestors(graphs, reader.rvs)
        sums = {x for x in parts if isinstance(operation(x), Add | Sub) and trial.enter(x)}
        outside = {*ancestors(graphs, sums | reader.rvs)}
        zero = trial.base | {x.name: 0 * trial.base[x.name] for x in trial.values}
        for rv in (rv for rv in reader.model.free_RVs if rv in outside and rv not in trial.rvs):
            name = reader.model.rvs_to_values[rv].name
            nudged = zero | reader.nudged({name: zero[name]})
            if np.any(trial.at(trial.logps, 0.0, nudged) != trial.at(trial.logps, 0.0, zero)):
                yield rv


def _has_fixed_relation(trial: Experiments, model: AnyLikelihood) -> bool:
    """Whether each row reads a fixed combination G of the levels.

    Steps of the levels by a and by b then change its logp in the ratio G a : G b, at any point.
    """
    rng, (n, levels) = np.random.default_rng(0), trial.places.shape
    steps = rng.standard_normal((2, 1, levels)) * rng.uniform(1, 2, (n, 1)) * STEP / levels**0.5
    points = [valid_point(trial.reader, model.matrices, 0.5, seed) for seed in (1, 2)]
    (a, b), *others = (
        [trial.at(trial.logps, x, point) - trial.at(trial.logps, -x, point) for x in steps]
        for point in (trial.base, *points)
    )
    misfits = [abs(a * d - b * c) / (abs(a * d) + abs(b * c) + 1e-300) for c, d in others]
    return bool(np.mean(np.greater(misfits, 0.01)) < 0.1)


def _strength(trial: Experiments, model: AnyLikelihood) -> float:
    """About the largest curvature of the likelihood, over that of the effects' prior."""
    reader, point = trial.reader, trial.base
    # Data in raw units are far from the start.
    for matrix in (matrix for matrix in model.matrices if matrix.holds_scales):
        point = _with_typical_scales(reader, matrix, point)
    fixed = [rv for rv in model.others if reader.model.rvs_to_transforms[rv] is None]
    for rvs in filter(None, (fixed, [*fixed, *trial.rvs])):
        point = _climbed(trial, rvs, point)
    here = trial.at(trial.gradient, 0.0, point)[trial.places]
    image = np.random.default_rng(0).random(here.shape)
    for _ in range(POWERS):
        step = 0.1 * STEP * image / np.linalg.norm(image)
        image = here - trial.at(trial.gradient, step, point)[trial.places]
    priors = [reader.logps[rv] for rv in trial.rvs]
    a, b, c = (trial.at(priors, k * step / STEP**2, point).sum() for k in (-1, 0, 1))
    return abs(np.vdot(step, image)) / ((2 * b - a - c) * STEP**4)


def _with_typical_scales(reader: ModelReader, matrix: CorrelationVariable, point: Point) -> Point:
    """PyMC starts the scales of an LKJCholeskyCov at 1, whatever their prior."""
    scales, evaluate = pt.tensor(shape=(1, matrix.n), dtype="float64"), reader.evaluation(point)
    prior = pt.add(pt.log(scales).sum(), *map(pt.sum, matrix.own_terms(scales)))
    choices = np.exp(np.arange(-14.0, 15.0))[:, None, None] * np.ones((1, matrix.n))
    best = choices[np.nanargmax([Evaluation(evaluate.known | {scales: x})(prior) for x in choices])]
    return point | {matrix.value.name: matrix.encode(matrix.read(point)[0], best)}


def _climbed(trial: Experiments, rvs: Sequence[Variable], point: Point) -> Point:
    """The point after some steps of `rvs` towards their mode."""
    reader = trial.reader
    values = [reader.model.rvs_to_values[rv] for rv in rvs]
    total = pt.add(0.0, *map(pt.sum, reader.logps.values()))
    gradient, start = pt.grad(total, values), [point[x.name] for x in values]

    def point_of(flat: np.ndarray) -> Point:
        parts = np.split(flat, np.cumsum([x.size for x in start])[:-1])
        pairs = zip(values, parts, start, strict=True)
        return point | {value.name: x.reshape(like.shape) for value, x, like in pairs}

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        found = -trial.at([total, *gradient], 0.0, point_of(flat))
        return (found[0], found[1:]) if np.isfinite(found).all() else (np.inf, 0 * flat)

    flat, options = np.concatenate(start, axis=None, dtype=float), {"maxfun": CLIMBS}
    return point_of(minimize(objective, flat, jac=True, method="L-BFGS-B", options=options).x)
