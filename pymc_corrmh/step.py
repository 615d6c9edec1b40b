"""The step method."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_corrmh import _compat
from pymc_corrmh.chains import blas_threads, stored_state
from pymc_corrmh.chains.chain import Chain, statistic_shapes, warm_up
from pymc_corrmh.chains.stored_state import Stored
from pymc_corrmh.checks.arguments import one_of, positive_numbers, whole_number
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables import is_correlation
from pymc_corrmh.plan.block import Options
from pymc_corrmh.plan.planner import logger, make_plan

PROPOSALS = ("auto", "perturb", "independent", "informed")
# What PyMC passes to any step method.
PYMC_ARGUMENTS = ("model", "rng", "initial_point", "compile_kwargs", "blocked")


@_compat.dataclass_state
class CholRowMetropolisState(_compat.StepMethodState):
    tune: bool
    memories: list[Stored]
    """The state of each block."""
    tallies: list[Stored]
    """What the checks of mixing have seen of each correlation variable."""
    version: int = 1
    """The format. States of version 1 lack this field, and so get its default."""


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
        self._plan = plan = make_plan(reader, named, Options(proposal, sigmas, sweeps))
        for rv in (rv for rv in named or () if rv in plan.left_out):
            raise ValueError(
                f"`vars` names {rv.name!r}, which CholRowMetropolis cannot move: "
                f"{plan.left_out[rv]}. Leave it out, and PyMC will sample it."
            )
        logger.info("CholRowMetropolis: %s.", plan.account)
        self.vars = [model.rvs_to_values[rv] for rv in plan.moved]
        self.default_tune_steps = plan.tune_steps
        self._declare_statistics()
        warm_up(plan)
        self.start_chain(_compat.get_random_generator(kwargs.get("rng")), None)

    def _declare_statistics(self) -> None:
        shapes = statistic_shapes(self._plan)
        self.stats_dtypes_shapes = {
            **{name: (np.float64, list(shape)) for name, shape in shapes.items()},
            "warning": (_compat.SamplerWarning, None),
        }
        # The default trace ignores the shapes above, but makes room for those inside a dtype.
        dtypes = {name: np.dtype((np.float64, shape)) for name, shape in shapes.items()}
        self.stats_dtypes = [{**dtypes, "warning": _compat.SamplerWarning}]

    def start_chain(self, rng: np.random.Generator, draws: int | None) -> None:
        """Forget all earlier chains."""
        if _count_terms(self._model) != self._terms:
            raise ValueError(
                "The model has grown since `step` was made. "
                "Make CholRowMetropolis() after the last variable."
            )
        blas_threads.limit_in_forked_chain()
        self.rng, self.tune = rng, True
        self._plan.reader.forget_data()
        self._chain = Chain(self._plan, self._adapt, draws)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        point = dict(point)
        statistics, advice = self._chain.draw(self.rng, self.tune, point)
        kind = _compat.WarningType.BAD_ACCEPTANCE
        warning = _compat.SamplerWarning(kind, advice, "warn") if advice else None
        return point, [{"warning": warning, **statistics}]

    @property
    def sampling_state(self) -> CholRowMetropolisState:
        memories, tallies = stored_state.dump(self._chain)
        return CholRowMetropolisState(
            var_names=[value.name for value in self.vars],
            rng=_compat.get_state_from_generator(self.rng),
            tune=self.tune,
            memories=memories,
            tallies=tallies,
            version=stored_state.VERSION,
        )

    @sampling_state.setter
    def sampling_state(self, state: CholRowMetropolisState) -> None:
        names = [value.name for value in self.vars]
        if not isinstance(state, CholRowMetropolisState) or state.var_names != names:
            raise ValueError(
                f"`sampling_state` must come from a CholRowMetropolis step for {names}. "
                "Make the step with the model and `vars` that the state was stored with."
            )
        stored_state.restore(self._chain, state.memories, state.tallies, state.version)
        self.rng, self.tune = _compat.random_generator_from_state(deepcopy(state.rng)), state.tune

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
