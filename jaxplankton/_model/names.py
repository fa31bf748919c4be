"""The names of a model's parameters: paths, bare names and a paper's symbols."""

import dataclasses
import difflib
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .component import Description

RESULT_FIELDS = frozenset(
    "ok status ts ys y jacobian trace eigenvalues stable value frequency period l1 minimum maximum mean "  # noqa: SIM905
    "multipliers cycle exponents error kind".split()
)


class Parameter(NamedTuple):
    """One leaf of a model, or one element of it. `leaf` counts along `jax.tree.leaves(model)`."""

    name: str
    path: str
    leaf: int
    value: Any
    description: Description
    default: Any
    element: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        """The name with its unit, for an axis."""
        return f"{self.name} ({self.description.unit})" if self.description.unit else self.name

    def elements(self) -> list["Parameter"]:
        """The parameter as scalars: itself, or `r[0]`, `r[1]` and so on."""
        if np.ndim(self.value) == 0:
            return [self]
        return [
            self._replace(name=f"{self.name}[{','.join(map(str, i))}]", value=self.value[i], element=i)
            for i in np.ndindex(np.shape(self.value))
        ]


def list_parameters(model: Any) -> list[Parameter]:
    """Every parameter of a model, in the order of its fields."""
    found = []
    for leaf, (keys, value) in enumerate(jax.tree.leaves_with_path(model)):
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if not path.startswith(("_", "y0.")) and path != "y0":
            description, default = _declaration(model, keys)
            found.append(Parameter(path, path, leaf, value, _in_context(model, path, description), default))
    own = {field.name for field in dataclasses.fields(model)}
    bare = Counter(_bare(p.path) for p in found)
    symbols = Counter(model.symbols.get(p.path) for p in found)

    def name(path: str) -> str:
        symbol, short = model.symbols.get(path), _bare(path)
        if symbol is not None and symbols[symbol] == 1:
            return symbol
        taken = short in own or short in RESULT_FIELDS or bare[short] > 1 or not short.isidentifier()
        return path if taken else short

    return [p._replace(name=name(p.path)) for p in found]


def find_parameter(model: object, name: str) -> Parameter:
    """The parameter that goes by a name. `r[2]` names an element of an array."""
    if not isinstance(name, str):
        raise ValueError(f"a parameter is named by a string, not {name!r}")
    parameters = list_parameters(model)
    if indexed := re.fullmatch(r"(.+)\[([\d, ]+)\]", name):
        whole = find_parameter(model, indexed[1])
        for element in whole.elements():
            if element.name == f"{whole.name}[{indexed[2].replace(' ', '')}]":
                return element
        raise ValueError(f"no parameter {name!r}: {whole.name} has shape {np.shape(whole.value)}")
    for matches in (
        [p for p in parameters if name in (p.name, p.path)],
        [p for p in parameters if name == _bare(p.path)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{name!r} is ambiguous; write {' or '.join(repr(p.path) for p in matches)}")
    if isinstance(getattr(type(model), name, None), int | float):
        raise ValueError(
            f"no parameter {name!r}; to make it one, declare it with a type: `{name}: float = ...`"
        )
    raise ValueError(f"no parameter {name!r}; {suggestion(name, [p.name for p in parameters])}")


def find_scalar(model: object, name: str) -> Parameter:
    """`find_parameter`, for a parameter that is to be varied."""
    found = find_parameter(model, name)
    if np.ndim(found.value):
        raise ValueError(f"{name!r} is an array; name one element, such as {found.elements()[0].name!r}")
    return found


def suggestion(name: str, known: Iterable[str]) -> str:
    """ "did you mean ...?" if a known name is close, and otherwise the list of them."""
    known = list(known)
    folded = {candidate.lower(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.lower(), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"choose from {', '.join(known)}" if known else "there are none"


def free_name(name: str, taken: Iterable[str]) -> str:
    """A result field's name in a table or dataset: it gets a suffix where the user's names clash with it."""
    taken = set(taken)
    while name in taken:
        name += "_result"
    return name


def _bare(path: str) -> str:
    return path.rsplit(".", 1)[-1]


def _declaration(model: Any, keys: tuple) -> tuple[Description, Any]:
    owner = model
    for key in keys[:-1]:
        owner = (
            getattr(owner, key.name) if hasattr(key, "name") else owner[getattr(key, "key", None) or key.idx]
        )
    if dataclasses.is_dataclass(owner):
        for field in dataclasses.fields(owner):
            if field.name == keys[-1].name:
                default = field.metadata.get("default", field.default)
                default = default if isinstance(default, int | float) else None
                return field.metadata.get("description", Description()), default
    return Description(), None


def fill_units(model: Any, unit: str) -> str:
    """A unit with the model's own for `{state}` and `{time}`, or "" if the model has no such unit."""
    given = model.state_unit if isinstance(model.state_unit, str | Mapping) else ""
    shared = {given} if isinstance(given, str) else {given.get(state, "") for state in model.states}
    for mark, filling in (("{state}", shared.pop() if len(shared) == 1 else ""), ("{time}", model.time_unit)):
        if mark in unit:
            unit = unit.replace(mark, filling) if filling else ""
    return unit


def _in_context(model: Any, path: str, description: Description) -> Description:
    """A description with the model's units and published ranges filled in."""
    unit = fill_units(model, description.unit)
    return description._replace(unit=unit, range=model.ranges.get(path, description.range))
