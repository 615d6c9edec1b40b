"""What every sampler shares: its report, and the rule that tunes a step size."""

from typing import NamedTuple, TypeVar

import numpy as np

Rate = TypeVar("Rate", float, np.ndarray)


class Report(NamedTuple):
    """One draw's statistics, each of shape (count, n - 1): the first row never moves."""

    accept: np.ndarray
    """The share of each row's proposals that were accepted."""
    sigma: np.ndarray
    """Each row's step size, or NaN for a move that has none."""
    diverging: bool = False
    """Whether a trajectory diverged, of a move that reports no `Trajectories`."""


class Trajectories(NamedTuple):
    """What a Hamiltonian move on all of a block's variables did. One entry for each draw."""

    diverging: np.ndarray
    """Whether the energy of any trajectory of the draw grew beyond all bounds."""
    energy: np.ndarray
    """The Hamiltonian where the draw ended."""
    step_size: np.ndarray
    n_steps: np.ndarray
    """The gradients that the draw took."""
    tree_depth: np.ndarray
    """The doublings of the no-U-turn rule, or those that would give as long a trajectory."""
    reached_max_treedepth: np.ndarray
    acceptance_rate: np.ndarray


def step_change(accepted: Rate, wanted: Rate | float, updates: int) -> Rate:
    """The Robbins-Monro change of a log step size, towards the `wanted` acceptance rate."""
    return (accepted - wanted) * gain(updates)


def gain(updates: Rate) -> Rate:
    return (1.0 + updates / 5.0) ** -0.6
