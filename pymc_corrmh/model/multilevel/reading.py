"""Read a multilevel model: likelihoods of a predictor that is linear in fixed and group effects."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_corrmh.model.covariance.terms import GaussianTerm, is_imputed, read_term
from pymc_corrmh.model.graph.obstacles import Obstacle, term_name
from pymc_corrmh.model.linear.algebra import NotLinear, Symbols
from pymc_corrmh.model.linear.polynomial import MOST_TERMS, Polynomial
from pymc_corrmh.model.multilevel.algebra import EffectsAlgebra, Noise, NotEffects, effects_law
from pymc_corrmh.model.multilevel.coupling import Groups
from pymc_corrmh.model.multilevel.families import LIKELIHOODS
from pymc_corrmh.model.multilevel.grouping import Grouping, find_groupings
from pymc_corrmh.model.multilevel.links import Links
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, is_correlation
from pymc_corrmh.moves.multilevel.families import Family
from pymc_corrmh.numerics.lookup import places_in

# Their covariance is kept whole, and each costs a pass over the rows.
MOST_FIXED_EFFECTS = 400


class FamilyTerm(NamedTuple):
    """A term's flattened observations. Symbols are 0 where the family has no such parameter."""

    rv: Variable
    family: Family
    response: np.ndarray
    trials: np.ndarray
    sigma: np.ndarray
    units: np.ndarray
    """The symbol of each observation's sigma, and its coefficient."""
    shape: np.ndarray
    """The symbol of each observation's nu or alpha."""
    rows: slice
    """Its place in the `Multilevel`'s predictor."""


class Effects(NamedTuple):
    """A free variable that holds group effects."""

    rv: Variable
    noise: np.ndarray
    """The symbol of the standard normal behind each entry."""
    rows: slice | None
    """If it is centred, the entries of the `Multilevel`'s predictor that give its value."""


class Multilevel(NamedTuple):
    """The predictor is offset + fixed @ (values of fixed_symbols) + random @ (the effects)."""

    matrices: list[CorrelationVariable]
    likelihoods: list[FamilyTerm]
    effects: list[Effects]
    """Each follows those on which its mean depends."""
    groupings: list[Grouping]
    offset: np.ndarray
    fixed: sparse.csr_array
    fixed_symbols: np.ndarray
    random: sparse.csr_array
    symbols: list[Symbols]

    def holds(self, rvs: Collection[Variable], grouping: Grouping) -> np.ndarray:
        """Which of the grouping's effects are among these variables."""
        noises = [part.noise for part in self.effects if part.rv in rvs]
        return np.isin(grouping.noise[:, 0], np.concatenate([[], *noises], axis=None))

    @property
    def groups(self) -> list[Groups]:
        found = []
        for grouping in self.groupings:
            own = [part for part in self.effects if np.isin(part.noise, grouping.noise).any()]
            noise = np.concatenate([part.noise for part in own], axis=None)
            found.append(Groups([part.rv for part in own], places_in(noise, grouping.noise)))
        return found


def read_multilevel(
    reader: ModelReader,
    first: Sequence[Variable],
    matrices: Sequence[CorrelationVariable],
    allowed: Collection[Variable],
    plain: Collection[Variable] = (),
) -> Multilevel:
    """Read all that group effects tie to `first`, which are matrices or variables of effects.

    Only `allowed` variables may move, and the `plain` ones hold no effects.
    """
    while True:
        try:
            return _Reading(reader, first, matrices, allowed, plain).result()
        except NotEffects as finding:
            if {*finding.rvs} & {*first}:
                raise Obstacle("its predictor is not linear in its effects") from None
            plain = {*plain, *finding.rvs}


class _Reading:
    """One attempt, in which the `plain` normal variables are no group effects."""

    def __init__(
        self,
        reader: ModelReader,
        first: Sequence[Variable],
        matrices: Sequence[CorrelationVariable],
        allowed: Collection[Variable],
        plain: Collection[Variable],
    ) -> None:
        self.reader, self.allowed, self.plain = reader, allowed, plain
        self.known = {matrix.rv: matrix for matrix in matrices}
        self.matrices: list[CorrelationVariable] = []
        self.centred: dict[Variable, tuple[CorrelationVariable, GaussianTerm]] = {}
        self.normals: dict[Variable, tuple[Variable, Variable]] = {}
        self.terms: list[Variable] = []
        self.gather(first)
        self.terms.sort(key=reader.model.basic_RVs.index)
        self.algebra = EffectsAlgebra(reader, self.matrices, self.centred, self.normals)

    def gather(self, first: Sequence[Variable]) -> None:
        """Follow dependences both ways, through matrices and effects, to the likelihoods."""
        reader, queue, seen = self.reader, [*first], {*first}
        for rv in queue:
            # A missing covariate is imputed too, but it is no response.
            is_response = is_imputed(reader, rv) and self.refusal(rv) is None
            if is_response or rv in reader.model.observed_RVs:
                self.terms.append(rv)
                children = []
            elif self.admit(rv):
                children = reader.terms_reading(rv)
            else:
                continue
            for term in children:
                if reason := self.refusal(term):
                    raise NotEffects([rv]) if rv in self.normals else reason
            parents = [] if rv in self.known else reader.read_by(rv)
            queue += [other for other in (*children, *parents) if other not in seen]
            seen.update(queue)
        if not any(term in reader.model.observed_RVs for term in self.terms):
            raise Obstacle("no data depend on it")

    def admit(self, rv: Variable) -> bool:
        """Take in a free variable, if it is a matrix or may hold effects."""
        reader = self.reader
        matrices = [other for other in reader.read_by(rv) if is_correlation(other)]
        is_centred = type(rv.owner.op) is pm.MvNormal.rv_type and bool(matrices)
        if (is_correlation(rv) or is_centred) and not all(
            x in self.allowed for x in (rv, *matrices)
        ):
            raise Obstacle(f"`vars` does not name both {rv.name!r} and all that goes with it")
        if is_correlation(rv):
            self.matrices.append(self.known[rv])
        elif is_centred:
            *_, covariance = rv.owner.op.dist_params(rv.owner)
            own = [x for x in reader.free_variables_in([covariance]) if x in matrices] or matrices
            [term] = read_term(reader, self.known[own[0]], rv)
            if not term.covariance.exact:
                raise Obstacle(f"something is added to the covariance of {rv.name!r}")
            self.centred[rv] = self.known[own[0]], term
        elif self.may_hold_effects(rv) and (law := effects_law(reader, rv)):
            self.normals[rv] = law
        else:
            return False
        return True

    def may_hold_effects(self, rv: Variable) -> bool:
        is_free = rv in self.allowed and rv not in self.plain
        return is_free and self.reader.size(rv) > 1 and bool(effects_law(self.reader, rv))

    def refusal(self, term: Variable) -> Obstacle | None:
        """Why a term that reads a matrix or effects cannot be a part of the model."""
        reader, model = self.reader, self.reader.model
        if term in model.potentials:
            return Obstacle(f"the Potential {term.name!r} depends on it")
        if term in model.observed_RVs or is_imputed(reader, term):
            if type(term.owner.op) not in LIKELIHOODS:
                return Obstacle(f"the likelihood is {term_name(model, term)}")
            is_transformed = term in model.free_RVs and LIKELIHOODS[type(term.owner.op)].response
            if model.rvs_to_transforms.get(term) or is_transformed:
                return Obstacle(f"the missing responses {term.name!r} have a bounded range")
            if term in model.free_RVs and (term not in self.allowed or reader.terms_reading(term)):
                return Obstacle(f"{term.name!r} is not in `vars`, or something depends on it")
            if reader.is_random([*term.owner.op.dist_params(term.owner), term]):
                return Obstacle(f"{term.name!r} is random in a way that is no part of the model")
            return None
        is_centred = type(term.owner.op) is pm.MvNormal.rv_type and any(
            map(is_correlation, reader.read_by(term))
        )
        if is_centred or self.may_hold_effects(term):
            return None
        return Obstacle(
            f"{term.name!r} depends on it, and holds no normal group effects that can move"
        )

    def result(self) -> Multilevel:
        algebra, links = self.algebra, Links(self.algebra)
        parts: list[Polynomial] = []

        def append(polynomial: Polynomial) -> slice:
            start = sum(part.places.size for part in parts)
            parts.append(polynomial)
            return slice(start, start + polynomial.places.size)

        likelihoods = []
        for term in self.terms:
            try:
                predictor, *fields = self.likelihood(term, links)
            except Obstacle as reason:
                raise Obstacle(f"the predictor of {term.name!r} is not linear: {reason}") from None
            family = LIKELIHOODS[type(term.owner.op)].family
            likelihoods.append(FamilyTerm._make([term, family, *fields, append(predictor)]))
        rows = {}
        for rv in (
            rv for rv in self.reader.model.free_RVs if rv in self.centred or rv in self.normals
        ):
            value, law = algebra.read(rv), self.normals.get(rv)
            is_centred = law is None or self.reader.free_variables_in(law)
            rows[rv] = append(value.broadcast_to(algebra.shape(rv))) if is_centred else None

        whole = Polynomial.joined(parts).pruned()
        if not np.isfinite(whole.coefficients.data).all():
            raise Obstacle("its predictors or offsets are not all finite")
        observations = likelihoods[-1].rows.stop
        groupings, random = find_groupings(algebra, whole, observations)
        if unused := [v for v in self.matrices if all(g.variable is not v for g in groupings)]:
            raise Obstacle(f"no group effects are correlated by {unused[0].name!r}")
        noises = {s.source.rv: s.numbers for s in algebra.declared if isinstance(s.source, Noise)}
        is_fixed = (whole.monomials > 0) & ~np.isin(
            whole.factors, np.concatenate([*noises.values()], axis=None)
        ).any(axis=1)
        if is_fixed.sum() > min(MOST_FIXED_EFFECTS, MOST_TERMS // observations):
            raise Obstacle("its predictor has too many parts that are not group effects")
        effects = [Effects(rv, noises[rv], at) for rv, at in rows.items()]
        fixed, symbols = whole.coefficients[:, is_fixed], whole.monomials[is_fixed]
        return Multilevel(
            self.matrices,
            likelihoods,
            effects,
            groupings,
            whole.offset,
            fixed,
            symbols,
            random,
            algebra.declared,
        )

    def likelihood(self, term: Variable, links: Links) -> tuple:
        """The predictor, and then the arrays of a `FamilyTerm`."""
        algebra, spelling = self.algebra, LIKELIHOODS[type(term.owner.op)]
        parameters, response = term.owner.op.dist_params(term.owner), algebra.evaluate(term)
        size = np.shape(response)
        if np.broadcast_shapes(size, *map(algebra.shape, parameters)) != size:
            raise Obstacle("its parameters are larger than its data")
        with np.errstate(all="ignore"):
            response = (spelling.response or np.asarray)(response)
        if not np.isfinite(response).all():
            raise Obstacle("its data are not all possible")
        predictor, sigma, shape, trials = spelling.parts(links, *parameters)
        if trials is not None and algebra.varies(trials):
            raise Obstacle("its number of trials is a variable")
        counts = 1.0 if trials is None else algebra.evaluate(trials)
        flat = [np.broadcast_to(x, size).ravel().astype(float) for x in (response, counts)]
        dispersions = *self.dispersion(sigma, size, True), self.dispersion(shape, size, False)[0]
        return predictor.broadcast_to(size), *flat, *dispersions

    def dispersion(
        self, x: Variable | None, size: tuple[int, ...], any_units: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The symbols and coefficients of a sigma, nu or alpha."""
        algebra = self.algebra
        x = pt.ones(()) if x is None else x
        symbols, units = algebra.as_symbols(x, size)
        sources = [algebra.declared[i].source for i in np.unique(algebra.owners(symbols)) if i >= 0]
        is_plain = all(isinstance(source, Variable) for source in sources)
        if is_plain and np.all(units > 0 if any_units else units == 1):
            return symbols, units
        atom = algebra.atom(x, NotLinear("its noise depends on its effects"))
        return atom.broadcast_to(size).single_terms() or (symbols, units)
