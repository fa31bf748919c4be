"""A model's outputs: named functions of time and state. States and outputs together are its variables."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .abstract import per_structure
from .layout import Layout
from .members import leave_alone, member
from .model import Model
from .names import list_parameters
from .states import state_count, state_layout, unflatten

_NONE = Layout((), ())


def output_layout(model: Model) -> Layout:
    """The outputs' names and shapes, in the order in which the model gives them."""
    return _output_layout(model)


def variable_layout(model: Model) -> Layout:
    """The states, and after them the outputs."""
    return state_layout(model) + output_layout(model)


def output_values(model: Model, t: ArrayLike, y: Float[Array, " n"]) -> Float[Array, " outputs"]:
    """Every output at a flat state, as the flat vector that `output_layout` describes."""
    layout = output_layout(model)
    values = _evaluate(model, t, y) if layout.names else {}
    return layout.pack([values[name] for name in layout.names])


def variable_values(model: Model, t: ArrayLike, y: Float[Array, " n"]) -> Float[Array, " variables"]:
    """The flat state followed by its outputs, as `variable_layout` describes."""
    return jnp.concatenate([y, output_values(model, t, y)])


def value_of(model: Model, name: str, t: ArrayLike, y: Float[Array, " n"]) -> Array:
    """One state, output or element of either, in its own shape."""
    if name in (states := state_layout(model)):
        return states.take(y, name)
    variable_layout(model).shape(name)
    return output_layout(model).take(output_values(model, t, y), name)


def _evaluate(model: Model, t: ArrayLike, y: Array) -> Any:
    t = jnp.asarray(t, float) if model._given_time is None else model._given_time
    return member(model, "outputs")(t, unflatten(model, y))


@per_structure
def _output_layout(model: Model) -> Layout:
    author = next(cls for cls in type(model).__mro__ if "outputs" in vars(cls) or cls is Model)
    if author is not Model and _changes_equations(model, author):
        return _NONE
    shapes: dict[str, tuple[int, ...]] = {}

    def record(model: Model) -> None:
        values = _evaluate(model, 0.0, jnp.zeros(state_count(model)))
        if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
            raise TypeError('it must return a dict by name, such as {"chl": 1.6 * P}')
        shapes.update({name: jnp.asarray(value, float).shape for name, value in values.items()})

    try:
        jax.eval_shape(record, model)
    except Exception as error:  # Whatever it is for, a model that ran without outputs must still run.
        reason = str(error).partition("\n")[0].rstrip(".")
        if isinstance(error, jax.errors.JAXTypeError):
            reason = "it needs plain numbers; use jnp in the place of `math`, `numpy`, `float` and `if`"
        leave_alone(model, "outputs", f"{type(error).__name__}: {reason}")
        return _NONE
    names = _without_clashes(model, author, list(shapes))
    return Layout(tuple(names), tuple(shapes[name] for name in names), has_outputs=bool(names))


def _changes_equations(model: Model, author: type) -> bool:
    """Whether the model has other states or rates than the class for which the outputs were written."""
    for name in ("states", "rates"):
        theirs = inspect.getattr_static(author, name, None)
        written = theirs is not None and not getattr(theirs, "__isabstractmethod__", False)
        if written and inspect.getattr_static(type(model), name, None) != theirs:
            return True
    return False


def _without_clashes(model: Model, author: type, names: list[str]) -> list[str]:
    """The outputs, less those that give way to a parameter of which their author could not know."""
    known = {f.name for f in dataclasses.fields(author)} if dataclasses.is_dataclass(author) else set()
    own = author is type(model) and not author.__module__.startswith("jaxplankton.")
    parameters = {p.name: own or p.path in known for p in list_parameters(model)}
    for name in names:
        if name in state_layout(model) or parameters.get(name):
            kind = "parameter" if parameters.get(name) else "state"
            raise ValueError(
                f"{author.__name__}.outputs returns {name!r}, which is also the name of a {kind}; "
                "rename the output"
            )
    return [name for name in names if name not in parameters]
