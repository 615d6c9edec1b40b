"""Find normal effects that are related by a fixed matrix, and that only normal data read."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.extra_ops import CumOp

from pymc_corrmh._compat import PartialObservedRV
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.obstacles import Obstacle, term_name
from pymc_corrmh.model.graph.ops import is_convolution, is_recursion, operation
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.reduction.groups import by_groups, without_broadcast
from pymc_corrmh.model.reduction.reading import given_factor, law_of, parameters
from pymc_corrmh.model.related.priors import NormalPrior, is_normal, read_prior
from pymc_corrmh.model.related.scales import Scales
from pymc_corrmh.model.related.separable import Separable, distinct
from pymc_corrmh.model.related.tracing import Affine, Tracer

# NUTS is quick enough on fewer levels than this.
FEWEST_LEVELS = 20
# The decomposition then takes half a minute. A model with no dense matrix is not kept waiting more.
MOST_LEVELS = 5000
# A gradient costs O(n³), so n may exceed the levels only up to this.
WIDEST = 100


class Unrelated(Obstacle):
    """The effects are ordinary ones, so the log need not say why they stay in the model."""


class NormalTable(NamedTuple):
    """Normal data, whose rows share a covariance of the noise."""

    terms: Sequence[Variable]
    mean: Affine
    places: np.ndarray
    """As (rows, n): the flat place of each cell in `mean` and in `values`."""
    values: np.ndarray
    """NaN for a missing cell."""
    imputed: Sequence[Variable]
    """The free variables of those cells, in the order of `values`."""
    noise: Variable
    is_factor: bool
    """Whether `noise` is a Cholesky factor, and not a covariance."""

    def relates_levels(self) -> bool:
        """Whether a row reads several levels. This makes G."""
        effects = self.mean.effects
        return bool(np.sum(effects.left() != 0, axis=1)[effects.rows].max() > 1)


class Related(NamedTuple):
    """What is proved of a free variable and of all that reads it."""

    rv: Variable
    prior: NormalPrior
    own: Affine
    """The variable itself."""
    shape: tuple[int, int]
    """That of Z."""
    table: NormalTable
    unobserved: Sequence[Variable]
    """Free normal variables that read it, and that nothing reads."""
    cost: int
    """The entries of the largest matrix by which the model multiplies it."""


def candidates(reader: ModelReader) -> list[Variable]:
    """The large normal variables that normal data read, the largest first."""
    model = reader.model
    data = [rv for rv in model.observed_RVs if _is_noise(rv)]
    read = sources([x for rv in data for x in law_of(rv).owner.inputs], reader.rvs)
    found = [rv for rv in model.free_RVs if rv in read and is_normal(rv)]
    sizes = {rv: reader.start[model.rvs_to_values[rv].name].size for rv in found}
    return sorted((rv for rv in found if sizes[rv] >= FEWEST_LEVELS), key=lambda rv: -sizes[rv])


def read_related(reader: ModelReader, rv: Variable) -> Related:
    model, prior = reader.model, read_prior(reader, rv)
    terms = [x for x in model.basic_RVs + model.potentials if x is not rv and rv in ancestors([x])]
    observed = [x for x in terms if x in model.observed_RVs and _is_noise(x)]
    path = _path(reader, [prior.graph, *(parameters(x)[0] for x in observed)], rv, prior.standard)
    shapes = [np.shape(reader.start_evaluation(x)) for x in _operands(reader, path)]
    cost = max((math.prod(x) for x in shapes if sum(n >= FEWEST_LEVELS for n in x) > 1), default=0)
    if not (accumulates := any(map(_accumulates, path))) and not cost:
        raise Unrelated
    if model.rvs_to_transforms[rv] is not None:
        raise Obstacle("it has a transform")
    for term in terms:
        _require_last(reader, term, rv)
    for term in {*reader.terms_reading(rv)} - {*terms}:
        raise Obstacle(f"it enters {term_name(model, term)}")
    free = [x for x in terms if x not in observed]
    partly = [x for x in free if law_of(x) is not x]
    unobserved = [x for x in free if x not in partly]
    # Missing cells of a `Normal` are drawn afterwards, unless the table is ragged without them.
    gaps = [x for x in unobserved if _is_imputed(x, observed) and x.owner.op.ndim_supp == 0]

    shape, obstacles, is_ordinary = prior.standard.type.shape, dict[tuple, Obstacle](), False
    sums = (x for x in path if x.owner and isinstance(x.owner.op, CumOp))
    times = {np.shape(reader.start_evaluation(x))[x.owner.op.axis or 0] for x in sums}
    layouts = sorted(_layouts(shape, reader, path), key=_is_wide)
    for places, cells in itertools.product(layouts, [[], gaps][: 1 + bool(gaps)]):
        try:
            if places.shape[1] > max(len(places), WIDEST):
                raise Obstacle(f"it has more columns than levels, and more than {WIDEST}")
            if not cost:
                require_few_levels(len(places))
            standard = Affine(Separable.standard(places, shape), None)
            own = Tracer(reader, prior.standard, standard).read(prior.graph)
            table = _table(reader, Tracer(reader, rv, own), observed, partly + cells)
            # Independent series also read as a table, with the series as its levels.
            if len(layouts) == 1 or table.relates_levels():
                rest = [x for x in unobserved if x not in cells]
                return Related(rv, prior, own, places.shape, table, rest, cost)
            is_ordinary = not accumulates
        except Obstacle as obstacle:
            # The reason to give is that of the layout which the user most likely meant.
            obstacles[len(places) in times, not _is_wide(places)] = obstacle
    if is_ordinary or not obstacles:
        raise Unrelated
    for other in _stacked_with(reader, rv, path):
        raise Obstacle(
            f"it is stacked with {other.name!r} (write the effects as one variable, with a column "
            "for each)"
        )
    raise obstacles[max(obstacles)]


def require_few_levels(levels: int) -> None:
    """For a model with no dense matrix of its own."""
    if levels > MOST_LEVELS:
        raise Obstacle(f"its {levels:,} levels, over {MOST_LEVELS:,}, take long to decompose")


def _is_wide(places: np.ndarray) -> bool:
    return places.shape[1] > len(places)


def _stacked_with(reader: ModelReader, rv: Variable, path: set[Variable]) -> list[Variable]:
    """The other candidates of its size that are joined to the variable on its path."""
    joined = _operands(reader, {x for x in path if isinstance(operation(x), Join)}) - path
    read = reader.free_variables_in([*joined])
    return [x for x in candidates(reader) if x in read and reader.size(x) == reader.size(rv)]


def _accumulates(x: Variable) -> bool:
    """Whether its op mixes many entries, with no matrix among its inputs."""
    if (node := x.owner) is None:
        return False
    return isinstance(operation(x), CumOp) or is_recursion(node) or is_convolution(node)


def _is_noise(term: Variable) -> bool:
    return type(law_of(term).owner.op) in (pm.Normal.rv_type, pm.MvNormal.rv_type)


def _is_imputed(rv: Variable, observed: Sequence[Variable]) -> bool:
    return any(rv.name == f"{x.name.removesuffix('_observed')}_unobserved" for x in observed)


def _require_last(reader: ModelReader, term: Variable, rv: Variable) -> None:
    """Raise unless the term is normal, reads `rv` only in its mean, and enters no other term."""
    model = reader.model
    others = [x for x in model.basic_RVs + model.potentials if x.owner is not term.owner]
    if term in model.potentials or not _is_noise(term) or model.rvs_to_transforms.get(term):
        raise Obstacle(f"it enters {term_name(model, term)}")
    if term in ancestors(others):
        raise Obstacle(f"another term reads {term.name!r}")
    if rv in sources(parameters(term)[1:], reader.rvs):
        raise Obstacle(f"it enters the noise of {term.name!r}")
    if reader.is_random(parameters(term)):
        raise Obstacle(f"{term.name!r} reads random numbers that are no variable")


def _path(reader: ModelReader, graphs: Sequence[Variable], *roots: Variable) -> set[Variable]:
    """The `roots`, and the parts of the graphs that read them."""
    parts = ancestors(graphs, reader.rvs)
    return {x for x in parts if not sources([x], {*reader.rvs, *roots}).isdisjoint(roots)}


def _operands(reader: ModelReader, path: set[Variable]) -> set[Variable]:
    """What the ops on a path take from outside it."""
    made = (x for x in path if x.owner and x not in reader.rvs)
    return {y for x in made for y in x.owner.inputs if y not in path and hasattr(y, "ndim")}


def _layouts(shape: tuple[int, ...], reader: ModelReader, path: set) -> Iterator[np.ndarray]:
    """The ways in which Z may lie in an array, as its flat places. The most usual comes last."""
    size = math.prod(shape)
    shapes = [shape]
    if len(shape) == 1:
        parts = ancestors(path, reader.rvs)
        lengths = {n for x in parts for n in np.shape(reader.start_evaluation.known.get(x, 0))}
        shapes = [(n, size // n) for n in sorted(lengths) if 1 < n < size and size % n == 0]
        shapes = [*dict.fromkeys(shapes + [x[::-1] for x in shapes]), (size, 1)]
    for x in shapes:
        for axis, n in enumerate(x):
            if size // n >= FEWEST_LEVELS:
                yield np.moveaxis(np.arange(size).reshape(x), axis, -1).reshape(-1, n)


def _table(
    reader: ModelReader, tracer: Tracer, observed: Sequence[Variable], imputed: Sequence[Variable]
) -> NormalTable:
    given = [reader.model.rvs_to_values[term] for term in observed]
    if reader.is_random(given) or reader.free_variables_in(given):
        raise Obstacle("the data are not fixed")
    if not all(np.isfinite(x).all() for x in reader.at_start(given)):
        raise Obstacle("the data are not finite")
    if all(type(term.owner.op) is pm.Normal.rv_type for term in observed):
        return _of_cells(reader, tracer, observed, imputed)
    if len(observed) > 1:
        raise Obstacle("it enters several tables of data")
    return _of_rows(reader, tracer, observed[0], imputed)


def _of_rows(
    reader: ModelReader, tracer: Tracer, term: Variable, imputed: Sequence[Variable]
) -> NormalTable:
    """The table of an `MvNormal`."""
    (mean, covariance), [values] = parameters(term), reader.at_start([term])
    if isinstance(term.owner.op, PartialObservedRV):
        known, [missing] = values, reader.at_start(term.owner.inputs[1:2])
        values = np.full(missing.shape, np.nan)
        values[~missing] = known
    shape, factor = values.shape, given_factor(covariance)
    noise = pt.atleast_Nd(covariance if factor is None else factor, n=len(shape) + 1)
    if len(shape) < 2 or (groups := by_groups(reader, noise, shape[:-1])).size > 1:
        raise Obstacle(f"the rows of {term.name!r} do not share a covariance")
    effects, offset = tracer.read(without_broadcast(mean))
    places = np.arange(values.size).reshape(-1, shape[-1])
    (effects := effects.broadcast_to(shape)).sides(places)
    noise = pt.specify_broadcastable(groups.distinct, 0)[0]
    table = Affine(effects, offset), places, values.ravel(), imputed, noise, factor is not None
    return NormalTable([term, *imputed], *table)


def _of_cells(
    reader: ModelReader, tracer: Tracer, observed: Sequence[Variable], imputed: Sequence[Variable]
) -> NormalTable:
    """The table that the cells of some `Normal`s make, in whichever order they come."""
    terms, algebra = [*observed, *imputed], Scales(reader)
    arrays = reader.at_start(terms)
    values = [x if rv in observed else x * np.nan for rv, x in zip(terms, arrays, strict=True)]
    shape = arrays[0].shape if len(terms) == 1 else (sum(x.size for x in arrays),)

    def joined(parts: Sequence[Variable]) -> Variable:
        whole = map(pt.broadcast_to, parts, (x.shape for x in arrays))
        return parts[0] if len(parts) == 1 else pt.concatenate([x.ravel() for x in whole])

    mean, sigma = map(joined, zip(*map(parameters, terms), strict=True))
    effects, offset = tracer.read(mean)
    effects = effects.broadcast_to(shape)
    places = effects.table(distinct(*algebra.terms(sigma, shape))[1])
    if places.shape[1] > max(len(places), WIDEST):
        raise Obstacle("the rows of the data do not share a noise")
    noise = pt.diag(algebra.entries(sigma, shape, places[0]))
    cells = np.concatenate(values, axis=None, dtype=float)
    return NormalTable(terms, Affine(effects, offset), places, cells, imputed, noise, True)
