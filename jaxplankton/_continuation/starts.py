"""The starts that a user adds to a diagram: states, results, and rows of another diagram's points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model, assign
from .._model.names import find_scalar
from .._solvers.guess import Guess, as_row, field_column, read_guess, state_column
from .._solvers.result import Result
from .box import FIELDS, Box
from .curve import Event, Point
from .line import Line


class Start(NamedTuple):
    """`values` are the parameters that it was found at, by their own names."""

    guess: Guess
    values: dict[str, float]
    # Whether it is known to be a solution, and not just near one.
    exact: bool


def read_starts(model: Model, given: Any) -> list[Start]:
    if given is None:
        return []
    if hasattr(given, "iterrows"):
        given = [row for _, row in given.iterrows()]
    several = (
        isinstance(given, Sequence) and not hasattr(given, "_asdict") and not all(map(_is_number, given))
    )
    return [_read(model, one) for one in (given if several else [given] if np.size(given) else [])]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ()


def _read(model: Model, given: Any) -> Start:
    guess = read_guess(model, given)
    if guess is None or not np.isfinite(guess.y).all():
        raise ValueError("a start must be finite; a failed result is none")
    if isinstance(given, Result):
        name = getattr(given, "parameter", None)
        return Start(guess, {name: float(given.value)} if name else {}, True)  # pyright: ignore
    row = as_row(given) or {}
    kind, values = row.get(field_column(model, "kind")), {}
    columns = {state_column(model, state) for state in model.states}
    for name in set(row) - columns - {field_column(model, field) for field in FIELDS}:
        try:
            values[find_scalar(model, name).name] = float(row[name])
        except ValueError:
            if kind is None:
                raise
    if kind == "homoclinic":
        raise ValueError("a homoclinic end is no start; take a cycle near it from the diagram's table()")
    return Start(guess, values, exact=kind is not None)


def with_values(model: Model, starts: list[Start], varied: Sequence[str]) -> Model:
    """The model with the values that the starts give to parameters which do not vary."""
    moving, fixed = {find_scalar(model, name).name for name in varied}, {}
    for start in starts:
        for name, value in start.values.items():
            if name not in moving and fixed.setdefault(name, value) != value:
                raise ValueError(
                    f"the starts disagree on {name}, which does not vary; draw one diagram for each"
                )
    return assign(model, fixed)


def position_of(start: Start, box: Box) -> np.ndarray:
    position = box.position_of([start.values.get(p.name, float(p.value)) for p in box.parameters])
    if box.on_edge(position, -1e-9):
        raise ValueError(f"a start lies at {box.describe(position)}, outside the ranges; widen them")
    return np.clip(position, 0, 1)


def axis_of(start: Start, box: Box) -> int:
    """The axis along which a start was found, if it says."""
    return next((i for i, parameter in enumerate(box.parameters) if parameter.name in start.values), 0)


def follow(start: Start, line: Line, position: np.ndarray) -> None:
    """Trace the branch through a start, and all that is born from it."""
    guess, y, box = start.guess, np.asarray(start.guess.y), line.box
    found: list[Point | None] = []
    if guess.period is not None:
        found.append(line.add_cycle(guess._replace(value=None), position))
    else:
        if not box.forced:
            found.append(line.add_equilibrium(y, position, start.exact))
        if not start.exact and line.wanted.cycles:
            found.append(line.add_run(y, position))
    if not any(found):
        line.tracer.losses.append(
            f"no equilibrium or cycle was found from the start at {box.describe(position)}"
        )
    line.spread()


def events_at(line: Line, position: np.ndarray) -> list[Event]:
    """A line's special points at a start, or all of them if it is none."""
    return [e for e in line.events if np.abs(e.point.position - position).max() < 1e-5] or line.events
