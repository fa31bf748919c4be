"""Poincaré sections and successive maxima."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, as_state
from .._model.outputs import variable_layout, variable_values
from .._model.scales import detector_for, integrator_for, rate_scale, start_of, state_scale, with_solver
from .._model.states import state_layout, state_names, unflatten
from .._model.structure import check_model, is_forced, require_repeating
from .._numerics.derivatives import Guard, differentiate_as
from .._numerics.status import Status, fails, first_failure
from .._programs.digest import unchanged
from .._programs.program import program
from .._stepping.flow import flow
from .._stepping.integrate import MOST_STEPS
from .budget import lanes_branch_apart
from .crossings import AbstractMark, Crossings, Level, Maxima, Next, Periods, Stepper, Surface, Variable
from .extent import Observer, states
from .guess import Guess
from .method import as_array, by_suitable_method
from .result import Labels, Result, deliver, dims, input_status
from .settle import periodicity

# The error of a time step, as in `simulate`.
_RTOL = 1e-10
# By default one point is waited for through so many steps, some hundreds of loops.
_WAIT = 50_000
# An orbit is regular if a second run meets the same points to this share. Its tolerance differs, since with
# the same steps it would repeat even chaos bit for bit.
_REGULAR, _OTHER_RTOL = 1e-4, _RTOL / 2


class Section(Result):
    """The states `ys` (event × state) at the times `ts` of successive crossings or maxima."""

    ts: Float[Array, " event"] = dims("event")
    ys: Float[Array, "event n"] = dims("event", "state")

    def as_guess(self) -> Guess:
        return Guess(self.ys[-1])


@unchanged()
def poincare(
    model: Model,
    section: Mapping[str, Any] | Callable[[Any, Any], Any] | None = None,
    y0: object = None,
    *,
    direction: int = 1,
    count: int = 500,
    skip: int = 200,
    max_steps: int = _WAIT,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Section:
    """Where a run crosses a surface, time after time.

    Args:
        model: The model.
        section: The level of a state or output, such as `{"P": 0.15}`, or a function of `(t, y)` that is zero
            on the surface. With none, a forced model is sampled once in each forcing period.
        y0: The start, by default the model's own.
        direction: 1 for the crossings at which the state or function rises, and -1 where it falls.
        count: How many crossings to return.
        skip: How many to pass over first, as a transient.
        max_steps: The most time steps to wait for one crossing.
        solver: An adaptive diffrax solver to use in the place of our two methods.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Section`. It is differentiable on a regular orbit; on a chaotic one its derivatives are NaN.

    Examples:
        >>> section = jp.poincare(jp.models.NPZ().replace(q=0.11), {"P": 0.1})
        >>> round(float(section.ts[-1] - section.ts[-2]), 4)  # The period
        33.8294

    Each crossing is located by Newton's method on the length of the step that passes it. An event that jumps
    over the surface is no crossing. See Parker & Chua (1989), Practical Numerical Algorithms for Chaotic
    Systems, ch. 2.
    """
    _check(model, count, skip)
    if direction not in (1, -1):
        raise ValueError(f"direction must be 1 (rising) or -1 (falling), not {direction!r}")
    if section is None:
        if not is_forced(model):
            raise ValueError(
                f"an unforced model needs a section, such as {{{state_names(model)[0]!r}: level}}; or use "
                "jp.maxima"
            )
        mark: AbstractMark = Periods()
    elif isinstance(section, Mapping) and len(section) == 1:
        ((name, level),) = section.items()
        mark = Crossings(Level(_variable(model, name), as_array(level, float)), as_array(direction, float))
    elif callable(section) and (surface := _surface(model, section)) is not None:
        mark = Crossings(surface, as_array(direction, float))
    else:
        raise ValueError("section must be one state's level, or a function of (t, y) that gives one number")
    return deliver(_collect(with_solver(model, solver), mark, y0, count, skip, max_steps), "poincare", throw)


@unchanged()
def maxima(
    model: Model,
    state: str,
    y0: object = None,
    *,
    count: int = 500,
    skip: int = 200,
    max_steps: int = _WAIT,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Section:
    """The successive maxima of one state or output. Each against the one before is a return map.

    The other arguments are those of `poincare`. Once the state comes to rest it has no more maxima: from
    there on `ys` holds the state at rest, and `ts` is NaN. A maximum that an event jumps up to is the state
    after the event.

    Examples:
        >>> peaks = jp.maxima(jp.models.NPZ().replace(q=0.11), "N")
        >>> round(float(peaks["N"][-1]), 5)
        0.21598

    This is the section of Lorenz (1963), J. Atmos. Sci. 20, 130.
    """
    _check(model, count, skip)
    mark = Maxima(_variable(model, state))
    return deliver(_collect(with_solver(model, solver), mark, y0, count, skip, max_steps), "maxima", throw)


def _variable(model: Model, name: str) -> Variable:
    is_state = name in state_layout(model)
    layout = state_layout(model) if is_state else variable_layout(model)
    selector = (np.arange(layout.size) == layout.index(name)).astype(float)
    return Variable(Observer(states if is_state else variable_values), selector)  # pyright: ignore[reportArgumentType]


def _surface(model: Model, function: Callable[[Any, Any], Any]) -> Surface | None:
    """A user's function as a surface, or None if it does not give one number."""
    example = (jnp.zeros(()), unflatten(model, start_of(model)))
    if np.shape(jax.eval_shape(function, *example)) != ():
        return None
    # Whatever traced values it closes over become arguments, so that it is differentiable in them.
    converted, traced = jax.closure_convert(function, *example)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example[1])
    return Surface(converted if traced else function, shapes, tuple(traced))


def _check(model: Model, count: int, skip: int) -> None:
    check_model(model)
    require_repeating(model)
    for name, value, least in (("count", count, 1), ("skip", skip, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")


def _collect(model: Model, mark: AbstractMark, y0: object, count: int, skip: int, max_steps: int) -> Section:
    start = None if y0 is None else as_state(model, y0, "y0")
    lanes_branch_apart()

    def solve(model: Model, _: bool) -> Section:
        return _section(model, mark, start, int(count), as_array(skip, int), as_array(max_steps, int))

    return by_suitable_method(solve, model, mark, start, max_steps)


@program(hot=True)
def _section(
    model: Model, mark: AbstractMark, y0: Array | None, count: int, skip: Array, wait: Array
) -> Section:
    inputs = (model, mark, y0)
    fixed, mark, start = jax.lax.stop_gradient((model, mark, start_of(model) if y0 is None else y0))
    scale = state_scale(fixed, start)
    rate = rate_scale(fixed, scale)
    # Steps that stiffness holds back are only counted: each search for a point judges them when it fails.
    counter = detector_for(fixed)._replace(patience=jnp.inf)
    integrator = integrator_for(fixed, scale, _RTOL, MOST_STEPS, detector=counter)
    stepper = Stepper(fixed, integrator, integrator.longest_step(rate), wait)
    run = integrator.start(fixed, 0.0, start)
    status = first_failure(input_status(fixed, start), run.status)
    if isinstance(mark, Periods):
        status = first_failure(status, periodicity(fixed, scale, rate))
    run = run._replace(status=status)

    def record(carry: tuple[Array, Next, Array, Array]) -> tuple[Array, Next, Array, Array]:
        i, last, ts, ys = carry
        found, row = mark.next(stepper, last.run._replace(held=jnp.int32(0))), jnp.maximum(i - skip, 0)
        return i + 1, found, ts.at[row].set(found.t), ys.at[row].set(found.y)

    def unfinished(carry: tuple[Array, Next, Array, Array]) -> Array:
        return (carry[0] < skip + count) & (carry[1].run.status == Status.ok) & ~carry[1].resting

    empty = (jnp.zeros(count), jnp.zeros((count, len(start))))
    first = Next(run=run, t=run.t, y=run.y, resting=jnp.asarray(False))
    met, last, ts, ys = jax.lax.while_loop(unfinished, record, (jnp.asarray(0), first, *empty))
    growth = jnp.diagonal(jax.jacfwd(fixed, 1)(last.run.t, last.run.y))
    stranded = last.resting & jnp.any((last.run.y == 0) & (start > 0) & (growth > 0)) & model.nonnegative
    status = first_failure(last.run.status, fails(stranded, Status.underflow))
    ok, rest = status == Status.ok, last.resting & (np.arange(count) >= met - 1 - skip)
    found = (jnp.where(rest, last.run.t, ts), jnp.where(rest[:, None], last.run.y[None], ys))
    hint = (*jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), found), rest)
    guard = Guard(ok, inputs)
    ts, ys = guard.outputs(differentiate_as(_smooth_section, found, guard.inputs, hint))
    return Section(jnp.where(rest, jnp.nan, ts), ys, status=status, labels=Labels.of(model))


def _smooth_section(
    hint: tuple[Array, Array, Array], inputs: tuple[Model, AbstractMark, Array | None]
) -> tuple[Array, Array]:
    """Known points of a section, as functions with the right first and second derivatives."""
    ts, ys, rest = hint

    def points(
        inputs: tuple[Model, AbstractMark, Array | None], going: Array, rtol: float
    ) -> tuple[Array, Array]:
        model, mark, y0 = inputs
        y0 = start_of(model) if y0 is None else y0
        integrator = integrator_for(model, state_scale(model, y0), rtol, MOST_STEPS)
        calendar = integrator.calendar(model)
        times = jax.vmap(functools.partial(mark.nominal_time, model, calendar))(ts)
        start = y0 * jnp.where(going & jnp.isfinite(ts[-1]), 1.0, jnp.nan)
        near = flow(model, start, jnp.append(0.0, times), integrator, whole_in_start=False).ys
        return jax.vmap(functools.partial(mark.point, model, calendar))(times, near, rest)

    # Chaos has no derivative that means anything, and must not spoil those of other lanes.
    again = points(jax.lax.stop_gradient(inputs), jnp.asarray(True), _OTHER_RTOL)[1]
    size = jnp.maximum(jnp.max(jnp.abs(ys), axis=0), jax.lax.stop_gradient(state_scale(inputs[0])))
    regular = jnp.all(jnp.abs(again - ys) <= _REGULAR * size[None])
    guard = Guard(regular, inputs)
    return guard.outputs(points(guard.inputs, regular, _RTOL))
