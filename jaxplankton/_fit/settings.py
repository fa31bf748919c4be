"""A fit's options, checked and put into one plain form that can be stored."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._model.component import POSITIVE, Description
from .._model.model import Model, is_start
from .._model.names import Parameter, find_parameter, suggestion
from .._model.scales import start_of

Bounds = tuple[float, float]


class Settings(NamedTuple):
    """Bounds by name, where equal bounds hold a value fixed, and how the residuals are formed."""

    free: dict[str, Bounds]
    y0: dict[str, Bounds]
    scales: dict[str, Bounds]
    residuals: str
    detection_limit: dict[str, float]
    level: float
    max_steps: int | None


def named(given: Any, option: str) -> dict[str, Any]:
    """A dict by name, from a dict, a list of names (whose values are None) or one name."""
    if isinstance(given, Mapping):
        return dict(given)
    names: list[Any] = (
        [given] if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [None]
    )
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option}= takes a list of names, or a dict by name, not {given!r}")
    return dict.fromkeys(names)


def check_names(names: Iterable[Any], known: Iterable[str], option: str, what: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{option}= names {name!r}, which is no {what}; {suggestion(str(name), known)}")


def check_count(value: Any, option: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{option}= must be a whole number of at least {least}, not {value!r}")


def as_number(value: Any, what: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A number strictly between two limits."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not low < number < high:
        span = f" between {low:g} and {high:g}" if high < math.inf else f" above {low:g}" * (low > -math.inf)
        raise ValueError(f"{what} must be a finite number{span}, not {value!r}")
    return number


def read_free(model: Model, free: Any) -> tuple[dict[str, Bounds], dict[str, Bounds]]:
    """The bounds of the free parameters, with arrays taken apart, and of any initial values among them."""
    parameters: dict[str, Bounds] = {}
    starts: dict[str, Bounds] = {}
    seen: dict[tuple, str] = {}
    for name, given in named(free, "free").items():
        if isinstance(name, str) and is_start(model, name):
            states = model.states if name == "y0" else [name.removeprefix("y0.")]
            check_names(states, model.states, "free", "state")
            if given is not None:
                starts.update(dict.fromkeys(states, _as_bounds(name, given, _state_limits(model))))
            continue
        whole = find_parameter(model, name)
        for element in whole.elements():
            label = element.name if np.ndim(whole.value) else name
            if (other := seen.setdefault((element.leaf, element.element), label)) != label:
                raise ValueError(f"{other!r} and {label!r} are the same parameter; give one of them")
            as_number(float(element.value), f"the starting value of {label}")
            parameters[label] = _limits(model, element) if given is None else _as_bounds(label, given)
    return parameters, starts


def read_y0(model: Model, bounded: dict[str, Bounds], fixed_y0: Any) -> dict[str, Bounds]:
    """The bounds of each state's initial value."""
    fixed = named(model.states if fixed_y0 is True else fixed_y0 or (), "fixed_y0")
    check_names(fixed, model.states, "fixed_y0", "state")
    bounds = {state: bounded.get(state, _state_limits(model)) for state in model.states}
    for state, given in fixed.items():
        if state in bounded:
            raise ValueError(f"the initial value of {state} is in both free= and fixed_y0=; choose one")
        own = float(start_of(model)[model.states.index(state)])
        value = as_number(own if given is None else given, f"fixed_y0 of {state}")
        if value < bounds[state][0]:
            raise ValueError(f"fixed_y0 of {state} is {value:g}, but the model's states cannot be negative")
        bounds[state] = (value, value)
    return bounds


def read_scales(scales: Any, observed: list[str]) -> dict[str, Bounds]:
    given = named(observed if scales is True else scales or (), "scales")
    check_names(given, observed, "scales", "observed variable")
    bounds = {}
    for name, scale in given.items():
        if scale is None:
            bounds[name] = POSITIVE
        elif np.ndim(scale) == 0:
            bounds[name] = (as_number(scale, f"the scale of {name}", 0),) * 2
        else:
            low, high = _as_bounds(f"the scale of {name}", scale, (0.0, math.inf))
            bounds[name] = (max(low, POSITIVE[0]), high)
    return bounds


def read_by_variable(given: Any, observed: list[str], option: str, low: float) -> dict[str, float]:
    """Numbers above `low` by variable, from a dict or one number for all."""
    if given is None:
        return {}
    values = dict(given) if isinstance(given, Mapping) else dict.fromkeys(observed, given)
    check_names(values, observed, option, "observed variable")
    return {name: as_number(value, f"{option}= of {name}", low) for name, value in values.items()}


def _state_limits(model: Model) -> Bounds:
    return (0.0 if model.nonnegative else -math.inf, math.inf)


def _limits(model: Model, parameter: Parameter) -> Bounds:
    """Where a parameter has a meaning. In a model of concentrations, an undescribed one keeps its sign."""
    if parameter.description._replace(range=None) != Description() or not model.nonnegative:
        return parameter.description.limits
    return (0.0 if parameter.value >= 0 else -math.inf, math.inf if parameter.value >= 0 else 0.0)


def _as_bounds(name: str, given: Any, limits: Bounds = (-math.inf, math.inf)) -> Bounds:
    try:
        low, high = (
            limit if end is None else float(end)
            for end, limit in zip(() if isinstance(given, str) else given, limits, strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {name} must be a pair (low, high), not {given!r}") from None
    if not low < high:
        raise ValueError(f"the bounds of {name} must have low < high, not ({low:g}, {high:g})")
    if low < limits[0]:
        raise ValueError(f"the bounds of {name} start at {low:g}, but it cannot be negative")
    return low, high
