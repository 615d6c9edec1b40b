"""Distribution functions as log odds, log F − log(1 − F), and the normal scores Φ⁻¹(F) of those.

Log odds keep their digits in both tails. Each kernel takes vectors, and returns a matrix: a row of
values, and a row of slopes for each argument that has one.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import inlined, kernel
from pymc_corrmh.numerics.probit.special import (
    LOG_ROOT_2_PI,
    TINY,
    clip,
    exp,
    log,
    scaled_cdf,
    scaled_quantile,
)
from pymc_corrmh.numerics.probit.truncated import FAR
from pymc_corrmh.numerics.special import digamma_difference, log_rising_factorial

# Stands for infinite log odds. A gradient that passes through it stays finite.
SURE = FAR**2
# Beyond these log odds, `scaled_quantile` is outside its fit.
FITTED = 1200.0
ROOT_2_PI = math.sqrt(2.0 * math.pi)
PRECISION, MOST_TERMS = 1e-14, 100_000
# Up to this count, summing probabilities is quicker than a continued fraction.
MOST_SUMMED = 60


@kernel
def normal_scores(log_odds: np.ndarray) -> np.ndarray:
    out = np.empty((2, len(log_odds)))
    scores, slopes = out[0], out[1]
    for i in range(len(log_odds)):
        size = clip(abs(log_odds[i]), 0.0, FITTED)
        larger = 1.0 / (1.0 + exp(-size))
        # The smaller tail is larger * exp(-size).
        z = scaled_quantile(0.5, math.sqrt(clip(2.0 * (size - log(2.0 * larger)), 0.0, math.inf)))
        z = clip(z, -FAR, -TINY)
        scores[i] = -z if log_odds[i] > 0.0 else z
        slopes[i] = ROOT_2_PI * larger * scaled_cdf(z, z)
    for i in range(len(log_odds)):
        if not abs(log_odds[i]) < FITTED:
            z, slopes[i] = _far_score(abs(log_odds[i]))
            scores[i] = math.copysign(z, log_odds[i])
    return out


@inlined
def _far_score(size: float) -> tuple[float, float]:
    """By iterating z²/2 = size + log(Mills' ratio / √(2π)), with the ratio's asymptotic series."""
    if size >= 0.1 * SURE:
        return FAR, 0.0
    z, ratio = math.sqrt(2.0 * size), 0.0
    for _ in range(4):
        x = 1.0 / (z * z)
        ratio = (1.0 - x * (1.0 - 3.0 * x * (1.0 - 5.0 * x))) / z
        z = math.sqrt(2.0 * (size + math.log(ratio) - LOG_ROOT_2_PI))
    return z, ratio


@inlined
def _log_sigmoids(x: float) -> tuple[float, float]:
    """Of x and of -x."""
    shared = math.log1p(math.exp(-abs(x)))
    return min(x, 0.0) - shared, min(-x, 0.0) - shared


@inlined
def _odds_of_tail(log_tail: float) -> tuple[float, float]:
    """Its log odds, and their slope in it."""
    rest = clip(-math.expm1(log_tail), TINY, 1.0)
    return log_tail - math.log(rest), 1.0 / rest


@kernel
def hazard_log_odds(log_hazards: np.ndarray) -> np.ndarray:
    """Where the upper tail is exp(-hazard)."""
    out = np.empty((2, len(log_hazards)))
    odds, slopes = out[0], out[1]
    for i in range(len(log_hazards)):
        log_hazard = clip(log_hazards[i], -SURE, 400.0)
        h = exp(log_hazard)
        # The lower tail over the hazard, by a series where the difference would lose digits.
        series = 1.0 - h / 2 * (1.0 - h / 3 * (1.0 - h / 4 * (1.0 - h / 5 * (1.0 - h / 6))))
        ratio = series if h < 0.04 else (1.0 - exp(-h)) / h
        odds[i], slopes[i] = h + log_hazard + log(ratio), 1.0 / ratio
    return out


@kernel
def gamma_log_odds(shapes: np.ndarray, log_x: np.ndarray) -> np.ndarray:
    """Of the regularised incomplete gamma function."""
    out = np.zeros((3, len(shapes)))
    for i in range(len(shapes)):
        a, x = shapes[i], math.exp(log_x[i])
        if a <= 0.0 or x >= SURE or log_x[i] <= -FAR:
            out[0, i] = SURE if a <= 0.0 or x >= SURE else -SURE
            continue
        sign = 1.0 if x < a + 1.0 else -1.0
        rest, by_a = _gamma_series(a, x) if sign > 0.0 else _gamma_fraction(a, x)
        odds, slope = _odds_of_tail(a * log_x[i] - x - math.lgamma(a) + math.log(rest))
        digamma = digamma_difference(1.0, a) - 1.0 / a - np.euler_gamma
        out[0, i], out[1, i] = sign * odds, sign * slope * (log_x[i] - digamma + by_a)
        out[2, i] = slope / rest
    return out


@inlined
def _gamma_series(a: float, x: float) -> tuple[float, float]:
    """The lower tail over x^a exp(-x) / Γ(a), and the slope of its log in a."""
    term = total = harmonic = 1.0 / a
    by_a = -term * harmonic
    for k in range(1, MOST_TERMS):
        inverse = 1.0 / (a + k)
        term, harmonic = term * x * inverse, harmonic + inverse
        total, by_a = total + term, by_a - term * harmonic
        if not term > PRECISION * total:
            break
    return total, by_a / total


@inlined
def _gamma_fraction(a: float, x: float) -> tuple[float, float]:
    """The same for the upper tail, by Legendre's continued fraction and Lentz's method."""
    base = x + 1.0 - a
    value, c, d = base, base, 0.0
    by_a, c_by_a, d_by_a = -1.0 / base, -1.0 / base, 0.0  # All are slopes of logs.
    for k in range(1, MOST_TERMS):
        top, base = k * (a - k), base + 2.0
        new_c, new_d = base + top / c, 1.0 / (base + top * d)
        c_by_a = ((k - top * c_by_a) / c - 1.0) / new_c
        d_by_a = (1.0 - (k + top * d_by_a) * d) * new_d
        c, d = new_c, new_d
        value, by_a = value * c * d, by_a + c_by_a + d_by_a
        if not abs(c * d - 1.0) + abs(c_by_a + d_by_a) > PRECISION:
            break
    return 1.0 / value, -by_a


@kernel
def beta_log_odds(a: np.ndarray, b: np.ndarray, logit: np.ndarray) -> np.ndarray:
    """Of the regularised incomplete beta function."""
    out = np.empty((4, len(a)))
    for i in range(len(a)):
        out[0, i], out[1, i], out[2, i], out[3, i] = _beta(a[i], b[i], logit[i])
    return out


@kernel
def negative_binomial_log_odds(n: np.ndarray, logit: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of at most so many failures before n successes. The counts have no slope."""
    out = np.zeros((3, len(n)))
    for i in range(len(n)):
        if 0.0 <= counts[i] <= MOST_SUMMED and 0.0 < n[i] < 1e4 and abs(logit[i]) < FAR:
            log_p, log_q = _log_sigmoids(logit[i])
            q, term, total, harmonic, by_n, failures = math.exp(log_q), 1.0, 1.0, 0.0, 0.0, 0.0
            for k in range(int(counts[i])):
                term, harmonic = term * (q * (n[i] + k) / (k + 1)), harmonic + 1.0 / (n[i] + k)
                total, by_n = total + term, by_n + term * harmonic
                failures += term * (k + 1)
            log_cdf = n[i] * log_p + math.log(total)
            if log_cdf < -1e-4:  # Nearer to 1, it leaves too few digits for the upper tail.
                out[0, i], slope = _odds_of_tail(log_cdf)
                out[1, i] = slope * (log_p + by_n / total)
                out[2, i] = slope * (n[i] * q - (1.0 - q) * failures / total)
                continue
        out[0, i], out[1, i], _, out[2, i] = _beta(n[i], counts[i] + 1.0, logit[i])
    return out


@kernel
def beta_binomial_log_odds(
    a: np.ndarray, b: np.ndarray, n: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Of at most so many successes in n trials. Only a and b have slopes."""
    out = np.zeros((3, len(a)))
    for i in range(len(a)):
        if not (0.0 <= counts[i] < n[i] and a[i] > 0.0 and b[i] > 0.0):
            out[0, i] = -SURE if counts[i] < 0.0 else SURE
            continue
        # The tail with fewer terms serves, unless it leaves too few digits for the other.
        is_lower = 2.0 * counts[i] < n[i]
        for _ in range(2):
            sign, last = (1.0, counts[i]) if is_lower else (-1.0, n[i] - counts[i] - 1.0)
            own, other = (a[i], b[i]) if is_lower else (b[i], a[i])
            log_tail, by_own, by_other = _beta_binomial_tail(own, other, n[i], last)
            odds, slope = _odds_of_tail(log_tail)
            out[0, i] = sign * odds
            out[1, i] = sign * slope * (by_own if is_lower else by_other)
            out[2, i] = sign * slope * (by_other if is_lower else by_own)
            if log_tail < -1e-3:
                break
            is_lower = not is_lower
    return out


@inlined
def _beta_binomial_tail(a: float, b: float, n: float, last: float) -> tuple[float, float, float]:
    """log P(Y ≤ last) and its slopes, from the ratio of each probability to the one above it."""
    term, total, k = 1.0, 1.0, last
    term_by_a = term_by_b = by_a = by_b = 0.0  # Those of the term are slopes of its log.
    # If a ≥ 1, terms that have begun to fall go on falling.
    while k > 0.0 and (a < 1.0 or term > PRECISION * total) and total < SURE:
        over_a, rest = 1.0 / (k - 1.0 + a), n - k + b
        term *= k * rest * over_a / (n - k + 1.0)
        term_by_a, term_by_b = term_by_a - over_a, term_by_b + 1.0 / rest
        total, by_a, by_b = total + term, by_a + term * term_by_a, by_b + term * term_by_b
        k -= 1.0
    if not total < SURE:  # So `last` is far in the other tail.
        return 0.0, 0.0, 0.0
    logp = log_rising_factorial(a, last) + log_rising_factorial(b, n - last)
    logp += log_rising_factorial(n - last + 1.0, last) - math.lgamma(last + 1.0)
    shared = digamma_difference(a + b, n)
    return (
        logp - log_rising_factorial(a + b, n) + math.log(total),
        digamma_difference(a, last) - shared + by_a / total,
        digamma_difference(b, n - last) - shared + by_b / total,
    )


@kernel
def _beta(a: float, b: float, logit: float) -> tuple[float, float, float, float]:
    if a <= 0.0 or b <= 0.0 or abs(logit) >= FAR:
        return (SURE if a <= 0.0 or (b > 0.0 and logit > 0.0) else -SURE), 0.0, 0.0, 0.0
    # The fraction converges quickly for the smaller tail, roughly.
    is_lower = logit < math.log((a + 1.0) / (b + 1.0))
    a, b, logit = (a, b, logit) if is_lower else (b, a, -logit)
    log_x, log_rest = _log_sigmoids(logit)
    value, by_a, by_b = _beta_fraction(a, b, math.exp(log_x))
    log_beta = math.lgamma(min(a, b)) - log_rising_factorial(max(a, b), min(a, b))
    odds, slope = _odds_of_tail(a * log_x + b * log_rest - log_beta - math.log(a * value))
    by_a = slope * (log_x + digamma_difference(a, b) - 1.0 / a - by_a)
    by_b = slope * (log_rest + digamma_difference(b, a) - by_b)
    if is_lower:
        return odds, by_a, by_b, slope * a * value
    return -odds, -by_b, -by_a, slope * a * value


@inlined
def _beta_fraction(a: float, b: float, x: float) -> tuple[float, float, float]:
    """x^a (1 − x)^b / (a B(a, b)) over the lower tail, and the slopes of its log in a and b."""
    value, c, d = 1.0, 1.0, 0.0
    by_a = by_b = c_by_a = c_by_b = d_by_a = d_by_b = 0.0  # All are slopes of logs.
    before = math.inf
    for k in range(1, MOST_TERMS):
        m, inverse = k // 2, 1.0 / ((a + (k - 1)) * (a + k))
        if k % 2:
            top_by_b = -(a + m) * x * inverse
            top, top_by_a = top_by_b * (a + b + m), top_by_b - (a + b + m) * x * inverse
        else:
            top_by_b = m * x * inverse
            top, top_by_a = top_by_b * (b - m), 0.0
        top_by_a -= top * (2.0 * a + (2 * k - 1)) * inverse
        over_both, new_d = 1.0 / (c + top), 1.0 / (1.0 + top * d)
        c_by_a = (top_by_a - top * c_by_a) * over_both
        c_by_b = (top_by_b - top * c_by_b) * over_both
        d_by_a = -(top_by_a + top * d_by_a) * d * new_d
        d_by_b = -(top_by_b + top * d_by_b) * d * new_d
        c, d = 1.0 + top / c, new_d
        value, by_a, by_b = value * c * d, by_a + c_by_a + d_by_a, by_b + c_by_b + d_by_b
        change = abs(c * d - 1.0) + abs(c_by_a + d_by_a) + abs(c_by_b + d_by_b)
        if not change + before > PRECISION:
            break
        before = change
    return value, by_a, by_b
