"""The random variables that hold correlation matrices: ours, and PyMC's two LKJ priors."""

from enum import Enum, auto

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_corrmh import _compat
from pymc_corrmh.checks.arguments import positive_numbers
from pymc_corrmh.constraints.region import Region
from pymc_corrmh.distributions import (
    ConstrainedCholeskyRV,
    ConstrainedCorrelationRV,
    UniformCorrelationCholeskyRV,
    UniformCorrelationRV,
)
from pymc_corrmh.model.constrained.codec import codec_for
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.graph.evaluation import interpret
from pymc_corrmh.model.reader import Cached, ModelReader, Point
from pymc_corrmh.model.variables import codecs
from pymc_corrmh.transforms import CorrelationCholeskyTransform, CorrelationTransform
from pymc_corrmh.transforms.constrained import (
    ConstrainedCholeskyTransform,
    ConstrainedCorrelationTransform,
)


class Layout(Enum):
    """What the variable's untransformed value is."""

    MATRIX = auto()
    FACTOR = auto()
    UPPER_TRIANGLE = auto()
    PACKED_COVARIANCE = auto()


# For each op, its layout and the class of its default transform.
KINDS = {
    UniformCorrelationRV: (Layout.MATRIX, CorrelationTransform),
    UniformCorrelationCholeskyRV: (Layout.FACTOR, CorrelationCholeskyTransform),
    ConstrainedCorrelationRV: (Layout.MATRIX, ConstrainedCorrelationTransform),
    ConstrainedCholeskyRV: (Layout.FACTOR, ConstrainedCholeskyTransform),
    _compat.LKJCorrRV: (
        Layout.FACTOR if _compat.LKJCORR_IS_FACTOR else Layout.UPPER_TRIANGLE,
        _compat.LKJCorrTransform,
    ),
    _compat.LKJCholeskyCovRV: (
        Layout.PACKED_COVARIANCE,
        pm.distributions.transforms.CholeskyCovPacked,
    ),
}


class UnreadableTransform(ValueError):
    pass


def is_correlation(rv: Variable) -> bool:
    return rv.owner is not None and type(rv.owner.op) in KINDS


def region_of(rv: Variable) -> Region | None:
    """The known and bounded entries of a correlation variable, if it has any."""
    return getattr(rv.owner.op, "region", None) if is_correlation(rv) else None


class CorrelationVariable:
    """A free variable, seen as a stack of `count` factors of size `n`."""

    def __init__(self, reader: ModelReader, rv: Variable) -> None:
        self.rv, self.name, self.region = rv, rv.name, region_of(rv)
        self._model_rvs = reader.rvs
        self.value = reader.model.rvs_to_values[rv]
        self.layout, default_transform = KINDS[type(rv.owner.op)]
        transform = reader.model.rvs_to_transforms[rv]
        fits = (
            type(transform) is default_transform
            and getattr(transform, "region", None) == self.region
        )
        if transform is not None and not fits:
            raise UnreadableTransform(
                f"CholRowMetropolis cannot read the transform of {rv.name!r}. Remove its "
                "`transform` argument, or leave it out of `vars`."
            )
        self.holds_scales = self.layout is Layout.PACKED_COVARIANCE
        if self.holds_scales:
            *_, n, self.eta, self.scale_prior = rv.owner.inputs
        else:
            *_, n, self.eta = rv.owner.inputs
        self.is_packed = self.layout in (Layout.UPPER_TRIANGLE, Layout.PACKED_COVARIANCE)
        self.n = int(reader.at_start([n if self.is_packed else rv.shape[-1]])[0].item())
        self._shape = np.shape(reader.start[self.value.name])
        self.batch = self._shape[: rv.ndim - (1 if self.is_packed else 2)]
        self.codec = self._codec(transform)
        self.count = self.codec.count
        self.etas = Cached(reader, [self.eta], self._one_eta_each)

    def _codec(self, transform: object) -> codecs.Codec:
        batch, n = self.batch, self.n
        if self.region is not None:
            return codec_for(
                batch, self.region, transform is not None, self.layout is Layout.FACTOR
            )
        if self.layout is Layout.PACKED_COVARIANCE:
            return codecs.PackedCovariance(batch, n, transform is not None)
        if self.layout is Layout.UPPER_TRIANGLE:
            return codecs.UpperTriangle(batch, n, transform is not None)
        if transform is None:
            return (codecs.Matrix if self.layout is Layout.MATRIX else codecs.Factor)(batch, n)
        if isinstance(transform, CorrelationTransform | CorrelationCholeskyTransform):
            return codecs.Partials(batch, n, transform.scale)
        positions = np.tril(np.arange(n * n, dtype=float).reshape(n, n), -1) + np.eye(n)
        order = interpret(_compat.LKJCorrTransform(n).forward(positions))
        return codecs.Ratios(batch, n, order.astype(int))

    def _one_eta_each(self, eta: np.ndarray) -> np.ndarray:
        return np.broadcast_to(positive_numbers("eta", eta), self.batch).flatten()

    def natural_value(self, factors: Variable, scales: Variable) -> Variable:
        """The graph of the variable's untransformed value."""
        if self.layout is Layout.PACKED_COVARIANCE:
            return (scales[0, :, None] * factors[0])[np.tril_indices(self.n)]
        factor = factors.reshape((*self.batch, self.n, self.n))
        if self.layout is Layout.FACTOR:
            return factor
        matrix = factor @ factor.mT
        if self.layout is Layout.UPPER_TRIANGLE:
            return matrix[np.triu_indices(self.n, 1)]
        return pt.switch(np.eye(self.n, dtype=bool), 1.0, matrix)

    def own_terms(self, scales: Variable) -> list[Variable]:
        """The log prior of the scales, if the variable holds them."""
        if not self.holds_scales:
            return []
        # `pm.logp` may clone the graph, after which the model's variables would be strangers in it.
        parents = list(sources(self.scale_prior.owner.inputs, self._model_rvs) & self._model_rvs)
        holes = [parent.type() for parent in parents]
        prior = graph_replace(
            self.scale_prior, dict(zip(parents, holes, strict=True)), strict=False
        )
        hole = pt.tensor(dtype=scales.dtype, shape=(self.n,))
        filled = dict(
            zip([hole, *holes], [pt.specify_shape(scales[0], self.n), *parents], strict=True)
        )
        return [graph_replace(pm.logp(prior, hole), filled, strict=False)]

    def read(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """New arrays of the factors and scales at `point`."""
        value = point[self.value.name]
        if value.shape != self._shape:
            raise ValueError(
                f"The shape of {self.name!r} has changed. Make a new CholRowMetropolis()."
            )
        factors, scales = self.codec.decode(value)
        if not factors.diagonal(axis1=1, axis2=2).min() > 0.0:
            raise ValueError(
                f"The value of {self.name!r} is not positive definite. Give `initvals` a valid "
                "one, or leave it out to start from the identity."
            )
        return factors, scales

    def encode(
        self, factors: np.ndarray, scales: np.ndarray | None, draws: tuple[int, ...] = ()
    ) -> np.ndarray:
        """The value to put in the point. Only a variable that holds scales needs them.

        For a variable of one matrix, the stack may be of `draws` instead.
        """
        scales = np.ones(factors.shape[:2]) if scales is None else scales
        value = self.codec.encode(factors, scales)
        return value.reshape(draws + self._shape).astype(self.value.dtype, copy=False)
