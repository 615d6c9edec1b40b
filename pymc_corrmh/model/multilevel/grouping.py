"""Find the groupings in a polynomial, and prove that it is linear in their effects."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.linear.polynomial import Polynomial
from pymc_corrmh.model.multilevel.algebra import EffectsAlgebra, FactorEntries, Noise, NotEffects
from pymc_corrmh.model.multilevel.zero_sums import zero_sum_law
from pymc_corrmh.model.variables.correlation import CorrelationVariable
from pymc_corrmh.numerics.lookup import places_in

# Normals with no free scale are a grouping above this size, and else fixed effects.
MANY_LEVELS = 50
# A grouping with one scale may have this many effects in a row, as in a paired comparison.
FEW_IN_A_ROW = 4
# The most independent effects of a group that are whitened together, at a cost of their cube.
FEW_COLUMNS = 10


class Grouping(NamedTuple):
    """Each group's effects are diag(scales) @ L @ noise."""

    variable: CorrelationVariable | None
    which: int
    """The variable that holds L, if there are correlations, and the place of L in it."""
    scales: np.ndarray
    """The symbol of each scale, or 0 for the number 1."""
    noise: np.ndarray
    """The symbols of the standard normals, as (n, groups)."""


class _Monomials(NamedTuple):
    """Some monomials noise * scale * L[which, row, column]. L[0, 0] is 1, and has no symbol."""

    places: np.ndarray
    noise: np.ndarray
    scale: np.ndarray
    owner: np.ndarray
    """The place of L's variable among the declared symbols, or -1."""
    which: np.ndarray
    row: np.ndarray
    column: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Monomials":
        return _Monomials(*(field[chosen] for field in self))


def find_groupings(
    algebra: EffectsAlgebra, whole: Polynomial, observations: int
) -> tuple[list[Grouping], sparse.csr_array]:
    """The groupings, and the coefficients in `whole` of their effects, one grouping after another.

    The first entries of `whole` belong to `observations`, and the others to centred variables.
    """
    terms, columns = _split(algebra, whole), whole.coefficients.tocsc()
    noises = {s.source.rv: s.numbers for s in algebra.declared if isinstance(s.source, Noise)}
    found, plain, correlated = [], [], {}
    for rv, numbers in noises.items():
        own = terms.where(np.isin(terms.noise, numbers))
        has_zero_sum = bool(zero_sum_law(algebra.reader, rv))
        if not np.any(own.owner >= 0):
            singles = _uncorrelated(own, numbers, columns, observations, has_zero_sum)
            found += singles
            plain += [] if singles else [rv]
        elif has_zero_sum:
            plain.append(rv)
        else:
            correlated[rv] = numbers
    if plain:
        reason = Obstacle("only the first of its correlated effects is used")
        raise reason if any(rv in algebra.centred for rv in plain) else NotEffects(plain)
    found = _joined(found, observations) + _correlated(algebra, terms, correlated, columns)
    return [grouping for grouping, _ in found], sparse.hstack([x for _, x in found], "csr")


def _split(algebra: EffectsAlgebra, whole: Polynomial) -> _Monomials:
    symbols = whole.factors
    owners = algebra.owners(symbols)
    sources = [s.source for s in algebra.declared]
    is_noise, is_entry = (
        np.array([isinstance(source, kind) for source in sources] + [False])[owners]
        for kind in (Noise, FactorEntries)
    )
    is_scale = (symbols > 0) & ~is_noise & ~is_entry
    noises, entries, scales = (kind.sum(axis=1) for kind in (is_noise, is_entry, is_scale))
    if np.any(wrong := (entries > noises) | (noises > 1) | (entries > 1) | (scales > 1)):
        reason = Obstacle(
            "it is not linear in effects that are scales times a factor times normals"
        )
        rvs = [sources[i].rv for i in np.unique(owners[wrong][is_noise[wrong]])]
        rvs = [rv for rv in rvs if rv in algebra.normals]
        raise NotEffects(rvs) if rvs and not entries[wrong].any() else reason
    noise, entry, scale = ((symbols * kind).sum(axis=1) for kind in (is_noise, is_entry, is_scale))
    owner, (which, row, column) = algebra.owners(entry), np.zeros((3, len(entry)), int)
    for i in np.unique(owner[owner >= 0]):
        numbers, at = algebra.declared[i].numbers, owner == i
        which[at], row[at], column[at] = np.unravel_index(
            entry[at] - numbers.flat[0], numbers.shape
        )
    return _Monomials(np.arange(len(entry)), noise, scale, owner, which, row, column).where(
        noise > 0
    )


def _uncorrelated(
    own: _Monomials,
    numbers: np.ndarray,
    columns: sparse.csc_array,
    observations: int,
    has_zero_sum: bool,
) -> list[tuple[Grouping, sparse.csc_array]]:
    """A grouping for each column and scale; or none, if the normals are best plain parameters."""
    scales = np.unique(own.scale)
    if len(np.unique(own.noise)) < len(own.noise) or len(scales) > max(1, numbers.size // 3):
        return []

    def most_in_a_row(noise: np.ndarray) -> int:
        design = columns[:, own.places[np.isin(own.noise, noise)]][:observations]
        return int(np.bincount(design.indices).max(initial=0))

    tables = [numbers.reshape(-1, numbers.shape[-1] if has_zero_sum else numbers.size)]
    if not has_zero_sum and most_in_a_row(numbers) > 1:
        for axis, size in enumerate(numbers.shape):
            for table in (x := np.moveaxis(numbers, axis, 0).reshape(size, -1), x.T):
                is_narrow = len(table) <= FEW_COLUMNS and table.shape[1] > 1
                tables += [table] if is_narrow and max(map(most_in_a_row, table)) == 1 else []
    table = min(tables[1:] or tables, key=len)
    is_sparse = len(table) <= FEW_COLUMNS and max(map(most_in_a_row, table)) <= FEW_IN_A_ROW
    if not (is_sparse if has_zero_sum else numbers.size > MANY_LEVELS or is_sparse):
        return []
    if numbers.size <= MANY_LEVELS and not scales.any():
        return []

    scale_of = np.full(numbers.size, -1)
    scale_of[own.noise - numbers.flat[0]] = own.scale
    found = []
    for noise in table:
        scale = scale_of[noise - numbers.flat[0]]
        scale[scale < 0] = next(iter(scale[scale >= 0]), 0)  # Any will do for an unused effect.
        if has_zero_sum and np.ptp(scale):
            return []
        for symbol in np.unique(scale):
            grouping = Grouping(None, 0, np.array([symbol]), noise[scale == symbol][None])
            members = own.where(np.isin(own.noise, grouping.noise))
            found.append((grouping, _design(grouping, members, columns)))
    return found


def _joined(
    singles: list[tuple[Grouping, sparse.csc_array]], observations: int
) -> list[tuple[Grouping, sparse.csc_array]]:
    """Make one grouping, with a diagonal root, of those that have the same groups in some rows."""
    entries = [design[:observations].tocoo() for _, design in singles]
    factors: list[tuple[list[int], np.ndarray]] = []
    for k in sorted(range(len(singles)), key=lambda k: -entries[k].nnz):
        group = np.full(observations, -1)
        group[entries[k].row] = entries[k].col
        if np.count_nonzero(group >= 0) < entries[k].nnz:
            group[:] = -1  # Its groups share rows.
        for members, known in factors:
            both = (group >= 0) & (known >= 0)
            fits = len(members) < FEW_COLUMNS and entries[members[0]].shape == entries[k].shape
            if fits and both.any() and np.array_equal(group[both], known[both]):
                members.append(k)
                np.maximum(known, group, out=known)
                break
        else:
            factors.append(([k], group))
    found = []
    for members in sorted(sorted(members) for members, _ in factors):
        groupings, designs = zip(*(singles[k] for k in members), strict=True)
        scales, noise = zip(*((x.scales, x.noise) for x in groupings), strict=True)
        joined = Grouping(None, 0, np.concatenate(scales), np.vstack(noise))
        found.append((joined, sparse.hstack(designs, "csc")))
    return found


def _correlated(
    algebra: EffectsAlgebra,
    terms: _Monomials,
    noises: dict[Variable, np.ndarray],
    columns: sparse.csc_array,
) -> list[tuple[Grouping, sparse.csc_array]]:
    found = []
    while noises:
        first = next(iter(noises.values()))
        owner = terms.owner[np.isin(terms.noise, first)].max()
        variable = algebra.declared[owner].source.variable
        for rvs, noise in _layouts(noises, variable.n, terms):
            own = terms.where(np.isin(terms.noise, noise))
            try:
                if np.any((own.owner != owner) & (own.owner >= 0)):
                    continue
                found += [
                    (f, _design(f, own.where(np.isin(own.noise, f.noise)), columns))
                    for f in _by_matrix(variable, noise, own)
                ]
            except Obstacle:
                continue
            noises = {rv: numbers for rv, numbers in noises.items() if rv not in rvs}
            break
        else:
            name = next(iter(noises)).name
            raise Obstacle(f"{name!r} does not enter it as scales times a factor times normals")
    return found


def _layouts(
    noises: dict[Variable, np.ndarray], n: int, terms: _Monomials
) -> Iterator[tuple[Sequence[Variable], np.ndarray]]:
    """Guesses at which normals make up each group's vector, for the first variable."""
    rv, numbers = next(iter(noises.items()))
    for axis in (axis for axis in reversed(range(numbers.ndim)) if numbers.shape[axis] == n):
        yield [rv], np.moveaxis(numbers, axis, 0).reshape(n, -1)
    if numbers.size % n == 0:
        yield [rv], numbers.reshape(-1, n).T
        yield [rv], numbers.reshape(n, -1)
    # One variable for each effect, which meets only its own column of L.
    met = {other: terms.where(np.isin(terms.noise, x)) for other, x in noises.items()}
    stack = [other for other in noises if met[other].owner.max() == met[rv].owner.max()]
    if len(stack) == n and all(noises[other].shape == numbers.shape for other in stack):
        stack.sort(key=lambda other: met[other].column.max())
        yield stack, np.stack([noises[other].ravel() for other in stack])


def _locate(noise: np.ndarray, symbols: np.ndarray) -> tuple[np.ndarray, ...]:
    """The (effect, group) in `noise` of each symbol."""
    return np.unravel_index(places_in(noise, symbols), noise.shape)


def _by_matrix(
    variable: CorrelationVariable, noise: np.ndarray, own: _Monomials
) -> Iterator[Grouping]:
    """A grouping for each matrix of the variable that some group uses."""
    _, group = _locate(noise, own.noise)
    told = own.owner >= 0
    which = np.full(noise.shape[1], own.which[told][0])
    # A group that uses only its first effect shows its matrix by its scale.
    for scale in np.unique(own.scale[~told]):
        sharing = group[~told & (own.scale == scale)]
        if (peers := np.isin(group, sharing) & told).any():
            which[sharing] = own.which[peers][0]
    which[group[told]] = own.which[told]
    for matrix in np.unique(which):
        scales, at = np.zeros(variable.n, int), which[group] == matrix
        scales[own.row[at]] = own.scale[at]
        yield Grouping(variable, int(matrix), scales, noise[:, which == matrix])


def _design(grouping: Grouping, own: _Monomials, columns: sparse.csc_array) -> sparse.csc_array:
    """The coefficients of the grouping's effects, if they account for all of its monomials."""
    (n, groups), (column, group) = grouping.noise.shape, _locate(grouping.noise, own.noise)
    effect, is_diagonal = own.row * groups + group, own.row == own.column
    picked = np.ones(is_diagonal.sum()), (own.places[is_diagonal], effect[is_diagonal])
    design = columns @ sparse.csc_array(picked, (columns.shape[1], n * groups))
    # Effect i of a group is the sum of i + 1 monomials, each with the effect's own coefficient.
    met = np.bincount(effect, minlength=n * groups)
    given = columns[:, own.places]
    if (
        np.any(column != own.column)
        or np.any(own.scale != grouping.scales[own.row])
        or np.any((own.owner >= 0) & (own.which != grouping.which))
        or np.any(met[effect] != own.row + 1)
        or (abs(design[:, effect] - given) > 1e-12 * abs(given)).nnz
    ):
        raise Obstacle("its effects are not scales times a factor times normals")
    return design
