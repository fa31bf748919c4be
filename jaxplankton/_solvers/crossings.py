"""What a section marks along a run: crossings of a surface, whole periods, or maxima."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._model.component import changed
from .._model.model import Model
from .._model.states import unflatten
from .._numerics.status import Status, fails, first_failure
from .._stepping.breaks import Calendar
from .._stepping.integrate import LEAST_SIZE, Integrator, Piece, Run
from .extent import Observer, states

# A rise and fall smaller than this share of a state is the integrator's noise, and no maximum.
_PROMINENCE = 1e-7
# A state that moves by less than this share in the second half of a wait has no more maxima.
_AT_REST = 1e-4
# From within one time step, so many reach a crossing to rounding.
_NEWTON_STEPS = 4

Height = Callable[[Array, Array], Array]


class Next(NamedTuple):
    """The run after a search, the point that it met, and whether it came to rest instead."""

    run: Run
    t: Array
    y: Array
    resting: Array | bool = False


class Stepper(NamedTuple):
    """A run's steps, of which a search for one point may take `wait`."""

    model: Model
    integrator: Integrator
    longest: Array
    wait: Array

    def step(self, run: Run) -> tuple[Run, Piece]:
        return self.integrator.step(self.model, run, run.t + self.longest)

    def waiting(self, run: Run, since: Run) -> Array:
        return (run.status == Status.ok) & (run.steps - since.steps < self.wait)

    def held_back(self, run: Run) -> Array:
        """Whether stiffness has held back most of a whole wait."""
        return 4 * run.held > self.wait

    def missed(self, run: Run, missed: Array, stiff: Array) -> Run:
        reason = first_failure(fails(missed & stiff, Status.stiff), fails(missed, Status.no_crossing))
        return run._replace(status=first_failure(run.status, reason))

    def locate(
        self, height: Height, before: Run, guess: Array, latest: Array, count: int = _NEWTON_STEPS
    ) -> Run:
        """The run at the zero of `height` that lies within its next step."""

        def improve(_: Array, carry: tuple[Array, Run]) -> tuple[Array, Run]:
            run = self.integrator.advance(self.model, before, carry[0])
            value, slope = jax.jvp(height, (run.t, run.y), (jnp.ones(()), run.f))
            return jnp.clip(run.t - jnp.where(slope == 0, 0.0, value / slope), before.t, latest), run

        return jax.lax.fori_loop(0, count, improve, (guess, before))[1]


class AbstractMark(eqx.Module):
    """A kind of point along a run."""

    @abc.abstractmethod
    def next(self, stepper: Stepper, start: Run) -> Next:
        """Run on to the next such point."""

    def nominal_time(self, model: Model, calendar: Calendar, t: Array) -> Array:
        """A known point's time, with the derivative that it has by the clock alone."""
        return t

    @abc.abstractmethod
    def point(
        self, model: Model, calendar: Calendar, t: Array, y: Array, resting: Array
    ) -> tuple[Array, Array]:
        """The time and state of the point that is within the integrator's error of the run at (t, y)."""


def _slide(model: Model, height: Height, t: Array, y: Array, stays: Array) -> tuple[Array, Array]:
    """The nearby zero of `height` along the run, by Newton's method on the run's Taylor series.

    Two steps on a series of second order make the first two derivatives exact.
    """
    f, bend = jax.jvp(lambda t, y: model(t, y), (t, y), (jnp.ones(()), model(t, y)))

    def at(delay: Array) -> tuple[Array, Array]:
        return t + delay, y + delay * (f + delay / 2 * bend)

    def improve(_: Array, delay: Array) -> Array:
        value, slope = jax.jvp(lambda delay: height(*at(delay)), (delay,), (jnp.ones(()),))
        still = stays | (slope == 0)
        return delay - jnp.where(still, 0.0, value / jnp.where(still, 1.0, slope))

    return at(jax.lax.fori_loop(0, 2, improve, jnp.zeros(())))


class Periods(AbstractMark):
    def next(self, stepper: Stepper, start: Run) -> Next:
        period = stepper.model.forcing_period
        integrator = changed(stepper.integrator, max_steps=start.steps + stepper.wait)
        run = integrator.advance(stepper.model, start, period * (jnp.round(start.t / period) + 1))
        stiff = fails((run.status == Status.step_limit) & stepper.held_back(run), Status.stiff)
        return Next(run._replace(status=first_failure(stiff, run.status)), run.t, run.y)

    def nominal_time(self, model: Model, calendar: Calendar, t: Array) -> Array:
        return jnp.round(t / model.forcing_period) * model.forcing_period

    def point(
        self, model: Model, calendar: Calendar, t: Array, y: Array, resting: Array
    ) -> tuple[Array, Array]:
        return t, y


class Variable(eqx.Module):
    """A state or output. Which one is data, so that every choice shares one compiled program."""

    observer: Observer
    selector: Float[Array, " variables"]

    def of(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.selector > 0, values, 0.0), axis=-1)

    def __call__(self, model: Model, t: Array, y: Array) -> Array:
        return self.of(self.observer(model, t, y))


class Level(eqx.Module):
    variable: Variable
    level: Array

    def __call__(self, model: Model, t: Array, y: Array) -> Array:
        return self.variable(model, t, y) - self.level


class Surface(eqx.Module):
    """A user's function of the time, the states in their `shapes`, and the values that it closed over."""

    function: Callable[..., Array] = eqx.field(static=True)
    shapes: PyTree = eqx.field(static=True)
    closed_over: tuple[Array, ...]

    def __call__(self, model: Model, t: Array, y: Array) -> Array:
        return self.function(t, unflatten(model, y), *self.closed_over)

    def _computed(self) -> object:
        """The equation, by which compiled programs are filed."""
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape), self.shapes)
        return self.function(*jax.lax.stop_gradient((jnp.zeros(()), blank)), *self.closed_over)


class _Passage(NamedTuple):
    """The last step of a search, and the heights at its ends."""

    before: Run
    run: Run
    below: Array
    above: Array

    @property
    def crossed(self) -> Array:
        return (self.below < 0) & (self.above >= 0)


class Crossings(AbstractMark):
    surface: Level | Surface
    direction: Array

    def _height(self, model: Model) -> Height:
        return lambda t, y: self.direction * self.surface(model, t, y)

    def next(self, stepper: Stepper, start: Run) -> Next:
        height = self._height(stepper.model)

        def step(last: _Passage) -> _Passage:
            run, piece = stepper.step(last.run)
            return _Passage(last.run, run, height(last.run.t, piece.y0), height(run.t, run.y))

        before, run, below, above = last = jax.lax.while_loop(
            lambda last: stepper.waiting(last.run, start) & ~last.crossed,
            step,
            _Passage(start, start, jnp.zeros(()), jnp.zeros(())),
        )
        guess = before.t + jnp.where(last.crossed, below / (below - above), 0.0) * (run.t - before.t)
        found = stepper.locate(height, before, guess, run.t)
        # A run that has come to rest is held back too, but by then it has stopped moving.
        moving = jnp.any(jnp.abs(run.f * stepper.wait * run.h) > _AT_REST * stepper.integrator.size(run.y))
        return Next(stepper.missed(run, ~last.crossed, stepper.held_back(run) & moving), found.t, found.y)

    def point(
        self, model: Model, calendar: Calendar, t: Array, y: Array, resting: Array
    ) -> tuple[Array, Array]:
        return _slide(model, self._height(model), t, y, resting)


class _Top(NamedTuple):
    """The highest point so far: its value, and a run from which to reach it at `when`, by `until`."""

    value: Array
    origin: Run
    when: Array
    until: Array


class _Climb(NamedTuple):
    """A search for a maximum: the lowest value so far, and the highest since then."""

    run: Run
    value: Array
    low: Array
    top: _Top
    passed: Array
    late: Array  # The least and greatest value in the second half of the wait.


class Maxima(AbstractMark):
    variable: Variable

    def _slope(self, model: Model) -> Height:
        return lambda t, y: self.variable.of(self.variable.observer.moving(model, t, y, model(t, y))[1])

    def next(self, stepper: Stepper, start: Run) -> Next:
        model, integrator, variable = stepper.model, stepper.integrator, self.variable
        calendar, usual = integrator.calendar(model), jnp.abs(variable(model, start.t, integrator.scale))
        floor = 0.0 if model.nonnegative and variable.observer.observe is states else LEAST_SIZE * usual

        def prominent(top: _Top, value: Array) -> Array:
            return top.value - value > _PROMINENCE * jnp.maximum(jnp.abs(top.value), floor)

        def meet(c: _Climb, candidate: _Top, end: Array) -> _Climb:
            """The climb once it has been through a candidate for the top, and then to the value `end`."""
            risen = prominent(c.top, c.low)
            higher = ~c.passed & ((candidate.value > c.top.value) | ~risen & (end <= c.low))
            top = jax.tree.map(lambda a, b: jnp.where(higher, a, b), candidate, c.top)
            low = jnp.where(risen, c.low, jnp.minimum(c.low, end))
            passed = c.passed | prominent(top, low) & prominent(top, end)
            return c._replace(value=end, low=low, top=top, passed=passed)

        def step(c: _Climb) -> _Climb:
            origin, (run, piece) = c.run, stepper.step(c.run)
            h, *ends = variable.observer.piece(calendar, model, origin.t, piece)
            seen = Piece(h, *(jnp.where(h > 0, variable.of(end), c.value) for end in ends))
            if calendar.breaks:
                c = meet(c, _Top(seen.y0, origin._replace(y=piece.y0), origin.t, origin.t), seen.y0)
            fraction = seen.turn()
            turns = (fraction < 1) & (seen.f0 > 0)
            # Where a forcing jumps a maximum is a corner, which needs no locating.
            corner = _Top(seen.y1, run, run.t, run.t)
            turn = _Top(seen.at(fraction), origin, origin.t + fraction * h, run.t)
            jumped_off = c.passed
            c = meet(c, jax.tree.map(lambda a, b: jnp.where(turns, a, b), turn, corner), seen.y1)
            late = jnp.stack([jnp.minimum(c.late[0], seen.y1), jnp.maximum(c.late[1], seen.y1)])
            late = jnp.where(2 * (run.steps - start.steps) <= stepper.wait, seen.y1, late)
            if calendar.breaks:
                # The next search starts from the foot of the jump, lest it miss a rise that takes one step.
                foot = integrator.with_state(model, run._replace(t=origin.t), piece.y0)
                run = jax.tree.map(lambda a, b: jnp.where(jumped_off, a, b), foot, run)
            return c._replace(run=run, late=late)

        first = variable(model, _inside(calendar, start), start.y)
        climb = jax.lax.while_loop(
            lambda c: stepper.waiting(c.run, start) & ~c.passed,
            step,
            _Climb(
                run=start,
                value=first,
                low=first,
                top=_Top(first, start, start.t, start.t),
                passed=jnp.asarray(False),
                late=jnp.stack([first, first]),
            ),
        )
        # The rates of a stiff model magnify the state's error, so the step's cubic is a better guide.
        top, count = climb.top, 1 if integrator.implicit else _NEWTON_STEPS
        peak = stepper.locate(self._slope(model), top.origin, top.when, top.until, count)
        drift = (climb.late[1] - climb.late[0]) / jnp.maximum(usual, jnp.abs(climb.late[1]) + 1e-300)
        stiff = stepper.held_back(climb.run) & (drift > _PROMINENCE)
        resting = ~climb.passed & (drift < _AT_REST) & ~stiff
        return Next(stepper.missed(climb.run, ~climb.passed & ~resting, stiff), peak.t, peak.y, resting)

    def nominal_time(self, model: Model, calendar: Calendar, t: Array) -> Array:
        return calendar.moving(t)[1]

    def point(
        self, model: Model, calendar: Calendar, t: Array, y: Array, resting: Array
    ) -> tuple[Array, Array]:
        on_break = calendar.moving(t)[0]
        if calendar.breaks:
            before, after = jax.vmap(self.variable.of)(
                self.variable.observer.either_side(calendar, model, t, y)
            )
            y = jnp.where(after > before, calendar.jump(t, y), y)
        return _slide(model, self._slope(model), t, y, resting | on_break)


def _inside(calendar: Calendar, run: Run) -> Array:
    """A run's time, on its own side of any break."""
    return run.t if run.interval is None else calendar.inside(run.interval, run.t)
