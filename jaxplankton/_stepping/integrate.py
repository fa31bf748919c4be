"""Stepping a diffrax solver under relative error control, through a field's breaks.

The loop is ours because searches must see every step, and because it runs several times faster in a batch
than `diffeqsolve` (docs/performance.md).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._numerics.status import Status, fails, first_failure
from .breaks import Calendar, FindBreaks, Interval, Times, breaks_of
from .extensions import solution_field
from .methods import Attempt, Clocked, attempt, first_memory, is_implicit, is_ours, step_factor
from .piece import Field as Field
from .piece import Piece as Piece
from .piece import first_row as first_row
from .stiffness import Detector, Step
from .tsit5 import LoopedTsit5

# A state below this becomes 0, before its tolerance underflows.
UNDERFLOW = 1e-290
# The controller aims at this share of the step that would just pass, within these factors of the last one.
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.88, 0.2, 5.0
# The first step changes no state by more than this share.
_FIRST_CHANGE = 0.03
# A state that would reach zero within this share of t has no time left.
_INSTANT = 1e-13
# The most ticks that a step needs to straddle a jump of the field that nobody declared.
_STRADDLE = 10.0
# Other solvers keep no state's sign. Their control is relative down to the first share of a state's usual
# size, and a state that is negative by less than the second is zero.
_FOREIGN_FLOOR, _FOREIGN_NOISE = 1e-40, 1e-9
# The longest step of a run with no end, in units of the model's time scale.
_LONGEST_EXPLICIT, _LONGEST_IMPLICIT = 1e4, 1e15
# A state that may change sign is measured against at least this share of its usual size.
LEAST_SIZE = 0.1
# The first step is at least this share of t, and a fixed step may grow by the second to reach its stop.
_LEAST_FIRST_STEP, _SLIVER = 1e-10, 1e-9
# A jump may leave a state below zero by this share of what it was, through rounding.
_JUMP_ROUNDING = 1e-15
# The most steps that a run's count can hold.
MOST_STEPS = 2**31 - 2


class Run(NamedTuple):
    """A solution in progress: where it is, its slope there, and the step to try next."""

    t: Array
    y: Array
    f: Array
    h: Array
    steps: Array
    status: Array
    held: Array  # By how many the steps that stiffness held back outnumber the others, of late.
    interval: Interval | None  # The breaks on either side, if the field has any.
    memory: PyTree  # What the solver keeps between steps.


class Integrator(eqx.Module):
    """How to step. `scale` is each state's usual size, used where its value gives none.

    `find_breaks` reads a field's events and switches, and `kinks` are its fixed corners. With a `dt` the
    step is fixed. With a `detector`, an explicit run that is stiff ends early with `Status.stiff`.
    """

    scale: Float[Array, " n"]
    rtol: Float[Array, ""]
    max_steps: Int[Array, ""]
    nonnegative: bool = eqx.field(static=True)
    kinks: tuple[Times, ...] = eqx.field(static=True, default=())
    find_breaks: FindBreaks | None = eqx.field(static=True, default=None)
    solver: diffrax.AbstractSolver = eqx.field(static=True, default=LoopedTsit5())
    dt: Array | None = None
    detector: Detector | None = None

    @property
    def implicit(self) -> bool:
        return is_implicit(self.solver)

    def size(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a change in each state is measured against."""
        if self.nonnegative:
            return jnp.where(y == 0, self.scale, jnp.abs(y))
        return jnp.maximum(jnp.abs(y), LEAST_SIZE * self.scale)

    def longest_step(self, rate: Array) -> Array:
        """A bound that keeps time finite in a run that has come to rest."""
        return (_LONGEST_IMPLICIT if self.implicit else _LONGEST_EXPLICIT) / rate

    def calendar(self, field: PyTree) -> Calendar:
        return Calendar(breaks_of(field, self.find_breaks), self.kinks)

    def clocked(self, field: PyTree, interval: Interval | None) -> Clocked:
        """The field as it is within an interval between breaks."""
        if interval is None:
            return Clocked(field, lambda t: t)
        return Clocked(field, lambda t: self.calendar(field).inside(interval, t))

    def slope_before(self, field: PyTree, t: Array, y: Array) -> Array:
        """The field at t or, if it switches there, just before."""
        breaks = self.calendar(field).breaks
        return (breaks[0].before if breaks else field)(t, y)

    def start(self, field: Field, t: ArrayLike, y: Array) -> Run:
        """A run from the state y, which comes before any jump at t."""
        t, calendar, interval = jnp.asarray(t, float), self.calendar(field), None
        if calendar.times:
            interval = Interval(since=jnp.full((), -jnp.inf, float), until=calendar.after(calendar.early(t)))
        f = field(t, y)
        status = fails(~jnp.all(jnp.isfinite(f)) | ~jnp.all(jnp.isfinite(y)), Status.not_finite)
        if calendar.breaks:
            status = first_failure(fails(~calendar.is_valid(), Status.invalid_parameter), status)
        h = _FIRST_CHANGE * jnp.min(self.size(first_row(y)) / jnp.abs(first_row(f)))
        return Run(
            t=t,
            y=y,
            f=f,
            # A trace of a state with a finite inflow must not make the first step too short to count.
            h=jnp.maximum(h, _LEAST_FIRST_STEP * jnp.abs(t)) if self.dt is None else self.dt,
            steps=jnp.int32(0),
            status=status,
            held=jnp.int32(0),
            interval=interval,
            memory=first_memory(self.solver, field, t, y, self.scale),
        )

    def restart(self, field: Field, run: Run, t: ArrayLike, y: Array) -> Run:
        """The run moved to another time and state, with its step, count and status."""
        return self.start(field, t, y)._replace(h=run.h, steps=run.steps, status=run.status)

    def with_state(self, field: Field, run: Run, y: Array) -> Run:
        """The run with another state at the same time, and on the same side of any break."""
        field = self.clocked(field, run.interval)
        memory = first_memory(self.solver, field, run.t, y, self.scale)
        return run._replace(y=y, f=field(run.t, y), memory=memory)

    def step(self, field: Field, run: Run, stop: ArrayLike) -> tuple[Run, Piece]:
        """Try one step, which ends at `stop` or at the next break at the latest.

        It first crosses any break on which the run stands. If it is rejected, that is undone too.
        """
        start = run
        if run.interval is not None:
            start, stop = self._cross(field, run, stop)
        # A fixed step must not leave a sliver of rounding before the stop.
        lands = run.h * (1 if self.dt is None else 1 + _SLIVER) >= stop - run.t
        h, t = jnp.where(lands, stop - run.t, run.h), jnp.where(lands, stop, run.t + run.h)
        tried = attempt(
            self.solver,
            self.clocked(field, start.interval),
            (run.t, t),
            (start.y, start.f, start.memory),
            self.scale,
            self.rtol,
        )
        tolerance = self._tolerance(start, tried)
        y, f = self._keep_nonnegative(start, t, tried)
        negative = self.nonnegative and jnp.any(first_row(y) < 0)
        accept, proposal = self._control(tried, tolerance, negative, h)
        proposal = jnp.where(accept & lands, jnp.maximum(proposal, run.h), proposal)
        stuck = ~accept & ~(proposal > _tick(run.t)) if self.dt is None else ~accept
        held, stiff = run.held, False
        if self.detector is not None and isinstance(self.solver, LoopedTsit5):
            taken = Step(t=run.t, h=h, y=first_row(start.y), f=first_row(start.f), rtol=self.rtol)
            alone = self.clocked(field, start.interval)._replace(field=solution_field(field))
            held = self.detector.count(held, run.steps, alone, self.size, taken)
            stiff = held > self.detector.patience
        status = first_failure(
            start.status,
            fails(stuck & negative, Status.negative),
            fails(stuck, Status.stalled),
            fails(run.steps >= self.max_steps, Status.step_limit),
            fails(stiff, Status.stiff),
        )
        t, y, f, interval, memory, y0, f0 = jax.tree.map(
            lambda new, old: new if new is old else jnp.where(accept, new, old),
            (t, y, f, start.interval, tried.memory, start.y, tried.f0),
            (run.t, run.y, run.f, run.interval, run.memory, run.y, run.f),
        )
        ended = Run(
            t=t,
            y=y,
            f=f,
            h=proposal,
            steps=run.steps + 1,
            status=status,
            held=held,
            interval=interval,
            memory=memory,
        )
        return ended, Piece(h=t - run.t, y0=y0, f0=f0, y1=y, f1=f)

    def advance(self, field: Field, run: Run, stop: ArrayLike) -> Run:
        """Step until `stop`, or until the run fails."""
        return self.fold(field, run, stop, lambda *_: None, None)[0]

    def fold(
        self,
        field: Field,
        run: Run,
        stop: ArrayLike,
        update: Callable[[Any, Array, Piece], Any],
        record: PyTree,
    ) -> tuple[Run, Any]:
        """`advance`, calling `record = update(record, t, piece)` for the piece that starts at each t."""

        def step(carry: tuple[Run, Any]) -> tuple[Run, Any]:
            run, piece = self.step(field, carry[0], stop)
            return run, update(carry[1], carry[0].t, piece)

        return jax.lax.while_loop(lambda c: (c[0].t < stop) & (c[0].status == Status.ok), step, (run, record))

    def _cross(self, field: Field, run: Run, stop: ArrayLike) -> tuple[Run, Array]:
        """The run past any break on which it stands, and where its next step must end.

        A break within rounding of `stop` is left for whoever goes on from there.
        """
        assert run.interval is not None
        calendar, now = self.calendar(field), run.interval.until

        def crossed() -> Run:
            y, status = calendar.jump(now, run.y), run.status
            if calendar.breaks:
                y, status = self._check_jump(run, y)
            interval = Interval(since=now, until=calendar.after(calendar.late(now)))
            return self.with_state(field, run._replace(interval=interval, status=status), y)

        last = calendar.early(stop)
        run = jax.lax.cond((now <= calendar.late(run.t)) & (now <= last), crossed, lambda: run)
        until = run.interval.until  # pyright: ignore[reportOptionalMemberAccess]
        return run, jnp.where(until <= last, until, stop)

    def _check_jump(self, run: Run, y: Array) -> tuple[Array, Array]:
        """The state after a jump, cleared of negative rounding errors, and the run's status."""
        value, negative = first_row(y), False
        if self.nonnegative:
            negative = jnp.any(value < -_JUMP_ROUNDING * first_row(run.y))
            y = y.at[(0,) * (y.ndim - 1)].set(jnp.maximum(value, 0.0))
        broken = fails(~jnp.all(jnp.isfinite(value)), Status.not_finite)
        return y, first_failure(run.status, fails(negative, Status.negative), broken)

    def _tolerance(self, run: Run, tried: Attempt) -> Array:
        size = jnp.maximum(jnp.abs(run.y), jnp.abs(tried.y))
        if size.ndim > 1 or not self.nonnegative:
            size = jnp.maximum(size, self.size(first_row(size)))
        if not is_ours(self.solver):
            size = size + _FOREIGN_FLOOR * jnp.broadcast_to(self.scale, size.shape)
        # Rounding t already moves a state by this much. That matters as it dies out in finite time, and as
        # an inflow is switched on when nothing is left of it.
        rounding = _tick(run.t) * (jnp.abs(run.f) + _STRADDLE * jnp.abs(tried.f1 - run.f))
        return self.rtol * size + rounding + 1e-300

    def _control(
        self, tried: Attempt, tolerance: Array, negative: Array | bool, h: Array
    ) -> tuple[Array, Array]:
        """Whether a step is accepted, and the one to try next."""
        if self.dt is not None or tried.error is None:
            return jnp.all(jnp.isfinite(tried.y)) & ~negative, jnp.asarray(self.dt)
        error = jnp.max(jnp.abs(tried.error) / tolerance)
        if not isinstance(self.solver, LoopedTsit5):
            # Another solver's error may be finite where its state is not.
            error = jnp.where(jnp.all(jnp.isfinite(tolerance)), error, jnp.inf)
        error = jnp.where(negative | ~jnp.isfinite(error), jnp.inf, error)
        factor = _SAFETY * step_factor(self.solver, error)
        return error <= 1, h * jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR)

    def _keep_nonnegative(self, run: Run, t: Array, tried: Attempt) -> tuple[Array, Array]:
        """The state and slope, with zero for a state that underflows or has no time left.

        So too for one that dips below zero by a rounding of t, in a step across the start of an inflow.
        """
        y, f = tried.y, tried.f1
        if not self.nonnegative:
            return y, f
        value, slope = first_row(y), first_row(f)
        instant = jnp.abs(value) < jnp.maximum(_INSTANT * jnp.abs(t * slope), UNDERFLOW)
        gone = instant & (jnp.where(slope > 0, -value, first_row(run.y)) > 0)
        gone, falling = (jnp.broadcast_to(mask, y.shape) for mask in (gone, slope <= 0))
        y = jnp.where(gone, 0.0, y)
        if not is_ours(self.solver):
            noise = (value < 0) & (value > -_FOREIGN_NOISE * self.scale)
            y = y.at[(0,) * (y.ndim - 1)].set(jnp.where(noise, 0.0, first_row(y)))
        return y, jnp.where(gone & falling, 0.0, f)


def _tick(t: Array) -> Array:
    """The least step that counts: two roundings of t."""
    return 4e-16 * jnp.abs(t) + 1e-200
