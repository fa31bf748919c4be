"""What a scanned function returns, as named arrays with named dimensions."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from .._io.netcdf import marks
from .._model.dimensions import coords_of, dims_of
from .._model.model import Model, assign
from .._model.names import RESULT_FIELDS, free_name, suggestion
from .._model.outputs import variable_layout
from .._model.record import describe_model, state_attrs
from .._model.states import state_count, state_names
from .._numerics.status import Status
from .._solvers.result import Result
from .points import Points

_STATE_FIELDS = ("y", "ys", "minimum", "maximum", "mean")
_TIME_FIELDS = ("ts", "period")
# A plain dict's key that is named after a result's field is taken to mean that field.
_USUAL_DIMS = {
    "ts": ("time",),
    "ys": ("time", "state"),
    "eigenvalues": ("mode",),
    "multipliers": ("mode",),
    "exponents": ("mode",),
}
# A stored scan need not fit in memory, so it is read so many numbers at a time.
_SLAB = 2**22


class Output(NamedTuple):
    """One variable of a scan. `shape` and `dims` are those at one point; a dimension may be unknown."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str | None, ...]
    attrs: dict[str, Any]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def flatten(returned: object, states: Sequence[str], orbits: bool) -> tuple[list[Output], list[Array]]:
    """The real arrays in what a function returned, and their descriptions."""
    outputs, arrays = [], []
    for path, value, declared in _leaves(returned, (), {}, orbits):
        name = "_".join(filter(None, path)) or "value"
        if not eqx.is_array_like(value):
            raise ValueError(
                f"the scanned function must return numbers, arrays or results, but {name!r} is a "
                f"{type(value).__name__}"
            )
        value = jnp.asarray(value)
        field = path[-1] if path else ""
        dims = declared.get("dims", ())
        if len(dims) != value.ndim:
            dims = _inferred_dims(field, value, len(states))
        attrs = {"units": declared["units"]} if declared.get("units") else {}
        enum = declared.get("enum", Status if field == "status" else None)
        if enum is not None and jnp.issubdtype(value.dtype, jnp.integer):
            attrs |= _flags(enum, value.dtype)
        parts = {"_real": value.real, "_imag": value.imag} if jnp.iscomplexobj(value) else {"": value}
        for suffix, part in parts.items():
            outputs.append(Output(name + suffix, part.shape, np.dtype(part.dtype), tuple(dims), attrs))
            arrays.append(part)
    if not outputs:
        raise ValueError("the scanned function returns nothing; return a result, a number or a dict of them")
    return outputs, arrays


def _leaves(
    value: object, path: tuple[str, ...], declared: Mapping[str, Any], orbits: bool
) -> Iterator[tuple[tuple[str, ...], Any, Mapping[str, Any]]]:
    if value is None or (declared.get("orbit") and not orbits):
        return
    parts = _parts(value, path)
    if parts is None:
        yield path, value, declared
        return
    metadata = _declarations(value) if isinstance(value, Result) else {}
    for name, part in parts.items():
        yield from _leaves(part, (*path, str(name)), metadata.get(name, {}), orbits)


def _parts(value: object, path: tuple[str, ...]) -> Mapping[Any, Any] | None:
    """A container's contents by name, or None for a leaf."""
    if isinstance(value, Result):
        return value.fields()
    if isinstance(value, Model):  # Usually a gradient.
        return value.parameters
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple | list):
        numbered = [str(i) if path else f"value_{i}" for i in range(len(value))]
        return dict(zip(getattr(value, "_fields", numbered), value, strict=True))
    if dataclasses.is_dataclass(value):
        public = (f for f in dataclasses.fields(value) if f.name[0] != "_" and not f.metadata.get("static"))
        return {f.name: getattr(value, f.name) for f in public}
    if jax.tree_util.all_leaves([value]):
        return None
    keyed = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(keys, simple=True, separator="_"): leaf for keys, leaf in keyed}


def _declarations(result: Result) -> dict[str, dict[str, Any]]:
    units: dict[str, str] = dict.fromkeys(_TIME_FIELDS, result.labels.time_unit)
    if len(set(result.labels.units)) == 1:
        units |= dict.fromkeys(_STATE_FIELDS, result.labels.units[0])
    return {f.name: {"units": units.get(f.name), **f.metadata} for f in dataclasses.fields(result)}


def _inferred_dims(field: str, value: Array, states: int) -> tuple[str | None, ...]:
    if len(usual := _USUAL_DIMS.get(field, ())) == value.ndim:
        return usual
    if jnp.iscomplexobj(value):
        return ("mode",) if value.ndim == 1 else (None,) * value.ndim
    unique = value.shape.count(states) == 1
    return tuple("state" if unique and size == states else None for size in value.shape)


def _flags(enum: type[IntEnum], dtype: np.dtype) -> dict[str, Any]:
    """The CF attributes that say what each code means."""
    return {
        "flag_values": np.array([int(member) for member in enum], dtype),
        "flag_meanings": " ".join(member.name for member in enum),
    }


def with_given_dims(outputs: list[Output], dims: Mapping[str, Sequence[str] | str]) -> list[Output]:
    """The outputs with the dimensions that the user named."""
    outputs, names = list(outputs), [output.name for output in outputs]
    for name, given in dims.items():
        if name not in names:
            raise ValueError(f"dims names {name!r}, which is not a variable; {suggestion(name, names)}")
        i, given = names.index(name), (given,) if isinstance(given, str) else tuple(given)
        if len(given) != len(outputs[i].shape):
            raise ValueError(f"dims gives {name!r} the names {given}, but its shape is {outputs[i].shape}")
        outputs[i] = outputs[i]._replace(dims=given)
    return outputs


def _as_variable(model: Model, output: Output) -> Output:
    """With the dimensions of the model's array that it seems to be, and its unit if it has its name."""
    layout = variable_layout(model)
    named = re.sub("^(minimum|maximum|mean)_", "", output.name)
    if named in layout and named not in RESULT_FIELDS:
        output = output._replace(attrs=state_attrs(model, named) | output.attrs)
    arrays = [named] if named in layout.names else layout.names
    fitting = {
        dims_of(model, name)
        for name in arrays
        if (shape := layout.shape(name)) and output.shape[-len(shape) :] == shape
    }
    if len(fitting) != 1:
        return output
    dims = fitting.pop()
    # "state" is only inferred from a length, which an array's own name outweighs.
    unsure = {None, "state"} if named in layout.names and named not in RESULT_FIELDS else {None}
    if not set(output.dims[-len(dims) :]) <= unsure:
        return output
    return output._replace(dims=output.dims[: -len(dims)] + dims)


def _fixed_coordinates(model: Model, points: Points) -> dict[str, np.ndarray]:
    """The coordinates of the model's arrays, less those that the scan moves."""
    if not (layout := variable_layout(model)).has_arrays:
        return {}

    def coordinates(model: Model) -> dict[str, np.ndarray]:
        return {dim: values for name in layout.names for dim, values in coords_of(model, name).items()}

    own = coordinates(model)
    for name, column in points.columns.items():
        for moved in (coordinates(assign(model, {name: value})) for value in (column.min(), column.max())):
            own = {dim: values for dim, values in own.items() if np.array_equal(values, moved[dim])}
    return own


def lay_out(model: Model, points: Points, outputs: list[Output]) -> tuple[xr.Dataset, list[Output]]:
    """A scan's coordinates and attributes, and its outputs under names that clash with nothing."""
    frame = points.coordinates.assign_attrs({**marks("scan"), **describe_model(model)})
    taken = {*points.columns, *points.dims}
    sizes: dict[str, int] = {}
    settled = []
    labels = _fixed_coordinates(model, points)
    for output in (_as_variable(model, output) for output in outputs):
        dims: list[str] = []
        for axis, (wanted, size) in enumerate(zip(output.dims, output.shape, strict=True)):
            wanted = wanted or f"{output.name}_dim_{axis}"
            is_state = wanted.startswith("state") and size == state_count(model)
            dim = first = free_name(wanted, taken)
            count = 1
            while dim in dims or sizes.get(dim, size) != size:
                count += 1
                dim = f"{first}_{count}"
            sizes[dim] = size
            dims.append(dim)
            if is_state:
                frame = frame.assign_coords({dim: list(state_names(model))})
            elif wanted in labels and len(labels[wanted]) == size:
                frame = frame.assign_coords({dim: (dim, labels[wanted], state_attrs(model, wanted))})
        settled.append(output._replace(dims=tuple(dims)))
    taken |= set(sizes)
    for i, output in enumerate(settled):
        settled[i] = output._replace(name=free_name(output.name, taken))
        taken.add(settled[i].name)
    return frame, settled


def shared_times(dataset: xr.Dataset, point_dims: int) -> dict[Any, Any]:
    """Coordinates for the dimensions of time whose `ts` are the same at every point."""
    candidates = [
        times
        for name, times in dataset.data_vars.items()
        if str(name).rsplit("_", 1)[-1] == "ts" and times.ndim == point_dims + 1
    ]
    found = {}
    for times in candidates:
        dim = times.dims[-1]
        if sum(other.dims[-1] == dim for other in candidates) > 1:
            continue
        first = times[(0,) * point_dims].values
        step = max(1, _SLAB * len(times) // max(times.size, 1))
        if all((times[i : i + step].values == first).all() for i in range(0, len(times), step)):
            found[dim] = (dim, first, times.attrs)
    return found
