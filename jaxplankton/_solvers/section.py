"""Poincaré sections and successive maxima."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, as_state
from .._model.names import suggestion
from .._model.scales import integrator_for, rate_scale, start_of, state_scale
from .._model.structure import check_model, is_forced, require_repeating
from .._numerics.derivatives import or_nan
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Integrator, Run
from .budget import lanes_branch_apart
from .guess import Guess
from .result import Labels, Result, deliver, dims, input_status

_RTOL = 1e-10
_WAIT = 50_000
# A rise and fall smaller than this share of a state is the integrator's noise, and no maximum.
_PROMINENCE = 1e-7
_AT_REST = 1e-4

Surface = Callable[[Array, Array], Array]


class Section(Result):
    """The states `ys` (event × state) at the times `ts` of successive crossings or maxima."""

    ts: Float[Array, " event"] = dims("event")
    ys: Float[Array, "event n"] = dims("event", "state")

    def as_guess(self) -> Guess:
        return Guess(self.ys[-1])


def poincare(
    model: Model,
    section: Mapping[str, Any] | Surface | None = None,
    y0: Any = None,
    *,
    direction: int = 1,
    count: int = 500,
    skip: Any = 200,
    max_steps: Any = _WAIT,
    throw: bool = True,
) -> Section:
    """Where a run crosses a surface, time after time.

    Args:
        model: The model.
        section: A state's level such as `{"P": 0.15}`, or a function of `(t, y)` that is zero on the surface.
            With none, a forced model is sampled once in each forcing period.
        y0: The start, by default the model's own.
        direction: 1 for the crossings at which the state or function rises, and -1 where it falls.
        count: How many crossings to return.
        skip: How many to pass over first, as a transient.
        max_steps: The most time steps to wait for one crossing.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Section`. Its derivatives are NaN.

    Each crossing is located by Newton's method on the length of the step that passes it.
    """
    _check(model, count, skip)
    if direction not in (1, -1):
        raise ValueError(f"direction must be 1 (rising) or -1 (falling), not {direction!r}")
    if section is None:
        if not is_forced(model):
            raise ValueError(
                f"an unforced model needs a section, such as {{{model.states[0]!r}: level}}; or use jp.maxima"
            )
        events = _Periods()
    elif isinstance(section, Mapping) and len(section) == 1:
        ((state, level),) = section.items()
        events = _Crossings(
            _Level(_selector(model, state), jnp.asarray(level, float)), direction * jnp.ones(())
        )
    elif callable(section) and np.shape(jax.eval_shape(section, 0.0, start_of(model))) == ():
        events = _Crossings(section, direction * jnp.ones(()))
    else:
        raise ValueError("section must be one state's level, or a function of (t, y) that gives one number")
    lanes_branch_apart()
    return deliver(_collect(model, events, y0, count, skip, max_steps), "poincare", throw)


def maxima(
    model: Model,
    state: str,
    y0: Any = None,
    *,
    count: int = 500,
    skip: Any = 200,
    max_steps: Any = _WAIT,
    throw: bool = True,
) -> Section:
    """The successive maxima of one state. Each against the one before is a return map.

    The other arguments are those of `poincare`. Once the state comes to rest it has no more maxima: from
    there on `ys` holds the state at rest, and `ts` is NaN.
    """
    _check(model, count, skip)
    lanes_branch_apart()
    return deliver(
        _collect(model, _Maxima(_selector(model, state)), y0, count, skip, max_steps), "maxima", throw
    )


def state_index(states: Any, state: str) -> int:
    if state not in states:
        raise ValueError(f"no state {state!r}; {suggestion(str(state), states)}")
    return list(states).index(state)


def _selector(model: Model, state: str) -> Array:
    """A state as data, so that every choice shares one compiled program."""
    return jnp.asarray(np.eye(len(model.states))[state_index(model.states, state)])


def _check(model: Model, count: int, skip: Any) -> None:
    check_model(model)
    require_repeating(model)
    for name, value, least in (("count", count, 1), ("skip", skip, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")


class _Stepper(NamedTuple):
    model: Model
    integrator: Integrator
    longest: Array
    wait: Array

    def step(self, run: Run) -> tuple[Run, Any]:
        return self.integrator.step(self.model, run, run.t + self.longest)

    def waiting(self, run: Run, since: Run) -> Array:
        return (run.status == Status.ok) & (run.steps - since.steps < self.wait)

    def locate(self, surface: Surface, before: Run, guess: Array, latest: Array) -> Run:
        """The run at the zero of `surface` that lies within its next step."""

        def improve(_: Array, carry: tuple[Array, Run]) -> tuple[Array, Run]:
            run = self.integrator.advance(self.model, before, carry[0])
            value, slope = jax.jvp(surface, (run.t, run.y), (jnp.ones(()), run.f))
            return jnp.clip(run.t - jnp.where(slope == 0, 0.0, value / slope), before.t, latest), run

        return jax.lax.fori_loop(0, 4, improve, (guess, before))[1]


class _Next(NamedTuple):
    """The run after a search, the event that it met, and whether it came to rest instead."""

    run: Run
    event: Run
    resting: Any = False


def _missed(run: Run, missed: Array) -> Run:
    return run._replace(status=first_failure(run.status, fails(missed, Status.no_crossing)))


class _Level(eqx.Module):
    selector: Array
    level: Array

    def __call__(self, t: Array, y: Array) -> Array:
        return jnp.sum(self.selector * y) - self.level


class _Periods(eqx.Module):
    def next(self, stepper: _Stepper, start: Run) -> _Next:
        period = stepper.model.forcing_period
        integrator = eqx.tree_at(lambda i: i.max_steps, stepper.integrator, start.steps + stepper.wait)
        run = integrator.advance(stepper.model, start, period * (jnp.round(start.t / period) + 1))
        return _Next(run, run)


class _Crossings(eqx.Module):
    surface: Surface
    direction: Array

    def height(self, t: Array, y: Array) -> Array:
        return self.direction * self.surface(t, y)

    def next(self, stepper: _Stepper, start: Run) -> _Next:
        def heights(runs: tuple[Run, Run]) -> list[Array]:
            return [self.height(run.t, run.y) for run in runs]

        def crossed(runs: tuple[Run, Run]) -> Array:
            below, above = heights(runs)
            return (below < 0) & (above >= 0)

        before, run = runs = jax.lax.while_loop(
            lambda c: stepper.waiting(c[1], start) & ~crossed(c),
            lambda c: (c[1], stepper.step(c[1])[0]),
            (start, start),
        )
        below, above = heights(runs)
        guess = before.t + jnp.where(crossed(runs), below / (below - above), 0.0) * (run.t - before.t)
        return _Next(_missed(run, ~crossed(runs)), stepper.locate(self.height, before, guess, run.t))


class _Climb(NamedTuple):
    """A search for a maximum: the lowest value so far, and the highest since then with its step."""

    run: Run
    low: Array
    high: Array
    before: Run
    when: Array
    until: Array
    late: Array  # The least and greatest value in the second half of the wait.


class _Maxima(eqx.Module):
    selector: Array

    def of(self, y: Array) -> Array:
        return jnp.sum(self.selector * y)

    def next(self, stepper: _Stepper, start: Run) -> _Next:
        def prominent(c: _Climb, value: Array) -> Array:
            return c.high - value > _PROMINENCE * self.of(stepper.integrator.size(self.selector * c.high))

        def passed(c: _Climb) -> Array:
            return prominent(c, c.low) & prominent(c, self.of(c.run.y))

        def step(c: _Climb) -> _Climb:
            run, piece = stepper.step(c.run)
            fraction, end = self.of(piece.turn()), self.of(run.y)
            turns = (fraction < 1) & (self.of(piece.f0) > 0)
            value = jnp.where(turns, self.of(piece.at(fraction)), end)
            # Where a forcing jumps a maximum is a corner, which needs no locating.
            origin = jax.tree.map(lambda a, b: jnp.where(turns, a, b), c.run, run)
            top = (value, origin, jnp.where(turns, c.run.t + fraction * piece.h, run.t), run.t)
            higher = (value > c.high) | ~prominent(c, c.low) & (end <= c.low)
            kept = (c.high, c.before, c.when, c.until)
            high, before, when, until = jax.tree.map(lambda a, b: jnp.where(higher, a, b), top, kept)
            late = jnp.stack([jnp.minimum(c.late[0], end), jnp.maximum(c.late[1], end)])
            late = jnp.where(2 * (run.steps - start.steps) <= stepper.wait, end, late)
            low = jnp.where(prominent(c, c.low), c.low, jnp.minimum(c.low, end))
            return _Climb(run, low, high, before, when, until, late)

        first = self.of(start.y)
        climb = jax.lax.while_loop(
            lambda c: stepper.waiting(c.run, start) & ~passed(c),
            step,
            _Climb(start, first, first, start, start.t, start.t, jnp.stack([first, first])),
        )
        peak = stepper.locate(
            lambda t, y: self.of(stepper.model(t, y)), climb.before, climb.when, climb.until
        )
        size = jnp.maximum(self.of(stepper.integrator.scale), jnp.abs(climb.late[1]))
        resting = ~passed(climb) & (climb.late[1] - climb.late[0] < _AT_REST * size)
        return _Next(_missed(climb.run, ~passed(climb) & ~resting), peak, resting)


def _collect(model: Model, events: Any, y0: Any, count: int, skip: int, max_steps: Any) -> Section:
    start = None if y0 is None else as_state(model, y0, "y0")
    return _section(model, events, start, int(count), jnp.asarray(skip, int), jnp.asarray(max_steps, int))


@eqx.filter_jit
def _section(model: Model, events: Any, y0: Array | None, count: int, skip: Array, wait: Array) -> Section:
    fixed, start = jax.lax.stop_gradient((model, start_of(model) if y0 is None else y0))
    events = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, events)
    integrator = integrator_for(fixed, state_scale(fixed, start), _RTOL, 2**31 - 2)
    stepper = _Stepper(fixed, integrator, 1e4 / rate_scale(fixed, integrator.scale), wait)
    run = integrator.start(fixed, 0.0, start)
    run = run._replace(status=first_failure(input_status(fixed, start), run.status))

    def record(carry: tuple[Array, _Next, Array, Array]) -> tuple[Array, _Next, Array, Array]:
        i, last, ts, ys = carry
        found, row = events.next(stepper, last.run), jnp.maximum(i - skip, 0)
        return i + 1, found, ts.at[row].set(found.event.t), ys.at[row].set(found.event.y)

    def unfinished(carry: tuple[Array, _Next, Array, Array]) -> Array:
        return (carry[0] < skip + count) & (carry[1].run.status == Status.ok) & ~carry[1].resting

    empty = (jnp.zeros(count), jnp.zeros((count, len(start))))
    met, last, ts, ys = jax.lax.while_loop(
        unfinished, record, (jnp.asarray(0), _Next(run, run, jnp.asarray(False)), *empty)
    )
    growth = jnp.diagonal(jax.jacfwd(fixed, 1)(last.run.t, last.run.y))
    stranded = last.resting & jnp.any((last.run.y == 0) & (start > 0) & (growth > 0)) & model.nonnegative
    status = first_failure(last.run.status, fails(stranded, Status.underflow))
    rest = last.resting & (np.arange(count) >= met - 1 - skip)
    fields = (jnp.where(rest, jnp.nan, ts), jnp.where(rest[:, None], last.run.y[None], ys))
    fields = or_nan(jnp.asarray(False), fields, (model, y0, events), keep_values=status == Status.ok)
    return Section(*fields, status=status, labels=Labels.of(model))
