"""Run one chain, and hand over its draws in pieces."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from pymc_corrmh.chains.chain import Chain
from pymc_corrmh.chains.log_density import LogDensity
from pymc_corrmh.model.reader import Point
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.recording import Recorder

# A chain tells its progress, and the progress bar shows it, this often.
POLL_SECONDS = 0.1
# About this many draws, of all chains together, are checked against the model's support.
CHECKED_DRAWS = 12
NO_LOCK = nullcontext()

Arrays = dict[tuple[str, str], np.ndarray]
"""Draws, by their group in the trace and their name."""


class Job(NamedTuple):
    plan: Plan
    recorder: Recorder
    log_density: LogDensity | None
    """What completes the statistics of NUTS, if those are reported."""
    starts: list[Point]
    rngs: list[np.random.Generator]
    tune: int
    draws: int
    keeps_tuning: bool

    @property
    def first_kept(self) -> int:
        return 0 if self.keeps_tuning else self.tune


class Piece(NamedTuple):
    """What a chain has to tell since its last piece."""

    made: int
    """All its draws so far, with those of tuning."""
    row_acceptance: float
    advice: str
    arrays: Arrays
    """Its next draws for the trace, if a batch is complete."""
    points: list[Point]
    """Those of them that are to be checked."""


def run_chain(
    job: Job, index: int, is_stopped: Callable[[], bool], turn: AbstractContextManager = NO_LOCK
) -> Iterator[Piece]:
    """The pieces of chain `index`. If it is stopped, the last holds the draws not yet handed over.

    It waits for its `turn` before all but a block's batches, which alone are safe in threads.
    """
    point, rng, batch = dict(job.starts[index]), job.rngs[index], job.recorder.batch
    chain, total = Chain(job.plan, True, job.draws, in_sample=True, turn=turn), job.tune + job.draws
    spacing = max(1, job.draws * len(job.starts) // CHECKED_DRAWS)
    pending, made, held, told = Arrays(), 0, 0, time.monotonic()
    is_last = False
    while not is_last:
        tuning = made < job.tune
        room = min((job.tune if tuning else total) - made, batch - held)
        draws = chain.draw(rng, tuning, point, room)
        count = len(accepted := draws.statistics["row_acceptance"])
        if made >= job.first_kept:
            for group, stacks in (("values", draws.values), ("sample_stats", draws.statistics)):
                for name, stack in stacks.items():
                    if (group, name) not in pending:
                        pending[group, name] = np.zeros((batch, *stack.shape[1:]), stack.dtype)
                    pending[group, name][held : held + count] = stack
            held += count
        made += count
        is_last, arrays, points = made == total or is_stopped(), Arrays(), []
        # The clock never sets the size of a batch, since rounding may depend on that.
        if held == batch or (held and is_last):
            values = {name: pending["values", name][:held] for name in draws.values}
            found = {name: x[:held] for (group, name), x in pending.items() if group != "values"}
            if job.log_density is not None:
                found = job.log_density.completed(found, values, index)
            arrays = {("sample_stats", name): x for name, x in found.items()}
            arrays |= {("posterior", name): x for name, x in job.recorder(values).items()}
            points = [
                {name: stack[i, ...].copy() for name, stack in values.items()}
                for i, number in enumerate(range(made - held, made))
                if number >= job.tune and (total - 1 - number) % spacing == 0
            ]
            held = 0
        if arrays or draws.advice or is_last or time.monotonic() > told + POLL_SECONDS:
            yield Piece(made, float(accepted[-1]), draws.advice, arrays, points)
            told = time.monotonic()
