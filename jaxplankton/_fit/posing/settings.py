"""A fit's options, checked and put into one plain form that can be stored."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, SupportsFloat

import diffrax
import numpy as np

from ..._model.component import POSITIVE, Description
from ..._model.layout import whole_name
from ..._model.model import Model, is_start
from ..._model.names import Parameter, find_parameter, suggestion
from ..._model.scales import start_of
from ..._model.states import state_layout

Bounds = tuple[float, float]
Condition = dict[str, float | list]
ByVariable = float | Mapping[str, float]
Names = Mapping[str, object] | Sequence[str]


class Settings(NamedTuple):
    """Bounds by name, where equal bounds hold a value fixed, and how the residuals are formed.

    `conditions` holds, by series, the parameters that differ between them and the starts that are known.
    """

    free: dict[str, Bounds]
    y0: dict[str, Bounds]
    scales: dict[str, Bounds]
    residuals: str
    detection_limit: dict[str, float]
    level: float
    max_steps: int | None
    conditions: Mapping[Hashable, Condition] = {}
    separate: tuple[str, ...] = ()
    regime: str = "run"
    noise: str = "equal"
    autocorrelation: bool = False
    smoothness: float = 0.0
    solver: diffrax.AbstractSolver | None = None


def named(given: object, option: str) -> dict[str, object]:
    """A dict by name, from a dict, a list of names (whose values are None) or one name."""
    if isinstance(given, Mapping):
        return dict(given)
    names = [given] if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option}= takes a list of names, or a dict by name, not {given!r}")
    return {str(name): None for name in names}


def check_names(names: Iterable[object], known: Iterable[str], option: str, what: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{option}= names {name!r}, which is no {what}; {suggestion(str(name), known)}")


def check_count(value: object, option: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{option}= must be a whole number of at least {least}, not {value!r}")


def check_choice(value: object, option: str, choices: Sequence[object]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{option}= must be {' or '.join(map(repr, choices))}, not {value!r}")


def elements_of(model: Model, name: str, option: str) -> list[str]:
    """The flat states that `y0`, `y0.P`, `P` or `P[3]` stands for."""
    layout, state = state_layout(model), name.removeprefix("y0.")
    if name == "y0":
        return list(layout.elements)
    if state not in layout:
        check_names([state], layout.names, option, "state")
    return [layout.elements[i] for i in layout.indices(state).flat]


def by_variable(given: Mapping[str, object], observed: list[str], option: str) -> dict[str, object]:
    """Values by observed variable. An array's name stands for those of its elements that have no value."""
    wholes = {name: whole_name(name) for name in observed}
    check_names(given, dict.fromkeys([*observed, *wholes.values()]), option, "observed variable")
    arrays = {name: given[whole] for name, whole in wholes.items() if whole in given and name not in given}
    return {name: value for name, value in given.items() if name in observed} | arrays


def as_number(value: object, what: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A number strictly between two limits."""
    try:
        number = (
            float(value)
            if isinstance(value, SupportsFloat) and not isinstance(value, str | bool)
            else math.nan
        )
    except (TypeError, ValueError):
        number = math.nan
    if not low < number < high:
        span = f" between {low:g} and {high:g}" if high < math.inf else f" above {low:g}" * (low > -math.inf)
        raise ValueError(f"{what} must be a finite number{span}, not {value!r}")
    return number


def read_free(model: Model, free: object) -> tuple[dict[str, Bounds], dict[str, Bounds]]:
    """The bounds of the free parameters, with arrays taken apart, and of any initial values among them."""
    parameters: dict[str, Bounds] = {}
    starts: dict[str, Bounds] = {}
    seen: dict[tuple, str] = {}
    for name, given in named(free, "free").items():
        if isinstance(name, str) and is_start(model, name):
            states = elements_of(model, name, "free")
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


def read_fixed_y0(model: Model, fixed_y0: Names | bool) -> dict[str, object]:
    """The value at which each flat state is held, or None for the model's own."""
    fixed: dict[str, object] = {}
    for name, given in named(model.states if fixed_y0 is True else fixed_y0 or (), "fixed_y0").items():
        states = elements_of(model, str(name), "fixed_y0")
        values = np.ravel(np.asarray(given, object)).tolist()
        if len(values) not in (1, len(states)):
            raise ValueError(f"fixed_y0 of {name} has {len(values)} values, but {name} has {len(states)}")
        fixed.update(zip(states, values * (len(states) // len(values)), strict=True))
    return fixed


def read_y0(model: Model, bounded: dict[str, Bounds], fixed: dict[str, object]) -> dict[str, Bounds]:
    """The bounds of each state's initial value."""
    own_start = dict(zip(state_layout(model).elements, np.asarray(start_of(model)), strict=True))
    bounds = {state: bounded.get(state, _state_limits(model)) for state in own_start}
    for state, given in fixed.items():
        if state in bounded:
            raise ValueError(f"the initial value of {state} is in both free= and fixed_y0=; choose one")
        value = as_number(own_start[state] if given is None else given, f"fixed_y0 of {state}")
        if value < bounds[state][0]:
            raise ValueError(f"fixed_y0 of {state} is {value:g}, but the model's states cannot be negative")
        bounds[state] = (value, value)
    return bounds


def read_scales(scales: object, observed: list[str]) -> dict[str, Bounds]:
    given = by_variable(named(observed if scales is True else scales or (), "scales"), observed, "scales")
    bounds = {}
    for name, scale in given.items():
        if scale is None:
            bounds[name] = POSITIVE
        elif np.ndim(np.asarray(scale, object)) == 0:
            bounds[name] = (as_number(scale, f"the scale of {name}", 0),) * 2
        else:
            low, high = _as_bounds(f"the scale of {name}", scale, (0.0, math.inf))
            bounds[name] = (max(low, POSITIVE[0]), high)
    return bounds


def read_by_variable(given: object, observed: list[str], option: str, low: float) -> dict[str, float]:
    """Numbers above `low` by variable, from a dict or one number for all."""
    if given is None:
        return {}
    values = (
        by_variable(given, observed, option) if isinstance(given, Mapping) else dict.fromkeys(observed, given)
    )
    return {name: as_number(value, f"{option}= of {name}", low) for name, value in values.items()}


def _state_limits(model: Model) -> Bounds:
    return (0.0 if model.nonnegative else -math.inf, math.inf)


def _limits(model: Model, parameter: Parameter) -> Bounds:
    """Where a parameter has a meaning. In a model of concentrations, an undescribed one keeps its sign."""
    if parameter.description._replace(range=None) != Description() or not model.nonnegative:
        return parameter.description.limits
    return (0.0 if parameter.value >= 0 else -math.inf, math.inf if parameter.value >= 0 else 0.0)


def _as_bounds(name: str, given: object, limits: Bounds = (-math.inf, math.inf)) -> Bounds:
    try:
        low, high = (
            limit if end is None else float(end)
            for end, limit in zip(
                given if isinstance(given, Iterable) and not isinstance(given, str) else (),
                limits,
                strict=True,
            )
        )
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {name} must be a pair (low, high), not {given!r}") from None
    if not low < high:
        raise ValueError(f"the bounds of {name} must have low < high, not ({low:g}, {high:g})")
    if low < limits[0]:
        raise ValueError(f"the bounds of {name} start at {low:g}, but it cannot be negative")
    return low, high
