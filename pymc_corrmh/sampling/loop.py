"""Run one chain, and write its draws straight into the arrays of the trace."""

import traceback
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from pymc.sampling.parallel import ParallelSamplingError

from pymc_corrmh.chains.chain import Chain, statistic_shapes
from pymc_corrmh.model.reader import Point
from pymc_corrmh.plan.planner import Plan
from pymc_corrmh.sampling.recording import Recorder

# A chain looks up from its work after this many draws, to show its progress or to stop.
GLANCE = 10
# Whatever waits for chains shows their progress this often.
POLL_SECONDS = 0.1
ALWAYS = nullcontext()


class Job(NamedTuple):
    plan: Plan
    recorder: Recorder
    starts: list[Point]
    rngs: list[np.random.Generator]
    tune: int
    draws: int
    keeps_tuning: bool

    @property
    def first_kept(self) -> int:
        return 0 if self.keeps_tuning else self.tune

    @property
    def layout(self) -> dict[tuple[str, str], tuple[tuple[int, ...], np.dtype]]:
        """The shape and dtype of each of the `Arrays`, by its group and name."""
        chains = len(self.starts)
        leading, number = (chains, self.tune + self.draws - self.first_kept), np.dtype(float)
        found = {
            ("posterior", name): (leading + shape, dtype)
            for name, (shape, dtype) in self.recorder.layout.items()
        }
        found |= {
            ("sample_stats", name): (leading + shape, number)
            for name, shape in statistic_shapes(self.plan).items()
        }
        return found | {
            ("progress", name): ((chains,), number)
            for name in ("made", "written", "accepted", "stop")
        }


Arrays = Mapping[tuple[str, str], np.ndarray]


def run_chain(
    job: Job,
    index: int,
    arrays: Arrays,
    warn: Callable[[str], None],
    glance: Callable[[], None],
    turn: AbstractContextManager = ALWAYS,
) -> None:
    """Whatever ends the chain, the draws that it has made are written.

    It waits for its `turn` before work that is Python's, or that may not be safe in threads.
    """
    chain, recorder = Chain(job.plan, True, job.draws, alone=True), job.recorder
    point, rng, first_kept = dict(job.starts[index]), job.rngs[index], job.first_kept
    pending = {
        name: np.empty((recorder.batch, *np.shape(point[name])), point[name].dtype)
        for name in recorder.inputs
    }
    statistics = {
        variable.name: [
            arrays["sample_stats", f"{variable.name}_{field}"][index].reshape(
                -1, variable.count, variable.n - 1
            )
            for field in ("accept", "sigma")
        ]
        for variable in job.plan.matrices
        if variable.n > 1
    }
    written = kept = 0

    def write() -> None:
        nonlocal written
        with turn:
            outputs = recorder.compute(*(stack[: kept - written] for stack in pending.values()))
        for name, output in zip(recorder.names, outputs, strict=True):
            arrays["posterior", name][index, written:kept] = output
        accepted = [
            accept[written:kept].reshape(kept - written, -1) for accept, _ in statistics.values()
        ]
        arrays["sample_stats", "row_acceptance"][index, written:kept] = (
            np.hstack(accepted).mean(axis=1) if accepted else 1.0
        )
        arrays["progress", "written"][index] = written = kept

    made = glanced = 0
    try:
        while made < (total := job.tune + job.draws):
            tuning = made < job.tune
            left = (job.tune if tuning else total) - made
            room = min(left, recorder.batch - (kept - written))
            if batch := chain.draw_many(rng, tuning, room):
                values, reports, advice = batch
                count = len(values[recorder.inputs[0]])
            else:
                with turn:
                    reports, advice = chain.draw(rng, tuning, point)
                values, count = point, 1
            if advice:
                warn(advice)
            if made >= first_kept:
                for name, stack in pending.items():
                    stack[kept - written : kept - written + count] = values[name]
                for name, (accept, sigma) in statistics.items():
                    at, shape = slice(kept, kept + count), (count, *accept.shape[1:])
                    accept[at], sigma[at] = (x.reshape(shape) for x in reports[name])
                kept += count
                if kept - written == recorder.batch:
                    write()
            made += count
            if made - glanced >= GLANCE:
                arrays["progress", "made"][index] = glanced = made
                for report in reports.values():
                    arrays["progress", "accepted"][index] = report.accept.flat[-1]
                glance()
                if arrays["progress", "stop"][index]:
                    return
        arrays["progress", "made"][index] = total
    finally:
        if kept > written:
            write()


def describe(error: Exception) -> str:
    """The error that is being handled, as text: not every error can be pickled."""
    return f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"


def chain_error(index: int, description: str) -> Exception:
    return ParallelSamplingError(f"Chain {index} failed with: {description}", index)
