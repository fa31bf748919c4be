"""Mistakes in a model, each with what to write instead."""

import inspect
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import errors

from .._programs.digest import unchanged
from .abstract import per_structure
from .component import shape_of
from .dimensions import check_dimensions
from .members import warn_of_misfits
from .model import Model
from .names import list_parameters
from .states import as_state, described, state_layout, unflatten
from .switches import check_breaks


@unchanged()
def check_model(model: Model) -> None:
    """Raise a ValueError that says what to write instead, if the model cannot be solved. Compiles nothing."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ValueError(f"{model.__name__} is a class; make a model from it with {model.__name__}()")
    if not isinstance(model, Model):
        raise ValueError(f"expected a model (a subclass of jp.Model), not {type(model).__name__}")
    states = model.states
    if (
        isinstance(states, str | set | frozenset)
        or not states
        or not all(isinstance(state, str) for state in states)
    ):
        raise ValueError(f'states must be a tuple of names, such as ("P", "Z"), not {states!r}')
    if len(set(states)) < len(states):
        raise ValueError(f"states must have different names, not {states!r}")
    for name, kinds in (("state_unit", str | Mapping), ("state_meanings", Mapping)):
        if not isinstance(labels := getattr(model, name), kinds):
            raise ValueError(
                f"{name} must be a dict by state, such as {{{states[0]!r}: ...}}, not {labels!r}"
            )
    if callable(model.y0):
        raise ValueError("y0 is a method; write @property above it")
    as_state(model, model.y0, "y0")
    _check_members(model)
    check_breaks(model)


@per_structure
def _check_members(model: Model) -> None:
    warn_of_misfits(model)
    _check_rates(model)
    check_dimensions(model)


def _check_rates(model: Model) -> None:
    layout = state_layout(model)
    n, where = len(model.states), f"{type(model).__name__}.rates"
    _check_arguments(model, where)
    try:
        rates = jax.eval_shape(lambda m: m.rates(jnp.zeros(()), unflatten(m, jnp.zeros(layout.size))), model)
    except errors.TracerBoolConversionError as error:
        raise ValueError(
            f"{where} uses a Python `if`, `min` or `max` on a state, time or parameter; write "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead (import jax.numpy as jnp)"
        ) from error
    except errors.TracerIntegerConversionError as error:
        raise ValueError(
            f"{where} uses a parameter as a count or index; declare it with eqx.field(static=True)"
        ) from error
    except (errors.ConcretizationTypeError, errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"{where} passes a state, time or parameter to `math`, `numpy` or `float`; write jnp.exp, "
            "jnp.sin and so on instead (import jax.numpy as jnp)"
        ) from error
    except TypeError as error:
        if "xor" not in str(error) and "for ^" not in str(error):
            raise
        raise ValueError(f"{where} uses ^, which is no power in Python; write P**2 for P^2") from error
    except ValueError as error:
        if "to unpack" not in str(error):
            raise
        raise ValueError(f"{where} unpacks the wrong number of values; the model has {n} states") from error
    if isinstance(rates, Mapping):
        raise ValueError(f"{where} returns a dict; return a tuple in the order {', '.join(model.states)}")
    shape = shape_of(rates)
    if shape[:1] != (n,):
        listed = isinstance(rates, tuple | list)
        found = (
            f"{len(rates)} values" if listed else "nothing" if rates is None else f"an array of shape {shape}"
        )
        raise ValueError(f"{where} returns {found}, but the model has {n} states ({layout})")
    shapes = map(shape_of, rates) if isinstance(rates, tuple | list) else [shape[1:]] * n
    for state, wanted, found in zip(layout.names, layout.shapes, shapes, strict=True):
        if found != wanted and layout.has_arrays:
            raise ValueError(
                f"{where} returns {described(found)} for {state}, but its start in y0 has {described(wanted)}"
            )
        if found != wanted:
            arrays = [p.name for p in list_parameters(model) if p.value.shape]
            cause = f"look for a stray comma in {', '.join(arrays)}; " if arrays else ""
            raise ValueError(
                f"{where} returns arrays in the place of numbers: {described(found)} for {state} "
                f"({cause}for an array state give an array in y0; for many values use jp.scan or jax.vmap)"
            )


def _check_arguments(model: Model, where: str) -> None:
    try:
        names = list(inspect.signature(model.rates).bind(0, 0).arguments)
    except TypeError:
        names = None
    if names is None or names[1:] == ["t"]:
        raise ValueError(f"{where} must take the time and then the state: def rates(self, t, y)")
