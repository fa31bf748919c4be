"""Modules whose numeric fields are parameters: the base of models, closures, grazing forms and forcings."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.tracing import is_traced

# A parameter is given as a number or an array, and is held as an array.
Value: TypeAlias = Array | float

NONNEGATIVE = (0.0, math.inf)
POSITIVE = (math.ulp(0.0), math.inf)
FRACTION = (0.0, 1.0)
ANY = (-math.inf, math.inf)
# A sum of shares may pass its limit by this much, through rounding.
_ROUNDING = 1e-15


class Description(NamedTuple):
    """What is known about a parameter besides its value."""

    meaning: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None
    limits: tuple[float, float] = ANY


def parameter(
    default: object = dataclasses.MISSING,
    meaning: str = "",
    unit: str = "",
    range: tuple[float, float] | None = None,
    limits: tuple[float, float] = NONNEGATIVE,
) -> Any:
    """Declare a model's field with a meaning and a unit, for plots, tables and files.

    Args:
        default: Its default value: a number or an array.
        meaning: A few words on what it is.
        unit: Its unit. In a component, `{state}` and `{time}` stand for the model's units.
        range: The values that have been published. It is no limit.
        limits: Where it has a meaning. Setting it outside them is an error.

    Examples:
        >>> class Tank(jp.Model):
        ...     states, y0 = ("N",), (1.0,)
        ...     flow: float = jp.parameter(0.5, "dilution rate", "1/day", range=(0.1, 2))
        ...
        ...     def rates(self, t, y):
        ...         return -self.flow * y
        >>> float(Tank().parameters["flow"])
        0.5
    """
    metadata = {"description": Description(meaning, unit, range, limits), "default": default}
    if isinstance(default, list | np.ndarray | jax.Array):  # A dataclass refuses a default that can change.
        return eqx.field(default_factory=lambda: default, metadata=metadata)
    return eqx.field(default=default, metadata=metadata)


def breach(name: str, value: object, limits: tuple[float, float]) -> str | None:
    """A sentence on how a value passes its limits, or None if it does not or cannot be known yet."""
    if limits == ANY or is_traced(value):
        return None
    value, (low, high) = np.asarray(value, float), limits
    outside = (value < low) | (value > high * (1 + _ROUNDING * np.sign(high)))
    if not outside.any():
        return None
    if high == math.inf:
        allowed = "positive" if limits == POSITIVE else f"at least {low:g}"
    else:
        allowed = f"at most {high:g}" if low == -math.inf else f"between {low:g} and {high:g}"
    return f"{name} = {value[outside].flat[0]:g} has no meaning: it must be {allowed}"


def check_count(name: str, value: object) -> int:
    """A number of classes or layers, which must be whole and positive."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}")
    return int(value)


class Function(eqx.Module):
    """A plain function used as a component. It has no parameters."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *args: PyTree, **kwargs: object) -> Any:
        return self.function(*args, **kwargs)


def shape_of(value: object) -> tuple[int, ...]:
    """`np.shape`, also of a list that holds traced values."""
    if isinstance(value, list | tuple):
        return (len(value), *(shape_of(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _is_number(value: object) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and not hasattr(value, "_fields") and all(map(_is_number, value))
    return isinstance(value, int | float | np.number | np.ndarray | jax.Array)


def as_parameters(name: str, value: object) -> Any:
    """A field's value with every number in it a float64 array."""

    def convert(leaf: object) -> Any:
        if _is_number(leaf):
            return jnp.asarray(leaf, dtype=float)
        if callable(leaf) and not isinstance(leaf, type):
            return Function(leaf)
        if hasattr(leaf, "__array__"):
            return jnp.asarray(np.asarray(leaf, float))
        raise ValueError(
            f"{name} must be a number or a component such as closures.Linear(q=0.1), not {leaf!r}; "
            "declare a field of any other kind with eqx.field(static=True)"
        )

    return jax.tree.map(convert, value, is_leaf=_is_number)


def as_field(name: str, value: object) -> Any:
    """`as_parameters`, for a model's field of this name."""
    if name == "y0" and isinstance(value, list | tuple) and any(map(shape_of, value)):
        return tuple(as_parameters(name, part) for part in value)  # Each state in its own shape.
    if name == "dims" and isinstance(value, dict) and value and not any(map(_is_number, value.values())):
        raise ValueError("dims is no parameter; write it with no type, as dims = {...}")
    return as_parameters(name, value)


def changed(module: PyTree, **fields: object) -> Any:
    """A copy of a module with other fields, unchecked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


class Component(eqx.Module):
    """An equinox module whose numbers become float64 arrays, and whose text and switches are static."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        for name, annotation in cls.__annotations__.items():
            default = vars(cls).get(name, dataclasses.MISSING)
            if isinstance(default, dataclasses.Field) or "ClassVar" in str(annotation):
                continue
            if (
                name == "states"
                or (name == "totals" and "int" in str(annotation) and (default is None or default == 0))
                or (name == "stiff" and "bool" in str(annotation))
                or isinstance(default, str | bool)
                or re.search(r"\b(str|bool)'?>?$", str(annotation))
            ):
                setattr(cls, name, eqx.field(default=default, static=True))
            elif isinstance(default, list | dict | np.ndarray | jax.Array):
                setattr(cls, name, eqx.field(default_factory=lambda default=default: default))

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.metadata.get("static") or field.name.startswith("_given"):
                continue
            given = object.__getattribute__(self, field.name)
            value = as_field(field.name, given)
            if "description" in field.metadata and given is not None:
                if not _is_number(value):
                    raise ValueError(f"{field.name} must be a number, not {given!r}")
                if problem := breach(field.name, given, field.metadata["description"].limits):
                    raise ValueError(problem)
            object.__setattr__(self, field.name, value)
