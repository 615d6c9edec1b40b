"""One chain's way through a plan."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from pymc_corrmh.chains import stalls, waits
from pymc_corrmh.chains.statistics import Statistics, collect
from pymc_corrmh.model.reader import Point
from pymc_corrmh.model.variables.points import as_bytes
from pymc_corrmh.moves.base import Report
from pymc_corrmh.plan.block import Block, BlockDraws, Outcome, last_of, stack_of_one
from pymc_corrmh.plan.planner import Plan

# A block waits at most this many draws for other samplers to move its latent variables.
MOST_WAITS = 100
# In tuning it also waits for this many of their moves, since the first ones may be very short.
SETTLING = 20


class ChainDraws(NamedTuple):
    """Some draws of a chain, stacked on a first axis."""

    values: Point
    statistics: Statistics
    advice: str


class _Kept(NamedTuple):
    """A block's position, for as long as the point is the one that it left."""

    position: Any
    point: dict[str, bytes]
    """Empty if nothing can have changed it."""


def warm_up(plan: Plan) -> None:
    """Compile the kernels once, and not again in every chain's process."""
    rng, start = np.random.default_rng(0), plan.reader.start
    for block in plan.blocks:
        # Latent values at their default start would only make the sampler wait.
        nudged = plan.reader.nudged({name: start[name] for name in block.latent})
        block.warm_up(rng, start | nudged)
    outcome = Outcome(Report(np.ones((1, 1)), np.ones((1, 1))), np.eye(2)[None])
    watch = stalls.Watch("", None, None, False)
    stalls.record(stalls.new_tally(1, 2), outcome, {"": np.ones(1)}, watch)


class Chain:
    """A chain's states and draws. `draws` is the number after tuning, if that is known.

    A chain in our own loop has a `turn`. It holds that lock for all but a block's batches, which
    alone are safe in threads. Nothing else changes its point, so a lone block loads only once.
    """

    def __init__(
        self,
        plan: Plan,
        adapt: bool,
        draws: int | None,
        in_sample: bool = False,
        turn: AbstractContextManager | None = None,
    ) -> None:
        self.plan, self._adapt, self._has_begun = plan, adapt, False
        self._turn, self._is_lone = turn or nullcontext(), plan.has_lone_block
        self._loads_once, self._draws_on = turn is not None and self._is_lone, False
        self.states = [block.new_state() for block in plan.blocks]
        self.waits_left = [MOST_WAITS if block.latent else 0 for block in plan.blocks]
        self.tallies = {v.name: stalls.new_tally(v.count, v.n) for v in plan.matrices}
        self._watches = {
            v.name: stalls.Watch(v.name, block.obstacle, draws, in_sample, v.region)
            for block in plan.blocks
            for v in block.matrices
            if v.n > 1
        }
        self._watched = _watched_variables(plan)
        self._kept: dict[Block, _Kept] = {}

    @override
    def __getstate__(self) -> dict[str, Any]:
        """A position may hold addresses, which mean nothing in another process."""
        return vars(self) | {"_kept": {}}

    def draw(
        self, rng: np.random.Generator, tuning: bool, point: Point, most: int = 1
    ) -> ChainDraws:
        """Make from one to `most` draws, and leave `point` at the last.

        A caller who allows more than one promises that no other sampler has a turn between them.
        """
        if self._has_begun:
            return self._draw(rng, tuning, point, most)
        self._has_begun = True
        with waits.explained("searching for a good start for a chain, and for its first tuning"):
            return self._draw(rng, tuning, point, most)

    def _draw(self, rng: np.random.Generator, tuning: bool, point: Point, most: int) -> ChainDraws:
        first, *others = self.plan.blocks
        position, wanted, most = None, most, self._batch_size(most)
        self._draws_on = self._is_lone and wanted > 1
        if most > 1:
            position = self._position(first, point, self._turn)
            most = most if first.draws_in_batches(self.states[0], position) else 1
        if most == 1:
            with self._turn:
                by_block = [self._advance(rng, tuning, point, 0, position)]
                by_block += [self._advance(rng, tuning, point, i + 1) for i in range(len(others))]
                return self._summarised(stack_of_one(point), by_block, tuning)

        draws = first.advance(rng, self.states[0], tuning and self._adapt, position, most)
        for follower in others:
            draws.values.update(follower.follow(rng, point, draws.values, _count(draws.values)))
        point.update(last_of(draws.values))
        self._draws_on = _count(draws.values) < wanted
        self._keep(first, position, point)
        return self._summarised(
            draws.values, [draws, *(BlockDraws({}, []) for _ in others)], tuning
        )

    def _batch_size(self, most: int) -> int:
        """The most draws to make at once. No batch passes a check of mixing."""
        if most == 1 or not self._is_lone or self.waits_left[0]:
            return 1
        return min([most, *map(stalls.draws_until_check, self.tallies.values())])

    def _advance(
        self, rng: np.random.Generator, tuning: bool, point: Point, i: int, position: Any = None
    ) -> BlockDraws:
        """Have block `i` make one draw, unless it is still waiting for its latent variables."""
        block = self.plan.blocks[i]
        if self.waits_left[i]:
            progress = MOST_WAITS // SETTLING if tuning else MOST_WAITS
            passed = 1 if self._is_unmoved(block, point) else progress
            self.waits_left[i] = max(self.waits_left[i] - passed, 0)
        if self.waits_left[i]:
            return BlockDraws({}, _standing_still(block, point))
        if position is None:
            position = self._position(block, point, nullcontext())
        draws = block.advance(rng, self.states[i], tuning and self._adapt, position, 1)
        point.update(last_of(draws.values))
        self._keep(block, position, point)
        return draws

    def _position(self, block: Block, point: Point, turn: AbstractContextManager) -> Any:
        kept = self._kept.pop(block, None)
        if kept is not None and (not kept.point or kept.point == as_bytes(point)):
            return kept.position
        with turn:
            return block.load(point)

    def _keep(self, block: Block, position: Any, point: Point) -> None:
        if self._loads_once and block is self.plan.blocks[0]:
            self._kept[block] = _Kept(position, {})
        elif block.keeps_position or (self._draws_on and block is self.plan.blocks[0]):
            self._kept[block] = _Kept(position, as_bytes(point))

    def _summarised(self, values: Point, by_block: list[BlockDraws], tuning: bool) -> ChainDraws:
        """The draws with their statistics. After tuning they are also watched for poor mixing."""
        count, advice = _count(values), list[str]()
        for block, draws in () if tuning else zip(self.plan.blocks, by_block, strict=True):
            for variable, outcome in zip(block.matrices, draws.outcomes, strict=True):
                if watch := self._watches.get(variable.name):
                    stacks = {name: values[key] for name, key in self._watched[watch.name].items()}
                    advice += filter(
                        None, [stalls.record(self.tallies[watch.name], outcome, stacks, watch)]
                    )
        return ChainDraws(values, collect(self.plan, by_block, count), " ".join(advice))

    def _is_unmoved(self, block: Block, point: Point) -> bool:
        """Whether a latent variable is at PyMC's start, or has the ties that only a start has.

        Given such values the covariance would collapse, before another sampler has moved them.
        """
        for name in block.latent:
            x = np.asarray(point[name])
            # In single precision, some of many values are equal by chance.
            has_ties = len(np.unique(x)) < (x.size if x.dtype == np.float64 else 0.99 * x.size)
            if has_ties or np.array_equal(x, self.plan.reader.start[name]):
                return True
        return False


def _count(stacks: Point) -> int:
    return len(next(iter(stacks.values())))


def _watched_variables(plan: Plan) -> dict[str, dict[str, str]]:
    """The variables whose mixing each matrix's tally watches, each with the name of its value.

    A variable goes with the first matrix of its block, or else with the first of the plan.
    """
    watched = {v.name: {v.name: v.value.name} for v in plan.matrices if v.n > 1}
    for block in plan.blocks if watched else ():
        first = next((v.name for v in block.matrices if v.n > 1), next(iter(watched)))
        for rv in (rv for rv in block.rvs if rv.name not in watched):
            watched[first][rv.name] = plan.reader.model.rvs_to_values[rv].name
    return watched


def _standing_still(block: Block, point: Point) -> list[Outcome]:
    shapes = [(variable.count, variable.n - 1) for variable in block.matrices]
    reports = [Report(np.zeros(shape), np.full(shape, np.nan)) for shape in shapes]
    return [
        Outcome(r, variable.read(point)[0])
        for r, variable in zip(reports, block.matrices, strict=True)
    ]
