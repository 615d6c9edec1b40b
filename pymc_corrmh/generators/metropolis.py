"""Algorithms 1 and 2 of Córdoba, Varando, Bielza and Larrañaga (2018): a chain for each row."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_corrmh.checks.arguments import positive_numbers, whole_number
from pymc_corrmh.generators.tasks import run_seeded_tasks
from pymc_corrmh.numerics.jit import kernel
from pymc_corrmh.numerics.sphere import accepts, draw_row, perturb_row, surface_exponent

TARGET_ACCEPTANCE = 0.3
# Here the proposal is already almost uniform on the sphere.
LARGEST_TUNED_SIGMA = 10.0


class ChainSettings(NamedTuple):
    """The checked options of a run."""

    eta: float
    sigma: float | None  # None tunes each row's own during burn-in
    burn_in: int
    thin: int


def chain_settings(n: int, etas: np.ndarray, sigma: Any, burn_in: Any, thin: Any) -> ChainSettings:
    """Check the user's options, and fill in the defaults."""
    eta = _single_number("eta", etas)
    if eta < 0.5:
        raise ValueError(
            f"method='metropolis' needs an `eta` of at least 0.5, got {eta:g}: a random walk would "
            "miss most of the nearly singular matrices. Use method='exact'."
        )
    if burn_in is None:
        # A random walk's progress slows in proportion to n, and it has further to go at high eta.
        burn_in = max(1000, math.ceil(20 * n * (1 + math.log1p(eta / n))))
    return ChainSettings(
        eta,
        None if sigma is None else _single_number("sigma", positive_numbers("sigma", sigma)),
        whole_number("burn_in", burn_in, minimum=0),
        1 if thin is None else whole_number("thin", thin),
    )


def _single_number(name: str, values: np.ndarray) -> float:
    if values.size != 1:
        raise ValueError(
            f"`{name}` must be a single number for method='metropolis', which runs one chain; "
            f"got shape {values.shape}. Make one call for each value."
        )
    return values.item()


def fill_chain(rng: np.random.Generator, settings: ChainSettings, out: np.ndarray) -> None:
    """Write successive factors into the zeroed stack `out`."""
    n = out.shape[1]
    out[:, 0, 0] = 1.0

    def fill_row(stream: np.random.Generator, k: int) -> None:
        run_row(stream, n, k, settings, len(out), out[:, k, : k + 1])

    run_seeded_tasks(fill_row, range(n - 1, 0, -1), rng)  # longest first, to balance the threads


def run_row(
    rng: np.random.Generator,
    n: int,
    k: int,
    settings: ChainSettings,
    draws: int,
    out: np.ndarray | None = None,
) -> float:
    """Run row k's chain, writing its draws to any `out`; return the acceptance after burn-in."""
    exponent = surface_exponent(n, k, settings.eta)
    row = np.empty(k + 1)
    draw_row(rng, 0.0, row)  # the paper's start: uniform on the hemisphere
    if settings.sigma is None:
        sigma = _burn_in_and_tune(rng, row, exponent, settings.burn_in)
    else:
        sigma = settings.sigma
        _walk(rng, row, exponent, sigma, settings.burn_in, 1, None)
    return _walk(rng, row, exponent, sigma, draws, settings.thin, out) / (draws * settings.thin)


@kernel
def _walk(
    rng: np.random.Generator,
    row: np.ndarray,
    exponent: float,
    sigma: float,
    draws: int,
    thin: int,
    out: np.ndarray | None,
) -> int:
    """Move `row` by draws * thin steps, and return how many were accepted."""
    proposal = np.empty_like(row)
    accepted = 0
    for draw in range(draws):
        for _ in range(thin):
            if accepts(rng, perturb_row(rng, row, exponent, sigma, proposal)):
                accepted += 1
                for j in range(row.size):
                    row[j] = proposal[j]
        if out is not None:
            for j in range(row.size):
                out[draw, j] = row[j]
    return accepted


@kernel
def _burn_in_and_tune(
    rng: np.random.Generator, row: np.ndarray, exponent: float, steps: int
) -> float:
    # The log ratio has a standard deviation near sigma * sqrt(exponent * free entries).
    sigma = 2.4 / math.sqrt(max(exponent, 1.0) * (row.size - 1))
    for step in range(steps):
        accepted = _walk(rng, row, exponent, sigma, 1, 1, None)
        # Follow the chain quickly on its way in, then settle over the second half.
        gain = 1.0 / (4.0 + 0.2 * max(0, step - steps // 2))
        sigma = min(sigma * math.exp(gain * (accepted - TARGET_ACCEPTANCE)), LARGEST_TUNED_SIGMA)
    return sigma
