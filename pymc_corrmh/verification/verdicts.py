"""Turn the tests of all entries into a verdict on each variable."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_corrmh.diagnostics.comparison import ESS_TO_FAIL, ESS_TO_PASS
from pymc_corrmh.model.reader import Point
from pymc_corrmh.verification import identities
from pymc_corrmh.verification.directions import all_tests
from pymc_corrmh.verification.report import Finding
from pymc_corrmh.verification.target import Gradients

# The most that right draws should fail, all tests taken together.
ALPHA = 0.001
# So many suspect tests are made again with finite steps, and as many hints.
MOST_REPEATS = 8

DISAGREES = "its draws disagree with the gradient of the logp"
HIDDEN = "its draws disagree with the logp, though a few far draws or huge gradients hide that in z"
STRAY = "it has a draw too far out to come from the posterior"
OUTDONE = "its draws disagree with the gradient, but those of others do so more"
UNCONFIRMED = (
    "its draws disagree with the gradient, but not clearly with the logp itself, "
    "which may have a jump or a funnel there; draw more"
)


class _Suspect(NamedTuple):
    p_value: float
    rv: Variable
    test: int


class Trial:
    """The tests of the variables in `names`, whose entries are joined into one vector."""

    def __init__(
        self,
        names: dict[Variable, str],
        values: Point,
        logp: np.ndarray,
        logp_at: Callable[[Point], np.ndarray],
        gradients_at: Callable[[Point], Gradients],
    ) -> None:
        """`names` are the keys of `values`, and `logp` has the axes (chain, draw)."""
        self._names, self._values, self._logp = names, values, logp
        self._logp_at, self._gradients_at = logp_at, gradients_at
        ends = np.cumsum([0, *(values[name][0].size for name in names.values())])
        self._entries = dict(zip(names, map(slice, ends[:-1], ends[1:]), strict=True))
        self._x = self._joined({rv: values[x] for rv, x in names.items()}).reshape(*logp.shape, -1)

    def findings(self, gradients: Gradients) -> dict[Variable, Finding]:
        """A finding for each variable. It fails only if a test with finite steps says so."""
        gradient = self._joined(gradients).reshape(self._x.shape)
        groups = [*all_tests(self._x, gradient, self._gradient_at)]
        tests = [(group, i) for group in groups for i in range(len(group.entries))]
        entries = np.concatenate([group.entries for group in groups])
        z, *p_values = np.concatenate([identities.scores(group) for group in groups], axis=1)
        ess = identities.least_effective_draws(self._x)
        # Bonferroni. With few effective draws, a standard error cannot be trusted.
        adjusted, hints = np.where(
            ess[entries] < ESS_TO_FAIL, 1.0, np.minimum(np.multiply(p_values, z.size), 1.0)
        )

        def finding(rv: Variable, test: int) -> Finding:
            own, name = self._entries[rv], self._names[rv]
            index = np.unravel_index(entries[test] - own.start, self._values[name].shape[1:])
            worst = f"{tests[test][0].kind} of {name}{[*map(int, index)] or ''}"
            return Finding("passed", "", worst, z[test], ess[own].min(), adjusted[test])

        found, suspects, hinted = {}, [], []
        for rv, own in self._entries.items():
            of_rv = np.flatnonzero((own.start <= entries) & (entries < own.stop))
            worst = of_rv[np.lexsort([-abs(z[of_rv]), adjusted[of_rv]])[0]]
            found[rv] = finding(rv, worst)
            if adjusted[worst] < ALPHA:
                found[rv] = found[rv]._replace(verdict="inconclusive", why=OUTDONE)
                suspects.append(_Suspect(adjusted[worst], rv, worst))
            elif found[rv].ess < ESS_TO_PASS:
                why = f"it needs {ESS_TO_PASS} effective draws; draw more"
                found[rv] = found[rv]._replace(verdict="inconclusive", why=why)
            if hints[hint := of_rv[hints[of_rv].argmin()]] < ALPHA <= adjusted[hint]:
                hinted.append(_Suspect(hints[hint], rv, hint))

        for _, rv, test in sorted(suspects, key=lambda x: x.p_value)[:MOST_REPEATS]:
            if self._repeated(*tests[test]) * z.size < ALPHA:
                found[rv] = found[rv]._replace(verdict="failed", why=DISAGREES)
            else:
                found[rv] = found[rv]._replace(why=UNCONFIRMED)
        hinted = [suspect for suspect in hinted if found[suspect.rv].verdict != "failed"]
        for _, rv, test in sorted(hinted, key=lambda x: x.p_value)[:MOST_REPEATS]:
            p_value = self._repeated(*tests[test])
            hidden = finding(rv, test)._replace(p_value=min(p_value * z.size, 1.0))
            if hidden.p_value < ALPHA:
                found[rv] = hidden._replace(verdict="failed", why=HIDDEN)
            elif p_value * MOST_REPEATS < ALPHA:
                found[rv] = hidden._replace(verdict="inconclusive", why=UNCONFIRMED)

        p_value, entry = identities.farthest_draw(self._x, gradient, self._log_ratio)
        [rv] = (rv for rv, own in self._entries.items() if own.start <= entry < own.stop)
        if p_value * z.size < ALPHA and found[rv].verdict != "failed":
            # The first tests are those of each entry's mean.
            stray = finding(rv, entry)._replace(p_value=p_value * z.size)
            found[rv] = stray._replace(verdict="failed", why=STRAY)
        return found

    def _joined(self, stacks: dict[Variable, np.ndarray]) -> np.ndarray:
        rows = [stacks[rv].reshape(len(stacks[rv]), -1) for rv in self._names]
        return np.concatenate(rows, axis=1, dtype=float)

    def _points(self, x: np.ndarray, draws: np.ndarray) -> Point:
        """The rows of `x` as stacks. The untested variables are those of these `draws`."""
        points = {name: stack[draws] for name, stack in self._values.items()}
        for rv, name in self._names.items():
            points[name][...] = x[:, self._entries[rv]].reshape(points[name].shape)
        return points

    def _gradient_at(self, x: np.ndarray) -> np.ndarray:
        return self._joined(self._gradients_at(self._points(x, np.zeros(len(x), int))))

    def _log_ratio(self, shift: np.ndarray, length: int = 0) -> np.ndarray:
        """The change in the logp when the last `length` draws of each chain, or all, are moved."""
        last = np.s_[:, -length:]
        draws = np.arange(self._logp.size).reshape(self._logp.shape)[last]
        moved = (self._x[last] + shift).reshape(draws.size, -1)
        logp = self._logp_at(self._points(moved, draws.ravel()))
        return logp.reshape(draws.shape) - self._logp[last]

    def _repeated(self, tests: identities.Tests, test: int) -> float:
        log_ratio = partial(self._log_ratio, length=tests.slopes.shape[1])
        return identities.finite_step_p_value(tests, test, log_ratio)
