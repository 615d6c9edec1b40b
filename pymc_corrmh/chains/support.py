"""Notice draws that the model gives no probability, whichever move has made them."""

from collections.abc import Sequence

import numpy as np

from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.points import term_logps

# A step method checks these draws after tuning. Each costs an evaluation of the logp in Python.
CHECKED_BY_STEP = (10, 100, 1000, 10_000)


def advice(reader: ModelReader, points: Sequence[Point]) -> str:
    """A warning, if the model's logp is not finite at one of the draws `points`."""
    for point in points:
        suspects = [term for term, x in term_logps(reader, point).items() if not np.isfinite(x)]
        if suspects:
            # Graphs as written may overflow where compiled ones do not.
            logps = reader.compile([], [reader.logps[term].sum() for term in suspects])
            for term, logp in zip(suspects, logps.bind(point)(), strict=True):
                if not np.isfinite(logp):
                    return (
                        f"The logp of {term.name!r} is {logp} at a draw after tuning, so the draws "
                        "are not from the posterior. Sample this model with pm.sample() and no "
                        "`step`, and please report it."
                    )
    return ""
