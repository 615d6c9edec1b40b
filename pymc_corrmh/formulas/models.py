"""Recognise a Bambi model, and find the PyMC model in it."""

import sys
from typing import Any

# Bambi ends the name of a term's standard normals so, and drops such variables from its traces.
OFFSET = "_offset"


def is_bambi(model: Any) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(model, bambi.Model)


def pymc_model(model: Any) -> Any:
    """The PyMC model that a Bambi model's `fit` will sample. Anything else is left as it is."""
    if not is_bambi(model):
        return model
    if not model.built:
        model.build()
    return model.backend.model


def label(term: Any) -> str:
    """The name of a term's variable."""
    return term.alias or term.name
