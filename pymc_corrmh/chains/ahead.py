"""Let a step that moves every variable draw in batches, and hand the draws out one at a time.

Python then costs once a batch, and not once a draw. A draw that is never handed out only skips
random numbers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_corrmh.chains.chain import Chain, ChainDraws
from pymc_corrmh.chains.statistics import Statistics
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.points import as_bytes
from pymc_corrmh.numerics.interrupts import ctrl_c_deferred

# Batches grow up to these sizes, and so slowly that a run which ends early wastes a fifth at most.
MOST_DRAWS, MOST_BYTES, GROWTH = 50, 1_000_000, 1.25

Draw = tuple[Point, Statistics, str]
"""The new point, its statistics in a stack of one, and any advice.

It is a plain tuple because stored states hold it.
"""


@dataclass
class Ahead:
    waiting: list[Draw] = field(default_factory=list)
    """The next draw is last."""
    expected: dict[str, bytes] = field(default_factory=dict)
    """The point that they follow."""
    batch: int = 1
    tuning: bool = False

    def next_draw(self, point: Point, tuning: bool, make: Callable[[int], list[Draw]]) -> Draw:
        """The draw that follows `point`. `make(count)` gives at most so many new ones."""
        if as_bytes(point) != self.expected:
            self.waiting, self.batch = [], 1
        if tuning != self.tuning:
            self.waiting, self.tuning = [], tuning
        if not self.waiting:
            self.waiting = make(self.batch)[::-1]
            room = MOST_BYTES // sum(np.asarray(x).nbytes for x in point.values())
            self.batch = max(1, min(math.ceil(GROWTH * self.batch), MOST_DRAWS, room))
        draw = self.waiting.pop()
        self.expected = as_bytes(draw[0])
        return draw


def draw_exactly(
    chain: Chain, rng: np.random.Generator, tuning: bool, point: Point, count: int
) -> ChainDraws:
    """The next `count` draws after `point`, as one stack."""
    parts, point = list[ChainDraws](), dict(point)
    while count:
        with ctrl_c_deferred():
            parts.append(chain.draw(rng, tuning, point, count))
        count -= len(parts[-1].statistics["diverging"])
    values, statistics, advice = zip(*parts, strict=True)
    return ChainDraws(_joined(values), _joined(statistics), " ".join(filter(None, advice)))


def one_by_one(draws: ChainDraws, point: Point) -> list[Draw]:
    """The draws apart. Each point has its variables in the order of `point`, as PyMC needs."""
    count = len(draws.statistics["diverging"])
    return [
        (
            point | {name: x[i, ...] for name, x in draws.values.items()},
            {name: x[i : i + 1] for name, x in draws.statistics.items()},
            draws.advice if i == count - 1 else "",
        )
        for i in range(count)
    ]


def _joined(stacks: Sequence[Point]) -> Point:
    names = (name for name in stacks[0] if all(name in stack for stack in stacks))
    return {name: np.concatenate([stack[name] for stack in stacks]) for name in names}
