"""One draw, and the logp with its gradient, against `pm.LKJCorr`.

Run with PyMC 6: OPENBLAS_NUM_THREADS=1 python benchmarks/priors.py
"""

import time
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import rewrite_pregrad

from pymc_corrmh import UniformCorrelationCholesky

N, ETA, ROUNDS = 50, 2.0, 40
WEIGHTS, DATA = np.split(np.random.default_rng(0).normal(size=(N + 10, N)), [N])


def whole_draw(prior: type) -> Callable:
    return partial(pm.draw, prior.dist(n=N, eta=ETA))


def compiled_draw(prior: type) -> Callable:
    return pm.compile([], prior.dist(n=N, eta=ETA))


def logp_and_gradient(prior: type, add_term: Callable = lambda factor: None) -> Callable:
    with pm.Model() as model:
        factor = prior("L", n=N, eta=ETA)
        add_term(factor)
    logp, [value] = rewrite_pregrad(model.logp()), model.value_vars  # as PyMC's NUTS does
    function = pm.compile([value], [logp, pytensor.grad(logp, value)], trust_input=True)
    typical = UniformCorrelationCholesky.dist(N, ETA)
    point = model.rvs_to_transforms[factor].forward(pm.draw(typical, random_seed=0)).eval()
    return partial(function, point)


# For each case, what makes the function to time, and the calls in a round.
CASES = {
    "`pm.draw`, the whole call": (whole_draw, 1),
    "a draw from the compiled function": (compiled_draw, 200),
    "logp and gradient: the prior alone": (logp_and_gradient, 500),
    "with a term linear in L": (
        partial(logp_and_gradient, add_term=lambda L: pm.Potential("y", (WEIGHTS * L).sum())),
        500,
    ),
    "with 10 `MvNormal` observations": (
        partial(logp_and_gradient, add_term=lambda L: pm.MvNormal("y", chol=L, observed=DATA)),
        100,
    ),
}


def microseconds(functions: list[Callable], calls: int) -> np.ndarray:
    """CPU time for each round and function. They take turns, so both meet the same load."""
    for function in functions:
        function()
    timers = [timeit.Timer(function, timer=time.process_time) for function in functions]
    return np.array(
        [[1e6 * timer.timeit(calls) / calls for timer in timers] for _ in range(ROUNDS)]
    )


def main() -> None:
    print(f"PyMC {pm.__version__}, n = {N}. Medians of {ROUNDS} rounds:\n")
    print("| case | ours (µs) | `pm.LKJCorr` (µs) | ours ÷ theirs |\n|---|---|---|---|")
    for case, (make, calls) in CASES.items():
        times = microseconds([make(UniformCorrelationCholesky), make(pm.LKJCorr)], calls)
        ours, theirs = np.median(times, axis=0)
        ratio = np.median(times[:, 0] / times[:, 1])
        print(f"| {case} | {ours:,.0f} | {theirs:,.0f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
