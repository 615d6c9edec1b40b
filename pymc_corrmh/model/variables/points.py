"""Random points near a given one, at which the model's logp is finite."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.model.constrained.codec import dispersed
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import CorrelationVariable

# Each failed try shrinks the spread by this much.
SHRINK = 0.1
TRIES = 5


def as_bytes(point: Point) -> dict[str, bytes]:
    """A copy by which to tell later whether the point has changed."""
    return {name: np.asarray(value).tobytes() for name, value in point.items()}


def term_logps(reader: ModelReader, point: Point) -> dict[Variable, float]:
    """The model's own log density of each term, without compiling anything."""
    evaluate, found = reader.evaluation(point), {}
    for term, logp in reader.logps.items():
        try:
            found[term] = float(np.sum(evaluate(logp), dtype=np.float64))
        # The user's own ops may refuse a random point in any way they like.
        except Exception:
            found[term] = -np.inf
    return found


def has_finite_logp(reader: ModelReader, point: Point) -> bool:
    return bool(np.isfinite(sum(term_logps(reader, point).values())))


def valid_point(
    reader: ModelReader, matrices: Sequence[CorrelationVariable], spread: float, seed: int = 0
) -> Point:
    """A random point near the start, at which the model's logp is finite."""
    smooth = [rv for rv in reader.model.free_RVs if rv.dtype.startswith("float")]
    rng, is_valid = np.random.default_rng(seed), partial(has_finite_logp, reader)
    return disperse(reader, matrices, rng, reader.start, smooth, spread, is_valid)


def disperse(
    reader: ModelReader,
    matrices: Sequence[CorrelationVariable],
    rng: np.random.Generator,
    point: Point,
    rvs: Sequence[Variable],
    spread: float,
    is_valid: Callable[[Point], bool],
) -> Point:
    """Move each of `rvs` by about `spread`, or by less if that is what keeps the point valid.

    The result is the last point that `is_valid` passed, or else `point` itself.
    """
    by_rv = {variable.rv: variable for variable in matrices}

    def moved(start: Point, group: Sequence[Variable]) -> Point | None:
        for size in spread * SHRINK ** np.arange(TRIES):
            trial = dict(start)
            for rv in group:
                name = reader.model.rvs_to_values[rv].name
                is_matrix = rv in by_rv
                trial[name] = (
                    _matrix(by_rv[rv], start, rng, size)
                    if is_matrix
                    else _entries(start[name], rng, size / spread, size)
                )
            if is_valid(trial):
                return trial
        return None

    smooth = [rv for rv in rvs if rv.dtype.startswith("float")]
    together = moved(point, smooth) if smooth else point
    point = together or point
    for rv in (rv for rv in rvs if together is None or rv not in smooth):
        point = moved(point, [rv]) or point
    return point


def _entries(value: np.ndarray, rng: np.random.Generator, share: float, size: float) -> np.ndarray:
    value = np.asarray(value)
    if value.dtype.kind == "f":
        return np.asarray(value + size * rng.uniform(-1, 1, value.shape), value.dtype)
    # Fewer entries of a discrete variable move at each try, but always one.
    chosen = rng.random(value.shape) < 0.5 * share
    chosen = chosen | (
        np.arange(value.size).reshape(value.shape) == rng.integers(max(value.size, 1))
    )
    steps = np.where(value == 0, 1, np.where(value == 1, -1, rng.choice([-1, 1], value.shape)))
    return np.asarray(value + chosen * steps, value.dtype)


def _matrix(
    variable: CorrelationVariable, point: Point, rng: np.random.Generator, size: float
) -> np.ndarray:
    """Noise in the value itself would make a large matrix singular, or no correlation matrix."""
    factors, scales = variable.read(point)
    if variable.region is not None:
        return variable.encode(dispersed(variable.region, factors, rng, size), scales)
    noise = np.tril(rng.uniform(-1, 1, factors.shape), -1) * (size / np.sqrt(variable.n))
    factors = factors @ (np.eye(variable.n) + noise)
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    return variable.encode(factors, scales * np.exp(size * rng.uniform(-1, 1, scales.shape)))
