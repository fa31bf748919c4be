"""The points of a scan: a grid, or the rows of a table."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._model.component import NONNEGATIVE, breach
from .._model.model import Model, is_start
from .._model.names import Parameter, find_scalar, free_name
from .._model.record import parameter_attrs, state_attrs
from .._model.states import state_layout, state_names
from .._numerics.tracing import is_traced


def find_varied(model: Model, name: Any) -> Parameter | str:
    """The parameter that a name varies, or the state whose start it varies."""
    if not isinstance(name, str) or not is_start(model, name):
        return find_scalar(model, name)
    if name == "y0":
        raise ValueError(f"vary the start one state at a time, such as 'y0.{state_names(model)[0]}'")
    layout, state = state_layout(model), name.removeprefix("y0.")
    # The name of a whole array gives all its elements the same start.
    return state if layout.shape(state) else layout.elements[layout.index(state)]


def full_names(model: Model, names: list[Any]) -> list[str]:
    """One spelling for each varied name. Two names for one thing are refused."""
    found = [find_varied(model, name) for name in names]
    full = [f"y0.{target}" if isinstance(target, str) else target.name for target in found]
    for i, name in enumerate(full):
        if (first := full.index(name)) < i:
            raise ValueError(f"{names[first]!r} and {names[i]!r} are the same thing; give one of them")
    return full


class Points(NamedTuple):
    """Points are numbered in the order of a C array of this `shape`, and are made only when needed."""

    columns: dict[str, np.ndarray]
    full_names: list[str]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: xr.Dataset

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The values at these points, with a row for each name."""
        if len(self.shape) == 1:
            return np.stack([column[numbers] for column in self.columns.values()])
        places = np.unravel_index(numbers, self.shape)
        return np.stack([column[i] for column, i in zip(self.columns.values(), places, strict=True)])


def read_points(model: Model, values: object) -> Points:
    """The checked points of a dict of axes or of a DataFrame."""
    if not isinstance(values, Mapping | pd.DataFrame):
        raise ValueError(
            "give the values to scan as a dict such as {'q': np.linspace(0.05, 0.15, 100)}, or as a "
            f"DataFrame with one point a row, not {type(values).__name__}"
        )
    names = list(values.keys())
    if not names:
        raise ValueError("nothing to scan: name at least one parameter or starting value")
    full = full_names(model, names)
    columns = {name: _column(model, name, values[name]) for name in names}
    if isinstance(values, Mapping):
        coordinates = {name: (name, column, _attrs(model, name)) for name, column in columns.items()}
        shape = tuple(map(len, columns.values()))
        return Points(columns, full, tuple(names), shape, xr.Dataset(coords=coordinates))
    dim = free_name("point", names)
    coordinates = {name: (dim, column, _attrs(model, name)) for name, column in columns.items()}
    if not values.index.equals(pd.RangeIndex(len(values))):
        labels = np.asarray(values.index)
        labels = labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in values.index])
        coordinates[dim] = (dim, labels, {})
    return Points(columns, full, (dim,), (len(values),), xr.Dataset(coords=coordinates))


def _column(model: Model, name: str, given: object) -> np.ndarray:
    if is_traced(given):
        raise ValueError("jp.scan cannot run under jit, vmap or grad; use jax.vmap there")
    try:
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError
        column = np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"the values of {name} must be a list or array of real numbers") from None
    if column.ndim != 1:
        found = f"shape {column.shape}" if column.ndim else f"one number (model.replace sets {name} to that)"
        raise ValueError(f"the values of {name} must be a list such as np.linspace(0, 1, 100), not {found}")
    if not len(column):
        raise ValueError(f"the values of {name} are empty")
    is_concentration = is_start(model, name) and model.nonnegative
    if is_concentration and (problem := breach(f"the start {name}", column, NONNEGATIVE)):
        raise ValueError(problem)
    return column


def _attrs(model: Model, name: str) -> dict[str, Any]:
    target = find_varied(model, name)
    if isinstance(target, str):
        attrs = state_attrs(model, target)
        return {**attrs, "long_name": f"starting {attrs.get('long_name', target)}"}
    return parameter_attrs(target)
