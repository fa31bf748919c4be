"""The base class of every model."""

import abc
import dataclasses
import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.tracing import is_traced
from .component import Component, Function, as_parameters, breach, changed
from .events import longest_period, traced_breaks
from .forcing import Constant, forcings, is_forcing
from .layout import whole_name
from .members import default, member
from .names import Parameter, fill_units, find_parameter, list_parameters
from .states import as_state as as_state
from .states import current_start, flat_start, flatten, state_layout, unflatten, with_start


class _PeriodOfForcing:
    """The default `forcing_period`. Unlike a property, a subclass can replace it with a field."""

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return None if model is None else longest_period(model)


class Model(Component):
    """A system of ODEs. A subclass names its `states`, gives a start `y0`, and defines `rates`.

    Its numeric fields are its parameters. A state is an array where its start is. It may also set:

    - `outputs(t, y)`, a method that returns a dict of named numbers or arrays, which go wherever states do;
    - `dims` (`{"P": "size"}`) and `coords` (`{"size": [1, 2, 4]}`), which label array states and outputs;
    - `events()`, a method that lists jumps of the state: see `jp.every` and `jp.at`;
    - `stiff = True` or `False`, and `totals = 0` if nothing is conserved; both are otherwise found out;
    - `nonnegative = False`, for states that are not concentrations;
    - `forcing_period`, if `rates` depends on time other than through a `forcing` component;
    - `state_unit` (one for all, or a dict by state), `time_unit` and `state_meanings`, for plots and files;
    - `symbols` and `ranges`, dicts from a component's path (`"closure.q"`) to a name or a published range.
    """

    # What `replace` and `freeze` put in the place of the class's own start, and of time.
    _given_start: tuple[Any, ...] | None = eqx.field(default=None, kw_only=True, repr=False)
    _given_time: Any = eqx.field(default=None, kw_only=True, repr=False)
    # What `replace(stiff=...)` and a solver's `solver=` put in the place of the class's own choice of method.
    _given_stiff: bool | None = eqx.field(default=None, kw_only=True, repr=False, static=True)
    _given_solver: Any = eqx.field(default=None, kw_only=True, repr=False, static=True)

    if TYPE_CHECKING:
        states: ClassVar[Any]
        y0: ClassVar[Any]
    nonnegative: ClassVar[bool] = True
    forcing_period: ClassVar[Any] = _PeriodOfForcing()
    state_unit: ClassVar[Any] = ""
    time_unit: ClassVar[str] = ""
    state_meanings: ClassVar[Mapping[str, str]] = {}
    symbols: ClassVar[Any] = {}
    ranges: ClassVar[Any] = {}
    # For built-in models, whose `state_unit` is one string. `{state}` and `{time}` are filled in.
    _output_units: ClassVar[Mapping[str, str]] = {}
    outputs: ClassVar[Any] = default("outputs")
    dims: ClassVar[Any] = default("dims")
    coords: ClassVar[Any] = default("coords")
    events: ClassVar[Any] = default("events")
    stiff: ClassVar[Any] = default("stiff")
    totals: ClassVar[Any] = default("totals")

    @abc.abstractmethod
    def rates(self, t: Any, y: Any) -> Any:
        """The right-hand side, as a tuple or an array with one value for each state, in its shape."""

    def constraints(self) -> dict[str, tuple[Any, tuple[float, float]]]:
        """Limits of meaning on several parameters at once: `{"a + b": (self.a + self.b, (0, 1))}`."""
        return {}

    def published_closures(self) -> dict[str, Any]:
        """The closures to which the model's paper gives values, by name."""
        return {}

    def __call__(self, t: ArrayLike, y: Any, args: PyTree = None) -> Float[Array, " n"]:
        """The rates at a flat state, as a flat array."""
        t = t if self._given_time is None else self._given_time
        states = unflatten(self, y)
        return flatten(self.rates(t, states), like=states)

    def __check_init__(self) -> None:
        for name, example in (("states", '("P", "Z")'), ("y0", "(1.0, 0.5)")):
            if not hasattr(type(self), name) and name not in vars(self):
                raise ValueError(f"{type(self).__name__} needs `{name}`, such as {name} = {example}")
        if problems := self._broken_constraints():
            raise ValueError(problems[0])

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if name == "y0":
                return current_start(self)
            value = super().__getattribute__(name)
            if name == "forcing_period" and self._given_time is not None:
                return None
            if name == "stiff" and self._given_stiff is not None and isinstance(value, bool | None):
                return self._given_stiff
            return value

    def _computed(self) -> object:
        """All that a solver can learn from this model. Compiled programs are filed under its trace."""
        y0, layout = flat_start(self), state_layout(self)
        t, y = jax.lax.stop_gradient((jnp.zeros(()), jnp.zeros_like(y0)))
        limits = [forcing.span() for forcing in forcings(self)], traced_breaks(self, t, y), self._given_solver
        labels = (layout.names, layout.shapes, [self.unit_of(name) for name in layout.names], self.time_unit)
        try:
            outputs = list(member(self, "outputs")(t, unflatten(self, y)).items())
        except Exception:  # `check_model` says why they are ignored.
            outputs = None
        try:
            coords = [(dim, len(values)) for dim, values in member(self, "coords").items()]
        except jax.errors.JAXTypeError:  # Mere labels may be worked out from parameters with NumPy.
            coords = None
        labels += (list(member(self, "dims").items()), coords)
        switches = (self.nonnegative, member(self, "totals"), member(self, "stiff"))
        return self(t, y), outputs, y0, self.forcing_period, switches, limits, labels

    @property
    def parameters(self) -> dict[str, Array]:
        """Every parameter by name, those of components included. It also reads a gradient."""
        return {p.name: p.value for p in list_parameters(self)}

    def replace(self, **values: object) -> Self:
        """A changed copy.

        It takes parameters, whole components (`closure=...`), a new start (`y0=...`), and the starting value
        of one state under that state's name, or of one element as `**{"P[3]": 0.1}`.
        """
        model = assign(self, values)
        before = set(self._broken_constraints())
        problems = limit_breaches(model, values) + [p for p in model._broken_constraints() if p not in before]
        if problems:
            raise ValueError(problems[0])
        return model

    def freeze(self, at: float = 0.0) -> Self:
        """The unforced model in which time, and so every forcing, stands still at `at`."""
        model = jax.tree.map(lambda x: Constant(x(at)) if is_forcing(x) else x, self, is_leaf=is_forcing)
        return changed(model, _given_time=jnp.asarray(at, float))

    def unit_of(self, state: str) -> str:
        """The unit of a state, output, element or dimension, or "". One unit for all is the states' alone."""
        name = state if state in self.states else whole_name(state)
        given = (
            dict.fromkeys(self.states, self.state_unit)
            if isinstance(self.state_unit, str)
            else self.state_unit
        )
        return given.get(name) or fill_units(self, self._output_units.get(name, ""))

    def _broken_constraints(self) -> list[str]:
        found = (breach(name, *rule) for name, rule in self.constraints().items())
        return [problem for problem in found if problem]

    def _heading(self) -> str:
        parts = [f"states {state_layout(self)}"]
        for field in dataclasses.fields(self):
            if isinstance(part := getattr(self, field.name), eqx.Module):
                parts.append(f"{field.name} {type(part).__name__}")
        return f"{type(self).__name__}: {'; '.join(parts)}"

    def _table(self) -> list[tuple[str, ...]]:
        rows = [("parameter", "value", "unit", "range", "meaning")]
        for p in list_parameters(self):
            meaning, unit, span, _ = p.description
            rows.append(
                (p.name, _show(p.value), unit, f"{span[0]:g} to {span[1]:g}" if span else "", meaning)
            )
        used = [i for i in range(len(rows[0])) if i < 2 or any(row[i] for row in rows[1:])]
        return [tuple(row[i] for i in used) for row in rows]

    def __str__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
        ]
        return "\n".join([self._heading(), *(f"  {line.rstrip()}" for line in lines)])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={_show(v)}' for k, v in self.parameters.items())})"

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._table())


def html_table(caption: str, rows: list[tuple[str, ...]]) -> str:
    """A table for Jupyter, whose first row is its header."""
    lines = [
        "".join(f"<{tag} style='text-align:left'>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    return f"<b>{html.escape(caption)}</b><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _show(value: Any) -> str:
    if is_traced(value) or not eqx.is_array_like(value):
        return repr(value)
    return f"{float(value):.8g}" if np.ndim(value) == 0 else f"array of shape {np.shape(value)}"


def _role(model: Model, name: str) -> str:
    """Whether a name given to `replace` is a component, start, static field, stiffness or parameter."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    if name == "y0":
        return "start"
    if name in fields:
        if fields[name].metadata.get("static"):
            return "static"
        return "parameter" if eqx.is_array(vars(model)[name]) else "component"
    if name == "stiff" and name not in (*model.states, *model.parameters):
        return "stiffness"
    state = name if name in model.states else whole_name(name)
    if name.startswith("y0.") or (state in model.states and state not in model.parameters):
        return "start"
    return "parameter"


def is_start(model: Model, name: str) -> bool:
    """Whether a name means a starting value: `y0`, `y0.P`, or a state's name that no parameter has."""
    return _role(model, name) == "start"


def assign(model: Any, values: Mapping[str, Any]) -> Any:
    """`Model.replace` without the limits of meaning, which scans and fits may pass."""
    for name, value in values.items():
        if (role := _role(model, name)) == "static":
            model = changed(model, **{name: value})
        elif role == "stiffness":
            if not isinstance(value, bool | None):
                raise ValueError(f"stiff must be True, False or None, not {value!r}")
            model = changed(model, _given_stiff=value)
        elif role == "component":
            part, old = as_parameters(name, value), vars(model)[name]
            if callable(old) and eqx.is_array(part):
                raise ValueError(f"{name} must be a component like {type(old).__name__}(...), not a number")
            model = changed(model, **{name: part})
    seen: dict[tuple, str] = {}
    for name, value in values.items():
        if (role := _role(model, name)) == "start":
            model = with_start(model, name, value)
        elif role == "parameter":
            found = find_parameter(model, name)
            if (other := seen.setdefault((found.leaf, found.element), name)) != name:
                raise ValueError(f"{other!r} and {name!r} are the same parameter; give one of them")
            model = _with_parameter(model, found, value)
    return model


def limit_breaches(model: Model, values: Mapping[str, Any]) -> list[str]:
    """How these values of parameters, which may be whole arrays of them, pass their limits of meaning."""
    found = (
        breach(name, value, find_parameter(model, name).description.limits)
        for name, value in values.items()
        if _role(model, name) == "parameter"
    )
    return [problem for problem in found if problem]


def _with_parameter(model: object, parameter: Parameter, given: object) -> Any:
    value = as_parameters(parameter.name, given)
    if value is None or isinstance(value, Function) or not eqx.is_array(value):
        raise ValueError(f"{parameter.name} must be a number, not {given!r}")
    if value.shape != np.shape(parameter.value):
        raise ValueError(
            f"{parameter.name} has shape {np.shape(parameter.value)}, not {value.shape}; "
            "for many values use jp.scan or jax.vmap"
        )
    leaves, structure = jax.tree.flatten(model)
    old = leaves[parameter.leaf]
    leaves[parameter.leaf] = jnp.asarray(old).at[parameter.element].set(value) if parameter.element else value
    return jax.tree.unflatten(structure, leaves)
