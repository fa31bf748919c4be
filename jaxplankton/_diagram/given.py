"""The starts that a user adds to a diagram: states, results, and rows of another diagram's points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model, assign
from .._model.names import find_scalar
from .._model.states import state_names
from .._solvers.guess import Guess, as_row, field_column, read_guess, state_column
from .._solvers.result import Result
from .box import FIELDS, Box

# A start may lie this share outside the box, through rounding.
_OUTSIDE = 1e-9


class GivenStart(NamedTuple):
    """`values` are the parameters that it was found at, by their own names."""

    guess: Guess
    values: dict[str, float]
    # Whether it is known to be a solution, and not just near one.
    exact: bool


def read_starts(model: Model, given: Any) -> list[GivenStart]:
    if given is None:
        return []
    if hasattr(given, "iterrows"):
        given = [row for _, row in given.iterrows()]
    several = (
        isinstance(given, Sequence) and not hasattr(given, "_asdict") and not all(map(_is_number, given))
    )
    return [_read(model, one) for one in (given if several else [given] if np.size(given) else [])]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ()


def _read(model: Model, given: object) -> GivenStart:
    guess = read_guess(model, given)
    if guess is None or not np.isfinite(guess.y).all():
        raise ValueError("a start must be finite; a failed result is none")
    if isinstance(given, Result):
        name = getattr(given, "parameter", None)
        return GivenStart(guess, {name: float(given.value)} if name else {}, True)  # pyright: ignore
    row = as_row(given) or {}
    kind, values = row.get(field_column(model, "kind")), {}
    columns = {state_column(model, state) for state in (*model.states, *state_names(model))}
    for name in set(row) - columns - {field_column(model, field) for field in FIELDS}:
        try:
            values[find_scalar(model, name).name] = float(row[name])
        except ValueError:
            if kind is None:
                raise
    if kind == "homoclinic":
        raise ValueError("a homoclinic end is no start; take a cycle near it from the diagram's table()")
    return GivenStart(guess, values, exact=kind is not None)


def with_values(model: Model, starts: list[GivenStart], varied: Sequence[str]) -> Model:
    """The model with the values that the starts give to parameters which do not vary."""
    moving, fixed = {find_scalar(model, name).name for name in varied}, {}
    for start in starts:
        for name, value in start.values.items():
            if name not in moving and fixed.setdefault(name, value) != value:
                raise ValueError(
                    f"the starts disagree on {name}, which does not vary; draw one diagram for each"
                )
    return assign(model, fixed)


def values_of(start: GivenStart, box: Box) -> np.ndarray:
    values = box.own.copy()
    values[: len(box.names)] = [start.values.get(p.name, float(p.value)) for p in box.parameters]
    if box.on_edge(values, -_OUTSIDE):
        raise ValueError(f"a start lies at {box.describe(values)}, outside the ranges; widen them")
    return np.clip(values, box.low, box.high)
