"""A model as plain data, for the attributes of a dataset or file."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import numpy as np

from .layout import whole_name
from .model import Model
from .names import Parameter, list_parameters
from .states import flat_start, state_names


def describe_model(model: Model) -> dict[str, str]:
    """Attributes that say which model a result came from."""
    parts = {f.name: getattr(model, f.name) for f in dataclasses.fields(model)}
    return {
        "model": type(model).__name__,
        "components": json.dumps(
            {k: type(v).__name__ for k, v in parts.items() if isinstance(v, eqx.Module)}
        ),
        "parameters": json.dumps({p.name: np.asarray(p.value).tolist() for p in list_parameters(model)}),
        "states": json.dumps(list(state_names(model))),
        "y0": json.dumps(np.asarray(flat_start(model)).tolist()),
        "time_unit": model.time_unit,
    }


def parameter_attrs(parameter: Parameter) -> dict[str, Any]:
    meaning, unit, span, _ = parameter.description
    attrs = {"long_name": meaning, "units": unit, "published_range": span and np.array(span, float)}
    return {name: value for name, value in attrs.items() if value is not None and len(value)}


def state_attrs(model: Model, state: str) -> dict[str, str]:
    """The meaning and unit of a state, an output or an element of either."""
    meanings = model.state_meanings
    attrs = {
        "long_name": meanings.get(state, meanings.get(whole_name(state), "")),
        "units": model.unit_of(state),
    }
    return {name: value for name, value in attrs.items() if value}
