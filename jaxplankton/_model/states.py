"""A model's states as its author sees them, each in its own shape, and as the flat vector of the solvers."""

import functools
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.tracing import is_traced
from .._programs.digest import is_digesting
from .component import as_parameters, breach, changed, shape_of
from .layout import Layout, Shape

if TYPE_CHECKING:
    from .model import Model

_layout = functools.lru_cache(maxsize=256)(Layout)


def own_start(model: "Model") -> Any:
    """The class's `y0` in the order of the states, whatever `replace` has put in its place."""
    start = object.__getattribute__(model, "y0")
    if isinstance(start, Mapping) and set(start) == set(model.states):
        return tuple(start[state] for state in model.states)
    return start


def state_layout(model: "Model") -> Layout:
    """The states' names and shapes. A state is an array where its start is."""
    start, names = own_start(model), tuple(model.states)
    shapes: tuple[Shape, ...] = ((),) * len(names)
    if shape_of(start)[:1] == (len(names),):
        listed = isinstance(start, list | tuple)
        shapes = tuple(map(shape_of, start)) if listed else (shape_of(start)[1:],) * len(names)
    return _layout(names, shapes)


def state_names(model: "Model") -> tuple[str, ...]:
    """The name of each entry of the flat state: `N`, `P[0]`, `P[1]` and so on."""
    return state_layout(model).elements


def state_count(model: "Model") -> int:
    """The length of the flat state."""
    return state_layout(model).size


@functools.lru_cache(maxsize=256)
def _layouts_seen(tree: PyTree, shapes: tuple[Shape, ...]) -> dict[Shape, Layout]:
    return {}


def _layout_for(model: "Model", y: Array) -> Layout:
    """`state_layout`, without running a computed `y0` at every evaluation of the rates."""
    if not isinstance(inspect.getattr_static(model, "y0"), property):
        return state_layout(model)
    leaves, tree = jax.tree.flatten(model)
    seen = _layouts_seen(tree, tuple(map(shape_of, leaves)))
    # A digest must come out the same whether or not the layout is known already.
    if y.shape not in seen or is_digesting():
        seen[y.shape] = state_layout(model)
    return seen[y.shape]


def unflatten(model: "Model", y: Any) -> Any:
    """What `rates` is given: a tuple of the states in their own shapes or, if all are numbers, the array."""
    y = jnp.asarray(y, float)
    layout = _layout_for(model, y)
    if not layout.has_arrays:
        return y
    if y.shape != (layout.size,):
        raise ValueError(f"a flat state has {layout.size} values ({layout}), not shape {y.shape}")
    return layout.unpack(y)


def flatten(values: Any, like: PyTree) -> Float[Array, " n"]:
    """What `rates` returns as the flat vector. `like` is what it was given."""
    if not isinstance(like, tuple):
        return jnp.asarray(values, float)
    return jnp.concatenate([jnp.ravel(jnp.asarray(value, float)) for value in values])


def current_start(model: "Model") -> Any:
    """`y0`, with what `replace` has given in the place of the class's own values."""
    start = own_start(model)
    if model._given_start is None:
        return start
    parts = [_overlaid(own, given) for own, given in zip(start, model._given_start, strict=True)]
    return tuple(parts) if state_layout(model).has_arrays else jnp.asarray(parts, float)


def _overlaid(own: object, given: object) -> Any:
    """One state's start. `given` is None, the whole of it, or a dict of some elements by flat index."""
    if not isinstance(given, dict):
        return own if given is None else given
    own = jnp.asarray(own, float)
    return own.ravel().at[np.array(list(given))].set(jnp.stack(list(given.values()))).reshape(own.shape)


def flat_start(model: "Model") -> Float[Array, " n"]:
    layout = state_layout(model)
    return layout.pack(model.y0) if layout.has_arrays else jnp.asarray(model.y0, float)


def with_start(model: "Model", name: str, value: object) -> Any:
    """The model with a new `y0`, or a new start for one state (`P`, `y0.P`) or element (`y0.P[3]`)."""
    layout = state_layout(model)
    if name == "y0":
        return changed(model, _given_start=layout.unpack(as_state(model, value, "y0")))
    state = name.removeprefix("y0.")
    places, number = layout.indices(state), as_parameters(name, value)
    if np.shape(number) not in ((), places.shape):
        wanted = f"one number or have shape {places.shape}" if places.ndim else "one number"
        raise ValueError(f"the start of {state} must be {wanted}; for many values use jp.scan or jax.vmap")
    if model.nonnegative and (problem := breach(f"the start {state}", value, (0.0, np.inf))):
        raise ValueError(problem)
    whole = layout.owners[places.flat[0]]
    start: list[Any] = list(model._given_start or [None] * len(layout.names))
    i, offset = layout.names.index(whole), int(places.flat[0] - layout.indices(whole).flat[0])
    if state == whole:
        start[i] = jnp.broadcast_to(number, places.shape)
    elif start[i] is None or isinstance(start[i], dict):
        start[i] = {**(start[i] or {}), offset: number}
    else:
        start[i] = _overlaid(start[i], {offset: number})
    return changed(model, _given_start=tuple(start))


def as_state(model: "Model", given: object, what: str, signed: bool = False) -> Float[Array, " n"]:
    """A user's state as the flat array, checked for its shapes and sign.

    It may be flat, or hold one entry for each state, in order or in a dict. One number fills an array state.
    """
    layout = state_layout(model)
    xp = jnp if is_traced(given) else np
    if isinstance(given, Mapping):
        names = next((names for names in (layout.names, layout.elements) if set(given) == set(names)), None)
        if names is None:
            raise ValueError(f"{what} names {', '.join(map(str, given))}, but the states are {layout}")
        given = [given[name] for name in names]

    def numbers(value: object) -> Any:
        try:
            return xp.asarray(value, float)
        except (TypeError, ValueError):
            raise ValueError(f"{what} must be {layout.size} numbers ({layout}), not {given!r}") from None

    if layout.has_arrays and shape_of(given)[:1] == (len(layout.names),):
        parts = [numbers(part) for part in (given if isinstance(given, list | tuple) else numbers(given))]
        for name, shape, part in zip(layout.names, layout.shapes, parts, strict=True):
            if part.shape not in ((), shape):
                raise ValueError(
                    f"{what} gives {name} {described(part.shape)}, but it has {described(shape)}"
                )
        y = xp.concatenate(
            [xp.broadcast_to(part, shape).ravel() for part, shape in zip(parts, layout.shapes, strict=True)]
        )
    else:
        y = numbers(given)
    if y.shape != (layout.size,):
        size = f"{len(y)} values" if y.ndim == 1 else f"shape {y.shape}"
        hint = "; for one array state write y0 = (array,)" if layout.size == 1 and y.ndim else ""
        raise ValueError(f"{what} has {size}, but the model has {layout.size} states ({layout}){hint}")
    if model.nonnegative and not signed and isinstance(y, np.ndarray) and (y < 0).any():
        i = int(np.argmax(y < 0))
        raise ValueError(
            f"{what} has a negative {layout.elements[i]} ({y[i]:g}); if states may be negative, set "
            "nonnegative = False on the model"
        )
    return jnp.asarray(y)


def described(shape: Shape) -> str:
    """A shape in words."""
    return f"shape {shape}" if shape else "one value"
