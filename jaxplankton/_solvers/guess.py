"""What users may pass as a guess: a state, an earlier result, or a row of a diagram's points."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.layout import whole_name
from .._model.model import Model
from .._model.names import find_scalar, free_name
from .._model.outputs import output_layout
from .._model.states import as_state, state_layout, state_names
from .._numerics.tracing import is_traced
from .._systems.shooting import Orbit
from .result import Result


class Guess(NamedTuple):
    """`value` is that of the parameter solved for. A guess with a `period` lies on a cycle.

    `steady` marks an equilibrium. It is None otherwise, so that it is known while tracing.
    """

    y: Array
    value: Array | None = None
    period: Array | None = None
    orbit: Orbit | None = None
    steady: Literal[True] | None = None


def state_column(model: Model, state: str) -> str:
    """A state's name in a table, where a parameter of the same name keeps its own."""
    whole = state if state in model.states else whole_name(state)
    return f"{whole}_state{state[len(whole) :]}" if whole in model.parameters else state


def field_column(model: Model, name: str) -> str:
    """A result field's name in a table of the model's parameters and states."""
    return free_name(name, [*model.parameters, *model.states, *output_layout(model).names])


def read_guess(model: Model, guess: object, parameter: str | None = None) -> Guess | None:
    """A guess in one form, or None for none."""
    if guess is None:
        return None
    if isinstance(guess, Result):
        if guess.labels.states != state_names(model):
            raise ValueError(
                f"the guess has states {guess.labels.layout}, but the model has {state_layout(model)}"
            )
        found: Guess = guess.as_guess()
        solved_for = getattr(guess, "parameter", None)
        same = parameter is not None and solved_for == find_scalar(model, parameter).name
        return found._replace(
            y=as_state(model, found.y, "guess", signed=True), value=found.value if same else None
        )
    if (row := as_row(guess)) is None:
        return Guess(as_state(model, guess, "guess"))
    columns = [state_column(model, state) for state in model.states]
    if not all(column in row for column in columns):
        columns = [state_column(model, state) for state in state_names(model)]
    if missing := [column for column in columns if column not in row]:
        raise ValueError(f"the guess has no value for the state {missing[0]!r}")
    y = as_state(model, [row[column] for column in columns], "guess", signed=True)
    kind, period = row.get(field_column(model, "kind")), row.get(field_column(model, "period"), np.nan)
    names = () if parameter is None else (parameter, find_scalar(model, parameter).name)
    value = next((jnp.asarray(row[name], float) for name in names if name in row), None)
    if kind in ("hopf", "bautin", "zero_hopf", "double_hopf"):
        return Guess(y, value, steady=True)
    return Guess(y, value, jnp.asarray(period, float) if is_traced(period) or np.isfinite(period) else None)


def as_row(guess: Any) -> Mapping[str, Any] | None:
    """A dict, Series, named tuple or one-row DataFrame as a dict, and anything else as None."""
    if hasattr(guess, "columns"):
        if len(guess) != 1:
            raise ValueError(f"the guess has {len(guess)} rows; pick one with .iloc[0]")
        guess = guess.iloc[0]
    if hasattr(guess, "_asdict"):
        return guess._asdict()
    return dict(guess) if hasattr(guess, "keys") else None
