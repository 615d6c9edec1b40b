"""Algebra in which group effects are scales times a correlation factor times standard normals."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from operator import matmul, mul
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Dot
from typing_extensions import override

from pymc_corrmh._compat import Cholesky
from pymc_corrmh.model.covariance.parser import FOREIGN, Core, Parser
from pymc_corrmh.model.covariance.scaling import multiplied
from pymc_corrmh.model.covariance.terms import GaussianTerm
from pymc_corrmh.model.graph.obstacles import Obstacle
from pymc_corrmh.model.graph.ops import operation, unwrapped
from pymc_corrmh.model.linear.algebra import Algebra
from pymc_corrmh.model.linear.polynomial import DegreeTooHigh, Polynomial
from pymc_corrmh.model.multilevel.zero_sums import zero_sum_law
from pymc_corrmh.model.reader import ModelReader
from pymc_corrmh.model.variables.correlation import CorrelationVariable, Layout
from pymc_corrmh.model.variables.priors import is_positive


class Noise(NamedTuple):
    """The standard normals behind a variable of group effects."""

    rv: Variable


class FactorEntries(NamedTuple):
    """The entries of a variable's correlation factors, as (count, n, n)."""

    variable: CorrelationVariable


class OwnScales(NamedTuple):
    """The scales inside pm.LKJCholeskyCov."""

    variable: CorrelationVariable


class NotEffects(Exception):
    """These normal variables are better read as plain parameters."""

    def __init__(self, rvs: Collection[Variable]) -> None:
        self.rvs = rvs


def normal_law(reader: ModelReader, rv: Variable) -> tuple[Variable, Variable] | None:
    """The mean and sd of a free variable whose entries are independent normals."""
    op = rv.owner.op
    if reader.model.rvs_to_transforms[rv] is not None:
        return None
    if type(op) is pm.Normal.rv_type:
        return tuple(op.dist_params(rv.owner))
    if type(op) is pm.MvNormal.rv_type:
        mean, covariance = op.dist_params(rv.owner)
        if not reader.free_variables_in([covariance]):
            [matrix] = reader.at_start([covariance])
            if not np.any(matrix * (1 - np.eye(matrix.shape[-1]))):
                return mean, pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
    return None


def effects_law(reader: ModelReader, rv: Variable) -> tuple[Variable, Variable] | None:
    """The mean and sd of a free variable that may hold effects with no correlations."""
    return normal_law(reader, rv) or zero_sum_law(reader, rv)


class EffectsAlgebra(Algebra):
    """`centred` are the variables under an MvNormal of `matrices`. `normals` are other effects."""

    def __init__(
        self,
        reader: ModelReader,
        matrices: Sequence[CorrelationVariable],
        centred: Mapping[Variable, tuple[CorrelationVariable, GaussianTerm]],
        normals: Mapping[Variable, tuple[Variable, Variable]],
    ) -> None:
        super().__init__(reader)
        self.matrices, self.centred, self.normals = {v.rv: v for v in matrices}, centred, normals
        self._factors: dict[CorrelationVariable, Polynomial] = {}
        self._scales: dict[CorrelationVariable, Polynomial] = {}
        for variable in matrices:
            n = variable.n
            symbols = self.declare(FactorEntries(variable), (variable.count, n, n))
            corner = np.outer(*[np.arange(n) == 0] * 2)
            self._factors[variable] = symbols.scaled(np.tri(n) - corner) + Polynomial.constant(
                corner
            )
            if variable.holds_scales:
                self._scales[variable] = self.declare(OwnScales(variable), (n,))

    def structure_in(self, x: Variable) -> list[Variable]:
        """The matrices and effects that `x` reads."""
        return [
            rv
            for rv in self.reader.free_variables_in([x])
            if rv in self.matrices or rv in self.centred or rv in self.normals
        ]

    @override
    def variable(self, rv: Variable) -> Polynomial:
        if rv in self.matrices:
            variable = self.matrices[rv]
            factor = self._chol(variable, np.arange(variable.count).reshape(variable.batch), True)
            if variable.layout is Layout.PACKED_COVARIANCE:
                return factor.take(factor.places[np.tril_indices(variable.n)])
            if variable.layout is Layout.FACTOR:
                return factor
            raise Obstacle(f"it reads {rv.name!r} other than through its Cholesky factor")
        if rv not in self.centred and rv not in self.normals:
            return super().variable(rv)
        noise = self.declare(Noise(rv), self.shape(rv))
        if rv in self.normals:
            mean, sd = self.normals[rv]
            if not self._is_positive(scale := self._single(sd)):
                # Where the model has no density, NaN makes the move reject.
                scale = self._single(pt.switch(sd > 0, sd, np.nan))
            return self.read(mean) + scale * noise
        variable, term = self.centred[rv]
        chol = self._chol(variable, self._fixed(term.which), term.covariance.own_scales)
        coloured = chol @ noise.take(noise.places[..., None])
        scale = self._single(term.scale)
        return self.read(term.mean) + scale * coloured.take(coloured.places[..., 0])

    def _chol(
        self, variable: CorrelationVariable, which: np.ndarray, own_scales: bool
    ) -> Polynomial:
        factors = self._factors[variable]
        factors = factors.take(factors.places[which])
        if own_scales and variable.holds_scales:
            scales = self._scales[variable]
            return scales.take(scales.places[:, None]) * factors
        return factors

    def _fixed(self, which: Variable) -> np.ndarray:
        if self.varies(which) or np.any(self.evaluate(which) == FOREIGN):
            raise Obstacle("the matrix of each group is not fixed, or is one of several variables")
        return np.asarray(self.evaluate(which))

    def _single(self, x: Variable) -> Polynomial:
        shape = self.shape(x)
        numbers, coefficients = self.as_symbols(x, shape)
        return Polynomial.symbols(numbers.reshape(shape)).scaled(coefficients.reshape(shape))

    def _is_positive(self, single: Polynomial) -> bool:
        owners = np.unique(self.owners(single.pruned().monomials))
        return bool(np.all(single.coefficients.data > 0)) and all(
            isinstance(source, OwnScales)
            or (isinstance(source, Variable) and is_positive(self.reader, source))
            for source in (self.declared[i].source for i in owners[owners >= 0])
        )

    @override
    def through(self, x: Variable) -> Polynomial:
        read = [self.matrices[rv] for rv in self.structure_in(x) if rv in self.matrices]
        if len(read) == 1:
            parser = Parser(read[0], self.reader)
            if unwrapped(x) is x and parser.is_own_scales(x):
                return self._scales[read[0]]
            if isinstance(operation(x), Cholesky) or self._is_standardised(x, parser):
                return self._parsed(x, parser)
        return super().through(x)

    def _is_standardised(self, x: Variable, parser: Parser) -> bool:
        """Whether `x` is a factor divided by its own scales."""
        if not parser.variable.holds_scales or self.structure_in(x) != [parser.variable.rv]:
            return False
        try:
            form = parser.parse(x)
        except Obstacle:
            return False
        return form.core is Core.FACTOR and not (
            form.right or parser.without_own_scales(form.left)[1]
        )

    def _parsed(self, x: Variable, parser: Parser) -> Polynomial:
        form = parser.parse(x)
        if not parser.exact:
            raise Obstacle("something is added to the covariance of its effects")
        is_upper = form.core is Core.TRANSPOSED_FACTOR
        vectors, own_scales = parser.without_own_scales(form.right if is_upper else form.left)
        factor = self._chol(parser.variable, self._fixed(form.which), own_scales)
        scales = self._single(multiplied(vectors))
        # A Cholesky op would turn the signs of the columns of a negative scale.
        if form.origin is not None and not self._is_positive(scales):
            raise Obstacle("a scale in it may be negative")
        factor = scales.take(scales.places[..., None]) * factor
        return (factor.take(factor.places.mT) if is_upper else factor).broadcast_to(self.shape(x))

    @override
    def atom(self, x: Variable, reason: Obstacle) -> Polynomial:
        structure = self.structure_in(x)
        if structure and all(rv in self.normals for rv in structure):
            raise NotEffects(structure)
        if structure:
            raise Obstacle(str(reason))
        return super().atom(x, reason)

    @override
    def product(self, x: Variable, operands: Sequence[Variable]) -> Polynomial:
        if not self.structure_in(x):
            return super().product(x, operands)
        try:
            result = reduce(
                matmul if isinstance(operation(x), Dot) else mul, map(self.read, operands)
            )
            is_noise = np.array([isinstance(s.source, Noise) for s in self.declared] + [False])
            owners = self.owners(result.pruned().factors)
            crowded = owners[is_noise[owners].sum(axis=1) > 1]
            if not crowded.size:
                return result
            involved = [self.declared[i].source.rv for i in np.unique(crowded) if is_noise[i]]
        except DegreeTooHigh:
            involved = self.structure_in(x)
        normals = sorted(
            (rv for rv in involved if rv in self.normals), key=lambda rv: self.evaluate(rv).size
        )
        raise NotEffects(normals[:1]) if normals else Obstacle("it multiplies too many variables")
