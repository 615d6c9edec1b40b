"""PyMC's convergence checks, on the few entries that decide them.

They read only the largest R-hat and the least bulk ESS, but ArviZ finds those entry by entry, which
for a large matrix takes longer than sampling. So all free entries are first measured at once.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks
from scipy import fft, special

from pymc_corrmh import _compat
from pymc_corrmh.distributions.probit import CellUniformsRV

# Of each variable, ArviZ gets this many of the worst entries by each measure.
WORST = 10
# Entries are measured in blocks of about this many numbers.
BLOCK = 200_000
# PyMC checks neither R-hat nor ESS with fewer draws than this.
FEWEST_DRAWS = 100
# Chains have not met if an R-hat is above this.
FAILED = 1.05


def check_convergence(idata: Any, model: pm.Model) -> None:
    """Log what `pm.sample` would log about this trace."""
    groups = _compat.groups_of(idata)
    if not any(x.name in groups.get("posterior", ()) for x in model.unobserved_RVs):
        return
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "invalid value|divide by zero|All-NaN", RuntimeWarning)
        # PyMC looks only under the names of free variables, and at its own name for the depth.
        worst = {model.free_RVs[0].name: (("chain", "draw", "entry"), _worst(groups, model))}
        statistics = groups.get("sample_stats", xr.Dataset())
        if "maxdepth_reached" in statistics:
            statistics = statistics.assign(reached_max_treedepth=statistics["maxdepth_reached"])
        small = {"posterior": xr.Dataset(worst), "sample_stats": statistics}
        found = run_convergence_checks(_compat.trace_of(small, {}), model)
    log_warnings(found)


def has_failed(idata: Any, model: pm.Model) -> bool:
    """Whether the trace is long enough to show that its chains have not converged."""
    with np.errstate(all="ignore"):
        worst = np.moveaxis(_worst(_compat.groups_of(idata), model), -1, 0)
        return worst.shape[-1] >= FEWEST_DRAWS and bool((rhat_and_ess(worst)[0] > FAILED).any())


def _worst(groups: dict[str, xr.Dataset], model: pm.Model) -> np.ndarray:
    """The worst entries of the free variables; if some are lost, of the Deterministics too."""
    posterior = groups["posterior"]
    lost = [rv for rv in model.free_RVs if rv.name not in posterior]
    are_uniforms = all(isinstance(rv.owner.op, CellUniformsRV) for rv in lost)
    rvs = model.free_RVs if are_uniforms else model.unobserved_RVs
    parts = [worst_entries(posterior[rv.name].values) for rv in rvs if rv.name in posterior]
    return np.concatenate(parts, axis=-1, dtype=float)


def worst_entries(draws: np.ndarray) -> np.ndarray:
    """From (chain, draw, ...) to (chain, draw, entry), with the largest R-hat and least ESS."""
    entries = draws.reshape(*draws.shape[:2], -1)
    if len(draws) == 1 or draws.shape[1] < FEWEST_DRAWS:
        return entries[..., :1]
    places = free_places(draws)
    if len(places) > 2 * WORST:
        blocks = np.array_split(places, 1 + len(places) * entries[..., 0].size // BLOCK)
        measured = [rhat_and_ess(np.moveaxis(entries[..., x], -1, 0)) for x in blocks if len(x)]
        rhat, ess = np.concatenate(measured, axis=1)
        places = places[np.union1d(np.argsort(-rhat)[:WORST], np.argsort(ess)[:WORST])]
    return entries[..., places] if len(places) else entries[..., :1]


def free_places(draws: np.ndarray) -> np.ndarray:
    """The flat indices of the entries that vary, but for the upper half of a symmetric matrix."""
    is_free = draws.max(axis=(0, 1)) != draws.min(axis=(0, 1))
    if draws.dtype.kind == "f" and draws.ndim >= 4 and draws.shape[-1] == draws.shape[-2]:
        matrices = (x for chain in draws for x in chain)
        if all(abs(x - x.mT).max() <= 1e-12 * abs(x).max() for x in matrices):
            is_free &= np.tri(draws.shape[-1], dtype=bool)
    return np.flatnonzero(is_free)


def rhat_and_ess(draws: np.ndarray) -> np.ndarray:
    """The rank R-hat and bulk ESS (Vehtari et al. 2021) of each of (entry, chain, draw)."""
    half = draws.shape[-1] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1, dtype=float)
    bulk = _normal_scores(halves)
    folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.array([np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk)])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank in its entry. Equal draws share their mean rank."""
    flat = x.reshape(len(x), -1)
    size, order = flat.shape[1], np.argsort(flat)
    order += size * np.arange(len(x))[:, None]
    ordered, is_new = flat.take(order), np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    counts = np.diff(firsts, append=flat.size)
    # Mean ranks are multiples of a half.
    quantiles = special.ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(quantiles[2 * (firsts % size) + counts - 1], counts)
    return scores.reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That within chains, and the estimate from all of them."""
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / x.shape[2]) + x.mean(axis=2).var(axis=1, ddof=1)


def _rhat(x: np.ndarray) -> np.ndarray:
    within, total = _variances(x)
    return np.sqrt(total / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    length, (within, total) = x.shape[2], _variances(x)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - x.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, : length - length % 2] / length
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1.0
    pairs = np.minimum.accumulate(correlations[:, ::2] + correlations[:, 1::2], axis=1)
    # The first lag after the last positive pair counts once, if it is positive.
    after = np.minimum(2 * (pairs > 0).sum(axis=1), correlations.shape[1] - 1)
    time = 2 * pairs.clip(min=0).sum(axis=1) - 1 + correlations[range(len(x)), after].clip(min=0)
    return x[0].size / time.clip(min=1 / np.log10(x[0].size))
