"""What differs between series: the conditions that are known, and the parameters fitted for each."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._model.model import Model, assign, is_start
from ..._model.names import Parameter, find_parameter, list_parameters, suggestion
from ..._model.scales import start_of
from ..._model.states import state_names
from .settings import Condition, elements_of, named

# Mapping is invariant in its keys, so `Hashable` would refuse a dict by str.
Label = Any
Conditions = Mapping[Label, Mapping[str, object]]


def find_series(label: object, series: Sequence[Hashable], option: str) -> Hashable:
    """The series that a label means. 1 and "1" mean the same, since a file does not tell them apart."""
    found = [s for s in series if s == label] or [s for s in series if _spelled(s) == _spelled(label)]
    if len(found) != 1:
        raise ValueError(
            f"{option}= names the series {label!r}, which the observations do not hold; "
            f"{suggestion(str(label), map(str, series))}"
        )
    return found[0]


def _spelled(label: object) -> str | float:
    try:
        return float(str(label))
    except ValueError:
        return str(label)


def read_conditions(
    model: Model, given: Conditions | None, series: list[Hashable], free: Iterable[str], held: Iterable[str]
) -> dict[Hashable, Condition]:
    """The conditions as plain numbers, from which each series' model follows from any other's.

    A parameter with a condition has a value in every series, unless it is free: then it is fitted in the
    others. `held` lists the states that start at each series' own `y0`, which may follow its conditions.
    """
    if not given:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(each, Mapping) for each in given.values()):
        raise ValueError(f"conditions= takes a dict by series, like {{'low': {{'N0': 0.4}}}}, not {given!r}")
    wanted = {find_series(label, series, "conditions"): each for label, each in given.items()}
    if len(wanted) < len(given):
        raise ValueError(f"conditions= names a series twice among {list(given)}")
    models = {label: _treated(model, label, wanted.get(label, {})) for label in series}
    touched = {label: _parameters_in(model, wanted.get(label, {})) for label in series}
    paths = {parameter.path for each in touched.values() for parameter in each}
    free = {name: find_parameter(model, name) for name in free}
    fitted = {parameter.path for parameter in free.values() if not parameter.element}

    conditions: dict[Hashable, Condition] = {}
    for label, own in models.items():
        condition = {
            p.name: np.asarray(p.value).tolist() for p in list_parameters(own) if p.path in paths - fitted
        }
        for name, parameter in free.items():
            if any(p.path == parameter.path and p.element in ((), parameter.element) for p in touched[label]):
                condition[name] = float(find_parameter(own, name).value)
        starts = [name for name in wanted.get(label, {}) if is_start(model, name)]
        known = {*held, *(state for name in starts for state in elements_of(model, name, "conditions"))}
        start = zip(state_names(own), np.asarray(start_of(own)).tolist(), strict=True)
        conditions[label] = condition | {f"y0.{state}": value for state, value in start if state in known}
    for name in free:
        if all(name in condition for condition in conditions.values()):
            raise ValueError(
                f"{name} is in free=, but conditions= gives its value in every series; leave it out of one"
            )
    return conditions


def _treated(model: Model, label: Hashable, condition: Mapping[str, object]) -> Model:
    try:
        treated = model.replace(**{str(name): value for name, value in condition.items()})
    except ValueError as error:
        raise ValueError(f"conditions= of series {label!r}: {error}") from None
    if _form(treated) != _form(model):
        raise ValueError(
            f"conditions= of series {label!r} changes the model's form, and series may differ only in "
            "numbers; keep each component's class, and each table's times"
        )
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(treated)):
        raise ValueError(f"conditions= of series {label!r} holds a value that is NaN: {condition!r}")
    return treated


def _form(model: Model) -> tuple[object, list[tuple[int, ...]]]:
    leaves, tree = jax.tree.flatten(assign(model, {"y0": np.ones(len(state_names(model)))}))
    return tree, [np.shape(leaf) for leaf in leaves]


def _parameters_in(model: Model, condition: Mapping[str, object]) -> list[Parameter]:
    """The parameters that a condition sets: by name, or as the parts of a component."""
    found = []
    for name in condition:
        parts = [p for p in list_parameters(model) if p.path.startswith(f"{name}.")]
        if parts or not (is_start(model, name) or name in vars(model) and name not in model.parameters):
            found += parts or [find_parameter(model, name)]
    return found


def read_separate(model: Model, separate: object, free: Iterable[str]) -> tuple[str, ...]:
    """The free parameters that get a value for each series. An array's name stands for its free elements."""
    free = {name: find_parameter(model, name) for name in free}
    chosen = set()
    for name in named(separate or (), "separate"):
        if is_start(model, name):
            continue  # Each series has its own initial values anyway.
        wanted = find_parameter(model, name)
        found = {k for k, p in free.items() if p.path == wanted.path and wanted.element in ((), p.element)}
        if not found:
            raise ValueError(f"separate= names {name!r}, which is not free; add it to free=")
        chosen |= found
    return tuple(name for name in free if name in chosen)
