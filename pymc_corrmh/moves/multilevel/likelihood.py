"""The log likelihood of each family, with its derivatives."""

import math

import numpy as np
from scipy.special import expit

from pymc_corrmh.moves.multilevel.design import (
    BINOMIAL,
    COUNT,
    FAMILY,
    NORMAL,
    POISSON,
    SHAPE,
    SIGMA,
    START,
    STOP,
    STUDENT,
    Rows,
)
from pymc_corrmh.numerics.jit import inlined, kernel

PREDICTOR, SCORE, WEIGHT = range(3)


@kernel
def log_likelihood(
    rows: Rows, parameters: np.ndarray, by_row: np.ndarray, slopes: np.ndarray, wanted: bool
) -> float:
    """Fill in scores and weights from the predictor, and add to the `slopes` of the parameters.

    Unless the value is `wanted`, it lacks the logarithms that the derivatives do not need.
    """
    total, y, trials = 0.0, rows.response, rows.trials
    for s in range(rows.segments.shape[0]):
        segment = rows.segments[s]
        span = range(np.uint64(segment[START]), np.uint64(segment[STOP]))
        family, count = segment[FAMILY], segment[COUNT]
        sigma, shape = parameters[segment[SIGMA]], parameters[segment[SHAPE]]
        if not (sigma > 0.0 and shape > 0.0):
            return -math.inf
        precision, misfit, by_shape = 1.0 / (sigma * sigma), 0.0, 0.0
        if family == NORMAL:
            for r in span:
                residual = y[r] - by_row[PREDICTOR, r]
                by_row[SCORE, r], by_row[WEIGHT, r] = precision * residual, precision
                misfit += precision * residual * residual
            total -= 0.5 * misfit
        elif family == STUDENT:
            # The weights of EM, shrunk to average the Fisher information, but never so far that
            # Newton's steps would overshoot.
            shrink = max((shape + 1.0) / (shape + 3.0), 0.6)
            logs = 0.0
            for r in span:
                residual = y[r] - by_row[PREDICTOR, r]
                squared = precision * residual * residual
                weight = (shape + 1.0) / (shape + squared)
                by_row[SCORE, r] = weight * precision * residual
                by_row[WEIGHT, r] = weight * precision * shrink
                misfit += weight * squared
                logs += math.log1p(squared / shape)
            half = 0.5 * shape
            constant = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(shape)
            total += count * constant - (half + 0.5) * logs
            by_shape = count * (_digamma(half + 0.5) - _digamma(half)) - logs
            by_shape = 0.5 * (by_shape + (misfit - count) / shape)
        elif family == POISSON:
            for r in span:
                mean = math.exp(by_row[PREDICTOR, r])
                by_row[SCORE, r], by_row[WEIGHT, r] = y[r] - mean, mean
                total += y[r] * by_row[PREDICTOR, r] - mean
        elif family == BINOMIAL:
            for r in span:
                chance = _logistic(by_row[PREDICTOR, r])
                by_row[SCORE, r] = y[r] - trials[r] * chance
                by_row[WEIGHT, r] = trials[r] * chance * (1.0 - chance)
            if wanted:
                for r in span:
                    logit = by_row[PREDICTOR, r]
                    total += y[r] * logit - trials[r] * _softplus(logit)
        else:
            # In its logit, the negative binomial is a binomial with y + alpha trials.
            log_shape = math.log(shape)
            for r in span:
                logit, size = by_row[PREDICTOR, r] - log_shape, y[r] + shape
                chance, softplus = _logistic(logit), _softplus(logit)
                by_row[SCORE, r] = y[r] - size * chance
                by_row[WEIGHT, r] = size * chance * (1.0 - chance)
                by_shape += _digamma(size) - softplus - by_row[SCORE, r] / shape
                total += y[r] * logit - size * softplus + (math.lgamma(size) if wanted else 0.0)
            total -= count * math.lgamma(shape)
            by_shape -= count * _digamma(shape)
        if family <= STUDENT:
            total -= count * math.log(sigma)
            slopes[segment[SIGMA]] += (misfit - count) / sigma
        slopes[segment[SHAPE]] += by_shape
    return total


@inlined
def _logistic(x: float) -> float:
    """Good to 1e-9, which is ample for a force. Unlike `exp`, it lets a loop vectorise."""
    t = max(min(-x, 36.0), -36.0) / 128.0
    odds = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    for _ in range(7):
        odds *= odds
    return 1.0 / (1.0 + odds)


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log(1.0 + math.exp(-abs(x)))


@kernel
def _digamma(x: float) -> float:
    """Good to 1e-8, which is ample for a force."""
    total = 0.0
    while x < 6.0:
        total -= 1.0 / x
        x += 1.0
    f = 1.0 / (x * x)
    return total + math.log(x) - 0.5 / x - f * (1 / 12 - f * (1 / 120 - f / 252))


def fit_to_response(rows: Rows, precision: float) -> np.ndarray:
    """A predictor that follows the data, with its scores and weights, as GLM fitting starts."""
    by_row = np.zeros((3, len(rows.response)))
    for start, stop, family in rows.segments[:, [START, STOP, FAMILY]]:
        y, trials = rows.response[start:stop], rows.trials[start:stop]
        if family <= STUDENT:
            predictor, weight = y, precision
        elif family == BINOMIAL:
            p = (y + 0.5) / (trials + 1.0)
            predictor, weight = np.log(p / (1.0 - p)), trials * p * (1.0 - p)
        else:
            predictor, weight = np.log(y + 0.5), y + 0.5 if family == POISSON else 1.0
        by_row[PREDICTOR, start:stop], by_row[WEIGHT, start:stop] = predictor, weight
    return by_row


def draw_response(
    rng: np.random.Generator, rows: Rows, predictor: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """A new response for each row."""
    drawn = np.empty(len(predictor))
    for start, stop, family, sigma, shape, count in rows.segments:
        at, sigma, shape = slice(start, stop), parameters[sigma], parameters[shape]
        if family <= STUDENT:
            noise = rng.standard_normal(count) if family == NORMAL else rng.standard_t(shape, count)
            drawn[at] = predictor[at] + sigma * noise
        elif family == BINOMIAL:
            drawn[at] = rng.binomial(rows.trials[at].astype(int), expit(predictor[at]))
        else:
            spread = 1.0 if family == POISSON else rng.gamma(shape, 1.0 / shape, count)
            # NumPy draws no larger counts.
            drawn[at] = rng.poisson(np.minimum(spread * np.exp(predictor[at]), 1e18))
    return drawn
