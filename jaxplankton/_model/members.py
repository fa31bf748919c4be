"""A model's optional members. Models written before a member existed may use its name for something else."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any


class Default:
    """The value of an optional member on instances that do not set it.

    The class itself does not have it, so that a subclass's field of the same name inherits no default.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __get__(self, model: object, owner: type | None = None) -> Any:
        if model is None:
            raise AttributeError("an optional member has its default on instances only")
        return self.value


def takes(function: Any, count: int) -> bool:
    """Whether something can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _is_dims(value: object) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(names, str | tuple | list) and all(isinstance(name, str) for name in names)
        for names in value.values()
    )


def _is_coords(value: object) -> bool:
    return isinstance(value, Mapping) and all(hasattr(values, "__len__") for values in value.values())


# For each member: its default, whether a value has its form, and that form in words.
_MEMBERS: dict[str, tuple[Any, Callable[[Any], bool], str]] = {
    "dims": ({}, _is_dims, 'a dict such as {"P": "size"}'),
    "coords": ({}, _is_coords, 'a dict such as {"size": [1, 2, 4]}'),
    "totals": (None, lambda value: value is None or (type(value) is int and value == 0), "None or 0"),
    "stiff": (None, lambda value: value is None or isinstance(value, bool), "None, True or False"),
    "outputs": (lambda t, y: {}, lambda value: takes(value, 2), "a method outputs(self, t, y)"),
    "events": (lambda: [], lambda value: takes(value, 0), "a method events(self)"),
}


def default(name: str) -> Any:
    return Default(_MEMBERS[name][0])


def member(model: object, name: str) -> Any:
    """A model's optional member, or its default if the model uses the name for something else."""
    fallback, fits, _ = _MEMBERS[name]
    value = getattr(model, name)
    return value if fits(value) else fallback


def leave_alone(model: object, name: str, reason: str) -> None:
    """Warn that a member is not taken for what its name means to jaxplankton."""
    warnings.warn(
        f"{type(model).__name__}.{name} is ignored: {reason}. If it is meant for something else, rename it.",
        stacklevel=2,
    )


def warn_of_misfits(model: object) -> None:
    for name, (_, fits, form) in _MEMBERS.items():
        if not fits(getattr(model, name)):
            leave_alone(model, name, f"it is not {form}")
