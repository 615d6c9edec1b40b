"""Turn the posterior that Bambi's `fit` returns back into draws of its PyMC model's variables."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_corrmh import _compat
from pymc_corrmh.formulas.models import OFFSET, label, pymc_model
from pymc_corrmh.model.graph.dependence import sources
from pymc_corrmh.model.stacked import StackedFunction


def as_sampled(posterior: xr.Dataset, bambi_model: Any) -> xr.Dataset:
    """Undo what Bambi does after sampling: it reorders axes, drops offsets and moves intercepts."""
    model = pymc_model(bambi_model)
    if posterior.attrs.get("modeling_interface") != "bambi":
        return posterior
    kept = [x.name for x in model.unobserved_RVs if x.name in posterior]
    posterior = xr.Dataset({x: posterior[x].transpose(*_dims(model, x)) for x in kept})
    for component in bambi_model.conditional_parameters.values():
        if bambi_model.center_predictors and component.intercept_term:
            name = label(component.intercept_term)
            for term in component.common_terms.values():
                draws, mean = posterior[label(term)].values, term.data.mean(axis=0)
                shift = (
                    np.tensordot(draws, np.atleast_1d(mean), (2, 0))
                    if term.coords
                    else mean * draws
                )
                posterior[name] = posterior[name] + shift
    for rv in model.free_RVs:
        if rv.name.endswith(OFFSET) and rv.name not in posterior:
            posterior[rv.name] = _dims(model, rv.name), _offsets(model, rv, posterior)
    return posterior


def _dims(model: pm.Model, name: str) -> tuple[str, ...]:
    return "chain", "draw", *model.named_vars_to_dims.get(name, ())


def _offsets(model: pm.Model, offsets: Variable, posterior: xr.Dataset) -> np.ndarray:
    """Solve for the draws of `offsets`. Each group's effects are affine in that group's offsets."""
    stops, named = set(model.basic_RVs), {x.name: x for x in [offsets, *model.deterministics]}
    terms = [
        x
        for x in model.deterministics
        if x.name + OFFSET in named and offsets in sources([named[x.name + OFFSET]], stops)
    ]
    inputs = {rv: rv.type(name=rv.name) for rv in sources(terms, stops) & stops}
    graphs = _compat.replace_rvs_by_values(terms, rvs_to_values=inputs)
    shape = [len(model.coords[dim]) for dim in _dims(model, offsets.name)[2:]]
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    count, groups, width = map(math.prod, (leading, shape[:1], shape[1:]))
    stacks = {
        rv.name: posterior[rv.name].values.reshape(count, *posterior[rv.name].shape[2:])
        for rv in inputs
        if rv is not offsets
    }

    def by_group(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([x.reshape(count, groups, -1) for x in parts], axis=-1)

    example = {name: x[0] for name, x in stacks.items()} | {offsets.name: np.zeros(shape)}
    effects = StackedFunction(model, graphs, example, {}, [*inputs.values()])
    at_zero, *at_units = (
        by_group(effects(stacks | {offsets.name: np.tile(x, (count, groups)).reshape(-1, *shape)}))
        for x in np.eye(width + 1, width, -1)
    )
    slopes = np.stack(at_units, axis=-1) - at_zero[..., None]
    drawn = by_group([posterior[x.name].values for x in terms]) - at_zero
    return np.linalg.solve(slopes, drawn[..., None]).reshape(*leading, *shape)
