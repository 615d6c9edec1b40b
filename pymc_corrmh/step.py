"""The step method."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column
from typing_extensions import override

from pymc_corrmh import _compat
from pymc_corrmh.chains import blas_threads, migration, statistics, stored_state, support, waits
from pymc_corrmh.chains.ahead import Ahead, Draw, draw_exactly, one_by_one
from pymc_corrmh.chains.chain import Chain, warm_up
from pymc_corrmh.chains.log_density import LogDensity
from pymc_corrmh.checks.arguments import one_of, positive_numbers, probability, whole_number
from pymc_corrmh.formulas.models import pymc_model
from pymc_corrmh.model.covariance.hints import matrix_and_factor_confused
from pymc_corrmh.model.data import DataSnapshot
from pymc_corrmh.model.graph.start import fixed_start
from pymc_corrmh.model.reader import ModelReader, Point
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.plan.block import Options, Stored
from pymc_corrmh.plan.planner import Plan, logger, make_plan

PROPOSALS = ("auto", "perturb", "independent", "informed")
ARGUMENTS = ("vars", "proposal", "sigma", "adapt", "sweeps", "target_accept", "max_treedepth")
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
    ahead: Stored | None = None
    """Draws that are made, but not yet handed out."""


class CholRowMetropolis(_compat.ChainStep):
    """Sample correlation matrices, with the scales, coefficients and effects that go with them.

    Parameters
    ----------
    vars : variable or list of variables, optional
        Exactly what to move. By default it takes every `UniformCorrelation`,
        `UniformCorrelationCholesky`, `pm.LKJCorr` and `pm.LKJCholeskyCov`, and every variable that
        a fast move serves. PyMC samples the rest. Name `vars` beside steps of your own.
    proposal : {"auto", "perturb", "independent", "informed"}
        "perturb" adds Gaussian noise to a row and normalises it (Córdoba et al. 2018).
        "independent" draws a fresh row, from the prior or from a law learned in tuning.
        "informed" uses the data, and needs normal or Student-t terms, or a multilevel model.
        "auto" takes the best that is certain to apply, and logs its choice.
    sigma : float or array, optional
        The standard deviation of "perturb" noise at the start of tuning: one number, or one for
        each row after the first.
    adapt : bool
        Whether to tune the proposals during `tune`. They are frozen afterwards.
    sweeps : int, optional
        The passes over all rows in one draw. By default, chosen from the size of the problem.
    target_accept : float, optional
        As for `pm.NUTS`, where the moves for group effects and copulas make trajectories. It can
        only raise their own target.
    max_treedepth : int, default 10
        Those trajectories have fewer than `2 ** max_treedepth` steps.
    **kwargs
        `model`, `rng`, `initial_point` and `compile_kwargs`, as for PyMC's step methods. `model`
        may also be a `bambi.Model`, whose `fit` then takes the step.

    Examples
    --------
    >>> with pm.Model():
    ...     L = UniformCorrelationCholesky("L", n=y.shape[1])
    ...     pm.MvNormal("y", mu=0, chol=L, observed=y)
    ...     idata = pm.sample(step=CholRowMetropolis())
    """

    name = "chol_row_metropolis"
    _state_class = CholRowMetropolisState
    _in_sample = False
    _lengths: tuple[int | None, int | None] = None, None
    """The draws in tuning and after it, where `sample` knows them and PyMC 5 does not tell."""

    def __new__(cls, vars: Any = None, *args: Any, **kwargs: Any) -> "CholRowMetropolis":
        # Always one step, and our own errors for `vars`, whatever PyMC would make of them.
        given = {"blocked": True, "model": pymc_model(kwargs.get("model"))}
        return super().__new__(cls, [vars], **kwargs | given)

    def __init__(
        self,
        vars: Variable | Sequence[Variable] | None = None,
        *,
        proposal: str = "auto",
        sigma: ArrayLike | None = None,
        adapt: bool = True,
        sweeps: int | None = None,
        target_accept: float | None = None,
        max_treedepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        for key in kwargs.keys() - PYMC_ARGUMENTS:
            valid = ", ".join(ARGUMENTS + PYMC_ARGUMENTS)
            raise TypeError(f"CholRowMetropolis has no argument `{key}`. It takes {valid}.")
        one_of("proposal", proposal, PROPOSALS)
        if not isinstance(adapt, bool | np.bool_):
            raise TypeError(f"`adapt` must be True or False, got {adapt!r}.")
        sigmas = None if sigma is None else positive_numbers("sigma", sigma)
        sweeps = None if sweeps is None else whole_number("sweeps", sweeps)
        if target_accept is not None:
            target_accept = probability("target_accept", target_accept)
        if max_treedepth is not None:
            max_treedepth = whole_number("max_treedepth", max_treedepth)
        model = pm.modelcontext(pymc_model(kwargs.get("model")))
        options = Options(proposal, sigmas, sweeps, vars is not None, target_accept, max_treedepth)
        allowed = list(model.free_RVs) if vars is None else _free_variables(model.root, vars)
        self._remember(model, allowed, options, bool(adapt), kwargs.get("compile_kwargs") or {})
        with waits.reading():
            plan = self._make_plan(model.root, kwargs.get("initial_point"), check=True)
        _require_moves(plan, allowed, options.has_vars)
        for variable in plan.matrices:
            if hint := matrix_and_factor_confused(plan.reader, variable):
                logger.warning("CholRowMetropolis: %s", hint)
        nuts_may_run = any(rv.dtype.startswith("float") for rv in plan.left_out)
        self._take(plan, model.root, kwargs.get("rng"), nuts_may_run)
        logger.info("CholRowMetropolis: %s.", plan.account)

    @classmethod
    def _for_plan(
        cls, plan: Plan, model: pm.Model, options: Options, nuts_runs: bool, lengths: Any
    ) -> "CholRowMetropolis":
        """The step that takes all that `plan` moves, for `pymc_corrmh.sample`."""
        step = cls.__new__(cls, model=model)
        step._remember(model, list(model.free_RVs), options, True, plan.reader.compile_kwargs)
        step._in_sample, step._lengths = True, lengths
        step._take(plan, model, None, nuts_runs)
        return step

    def _remember(
        self,
        model: pm.Model,
        allowed: list[Variable],
        options: Options,
        adapt: bool,
        compile_kwargs: Any,
    ) -> None:
        self._model, self._terms, self._allowed = model, _count_terms(model), allowed
        self._options, self._adapt, self._compile_kwargs = options, adapt, compile_kwargs

    def _take(self, plan: Plan, whole: pm.Model, rng: Any, nuts_may_run: bool) -> None:
        """Claim the plan's variables. Beside NUTS, the step leaves it its statistics' names."""
        owners = dict(zip(plan.reader.model.free_RVs, whole.free_RVs, strict=True))
        self._allowed = [owners[rv] for rv in plan.moved]
        self._options = self._options._replace(has_vars=True)  # No later plan may hand any back.
        self.vars = [whole.rvs_to_values[rv] for rv in self._allowed]
        self.default_tune_steps = plan.tune_steps
        self._declare_statistics(plan, {} if nuts_may_run else statistics.OF_NUTS)
        with waits.compiling():
            warm_up(plan)
            self._follow(plan, whole)
        self.start_chain(_compat.get_random_generator(rng))

    def _follow(self, plan: Plan, whole: pm.Model) -> None:
        self._plan, self._whole, self._whole_terms = plan, whole, _count_terms(whole)
        self._data, reduces_rows = DataSnapshot(whole), self._options.reduces_rows
        self._log_density = LogDensity(plan, reduces_rows) if "lp" in self._reported else None

    def _make_plan(self, model: pm.Model, start: Point | None, check: bool) -> Plan:
        """Plan for `model`, which holds the one that the step was made in."""
        if not start or any(value.name not in start for value in model.value_vars):
            start = (fixed_start(model, {}) or model.initial_point(random_seed=0)) | (start or {})
        reader = ModelReader(model, start, self._compile_kwargs)
        allowed = reader.own([rv for rv in model.free_RVs if rv in self._allowed])
        return make_plan(reader, allowed, self._options, check)

    def _plan_again(self, model: pm.Model, start: Point | None, check: bool) -> None:
        plan = self._make_plan(model, start, check)
        shapes = statistics.row_shapes(plan), statistics.row_shapes(self._plan)
        if shapes[0] != shapes[1] or len(plan.moved) < len(self.vars):
            if model is not self._whole or self._whole_has_grown or not self._plan.follows_data:
                raise ValueError(
                    "The model or its data have changed so that `step` no longer fits them. "
                    "Make a new CholRowMetropolis()."
                )
            (plan := self._plan).reader.forget_data()
        self._follow(plan, model)

    @property
    def _whole_has_grown(self) -> bool:
        return _count_terms(self._whole) != self._whole_terms

    def _declare_statistics(self, plan: Plan, of_nuts: dict[str, type]) -> None:
        kinds: dict[str, Any] = {
            name: (np.float64, shape) for name, shape in statistics.row_shapes(plan).items()
        }
        kinds |= {name: (x, ()) for name, x in ({"corrmh_version": np.int64} | of_nuts).items()}
        self._reported = {name: statistics.IN_STEPS.get(name, name) for name in kinds}
        self.stats_dtypes_shapes = {
            **{self._reported[name]: (x, list(shape)) for name, (x, shape) in kinds.items()},
            "warning": (_compat.SamplerWarning, None),
        }
        # The default trace ignores the shapes above, but makes room for those inside a dtype.
        dtypes = {self._reported[name]: np.dtype(kind) for name, kind in kinds.items()}
        self.stats_dtypes = [{**dtypes, "warning": _compat.SamplerWarning}]

    @override
    def start_chain(
        self, rng: np.random.Generator, tune: int | None = None, draws: int | None = None
    ) -> None:
        """Forget all earlier chains."""
        if _count_terms(self._model) != self._terms:
            raise ValueError(
                "The model has grown since `step` was made. "
                "Make CholRowMetropolis() after the last variable."
            )
        blas_threads.limit_in_forked_chain()
        if self._whole_has_grown or self._data.has_changed(in_place_too=True):
            self._plan_again(self._whole, None, check=True)
        tune, draws = self._lengths if draws is None else (tune, draws)
        self.rng, self.tune, self._draws = rng, True, draws
        self._made, self._faults, self._ahead = 0, set[str](), Ahead()
        self._left = {True: tune or 0, False: draws or 0}
        """The draws still to make, by whether they tune. Not positive if that is unknown."""
        self._chain = Chain(self._plan, self._adapt, draws, self._in_sample)

    def _follow_model(self, point: Point) -> None:
        """Heed new data in mid-chain, and keep what the chain has learned."""
        # A point without the outer model's variables comes from sampling the submodel alone.
        whole = self._whole if len(point) >= len(self._plan.reader.start) else self._model
        if whole is self._whole:
            if not self._data.has_changed(in_place_too=False):
                return
            if not self._options.reduces_rows and self._plan.follows_data:
                self._data, self._ahead = DataSnapshot(whole), Ahead()
                if self._log_density is not None:
                    self._log_density.forget_data()
                return
            # Data that change within a chain may do so at every draw.
            self._options = self._options._replace(reduces_rows=False)
        self._plan_again(whole, point, check=whole is not self._whole)
        old, self._ahead = self._chain, Ahead()
        self._chain = Chain(self._plan, self._adapt, self._draws, self._in_sample)
        stored_state.carry_over(old, self._chain)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        self._follow_model(point)
        if len(self.vars) == len(point):
            draw = self._ahead.next_draw(point, bool(self.tune), partial(self._make_draws, point))
        else:
            [draw] = self._make_draws(point, 1)
        point, found, advice = draw
        if not self.tune:
            advice = " ".join(filter(None, [advice, self._fault(point, found["diverging"][0])]))
        # PyMC pickles each draw's statistics, and Python's numbers are the cheapest for that.
        reported = {}
        for name, key in self._reported.items():
            x = found[name]
            reported[key] = x.item() if x.ndim == 1 else x[0]
        kind = _compat.WarningType.BAD_ACCEPTANCE
        warning = _compat.SamplerWarning(kind, advice, "warn") if advice else None
        return point, [reported | {"warning": warning}]

    def _make_draws(self, point: Point, most: int) -> list[Draw]:
        tuning = bool(self.tune)
        count = min(most, self._left[tuning]) if self._left[tuning] > 0 else most
        self._left[tuning] -= count
        draws = draw_exactly(self._chain, self.rng, tuning, point, count)
        if self._log_density is not None:
            found = self._log_density.completed(draws.statistics, draws.values)
            draws = draws._replace(statistics=found)
        return one_by_one(draws, point)

    def _fault(self, point: Point, has_diverged: bool) -> str:
        """Any warning about this draw after tuning that the chain has not given before."""
        self._made, fault = self._made + 1, ""
        if self._made in support.CHECKED_BY_STEP:
            fault = support.advice(self._plan.reader, [point])
        if has_diverged and not fault and "diverging" not in self._reported:
            fault = (
                "A trajectory of CholRowMetropolis diverged after tuning, and was rejected. "
                "`diverging` counts only those of NUTS. Try a longer `tune`."
            )
        fault = "" if fault in self._faults else fault
        self._faults.add(fault)
        return fault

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
            ahead=asdict(self._ahead),
        )

    @sampling_state.setter
    def sampling_state(self, state: CholRowMetropolisState) -> None:
        names = [value.name for value in self.vars]
        is_ours = isinstance(state, CholRowMetropolisState)
        # Before version 6, a step with no `vars` took fewer variables.
        has_grown = is_ours and state.version < 6 and {*state.var_names} < {*names}
        if not is_ours or not (has_grown or {*state.var_names} == {*names}):
            raise ValueError(
                f"`sampling_state` must come from a CholRowMetropolis step for {names}. "
                "Make the step with the model and `vars` that the state was stored with."
            )
        stored_state.restore(self._chain, state.memories, state.tallies, state.version, has_grown)
        ahead = migration.draws_ahead(state.ahead, state.version, self._log_density)
        self._ahead = Ahead(**deepcopy(ahead))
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


def _require_moves(plan: Plan, allowed: list[Variable], are_named: bool) -> None:
    """Raise unless the plan moves all that the caller has named, and at least something."""
    refused = [rv for rv in plan.reader.own(allowed) if rv in plan.left_out]
    if not plan.blocks:
        why = (
            f" It cannot move {refused[0].name!r}: {plan.left_out[refused[0]]}." if refused else ""
        )
        raise ValueError(
            f"{'`vars` names' if are_named else 'The model has'} no free correlation variable or "
            f"group effects for CholRowMetropolis to move.{why} Leave the step out, or add a "
            "UniformCorrelation, UniformCorrelationCholesky, pm.LKJCorr or pm.LKJCholeskyCov."
        )
    if are_named and refused:
        raise ValueError(
            f"`vars` names {refused[0].name!r}, which CholRowMetropolis cannot move: "
            f"{plan.left_out[refused[0]]}. Leave it out, and PyMC will sample it."
        )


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
