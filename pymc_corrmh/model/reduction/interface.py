"""What `sampling/reduced.py` needs of a reduction, to make a twin and to complete its trace."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from pytensor.graph.basic import Variable


class Reduction(Protocol):
    """Some terms of a model, restated. The graphs read the random variables of the twin."""

    @property
    def account(self) -> str:
        """What NUTS gets, for the log."""

    @property
    def terms(self) -> Sequence[Variable]:
        """The random variables that the twin lacks, `integrated` among them."""

    @property
    def integrated(self) -> Variable | None:
        """The free variable that is drawn afterwards."""

    @property
    def stand_ins(self) -> Mapping[Variable, np.ndarray]:
        """Named flat variables that the twin gains, each with its start."""

    @property
    def given(self) -> Sequence[Variable]:
        """The graphs on which the law of `integrated` depends."""

    @property
    def seconds(self) -> float:
        """The time of its set-up that counts as sampling."""

    def logp(self) -> Variable:
        """The log density of the terms, with `integrated` integrated out."""

    def draws(self, rng: np.random.Generator, *given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws of `integrated`, and their log densities, for a stack of each of `given`."""
