"""The step method."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column
from typing_extensions import override

from pymc_corrmh import _compat, released
from pymc_corrmh.chains import blas_threads, compiling, statistics, stored_state, support
from pymc_corrmh.chains.ahead import Ahead, next_draw
from pymc_corrmh.chains.chain import Chain, warm_up
from pymc_corrmh.checks.arguments import one_of, positive_numbers, whole_number
from pymc_corrmh.model.covariance.hints import matrix_and_factor_confused
from pymc_corrmh.model.data import DataSnapshot
from pymc_corrmh.model.graph.start import fixed_start
from pymc_corrmh.model.reader import ModelReader, Point, PointFunction
from pymc_corrmh.model.variables.correlation import is_correlation
from pymc_corrmh.numerics.interrupts import ctrl_c_deferred
from pymc_corrmh.plan.block import Options, Stored
from pymc_corrmh.plan.planner import Plan, logger, make_plan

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
    ahead: Stored | None = None
    """Draws that are made, but not yet handed out."""


class CholRowMetropolis(_compat.ChainStep):
    """Sample correlation matrices by moving their Cholesky factors one row at a time.

    Parameters
    ----------
    vars : variable or list of variables, optional
        What to move. `model.free_RVs` is fastest, where the step can move them all. By default it
        takes every `UniformCorrelation`, `UniformCorrelationCholesky`, `pm.LKJCorr` and
        `pm.LKJCholeskyCov`, with their plain scales and means. It then also moves the effects and
        coefficients that it recognises, but PyMC samples those too.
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
    _in_sample = False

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
        named = None if vars is None else _free_variables(model.root, vars)
        options = Options(proposal, sigmas, sweeps, takes_all=named is not None)
        self._remember(model, named, options, bool(adapt), kwargs.get("compile_kwargs") or {})
        with compiling.announced():
            plan = self._make_plan(model.root, kwargs.get("initial_point"), check=True)
        for variable in plan.matrices:
            if hint := matrix_and_factor_confused(plan.reader, variable):
                logger.warning("CholRowMetropolis: %s", hint)
        for drawback in (block.drawback() for block in plan.blocks if named is not None):
            if drawback and drawback.is_severe:
                logger.warning(
                    "CholRowMetropolis: NUTS is far faster, because %s.", drawback.reason
                )
        for rv in (rv for rv in plan.reader.own(self._named or []) if rv in plan.left_out):
            raise ValueError(
                f"`vars` names {rv.name!r}, which CholRowMetropolis cannot move: "
                f"{plan.left_out[rv]}. Leave it out, and PyMC will sample it."
            )
        with compiling.announced():
            self._take(plan, model.root, kwargs.get("rng"), named is not None and not plan.left_out)
        logger.info("CholRowMetropolis: %s.%s", plan.account, self._faster_calls())

    @classmethod
    def _for_plan(
        cls, plan: Plan, model: pm.Model, options: Options, nuts_runs: bool
    ) -> "CholRowMetropolis":
        """The step that takes all that `plan` moves, for `pymc_corrmh.sample`."""
        step = cls.__new__(cls, model=model)
        step._remember(model, None, options, True, plan.reader.compile_kwargs)
        step._in_sample = True
        step._take(plan, model, None, not nuts_runs)
        return step

    def _remember(
        self,
        model: pm.Model,
        named: list[Variable] | None,
        options: Options,
        adapt: bool,
        compile_kwargs: Any,
    ) -> None:
        self._model, self._terms, self._named = model, _count_terms(model), named
        self._matrices = _correlation_variables(model, named)
        self._options, self._adapt, self._compile_kwargs = options, adapt, compile_kwargs

    def _take(self, plan: Plan, whole: pm.Model, rng: Any, without_nuts: bool) -> None:
        """Claim the plan's variables. `without_nuts`, the step may use NUTS's statistic names."""
        self._follow(plan, whole)
        owners = dict(zip(plan.reader.model.free_RVs, whole.free_RVs, strict=True))
        named, takes_all = self._named and plan.reader.own(self._named), self._options.takes_all
        first = released.default_vars(plan, named, takes_all)
        own = [rv for rv in first if owners[rv] in self._model.free_RVs]
        taken = dict.fromkeys(first + plan.moved if takes_all else own)
        self.vars = [whole.rvs_to_values[owners[rv]] for rv in taken]
        self.default_tune_steps = plan.tune_steps
        warm_up(plan)
        self._declare_statistics(without_nuts)
        self.start_chain(_compat.get_random_generator(rng), None)

    def _follow(self, plan: Plan, whole: pm.Model) -> None:
        self._plan, self._whole, self._whole_terms = plan, whole, _count_terms(whole)
        self._logp: PointFunction | None = None
        self._data = DataSnapshot(whole)

    def _make_plan(self, model: pm.Model, start: Point | None, check: bool) -> Plan:
        """Plan for `model`, which holds the one that the step was made in."""
        if not start or any(value.name not in start for value in model.value_vars):
            start = (fixed_start(model, {}) or model.initial_point(random_seed=0)) | (start or {})
        reader = ModelReader(model, start, self._compile_kwargs)
        named = self._named and reader.own(self._named)
        return make_plan(reader, reader.own(self._matrices), named, self._options, check)

    def _plan_again(self, model: pm.Model, start: Point | None, check: bool) -> None:
        before = statistics.row_shapes(self._plan)
        plan = self._make_plan(model, start, check)
        moved = {plan.reader.model.rvs_to_values[rv].name for rv in plan.moved}
        if statistics.row_shapes(plan) != before or any(
            value.name not in moved for value in self.vars
        ):
            raise ValueError(
                "The model or its data have changed so that `step` no longer fits them. "
                "Make a new CholRowMetropolis()."
            )
        self._follow(plan, model)

    def _faster_calls(self) -> str:
        if len(self._plan.moved) == len(self.vars):
            return ""
        listed = ", ".join(f"model[{rv.name!r}]" for rv in self._plan.moved)
        everything = f"[{listed}]" if self._plan.left_out else "model.free_RVs"
        return (
            " PyMC samples some of these too, and sets the pace: "
            f"CholRowMetropolis({everything}) or pymc_corrmh.sample() is faster."
        )

    def _declare_statistics(self, without_nuts: bool) -> None:
        plan = self._plan
        kinds: dict[str, Any] = {
            name: (np.float64, shape) for name, shape in statistics.row_shapes(plan).items()
        }
        kinds["corrmh_version"] = (np.int64, ())
        if without_nuts:
            # A trial draw shows which statistics of NUTS the blocks give.
            rng, start = np.random.default_rng(0), plan.reader.nudged(plan.reader.start)
            given = Chain(plan, True, None).draw(rng, True, start).statistics
            wanted = given if self._in_sample else given.keys() - {"lp"}
            kinds |= {name: (x, ()) for name, x in statistics.OF_NUTS.items() if name in wanted}
        self._reported = {name: statistics.IN_STEPS.get(name, name) for name in kinds}
        self.stats_dtypes_shapes = {
            **{self._reported[name]: (x, list(shape)) for name, (x, shape) in kinds.items()},
            "warning": (_compat.SamplerWarning, None),
        }
        # The default trace ignores the shapes above, but makes room for those inside a dtype.
        dtypes = {self._reported[name]: np.dtype(kind) for name, kind in kinds.items()}
        self.stats_dtypes = [{**dtypes, "warning": _compat.SamplerWarning}]

    @override
    def start_chain(self, rng: np.random.Generator, draws: int | None) -> None:
        """Forget all earlier chains."""
        if _count_terms(self._model) != self._terms:
            raise ValueError(
                "The model has grown since `step` was made. "
                "Make CholRowMetropolis() after the last variable."
            )
        blas_threads.limit_in_forked_chain()
        if self._is_stale(in_place_too=True) or _count_terms(self._whole) != self._whole_terms:
            self._plan_again(self._whole, None, check=True)
        self.rng, self.tune, self._draws = rng, True, draws
        self._made, self._faults, self._ahead = 0, set[str](), Ahead()
        self._plan.reader.forget_data()
        self._chain = Chain(self._plan, self._adapt, draws, self._in_sample)

    def _is_stale(self, in_place_too: bool) -> bool:
        """Whether new data call for a new plan. They void any draws made ahead, too."""
        if not self._data.has_changed(in_place_too):
            return False
        if any(block.holds_data for block in self._plan.blocks):
            return True
        self._data, self._ahead = DataSnapshot(self._whole), Ahead()
        return False

    def _follow_model(self, point: Point) -> None:
        """Plan again in mid-chain, if need be, and keep what the chain has learned."""
        # A point without the outer model's variables comes from sampling the submodel alone.
        whole = self._whole if len(point) >= len(self._plan.reader.start) else self._model
        if whole is not self._whole or self._is_stale(in_place_too=False):
            if whole is self._whole:  # Data that change within a chain may do so at every draw.
                self._options = self._options._replace(reduces_rows=False)
            self._plan_again(whole, point, check=whole is not self._whole)
            old, self._ahead = self._chain, Ahead()
            self._chain = Chain(self._plan, self._adapt, self._draws, self._in_sample)
            stored_state.carry_over(old, self._chain)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        point = dict(point)
        self._follow_model(point)
        if not self.tune and len(self.vars) == len(point):
            point, found, advice = next_draw(self._ahead, self._chain, self.rng, point)
        else:
            self._ahead = Ahead()
            with ctrl_c_deferred():
                draws = self._chain.draw(self.rng, self.tune, point)
            found, advice = draws.statistics, draws.advice
        if not self.tune:
            advice = " ".join(filter(None, [advice, self._fault(point, found["diverging"][0])]))
        if "lp" in self._reported:
            self._logp = self._logp or self._plan.reader.compile([], self._plan.reader.model.logp())
            found["lp"] = np.array([self._logp.bind(point)()])
        # After new data the plan may have other blocks, which give fewer statistics.
        reported = {
            key: found[name][0].copy() if name in found else statistics.missing(name)
            for name, key in self._reported.items()
        }
        kind = _compat.WarningType.BAD_ACCEPTANCE
        warning = _compat.SamplerWarning(kind, advice, "warn") if advice else None
        return point, [reported | {"warning": warning}]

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
        # The order follows the blocks, which a state of version 2 may have had otherwise.
        if not isinstance(state, CholRowMetropolisState) or {*state.var_names} != {*names}:
            raise ValueError(
                f"`sampling_state` must come from a CholRowMetropolis step for {names}. "
                "Make the step with the model and `vars` that the state was stored with."
            )
        stored_state.restore(self._chain, state.memories, state.tallies, state.version)
        self._ahead = Ahead(**deepcopy(released.draws_ahead(state.ahead, state.version)))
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


def _correlation_variables(model: pm.Model, named: list[Variable] | None) -> list[Variable]:
    if rvs := [rv for rv in (model.free_RVs if named is None else named) if is_correlation(rv)]:
        return rvs
    place = "The model has" if named is None else "`vars` names"
    raise ValueError(
        f"{place} no free correlation variable for CholRowMetropolis to move. Add one made by "
        "UniformCorrelation, UniformCorrelationCholesky, pm.LKJCorr or pm.LKJCholeskyCov."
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
