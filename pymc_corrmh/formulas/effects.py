"""Give the group-specific terms of each grouping factor of a Bambi model one correlation matrix.

Bambi calls the `dist` of each term's prior as it builds its PyMC model, in the order of the terms.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, chain, product
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_corrmh.checks.arguments import positive_numbers
from pymc_corrmh.distributions import UniformCorrelation
from pymc_corrmh.formulas.models import OFFSET, is_bambi, label, pymc_model


def correlate_effects(
    model: Any, eta: float = 1.0, factors: str | Sequence[str] | None = None
) -> None:
    """Correlate the group-specific effects of a Bambi model, as lme4 and brms do.

    Each grouping factor gets one correlation matrix, `f"{factor}_corr"`, labelled by its terms.
    Each term keeps the prior of its scale. The model is changed in place, and a second call
    replaces the first.

    Parameters
    ----------
    model : bambi.Model
        With its priors set.
    eta : float, default 1
        The shape of each matrix's LKJ prior. 1 is uniform, and more favours weaker correlations.
    factors : str or list of str, optional
        The grouping factors, as they stand after `|` in the formula. By default, each that has two
        effects or more. A categorical slope counts with each of its columns, and the terms of
        other parameters, such as `sigma`, count too.

    Examples
    --------
    >>> model = bambi.Model("Reaction ~ Days + (Days | Subject)", data)
    >>> pymc_corrmh.correlate_effects(model)
    >>> idata = model.fit(step=pymc_corrmh.CholRowMetropolis(model=model))
    >>> pymc_corrmh.correlations(idata, "Subject_corr")
    """
    if not is_bambi(model):
        raise TypeError(f"`model` must be a bambi.Model, got {type(model).__name__}.")
    from bambi import Prior

    if positive_numbers("eta", eta).ndim:
        raise ValueError(f"`eta` must be one number, got {eta!r}.")
    by_factor: dict[str, list[_Term]] = {}
    for parameter, component in model.conditional_parameters.items():
        for term in component.group_specific_terms.values():
            prior = term.prior.dist.prior if isinstance(term.prior.dist, _Term) else term.prior
            entry = _Term(term, prior, _is_centred(model, parameter, prior))
            by_factor.setdefault(term.name.split("|")[1], []).append(entry)
    terms = [entry for entries in by_factor.values() for entry in entries]
    before = [entry.term.prior for entry in terms]
    try:
        for entry in terms:
            entry.term.prior = entry.prior
        for name in (names := _chosen(by_factor, factors, model)):
            factor = _Factor(name, float(eta), by_factor[name], names[name])
            for entry in factor.terms:
                entry.factor = factor
                options = {"auto_scale": False, "dist": entry, "noncentered": False}
                entry.term.prior = Prior("CorrelatedNormal", **options, **entry.prior.args)
    except BaseException:
        for entry, prior in zip(terms, before, strict=True):
            entry.term.prior = prior
        raise
    model.build()


@dataclass(eq=False)
class _Factor:
    name: str
    eta: float
    terms: list["_Term"]
    labels: list[list[str]]
    """Those of each term's effects."""

    def standard_effects(self, term: "_Term", groups: str) -> Variable:
        """The effects of one term in units of their scales, as (groups, effects)."""
        model, name = pm.modelcontext(None), f"{self.name}_corr"
        if name not in model.named_vars:
            if changed := [x.term.name for x in self.terms if x.term.prior.dist is not x]:
                raise ValueError(
                    f"The prior of {changed[0]!r} was set after correlate_effects. Call that again."
                )
            dims = f"{name}_row", f"{name}_column"
            model.add_coords(dict.fromkeys(dims, tuple(chain(*self.labels))))
            UniformCorrelation(name, eta=self.eta, dims=dims)
            pm.Normal(name + OFFSET, dims=(groups, dims[0]))
        edges, i = [0, *accumulate(map(len, self.labels))], self.terms.index(term)
        effects = model[name + OFFSET] @ pt.linalg.cholesky(model[name]).T
        return effects[:, edges[i] : edges[i + 1]]


@dataclass(eq=False)
class _Term:
    """A group-specific term, and the `dist` that builds its effects."""

    term: Any
    prior: Any
    """The prior that it has with independent effects."""
    is_centred: bool
    factor: _Factor | None = None

    def __call__(
        self, name: str, dims: Sequence[str], mu: Any = 0.0, sigma: Any = 1.0, tau: Any = None
    ) -> Variable:
        assert self.factor is not None
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims]
        standard = self.factor.standard_effects(self, dims[0])
        if len(shape) != 2:
            standard = standard.reshape(shape) if shape[1:] else standard[:, 0]
        effects = pm.Deterministic(name + OFFSET, standard, dims=dims)
        effects *= sigma if tau is None else tau**-0.5
        # Bambi's own non-centred effects have no mean, whatever their prior says.
        return pm.Deterministic(name, mu + effects if self.is_centred else effects, dims=dims)


def _is_centred(model: Any, parameter: str, prior: Any) -> bool:
    default = model.noncentered
    default = default.get(parameter, True) if isinstance(default, dict) else default
    return not (default if prior.noncentered is None else prior.noncentered)


def _chosen(
    by_factor: dict[str, list[_Term]], factors: Any, model: Any
) -> dict[str, list[list[str]]]:
    """The factors to correlate, each with the labels of its terms' effects."""
    names = [*by_factor] if factors is None else [factors] if isinstance(factors, str) else factors
    for name in (name for name in names if name not in by_factor):
        raise ValueError(
            f"`factors` holds {name!r}, which is none of the model's grouping factors "
            f"{[*by_factor]}. Name it as it stands after `|` in the formula."
        )
    # Bambi may refuse to build such a prior, with an error that does not name the term.
    for name in (name for name in names if len(by_factor[name]) > 1):
        _require_normal(by_factor[name])
    (plain := copy(model)).build()
    labels = {name: [_labels(pymc_model(plain), x.term) for x in by_factor[name]] for name in names}
    chosen = {name: x for name, x in labels.items() if sum(map(len, x)) > 1}
    if not chosen or (factors is not None and len(chosen) < len(labels)):
        single = [name for name in labels if name not in chosen]
        cause = f"{single[0]!r} has only one effect" if single else "it names no grouping factor"
        raise ValueError(
            f"The model has nothing to correlate, since {cause}. A factor needs two effects or "
            "more, as in (1 + x | group)."
        )
    for name in chosen:
        _require_normal(by_factor[name])
    return chosen


def _require_normal(terms: Sequence[_Term]) -> None:
    for entry in terms:
        term, prior = entry.term, entry.prior
        if prior.name != "Normal" or prior.dist or prior.args.keys() - {"mu", "sigma", "tau"}:
            raise ValueError(
                f"The prior of {term.name!r} is {prior}, and only normal effects can be "
                "correlated. Give it a plain Normal prior, or leave its factor out of `factors`."
            )
        if [*term.groups] != [*terms[0].term.groups]:
            raise ValueError(
                f"{term.name!r} and {terms[0].term.name!r} have different groups. Drop the rows "
                "with missing values before you make the model."
            )


def _labels(model: pm.Model, term: Any) -> list[str]:
    """The term's name for each of its effects, with any levels of a slope and of the response."""
    levels = [model.coords[dim] for dim in model.named_vars_to_dims[label(term)][1:]]
    if not levels:
        return [label(term)]
    return [f"{label(term)}[{', '.join(map(str, x))}]" for x in product(*levels)]
