"""The step method."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_corrmh import _compat
from pymc_corrmh.chains import blas_threads, stalls
from pymc_corrmh.checks.arguments import one_of, positive_numbers, whole_number
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables import is_correlation
from pymc_corrmh.moves.base import Memory
from pymc_corrmh.plan.choice import choose_updaters

PROPOSALS = ("auto", "perturb", "independent", "informed")
# What PyMC passes to any step method.
PYMC_ARGUMENTS = ("model", "rng", "initial_point", "compile_kwargs", "blocked")


@_compat.dataclass_state
class CholRowMetropolisState(_compat.StepMethodState):
    tune: bool
    memories: list[Memory]
    tallies: list[Memory]


class CholRowMetropolis(_compat.ChainStep):
    """Sample correlation matrices by moving their Cholesky factors one row at a time.

    Parameters
    ----------
    vars : variable or list of variables, optional
        What to move. By default: every `UniformCorrelation`, `UniformCorrelationCholesky`,
        `pm.LKJCorr` and `pm.LKJCholeskyCov`, and the free scales and means that the informed move
        can take along. PyMC samples the rest.
    proposal : {"auto", "perturb", "independent", "informed"}
        "perturb" adds Gaussian noise to a row and normalises it (Córdoba et al. 2018).
        "independent" draws a fresh row, from the prior or from a law learned in tuning.
        "informed" proposes from the data, and needs `pm.MvNormal` or `pm.MvStudentT` terms.
        "auto" takes the best that is certain to apply, and logs its choice.
    sigma : float or array, optional
        The standard deviation of "perturb" noise at the start of tuning: one number, or one for
        each row after the first.
    adapt : bool
        Whether to tune the proposals during `tune`. They are frozen afterwards.
    sweeps : int, optional
        The passes over all rows in one draw. By default, chosen from the size of the problem.
    **kwargs
        `model`, `rng`, `initial_point` and `compile_kwargs`, as for PyMC's step methods.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=y.shape[1])
    ...     pm.MvNormal("y", mu=0, chol=L, observed=y)
    ...     idata = pm.sample(step=CholRowMetropolis())
    """

    name = "chol_row_metropolis"
    _state_class = CholRowMetropolisState

    def __new__(cls, vars: Any = None, *args: Any, **kwargs: Any) -> "CholRowMetropolis":
        # Always one step, and our own errors for `vars`, whatever PyMC would make of them.
        return super().__new__(cls, [vars], **kwargs | {"blocked": True})

    def __init__(
        self,
        vars: Variable | Sequence[Variable] | None = None,
        *,
        proposal: str = "auto",
        sigma: ArrayLike | None = None,
        adapt: bool = True,
        sweeps: int | None = None,
        **kwargs: Any,
    ) -> None:
        for key in kwargs.keys() - PYMC_ARGUMENTS:
            valid = ", ".join(("vars", "proposal", "sigma", "adapt", "sweeps", *PYMC_ARGUMENTS))
            raise TypeError(f"CholRowMetropolis has no argument `{key}`. It takes {valid}.")
        one_of("proposal", proposal, PROPOSALS)
        if not isinstance(adapt, bool | np.bool_):
            raise TypeError(f"`adapt` must be True or False, got {adapt!r}.")
        sigmas = None if sigma is None else positive_numbers("sigma", sigma)
        sweeps = None if sweeps is None else whole_number("sweeps", sweeps)
        model = pm.modelcontext(kwargs.get("model"))
        named = None if vars is None else _free_variables(model, vars)
        start = kwargs.get("initial_point") or model.initial_point(random_seed=0)
        reader = ModelReader(model, start, kwargs.get("compile_kwargs") or {})

        self._adapt, self._model, self._terms = bool(adapt), model, _count_terms(model)
        self._updaters = choose_updaters(reader, named, proposal, sigmas, sweeps)
        moved = dict.fromkeys(rv for updater in self._updaters for rv in updater.rvs)
        self.vars = [model.rvs_to_values[rv] for rv in moved]
        self.default_tune_steps = max(updater.tune_steps for updater in self._updaters)
        self._declare_statistics()
        self._warm_up(start)
        self.start_chain(_compat.get_random_generator(kwargs.get("rng")), None)

    def _declare_statistics(self) -> None:
        shapes: dict[str, tuple[int, ...]] = {"row_acceptance": ()}
        for variable in (updater.variable for updater in self._updaters if updater.variable.n > 1):
            for statistic in ("accept", "sigma"):
                shapes[f"{variable.name}_{statistic}"] = (*variable.batch, variable.n - 1)
        self.stats_dtypes_shapes = {
            **{name: (np.float64, list(shape)) for name, shape in shapes.items()},
            "warning": (_compat.SamplerWarning, None),
        }
        # The default trace ignores the shapes above, but makes room for those inside a dtype.
        dtypes = {name: np.dtype((np.float64, shape)) for name, shape in shapes.items()}
        self.stats_dtypes = [{**dtypes, "warning": _compat.SamplerWarning}]

    def _warm_up(self, start: Point) -> None:
        """Compile the kernels once here, and not again in every chain's process."""
        rng = np.random.default_rng(0)
        for updater in self._updaters:
            outcome, variable = updater.warm_up(rng, dict(start)), updater.variable
            stalls.record(stalls.empty_tally(variable.count, variable.n), outcome, "", None)

    def start_chain(self, rng: np.random.Generator, draws: int | None) -> None:
        """Forget all earlier chains."""
        if _count_terms(self._model) != self._terms:
            raise ValueError(
                "The model has grown since `step` was made. "
                "Make CholRowMetropolis() after the last variable."
            )
        blas_threads.limit_in_forked_chain()
        self.rng, self.tune, self._draws = rng, True, draws
        self.memories = [updater.new_memory() for updater in self._updaters]
        variables = [updater.variable for updater in self._updaters]
        self.tallies = [stalls.empty_tally(variable.count, variable.n) for variable in variables]
        for updater in self._updaters:
            for derived in updater.inputs:
                derived.forget()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        point, tuning = dict(point), self.tune and self._adapt
        statistics: dict[str, Any] = {"warning": None}
        accepted, rows, advice = 0.0, 0, []
        for updater, memory, tally in zip(self._updaters, self.memories, self.tallies, strict=True):
            outcome, variable = updater.update(self.rng, memory, tuning, point), updater.variable
            if variable.n == 1:
                continue
            for name, values in zip(outcome.report._fields, outcome.report, strict=True):
                statistics[f"{variable.name}_{name}"] = values.reshape(*variable.batch, -1).copy()
            accepted += outcome.report.accept.sum()
            rows += outcome.report.accept.size
            if not self.tune and (
                text := stalls.record(tally, outcome, variable.name, self._draws)
            ):
                advice.append(text)
        statistics["row_acceptance"] = float(accepted / rows) if rows else 1.0
        if advice:
            kind = _compat.WarningType.BAD_ACCEPTANCE
            statistics["warning"] = _compat.SamplerWarning(kind, " ".join(advice), "warn")
        return point, [statistics]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Any:
        competence = _compat.Competence
        return competence.COMPATIBLE if is_correlation(var) else competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        column = Column("Row accept", ratio=1)
        columns = [TextColumn("{task.fields[row_acceptance]:0.2f}", table_column=column)]
        return columns, {"row_acceptance": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        return (lambda statistics: {"row_acceptance": statistics["row_acceptance"]},)


def _count_terms(model: pm.Model) -> int:
    return len(model.basic_RVs) + len(model.potentials)


def _free_variables(model: pm.Model, variables: Any) -> list[Variable]:
    """The free random variables that `vars` names, directly or by their value variables."""
    found = []
    for given in variables if isinstance(variables, list | tuple | set) else [variables]:
        rv = model.values_to_rvs.get(given, given) if isinstance(given, Variable) else None
        if rv not in model.free_RVs:
            names = ", ".join(f"model[{free.name!r}]" for free in model.free_RVs)
            raise ValueError(
                f"`vars` holds {given!r}, which is not a free variable of the model. "
                f"Leave `vars` out, or choose from {names}."
            )
        found.append(rv)
    return sorted(set(found), key=model.free_RVs.index)
