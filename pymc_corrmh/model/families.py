"""The priors that the informed kernels evaluate themselves, as `numerics.priors` coefficients."""

from collections.abc import Callable
from typing import Any

import pymc as pm

from pymc_corrmh.numerics.priors import (
    ABSOLUTE,
    CENTRE,
    INVERSE,
    LOG_CENTRE,
    LOG_PRECISION,
    LOWER,
    POWER,
    PRECISION,
    RATE,
    TAIL,
    TAIL_PRECISION,
    UPPER,
)

Coefficients = dict[int, Any]


def _normal(centre: Any, sigma: Any) -> Coefficients:
    return {CENTRE: centre, PRECISION: sigma**-2}


def _student(nu: Any, centre: Any, sigma: Any) -> Coefficients:
    return {CENTRE: centre, TAIL: 0.5 * (nu + 1), TAIL_PRECISION: 1 / (nu * sigma**2)}


# Each takes the parameters of the op, which are not always those of the distribution.
FAMILIES: dict[type, Callable[..., Coefficients]] = {
    pm.Flat.rv_type: dict,
    pm.HalfFlat.rv_type: lambda: {LOWER: 0},
    pm.Uniform.rv_type: lambda lower, upper: {LOWER: lower, UPPER: upper},
    pm.Normal.rv_type: _normal,
    pm.HalfNormal.rv_type: lambda start, sigma: _normal(start, sigma) | {LOWER: start},
    pm.TruncatedNormal.rv_type: lambda centre, sigma, lower, upper: (
        _normal(centre, sigma) | {LOWER: lower, UPPER: upper}
    ),
    pm.StudentT.rv_type: _student,
    pm.HalfStudentT.rv_type: lambda nu, sigma: _student(nu, 0, sigma) | {LOWER: 0},
    pm.Cauchy.rv_type: lambda centre, scale: _student(1, centre, scale),
    pm.HalfCauchy.rv_type: lambda scale: _student(1, 0, scale) | {LOWER: 0},
    pm.Laplace.rv_type: lambda centre, scale: {CENTRE: centre, ABSOLUTE: 1 / scale},
    pm.Exponential.rv_type: lambda scale: {LOWER: 0, RATE: 1 / scale},
    pm.Gamma.rv_type: lambda shape, scale: {LOWER: 0, POWER: shape - 1, RATE: 1 / scale},
    pm.InverseGamma.rv_type: lambda shape, scale: {LOWER: 0, POWER: -shape - 1, INVERSE: scale},
    pm.LogNormal.rv_type: lambda centre, sigma: {
        LOWER: 0,
        POWER: -1,
        LOG_CENTRE: centre,
        LOG_PRECISION: sigma**-2,
    },
}
