"""Notice when `pm.set_data` or the like has changed a model's data."""

from copy import deepcopy

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import sparse


class DataSnapshot:
    def __init__(self, model: pm.Model) -> None:
        graphs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
        shared = [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable)]
        self._shared = [
            x for x in shared if not isinstance(x.type, RandomType) and hasattr(x, "dtype")
        ]
        self._seen = [x.get_value(borrow=True) for x in self._shared]
        self._copies = deepcopy(self._seen)

    def has_changed(self, in_place_too: bool) -> bool:
        """Looking for changes `in_place_too` takes a pass over the data."""
        for i, shared in enumerate(self._shared):
            now = shared.get_value(borrow=True)
            if (in_place_too or now is not self._seen[i]) and not _equal(now, self._copies[i]):
                return True
            self._seen[i] = now
        return False


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    if sparse.issparse(first):
        return first.shape == second.shape and not (first != second).sum()
    return np.array_equal(first, second, equal_nan=True)
