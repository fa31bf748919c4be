"""A result's states and outputs by name, and as a labelled dataset."""

import inspect
import operator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.dimensions import coords_of, dims_of
from .._model.layout import Layout
from .._model.members import member
from .._model.model import Model
from .._model.names import free_name
from .._model.outputs import output_layout, output_values
from .._model.record import describe_model, state_attrs
from .._model.states import flat_start
from .._numerics.derivatives import Guard
from .._numerics.status import Status
from .._programs.digest import unchanged
from .._programs.program import program

if TYPE_CHECKING:
    import xarray as xr

    from .result import Result


def first_model(result: "Result") -> Model | None:
    """The model of a result or, in a batch, of its first member. All members have the same shapes."""
    lead = (0,) * np.ndim(result.status)
    return jax.tree.map(lambda leaf: leaf[lead], result.labels.model) if lead else result.labels.model


def layout_of(result: "Result") -> Layout:
    """A result's states, and after them its outputs."""
    model = first_model(result)
    return result.labels.layout if model is None else result.labels.layout + output_layout(model)


def over_batch(function: Any, result: "Result") -> Any:
    """A function of one result's parts, as one of those of a result that `jax.vmap` made."""
    for _ in range(np.ndim(result.status)):
        function = jax.vmap(function)
    return function


@unchanged()
def variable(result: "Result", name: str) -> Array:
    """One state, output or element, in its own shape after the axes of any batch and of time."""
    ys = result.sampled()[1]
    if name in result.labels.layout:
        return result.labels.layout.take(ys, name)
    layout = layout_of(result)
    layout.shape(name)
    return layout.take(_all_variables(result), name)


def _all_variables(result: "Result") -> Array:
    ts, ys = result.sampled()
    if not layout_of(result).has_outputs:
        return ys
    return over_batch(_with_outputs, result)(result.labels.model, ts, ys, result.status)


@program
def _with_outputs(model: Model, ts: Array, ys: Float[Array, "*time n"], status: Array) -> Array:
    guard = Guard(ok := status == Status.ok, model)
    # A failed member is evaluated at its start, so that its NaN reaches no other member's derivatives.
    safe, states = guard.inputs, jnp.where(ok, ys, jnp.broadcast_to(flat_start(model), ys.shape))
    times = jnp.where(ok, ts, 0.0)
    values = jnp.vectorize(lambda t, y: output_values(safe, t, y), signature="(),(n)->(m)")(times, states)
    return jnp.concatenate([ys, guard.outputs(values)], axis=-1)


@unchanged()
def to_dataset(result: "Result") -> "xr.Dataset":
    import xarray as xr

    model, layout, ts = first_model(result), layout_of(result), np.asarray(result.sampled()[0])
    if model is None:
        raise ValueError("this result has no model from which to label it")
    taken = {*layout.names, *(dim for name in layout.names for dim in dims_of(model, name))}
    batch = [free_name(f"batch_{i}" if i else "batch", taken) for i in range(np.ndim(result.status))]
    leading, coords = list(batch), {}
    if ts.ndim > len(batch):
        time, units = free_name("time", taken), {"units": model.time_unit} if model.time_unit else {}
        first = ts[(0,) * len(batch)]
        shared = np.array_equal(ts, np.broadcast_to(first, ts.shape), equal_nan=True)
        leading.append(time if shared else free_name("sample", taken))
        coords[time] = (time, first, units) if shared else (leading, ts, units)
    data, moving = {}, _moving_coordinates(result, model)
    for name, values in zip(layout.names, layout.unpack(np.asarray(_all_variables(result))), strict=True):
        data[name] = ((*leading, *dims_of(model, name)), values, state_attrs(model, name))
        for dim, labels in coords_of(model, name).items():
            along = ((*batch, dim), moving[dim]) if dim in moving else (dim, labels)
            coords[dim] = (*along, state_attrs(model, dim))
    if batch:
        coords[free_name("status", taken)] = (batch, np.asarray(result.status))
        return xr.Dataset(data, coords, {"model": type(model).__name__, "time_unit": model.time_unit})
    return xr.Dataset(data, coords, {**describe_model(model), "status": Status(int(result.status)).name})


def _moving_coordinates(result: "Result", model: Model) -> dict[str, np.ndarray]:
    """The coordinates that differ between a batch's members, as the depths of a column do with its height."""
    batch = np.shape(result.status)
    if not batch or not isinstance(inspect.getattr_static(model, "coords"), property):
        return {}
    models = jax.device_get(result.labels.model)
    each = [member(jax.tree.map(operator.itemgetter(i), models), "coords") for i in np.ndindex(batch)]
    found = {dim: np.array([coords[dim] for coords in each]) for dim in each[0]}
    return {dim: rows.reshape(*batch, -1) for dim, rows in found.items() if (rows != rows[0]).any()}
