"""Slice sample small variables that only set priors, or nu, against the model's own logp."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.model.normal.reading import NormalData
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.moves.general.target import finite_log_density
from pymc_corrmh.numerics.priors import CENTRE, PRECISION
from pymc_corrmh.numerics.slice_sampling import python_slice_sampler
from pymc_corrmh.plan.block import Block, Outcome, PointBlock
from pymc_corrmh.plan.regression.block import RegressionBlock

# Each entry costs several evaluations of the priors that it sets.
MOST_ENTRIES = 200
# Carrying the coefficients along is the dearer move. Where tuning finds its steps this much the
# shorter, it is made in only this share of draws.
SELDOM = 0.2


def find_hyperparameters(
    reader: ModelReader,
    moved: Collection[Variable],
    allowed: Sequence[Variable],
    readings: Sequence[NormalData],
) -> list[Variable]:
    terms = [term for reading in readings if reading.exact for term in reading.terms]
    others = reader.free_variables_in(
        [x for t in terms for part, x in t.parts.items() if part != "nu"]
    )
    found: list[Variable] = []
    for rv in reversed(allowed):  # Children come first.
        is_smooth = rv.dtype.startswith("float") and not is_correlation(rv)
        priors = {*moved, *found, *(() if rv in others else (term.rv for term in terms))}
        readers = set(reader.terms_reading(rv))
        is_small = sum(map(reader.size, [*found, rv])) <= MOST_ENTRIES
        if rv not in moved and is_smooth and is_small and readers and readers <= priors:
            found.append(rv)
    return found[::-1]


@dataclass
class HyperparameterState:
    widths: list[np.ndarray]
    """For each variable, those of its entries' slices: given the coefficients, and with them."""
    draws_tuned: int = 0


class HyperparameterBlock(PointBlock):
    tune_steps = 100

    def __init__(self, reader: ModelReader, rvs: list[Variable], blocks: Sequence[Block]) -> None:
        self.rvs, self.is_checked = rvs, False
        self.account = f"slice sampling for {', '.join(rv.name for rv in rvs)}"
        self._values = [reader.model.rvs_to_values[rv] for rv in rvs]
        self._sizes = [reader.start[value.name].size for value in self._values]
        self._conditionals, self._carried = [], {}
        for rv, value in zip(rvs, self._values, strict=True):
            readers = reader.terms_reading(rv)
            logps = [reader.logps[term].sum() for term in (rv, *readers)]
            self._conditionals.append(reader.compile([value], pt.add(*logps)))
            for block in blocks:
                if isinstance(block, RegressionBlock) and set(readers) <= set(
                    block.coefficients.normal
                ):
                    self._carried[value] = block, reader.compile([value], logps[0])

    def new_state(self) -> HyperparameterState:
        return HyperparameterState([np.ones((2, size)) for size in self._sizes])

    def advance(
        self, rng: np.random.Generator, state: HyperparameterState, tuning: bool, position: Point
    ) -> list[Outcome]:
        share = 1.0 / (2.0 + 0.2 * state.draws_tuned) if tuning else 0.0
        for value, conditional, widths in zip(
            self._values, self._conditionals, state.widths, strict=True
        ):
            x = position[value.name] = np.array(position[value.name])
            _slice_each(rng, x, conditional.bind(position, x), widths[0], share)
            if value not in self._carried:
                continue
            pays = state.draws_tuned < 30 or np.any(widths[1] > SELDOM * widths[0])
            if pays or rng.random() < SELDOM:
                block, prior = self._carried[value]
                log_prior = partial(_within, conditional.bind(position, x), prior.bind(position, x))
                _carry_coefficients(rng, block, position, x, log_prior, widths[1], share)
        state.draws_tuned += tuning
        return []


def _within(support: Callable[[], float], log_density: Callable[[], float]) -> float:
    """A table keeps only the square of an sd, so the model must rule out a negative one."""
    return float(log_density()) if finite_log_density(support) > -np.inf else -np.inf


def _carry_coefficients(
    rng: np.random.Generator,
    block: RegressionBlock,
    point: Point,
    x: np.ndarray,
    log_prior: Callable[[], float],
    widths: np.ndarray,
    share: float,
) -> None:
    """Move `x` with the coefficients fixed in units of their prior (Yu and Meng 2011).

    Given the coefficients themselves, it hardly moves where the data say little about them.
    """
    position = block.load(point)
    values, table, *_ = position.coefficients
    at = np.concatenate(
        [np.arange(len(table))[block.coefficients.places[rv]] for rv in block.coefficients.normal]
    )
    standard = (values[at] - table[at, CENTRE]) * np.sqrt(table[at, PRECISION])

    def log_density() -> float:
        table = block.coefficients.read(point)[0].table
        values[at] = table[at, CENTRE] + standard / np.sqrt(table[at, PRECISION])
        return float(log_prior()) + block.log_likelihood(position)

    with np.errstate(all="ignore"):
        _slice_each(rng, x, log_density, widths, share)
    log_density()
    block.coefficients.write(point, values, position.codecs)


def _log_density_at(offset: float, arguments: tuple) -> float:
    x, entry, start, log_density = arguments
    x.flat[entry] = start + offset
    return finite_log_density(log_density)


_draw_offset = python_slice_sampler(_log_density_at)


def _slice_each(
    rng: np.random.Generator,
    x: np.ndarray,
    log_density: Callable[[], float],
    widths: np.ndarray,
    share: float,
) -> None:
    """Update each entry of `x`, which `log_density` reads. Tune the widths at rate `share`."""
    for entry in range(x.size):
        start = x.flat[entry]
        offset = _draw_offset(rng, widths[entry], 20, (x, entry, start, log_density))
        x.flat[entry] = start + offset
        widths[entry] += share * (3.0 * abs(offset) - widths[entry])
