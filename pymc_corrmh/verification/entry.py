"""The function `verify`: read the draws, and decide which variables can be tested."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_corrmh.chains.blas_threads import one_thread
from pymc_corrmh.formulas.models import is_bambi, pymc_model
from pymc_corrmh.formulas.traces import as_sampled
from pymc_corrmh.verification.draws import model_of, posterior_of, read_posterior, unconstrained
from pymc_corrmh.verification.report import Finding, Verification, report_of
from pymc_corrmh.verification.target import Target
from pymc_corrmh.verification.uniforms import redrawn
from pymc_corrmh.verification.verdicts import Trial
from pymc_corrmh.verification.walls import at_walls

# Rounding can put up to this share of right draws where the logp is not finite.
LOST_TO_ROUNDING = 0.01
SHORTEST_CHAIN = 12

Findings = dict[Variable, Finding]


def verify(idata: Any, model: Any = None) -> Verification:
    """Test whether draws come from the model's posterior, by the gradient of its own logp.

    It needs no second sampler and no reference, and takes any sampler's trace. Every entry's
    mean, spread and dependence on the others are tested. Right draws fail less than once in a
    thousand times.

    Parameters
    ----------
    idata : trace
        With every free variable in its posterior. Transformed values are not needed.
    model : pm.Model or bambi.Model, optional
        The model that was sampled, with the data that it had then. By default, the one in context.

    Returns
    -------
    Verification
        With `.passed`, `.verdict` and a `.table` by variable. A variable is "inconclusive" if it
        is discrete, if its posterior ends at a hard wall, or if it has under 400 effective draws.
        The check cannot see a mode that no chain found.

    Examples
    --------
    >>> with model:
    ...     print(pymc_corrmh.verify(pymc_corrmh.sample()))
    """
    if is_bambi(model):
        idata, model = as_sampled(posterior_of(idata), model), pymc_model(model)
    model = model_of(model, "verify")
    if not model.free_RVs:
        raise ValueError("`model` has no free variable. Pass the model that was sampled.")
    with one_thread(), np.errstate(all="ignore"):
        findings = _findings(idata, model)
    return report_of({rv.name: findings[rv] for rv in model.free_RVs if rv in findings})


def _findings(idata: Any, model: pm.Model) -> Findings:
    draws = read_posterior(idata, model)
    chains, length = next(iter(draws.values())).shape[:2]
    values, on_edge, outside = unconstrained(model, draws)
    rng = np.random.default_rng(0)

    def all_untested(why: str) -> Findings:
        return dict.fromkeys(draws, Finding("inconclusive", why))

    def impossible(rvs: list[Variable], why: str) -> Findings:
        others = all_untested("it was not tested, since some draws are impossible")
        return others | dict.fromkeys(rvs, Finding("failed", why))

    if outside:
        return impossible(outside, "some of its draws lie outside its range")
    if length < SHORTEST_CHAIN:
        return all_untested("the chains are too short; draw more")
    lag_tests = {}
    for uniforms in (rv for rv in model.free_RVs if rv not in draws):
        why = f"it needs the draws of {uniforms.name}; name them in `var_names`"
        if (again := redrawn(model, uniforms, values, rng)) is None:
            return all_untested(why)
        values[_name(model, uniforms)], lag_tests[why] = again.stack, again.lags
    target = Target(model, {name: x[0] for name, x in values.items()})
    if target.is_random:
        return all_untested("the model's logp is random")
    logp = target.logp(values)
    if lost := np.mean(~np.isfinite(logp)):
        why = f"the logp is not finite at {lost:.2%} of the draws"
        if on_edge or lost <= LOST_TO_ROUNDING:
            return all_untested(why)
        return impossible(
            [rv for rv in target.read_by_impossible_terms(values) if rv in draws], why
        )

    reasons = {
        rv: f"some draws of {rounded.name} have rounded to the edge of its range"
        for rounded in on_edge
        for rv in (rounded, *target.sharing_a_term_with(rounded))
        if rv in draws
    }
    reasons |= {rv: "it is discrete" for rv in draws if not rv.dtype.startswith("float")}
    smooth = [rv for rv in draws if rv not in reasons and values[_name(model, rv)].size]
    walled = at_walls(model, target, smooth, values, rng)
    reasons |= dict.fromkeys(walled, "its posterior ends at a hard wall")
    gradients_at = target.gradient_function(smooth := [rv for rv in smooth if rv not in walled])
    gradients = gradients_at(values)
    for rv in smooth:
        if rv not in gradients or not np.isfinite(gradients[rv]).all():
            reasons[rv] = "the logp has no finite gradient in it"
            gradients.pop(rv, None)
    findings = {rv: Finding("inconclusive", why) for rv, why in reasons.items()}
    if gradients:
        names = {rv: _name(model, rv) for rv in gradients}
        trial = Trial(names, values, logp.reshape(chains, length), target.logp, gradients_at)
        findings |= trial.findings(gradients)
    if any(finding.verdict == "failed" for finding in findings.values()):
        for why, lags in lag_tests.items():
            if lags():
                return all_untested(why)
    return findings


def _name(model: pm.Model, rv: Variable) -> str:
    return model.rvs_to_values[rv].name
