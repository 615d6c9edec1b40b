"""Sweep the rows against any likelihood, and tune the proposals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_corrmh.moves.base import Memory, Report
from pymc_corrmh.moves.general import independent, perturb
from pymc_corrmh.moves.general.target import Target

# Sweeps before the first fit of the independent proposal.
FIRST_FIT = 100
# Where independent proposals win, "auto" still perturbs this often, to walk out of the tails.
PERTURB_SHARE = 0.2


@dataclass(frozen=True)
class GeneralSampler:
    """`proposal` is "perturb", "independent", or "auto" for the better of the two."""

    proposal: str
    sweeps: int
    sigma: np.ndarray
    """The starting step sizes, of shape (count, n - 1)."""

    def new_memory(self) -> Memory:
        memory = perturb.empty_memory(self.sigma)
        if self.proposal != "perturb":
            memory |= independent.empty_memory(len(self.sigma), self.sigma.shape[1] + 1)
            memory |= {"lead": np.zeros(()), "next_fit": np.array(FIRST_FIT)}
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
            perturb.tune(memory, accepted)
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
                move = independent if self._draws_afresh(rng, memory) else perturb
                accepted += move.sweep(rng, memory, factors, etas, target)
        if self.proposal == "independent" and not tuning:
            sigma = np.full_like(sigma, np.nan)
        return Report(accepted / self.sweeps, sigma)

    def _draws_afresh(self, rng: np.random.Generator, memory: Memory) -> bool:
        if self.proposal == "auto":
            return bool(memory["lead"] > 0) and rng.random() > PERTURB_SHARE
        return self.proposal == "independent"

    def _tuning_sweep(
        self,
        rng: np.random.Generator,
        memory: Memory,
        factors: np.ndarray,
        etas: np.ndarray,
        target: Target,
    ) -> np.ndarray:
        """Alternate the two moves, and record by how far the independent one out-jumps."""
        learning = self.proposal != "perturb"
        afresh = learning and memory["fitted"] and memory["seen"] % 2 == 1
        before = factors.copy()
        accepted = (independent if afresh else perturb).sweep(rng, memory, factors, etas, target)
        if not afresh:
            perturb.tune(memory, accepted)
        if learning:
            jump = ((factors - before) ** 2).sum()
            memory["lead"] += jump if afresh else -jump
            independent.observe(memory, factors)
            if memory["seen"] == memory["next_fit"]:
                memory["lead"] *= 0.5 * memory["fitted"]
                independent.refit(memory)
                memory["next_fit"] += memory["seen"] // 5
        return accepted


def warm_up_learning(rng: np.random.Generator) -> None:
    """Compile the kernels that run only once a proposal has been learned."""
    sampler = GeneralSampler("independent", FIRST_FIT + 20, np.ones((1, 1)))
    sampler.sample(rng, sampler.new_memory(), True, np.eye(2)[None], np.ones(1), float)
