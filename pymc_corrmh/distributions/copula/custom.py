"""Hold a user's own law to its dtype: a float must have a density, and an integer probabilities.

The latent value of an atom is an interval and needs a uniform, so no atom may pass for a density.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from scipy.special import ndtr

from pymc_corrmh import _compat
from pymc_corrmh.distributions.copula.laws import Law, Limited, Mixture
from pymc_corrmh.distributions.copula.plain import Plain
from pymc_corrmh.distributions.dimension import current_value

Logs = Callable[[np.ndarray], list[np.ndarray]]
"""The logp and the logcdf at some values."""

# The least number of quantiles that are tried, and the difference between logs that counts.
QUANTILES, TOLERANCE = 200, 0.02


def check_custom(law: Law, y: np.ndarray | None, which: str) -> None:
    """Try the values `y`, and others that may be atoms. `which` names the column."""
    for part, values in _custom_parts(law, np.array(np.nan) if y is None else y):
        known = [*map(current_value, part.parameters())]
        is_guess = any(x is None for x in known)
        examples = map(_example, part.parameters(), known)
        # A guess may be invalid or have the wrong shape. Other checks report true parameters.
        invalid = ParameterValueError, *([ValueError, IndexError, AssertionError] * is_guess)
        fault = None
        with suppress(*invalid), np.errstate(all="ignore"):
            fault = _fault(part.given(examples), values, is_guess)
        if fault:
            raise ValueError(f"The margin of {which} {fault}")


def _custom_parts(law: Law, y: np.ndarray) -> Iterator[tuple[Plain, np.ndarray]]:
    if isinstance(law, Limited):
        yield from _custom_parts(law.base, y)
    elif isinstance(law, Mixture):
        for component in law.components:
            yield from _custom_parts(component, y if law.components[1:] else y[..., None])
    elif isinstance(law, Plain):
        is_custom = isinstance(law.op, _compat.CustomDistRV | _compat.CustomSymbolicDistRV)
        is_pymcs = type(law.op).__module__.startswith(("pymc.", "pytensor."))
        if is_custom or not is_pymcs:
            yield law, y


def _example(parameter: Variable, value: np.ndarray | None) -> Variable:
    if value is None:
        value = np.full([length or 1 for length in parameter.type.shape], 0.625)
        value = np.ceil(value) if "int" in parameter.dtype else value
    return pt.constant(value.astype(parameter.dtype))


def _fault(law: Plain, y: np.ndarray, is_guess: bool) -> str | None:
    """At guessed parameters a logp and a logcdf need not agree, so only an atom counts."""
    shape = np.asarray(current_value(law.zeros())).shape
    if law.is_summed():
        below = current_value(law.logp(law.zeros() - 1))
        if is_guess or not np.any(np.asarray(below) > -np.inf):
            return None
        return (
            "has no logcdf, so its probabilities are summed from 0, but it gives -1 a "
            "probability. Give it a logcdf, or a logp of -inf below 0."
        )
    y = y if np.ndim(y) and _broadcast(y.shape, shape) else np.array(np.nan)
    shape = (1,) * (y.ndim - len(shape)) + shape
    x = pt.tensor(dtype="float64", shape=[None] * (1 + len(shape)))
    graphs = [law.logp(x), law.logcdf(x)]
    logs = pytensor.function([x], graphs, mode=Mode("py", None), on_unused_input="ignore")

    # Atoms lie at whole numbers, or at limits, which are constants or parameters.
    constants = [c.data for c in graph_inputs(graphs) if isinstance(c, pt.TensorConstant)]
    limits = [c for c in constants if _broadcast(c.shape, shape) == shape]
    probes = np.array([np.broadcast_to(c, shape) for c in [*limits, *range(-1, 4)]], float)
    tried = [y + np.zeros((1, *shape)), probes, probes.round()]
    for values in tried if law.is_discrete else [*tried, _quantiles(logs, shape)]:
        values = np.where(np.isfinite(values), values, 0.0)
        if law.is_discrete:
            for value in values[_is_no_step(logs, values.round()) & (not is_guess)][:1]:
                return (
                    f"has an integer dtype, but at {value:.0f} its logp is not the step of its "
                    "logcdf. Correct them, or give a continuous pm.CustomDist no `dtype`."
                )
            continue
        cure = (
            'Give a pm.CustomDist of counts dtype="int64". Write other atoms with pm.Censored, a '
            "hurdle, or a pm.Mixture with pm.DiracDelta, outside any pm.CustomDist."
        )
        for value in values[_is_atom(logs, values, is_guess)][:1]:
            return f"is a float, and so taken as continuous, but has an atom at {value:g}. {cure}"
        for value in values[_is_no_slope(logs, values) & (not is_guess)][:1]:
            return (
                f"is a float, but at {value:g} its logp is not the log slope of its logcdf. "
                f"Correct them, with all constants. {cure}"
            )
    return None


def _broadcast(*shapes: tuple) -> tuple | None:
    with suppress(ValueError):
        return np.broadcast_shapes(*shapes)
    return None


def _quantiles(logs: Logs, shape: tuple) -> np.ndarray:
    """By bisecting the bits of a double, which ends on the very place of a jump."""
    shape = (-(-QUANTILES // np.prod(shape, dtype=int)), *shape)
    goal = np.log(ndtr(np.linspace(-4, 4, np.prod(shape)))).reshape(shape)

    def value(bits: np.ndarray) -> np.ndarray:
        return np.sign(bits) * abs(bits).view(float)

    high = np.full(shape, 1e100).view(np.int64)
    low = -high
    for _ in range(64):
        middle = (low & high) + ((low ^ high) >> 1)
        logcdf = logs(value(middle))[1]
        is_above = np.where(np.isnan(logcdf), value(middle) > 1, logcdf >= goal)
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return value(high)


def _log_mass(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return above + np.log(-np.expm1(below - above))


def _is_near(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return abs(a - b) < TOLERANCE


def _is_atom(logs: Logs, y: np.ndarray, is_guess: bool) -> np.ndarray:
    """Whether a tiny interval about y has as much probability as a far wider one."""
    tiny, small = np.maximum(1e-14 * abs(y), 1e-300), np.maximum(1e-10 * abs(y), 1e-100)
    logps, logcdfs = zip(*(logs(y + x) for x in (-small, -tiny, 0, tiny, small)), strict=True)
    mass = _log_mass(logcdfs[1], logcdfs[3])
    is_jump = _is_near(mass, _log_mass(logcdfs[0], logcdfs[4]))
    is_stated = is_jump & _is_near(mass, logps[2])
    # Far in the upper tail a logcdf has no digits left, but the logp stands out at an atom.
    stands_out = ~(_is_near(logps[1], logps[2]) | _is_near(logps[3], logps[2]))
    stands_out &= _is_near(logps[0], logps[1]) & (logps[1] < -10) & (logps[2] > -np.inf)
    stands_out &= (logps[2] < -10) & (logcdfs[1] > -1e-6)
    return is_stated if is_guess else is_stated | stands_out | (is_jump & (mass > -20))


def _is_no_slope(logs: Logs, y: np.ndarray) -> np.ndarray:
    """Judged only where the logcdf has the digits, and the logp hardly changes over the step."""
    logp, logcdf = logs(y)
    step = 1e-5 * np.exp(logcdf - logp)
    is_judged = (logcdf > -9) & (step > 1e-11 * abs(y)) & (step > 1e-200) & (step < np.inf)
    (left, below), (right, above) = (logs(y + np.where(is_judged, x, 0)) for x in (-step, step))
    is_judged &= _is_near(left, logp) & _is_near(right, logp)
    return is_judged & ~(abs(_log_mass(below, above) - np.log(2 * step) - logp) < 2 * TOLERANCE)


def _is_no_step(logs: Logs, y: np.ndarray) -> np.ndarray:
    (logp, above), (_, below) = logs(y), logs(y - 1)
    return (logp > -12) & ~np.isnan(below + above) & ~_is_near(_log_mass(below, above), logp)
