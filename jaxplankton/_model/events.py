"""A model's events, and the breaks that they and its forcings make for the integrator."""

import dataclasses
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._stepping.breaks import Break, Times, nudged
from .component import shape_of
from .forcing import Forcing, Held, forcings, sharp_forcings, with_sharp_forcings
from .members import member
from .states import described, flatten, state_layout, unflatten

if TYPE_CHECKING:
    from .model import Model

Jump = Callable[[Any, Any], Any]

# Periods fit together if their ratio is a whole number to this share.
_WHOLE = 1e-12
_listing: ContextVar[bool] = ContextVar("listing", default=False)


@dataclasses.dataclass(frozen=True)
class Event:
    """A jump of the state at certain times. Make one with `every` or `at`."""

    times: Times
    jump: Jump


def every(period: Array | float, jump: Jump, first: Array | float | None = None) -> Event:
    """An event that repeats, for a model's `events` to list. It makes the model periodically forced.

    Args:
        period: The time between events. It may be a parameter.
        jump: A function of `(t, y)` that gives the state after the event, as `rates` gives its values.
        first: The time of the first event, by default one period after time 0. It may be a parameter.

    Examples:
        >>> class Tank(jp.Model):
        ...     states, y0 = ("N",), (1.0,)
        ...
        ...     def rates(self, t, y):
        ...         return 0 * y
        ...
        ...     def events(self):
        ...         return [jp.every(1, lambda t, y: y / 2)]
        >>> jp.simulate(Tank(), [0, 2.5])["N"].tolist()
        [1.0, 0.25]

    A sample at an event's time is the state before it.
    """
    _check_jump(jump, "jp.every(period, jump)")
    for name, value in (("period", period), ("first", first)):
        if value is not None and (isinstance(value, str) or shape_of(value) != ()):
            raise ValueError(
                f"jp.every needs one number for {name}, not {value!r}; for several times use jp.at"
            )
    return Event(Times(period if first is None else first, period, onwards=True), jump)


def at(times: object, jump: Jump) -> Event:
    """An event at given times, for a model's `events` to list.

    Args:
        times: One time or several. They may be parameters.
        jump: A function of `(t, y)` that gives the state after the event, as `rates` gives its values.

    Examples:
        >>> class Tank(jp.Model):
        ...     states, y0 = ("N",), (1.0,)
        ...
        ...     def rates(self, t, y):
        ...         return 0 * y
        ...
        ...     def events(self):
        ...         return [jp.at([1, 2], lambda t, y: y + 3)]
        >>> jp.simulate(Tank(), [0, 2.5])["N"].tolist()
        [1.0, 7.0]

    A sample at an event's time is the state before it.
    """
    _check_jump(jump, "jp.at(times, jump)")
    times = list(times) if isinstance(times, range) else times
    if isinstance(times, str) or len(shape_of(times)) > 1:
        raise ValueError(f"jp.at needs one time or a list of times, not {times!r}")
    return Event(Times(times), jump)


def _check_jump(jump: object, form: str) -> None:
    if not callable(jump):
        raise ValueError(f"jump must be a function of (t, y) that gives the new state, not {jump!r}: {form}")


def listed_events(model: "Model") -> list[Any]:
    """Whatever the model's `events` returns, as a list."""
    token = _listing.set(True)
    try:
        listed = member(model, "events")()
    finally:
        _listing.reset(token)
    return list(listed) if isinstance(listed, list | tuple) else [listed]


def events_of(model: "Model") -> list[Event]:
    """The events that a model has. Where time stands still, there are none."""
    if model._given_time is not None:
        return []
    events = [each for each in listed_events(model) if isinstance(each, Event)]
    return [event for event in events if shape_of(event.times.times) != (0,)]


def has_events(model: "Model") -> bool:
    return bool(events_of(model))


def has_breaks(model: "Model") -> bool:
    """Whether a model has events, or forcings with switches or corners."""
    return has_events(model) or bool(sharp_forcings(model))


def _switching(model: "Model") -> list[Times]:
    return [times for forcing in sharp_forcings(model) if (times := forcing.switches()) is not None]


def kinks_of(model: "Model") -> tuple[Times, ...]:
    return tuple(times for forcing in sharp_forcings(model) if (times := forcing.kinks()) is not None)


def has_one_offs(model: "Model") -> bool:
    """Whether some event or switch does not repeat."""
    return any(each.times.period is None for each in breaks_in(model))


def _periods(model: "Model") -> list[Any]:
    periods = [getattr(forcing, "period", None) for forcing in (*forcings(model), *sharp_forcings(model))]
    # An event's period may itself be taken from `forcing_period`, which then is that of the forcings.
    events = [] if _listing.get() else events_of(model)
    return [period for period in (*periods, *(e.times.period for e in events)) if period is not None]


def longest_period(model: "Model") -> Array | None:
    """The default `forcing_period`."""
    periods = _periods(model)
    return jnp.max(jnp.asarray(periods, float)) if periods else None


def periods_fit(model: "Model") -> Bool[Array, ""]:
    """Whether each event and switch repeats a whole number of times in `forcing_period`."""
    periods = [each.times.period for each in breaks_in(model) if each.times.period is not None]
    if not periods:
        return jnp.asarray(True)
    repeats = model.forcing_period / jnp.asarray(periods, float)
    return jnp.all(jnp.abs(repeats - jnp.round(repeats)) <= _WHOLE * repeats)


def start_of_repeats(model: "Model") -> Any:
    """The time from which no repeating event is still waiting for its first turn."""
    starts = [e.times.times - e.times.period for e in events_of(model) if e.times.period is not None]
    return jnp.max(jnp.asarray([0.0, *starts], float))


def flat_jump(model: "Model", event: Event) -> Callable[[Any, Array], Array]:
    """An event's jump as a function of the flat state, which checks the shape of what it returns."""
    layout = state_layout(model)
    where = f"a jump in {type(model).__name__}.events"

    def jump(t: ArrayLike, y: Array) -> Array:
        states = unflatten(model, y)
        new = event.jump(jnp.asarray(t, float), states)
        if new is None or isinstance(new, Mapping):
            found = "nothing" if new is None else "a dict"
            raise ValueError(f"{where} returns {found}; return every state, in order: {layout}")
        shape = shape_of(new)
        if shape[:1] != (len(layout.names),):
            found = f"{len(new)} values" if isinstance(new, tuple | list) else f"an array of shape {shape}"
            raise ValueError(
                f"{where} returns {found}, but must return each state in its own shape, as a tuple: {layout}"
            )
        shapes = map(shape_of, new) if isinstance(new, tuple | list) else [shape[1:]] * shape[0]
        for name, wanted, found in zip(layout.names, layout.shapes, shapes, strict=True):
            if found != wanted:
                raise ValueError(
                    f"{where} returns the wrong shape for {name}: {described(found)}, not {described(wanted)}"
                )
        return flatten(new, like=states)

    return jump


def jump_changes(model: "Model", t: ArrayLike, y: Float[Array, " n"]) -> Float[Array, "events n"]:
    """What each event would add to the flat state."""
    changes = [flat_jump(model, event)(t, y) - y for event in events_of(model)]
    return jnp.stack(changes) if changes else jnp.zeros((0, len(y)))


def traced_breaks(model: "Model", t: Array, y: Array) -> object:
    """All that a solver can learn from a model's events and forcings, for the digest of its programs."""
    return [(each.times, each.jump(t, y)) for each in breaks_in(model)], kinks_of(model)


class Side:
    """A model's rates at a break, once the first `passed` of its switching forcings have switched."""

    def __init__(self, model: "Model", passed: int, among: list[Times]) -> None:
        self._model, self._passed, self._among = model, passed, among

    def model_at(self, t: Array) -> "Model":
        count = iter(range(len(self._among)))

        def held(forcing: Forcing) -> Forcing:
            if forcing.switches() is None:
                return forcing
            side = 1 if next(count) < self._passed else -1
            return Held(forcing, forcing(nudged(jax.lax.stop_gradient(t), side, self._among)))

        return with_sharp_forcings(self._model, held)

    def __call__(self, t: Array, y: Array) -> Array:
        return self.model_at(t)(t, y)


def breaks_in(model: "Model", repeating: bool = False) -> list[Break]:
    """A model's events and then its switches. If `repeating`, events have been repeating for ever."""
    events, switches = events_of(model), _switching(model)
    times = [event.times._replace(onwards=not repeating) for event in events] + switches
    times = [each._replace(times=_as_numbers(each.times)) for each in times]
    jumps = [flat_jump(model, event) for event in events] + [lambda t, y: y] * len(switches)
    sides = [Side(model, max(i - len(events), 0), times) for i in range(len(times) + 1)]
    return [
        Break(times=each, jump=jump, before=sides[i], after=sides[i + 1])
        for i, (each, jump) in enumerate(zip(times, jumps, strict=True))
    ]


def _as_numbers(times: object) -> Any:
    """An array, made by NumPy where that spares JAX a call."""
    arrays = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(times))
    return jnp.asarray(times, float) if arrays else np.asarray(times, float)
