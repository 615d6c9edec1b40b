"""The reduction that integrates related effects out, and draws them afterwards."""

import itertools
import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.obstacles import Obstacle, failure_as_obstacle
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.reduction.design import MeanDesign, read_design, row_by_row
from pymc_corrmh.model.reduction.interface import Reduction
from pymc_corrmh.model.reduction.reading import parameters
from pymc_corrmh.model.related.op import RelatedRows
from pymc_corrmh.model.related.priors import root_of
from pymc_corrmh.model.related.reading import NormalTable, Related, Unrelated, require_few_levels
from pymc_corrmh.model.related.rotation import RotatedRows, rotated_rows
from pymc_corrmh.model.related.separable import Matrix
from pymc_corrmh.model.related.unobserved import Unobserved
from pymc_corrmh.model.variables.points import disperse
from pymc_corrmh.numerics.probit.special import LOG_ROOT_2_PI

# A turned design is dense. It may have this many entries, or so many times those of the model's G.
CHEAP_DESIGN, TIMES_G = 500_000, 3
# The twin is checked at this many points. Large matrices need a smaller spread to stay regular.
CHECKS, SPREAD, SMALL_MATRIX = 3, 1.0, 3


class Graphs(NamedTuple):
    root: Variable
    """C."""
    noise: Variable
    coefficients: Variable
    own_right: Variable
    own_offset: Variable


class IntegratedEffects(NamedTuple):
    """The variable is `own_offset`, plus `own_left @ Z @ own_right.T` at its flat `own_places`."""

    integrated: Variable
    terms: list[Variable]
    stand_ins: dict[Variable, np.ndarray]
    given: Graphs
    is_factor: bool
    rows: RotatedRows
    of_anchor: Variable
    """The log density of the first value of a random walk, or 0."""
    own_left: Matrix
    own_places: np.ndarray
    shape: tuple[int, ...]
    seconds: float

    @property
    def account(self) -> str:
        return f"the model with {self.integrated.name} integrated out"

    def logp(self) -> Variable:
        rows, (root, noise, coefficients, *_) = self.rows, self.given
        squares = np.pad(rows.singular**2, (0, rows.values.shape[1] - len(rows.singular)))
        residuals = rows.values - coefficients.T @ rows.design
        op = RelatedRows(self.is_factor)
        return op(root, noise, residuals, squares, rows.records)[0] + self.of_anchor

    def draws(self, rng: np.random.Generator, *given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along V, and along the right singular vectors of Σ^-½ C, all of Z is independent."""
        root, noise, coefficients, own_right, offset = (np.asarray(x, float) for x in given)
        (count, n, k), rows, (levels, rank) = root.shape, self.rows, self.rows.directions.shape
        inverse = np.linalg.inv(np.tril(noise) if self.is_factor else np.linalg.cholesky(noise))
        white = np.pad(inverse @ root, [(0, 0), (0, max(k - n, 0)), (0, 0)])
        before, gains, after = np.linalg.svd(white, full_matrices=False)
        residuals = rows.values[:, :rank] - _times(coefficients.mT, rows.design[:, :rank])
        pulls = gains[..., None] * rows.singular
        variances = 1.0 / (1.0 + pulls**2)
        normals = rng.standard_normal((count, k, levels))
        along = normals if rank == levels else _times(normals, rows.directions)
        drawn = before[:, :n].mT @ inverse @ residuals * pulls * variances
        drawn += np.sqrt(variances) * along
        if rank == levels:
            standard = _times(drawn, rows.directions.T)
        else:
            standard = normals + _times(drawn - along, rows.directions.T)
        effects = np.broadcast_to(offset, (count, *self.shape)).copy().reshape(count, -1)
        effects[:, self.own_places.T] += _times(own_right @ after.mT @ standard, self.own_left.T)

        logps = -0.5 * (np.einsum("ijk,ijk->i", normals, normals) + np.log(variances).sum((1, 2)))
        logps -= k * (levels * LOG_ROOT_2_PI + np.log(self.own_left.diagonal()).sum())
        logps -= levels * np.log(np.linalg.diagonal(own_right)).sum(axis=1)
        return effects.reshape(count, *self.shape), logps


def _times(stack: np.ndarray, matrix: Matrix) -> np.ndarray:
    """`stack @ matrix`, as one large product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def integrated_out(reader: ModelReader, related: Related) -> list[Reduction]:
    """The reduction of the effects, and then those of the variables that are drawn from them."""
    rv, table, (own, own_offset) = related.rv, related.table, related.own
    if {*reader.model.free_RVs} <= {rv, *related.unobserved}:
        raise Obstacle("NUTS would have no variable left")
    labels, root = table.mean.effects.sides(table.places)
    own_places = own.table()[related.prior.anchor is not None :]
    own_labels, own_right = own.sides(own_places)
    if not table.relates_levels():
        raise Unrelated
    if sparse.issparse(left := table.mean.effects.left()):
        require_few_levels(min(len(np.unique(labels)), left.shape[1]))
    if own_places.shape != related.shape:
        raise Obstacle("its prior is not the same for all levels")
    if reader.free_variables_in([own_right]):  # Elsewhere the prior has no density.
        root *= pt.switch(pt.all(pt.diagonal(own_right) > 0), 1.0, np.nan)

    [start] = reader.at_start([rv])
    blank, of_anchor = pt.zeros(start.shape, rv.dtype), pt.zeros(())
    meanings = {_flat(x.name, x, reader): x for x in table.imputed}
    most = max(CHEAP_DESIGN, TIMES_G * related.cost)
    design, values, guesses = _design(reader, table, [*meanings], math.isqrt(most))
    stand_ins = dict(zip(meanings, guesses, strict=True))
    if min(len(labels), related.shape[0] + design.width) * design.width > most:
        raise Obstacle(
            "the rest of the mean, or its missing cells, would need a large dense design"
        )
    if (anchor := related.prior.anchor) is not None:
        names = (f"{rv.name}_first{i or ''}" for i in itertools.count())
        first = _flat(
            next(x for x in names if x not in reader.model.named_vars), rv[anchor], reader
        )
        meanings[first], stand_ins[first], blank = rv[anchor], start[anchor], blank + first
        at_first = pt.moveaxis(first, len(anchor) - 1, 0)
        of_anchor = pm.logp(rv.owner.inputs[0], at_first, warn_rvs=False).sum()

    def without_effects(*graphs: Variable) -> list[Variable]:
        """The graphs read no more of the variable than its shape and its anchor."""
        return graph_replace(graphs, {rv: rv.type.filter_variable(blank)}, strict=False)

    own_offset = pt.atleast_Nd(pt.zeros(()) if own_offset is None else own_offset, n=rv.ndim)
    graphs = without_effects(root, table.noise, design.coefficients, own_right, own_offset)
    began = time.time()
    rows = rotated_rows(left, labels, design.matrix, values)
    reduction = IntegratedEffects(
        integrated=rv,
        terms=[rv, *table.terms],
        stand_ins=stand_ins,
        given=Graphs(*graphs),
        is_factor=table.is_factor,
        rows=rows,
        of_anchor=of_anchor,
        own_left=own.left()[own_labels],
        own_places=own_places,
        shape=start.shape,
        seconds=time.time() - began,
    )
    if not _agrees_with_model(reader, reduction, meanings):
        raise Obstacle("the result did not agree with the model's own logp")
    found: list[Reduction] = [reduction]
    for x in related.unobserved:
        (mean, spread), support = parameters(x), x.owner.op.ndim_supp
        [spread] = without_effects(root_of(spread) if support else spread)
        mean = pt.broadcast_to(mean, reader.at_start([x])[0].shape)
        found.append(Unobserved(x, mean, pt.atleast_Nd(spread, n=x.ndim + support)))
    return found


def _flat(name: str, like: Variable, reader: ModelReader) -> Variable:
    flat = pm.Flat.dist(shape=reader.at_start([like])[0].shape)
    flat.name = name
    return flat


def _design(
    reader: ModelReader, table: NormalTable, cells: list[Variable], widest: int
) -> tuple[MeanDesign, np.ndarray, list[np.ndarray]]:
    """The design of all but the effects, the data less its offset, and starts for the `cells`.

    Each row with a missing cell adds a column, whose coefficients are minus its `cells`.
    """
    (effects, offset), places, (rows, n) = table.mean, table.places, table.places.shape
    offset = pt.zeros(()) if offset is None else offset
    if effects.rows.shape != places.shape or (np.diff(places.ravel()) != 1).any():
        offset = pt.broadcast_to(offset, effects.rows.shape).ravel()[places]
    offset = pt.atleast_Nd(offset, n=2)
    design = row_by_row(offset, places.shape)
    with suppress(Obstacle):
        design = read_design(reader, offset, places.shape, min(rows // 2, widest))
    values = table.values[places]
    if not cells:
        return design, values - design.offset, []
    missing = np.isnan(values)
    row, column = (x[np.argsort(places[missing])] for x in np.nonzero(missing))
    means = np.nansum(values, axis=0) / (~missing).sum(axis=0).clip(min=1)
    gaps, which = np.unique(row, return_inverse=True)
    filled = pt.zeros(len(gaps) * n)[which * n + column].set(
        pt.concatenate([x.ravel() for x in cells])
    )
    matrix = sparse.hstack([design.matrix, -sparse.eye_array(rows, format="csc")[:, gaps]], "csr")
    coefficients = pt.concatenate([design.coefficients, filled.reshape((-1, n))])
    parts = np.split(means[column], np.cumsum([np.prod(x.type.shape) for x in cells])[:-1])
    starts = [part.reshape(x.type.shape) for part, x in zip(parts, cells, strict=True)]
    values = np.where(missing, 0.0, values) - design.offset
    return MeanDesign(0.0, matrix, coefficients), values, starts


def _agrees_with_model(
    reader: ModelReader, reduction: IntegratedEffects, meanings: dict[Variable, Variable]
) -> bool:
    """Whether the model's own logp of the terms is ours, plus that of effects which we draw.

    `meanings` has the graph of the model's variables for which each stand-in stands.
    """
    model, rng, logp = reader.model, np.random.default_rng(0), reduction.logp()
    own = pt.add(0.0, *(reader.all_logps[term].sum(dtype="float64") for term in reduction.terms))
    rvs = [rv for rv in model.free_RVs if any(rv in reader.read_by(x) for x in reduction.terms)]
    rounding = 1e-3 if any(value.dtype == "float32" for value in model.value_vars) else 1e-6
    # A centred prior factors its large fixed matrix, which is done for the first point only.
    outputs = (x for node in toposort([own]) for x in node.outputs)
    fixed = [x for x in outputs if sources([x]).isdisjoint(model.value_vars)]
    kept: dict[Variable, np.ndarray] = {}
    verdicts: list[bool] = []

    def is_valid(point: Point) -> bool:
        with suppress(Obstacle), failure_as_obstacle():
            evaluate = reader.evaluation(point)
            evaluate.known |= {x: evaluate(graph) for x, graph in meanings.items()}
            if np.isfinite(ours := evaluate(logp)):
                given = (np.asarray(evaluate(x))[None] for x in reduction.given)
                [effects], [of_effects] = reduction.draws(rng, *given)
                evaluate = reader.evaluation(point | {reduction.integrated.name: effects})
                evaluate.known |= kept
                theirs = evaluate(own)
                kept.update({x: evaluate.known[x] for x in fixed if x in evaluate.known})
                room = rounding * (abs(ours) + abs(of_effects) + effects.size)
                verdicts.append(abs(ours + of_effects - theirs) <= room)
                return True
        return False

    widest = max(reduction.own_places.shape[1], len(reduction.rows.values), SMALL_MATRIX)
    for _ in range(CHECKS):
        disperse(reader, [], rng, reader.start, rvs, SPREAD * SMALL_MATRIX / widest, is_valid)
    return len(verdicts) >= CHECKS and all(verdicts)
