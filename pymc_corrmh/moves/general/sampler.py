"""Sweep the rows against any likelihood, and tune the proposals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_corrmh.moves.base import Memory, Report, step_change
from pymc_corrmh.moves.general import independent, perturb
from pymc_corrmh.moves.general.target import Target

# Tuning draws in the first window; each later window ends at twice the previous end.
FIRST_WINDOW = 25
# "auto" learns independent proposals while count * n³, their memory, is below this.
LEARNING_LIMIT = 250_000
# Where independent proposals win, "auto" still perturbs this often, to walk out of the tails.
PERTURB_SHARE = 0.2


@dataclass(frozen=True)
class GeneralSampler:
    """`proposal` is "perturb", "independent", or "auto" for the better of the two in each row."""

    proposal: str
    sweeps: int
    sigma: np.ndarray
    """The starting step sizes, of shape (count, n - 1)."""

    def new_memory(self) -> Memory:
        count, n = self.sigma.shape[0], self.sigma.shape[1] + 1
        memory: Memory = {"sweeps_tuned": np.zeros((), int), "sigma": self.sigma.copy()}
        if self.proposal == "independent" or (
            self.proposal == "auto" and count * n**3 < LEARNING_LIMIT
        ):
            memory |= independent.empty_memory(count, n)
            memory |= {"lead": np.zeros((count, n - 1)), "windows": np.zeros((), int)}
        return memory

    def sample_prior(
        self,
        rng: np.random.Generator,
        memory: Memory,
        tuning: bool,
        factors: np.ndarray,
        etas: np.ndarray,
    ) -> Report:
        """Make one draw when nothing depends on the rows."""
        if self.proposal != "perturb":
            independent.draw_prior(rng, factors, etas)
            return Report(np.ones_like(self.sigma), np.full_like(self.sigma, np.nan))
        sigma = memory["sigma"]
        accepted = perturb.sweep_prior(rng, factors, etas, sigma, self.sweeps)
        if tuning:
            _tune_sigma(memory, accepted)
        return Report(accepted, sigma)

    def sample(
        self,
        rng: np.random.Generator,
        memory: Memory,
        tuning: bool,
        factors: np.ndarray,
        etas: np.ndarray,
        log_likelihood: Callable[[], float],
    ) -> Report:
        """Make one draw."""
        target = Target(log_likelihood)
        sigma = memory["sigma"]
        accepted = np.zeros_like(sigma)
        for _ in range(self.sweeps):
            if tuning:
                accepted += self._tuning_sweep(rng, memory, factors, etas, target)
            else:
                fresh = self._rows_to_draw_afresh(rng, memory)
                accepted += _sweep(rng, memory, factors, etas, target, fresh)
        if self.proposal == "independent" and not tuning:
            sigma = np.full_like(sigma, np.nan)
        return Report(accepted / self.sweeps, sigma)

    def _rows_to_draw_afresh(self, rng: np.random.Generator, memory: Memory) -> np.ndarray:
        if self.proposal == "auto" and "lead" in memory and rng.random() > PERTURB_SHARE:
            return memory["lead"] > 0
        return np.full(self.sigma.shape, self.proposal == "independent")

    def _tuning_sweep(
        self,
        rng: np.random.Generator,
        memory: Memory,
        factors: np.ndarray,
        etas: np.ndarray,
        target: Target,
    ) -> np.ndarray:
        """Alternate the two moves, and record by how far the independent one out-jumps."""
        learning = "lead" in memory
        seen = int(memory["seen"]) if learning else 0
        afresh = seen % 2 == 1 and bool(memory["fitted"].any())
        before = factors.copy()
        accepted = _sweep(rng, memory, factors, etas, target, np.full(self.sigma.shape, afresh))
        if not afresh:
            _tune_sigma(memory, accepted)
        if learning:
            jumps = ((factors - before)[:, 1:] ** 2).sum(axis=-1)
            memory["lead"] += jumps if afresh else -jumps
            independent.observe(memory, factors)
            windows = int(memory["windows"])
            if memory["seen"] == FIRST_WINDOW * self.sweeps * 2 ** max(windows - 1, 0):
                independent.refit(memory)
                memory["windows"] += 1
                # The jumps of the first windows are mostly the way in from the start.
                memory["lead"] *= 0.1 if windows > 1 else 0.0
        return accepted


def _tune_sigma(memory: Memory, accepted: np.ndarray) -> None:
    wanted = perturb.wanted_acceptance(accepted.shape[1] + 1)
    change = step_change(accepted, wanted, int(memory["sweeps_tuned"]))
    memory["sigma"] = np.minimum(memory["sigma"] * np.exp(change), perturb.LARGEST_SIGMA)
    memory["sweeps_tuned"] += 1


def _sweep(
    rng: np.random.Generator,
    memory: Memory,
    factors: np.ndarray,
    etas: np.ndarray,
    target: Target,
    afresh: np.ndarray,
) -> np.ndarray:
    """Offer each row one proposal: independent where `afresh`, and perturbed elsewhere."""
    rows, log_ratios = perturb.propose(rng, factors, etas, memory["sigma"])
    if afresh.any():
        law = memory["fitted"], memory["centre"], memory["root"]
        fresh_rows, fresh_ratios = independent.propose(rng, factors, etas, *law)
        rows[:, 1:][afresh] = fresh_rows[:, 1:][afresh]
        log_ratios[:, 1:][afresh] = fresh_ratios[:, 1:][afresh]
    margins = (log_ratios + rng.standard_exponential(log_ratios.shape)).tolist()
    count, n, _ = factors.shape
    accepted = np.zeros((count, n - 1))
    for b in range(count):
        for k in range(1, n):
            accepted[b, k - 1] = target.offer(factors, (b, k), rows[b, k], margins[b][k])
    return accepted
