"""Pseudo-arclength continuation (Keller 1977) as one loop, which fills a buffer and can be resumed.

Each pass corrects one guess: the start, a step, or a trial in the location of a special point. So the system
is compiled once, and the lanes of a batch need not be doing the same thing.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics.arrays import Numbers
from .._systems.system import AbstractSystem, End, first_end
from . import steps
from .course import ON_EDGE, TURN, Course, Point, cubic, examined
from .location import Bracket, narrowed

# Newton iterations for a start, which may be rough, and for a step, which is shortened if it needs more.
_START_ITERATIONS, _STEP_ITERATIONS = 30, 7
# How often a start may be given a better mesh.
_MOST_MESHES = 12
# The rows of a buffer that are kept for the special points of its last step.
SPARE = 6
# A located point must be as exact as its tests can be, and they are taken from before the last Newton step.
_TIGHTER = 1e-3
# A step that fails is cut to this share.
_RETREAT = 0.4
# A guess between two true points is within this share of their distance from the curve.
_STRAYING = 0.05


class Start(NamedTuple):
    """A guess at a point. It is corrected at right angles to `direction`, which then points forwards.

    `signs` are those that the tests are known to have there, or 0.
    """

    z: Float[Numbers, " z"]
    direction: Float[Numbers, " z"]
    step: Float[ArrayLike, ""]
    signs: Float[ArrayLike, " tests"]
    # The most points to find, the start among them. Special points do not count.
    most: Int[Array, ""] | np.integer


class Trace(NamedTuple):
    """The first `count` rows of `points`, which lie along the curve in the order of their `place`.

    A special point has `zeros` among its tests. If the start could not be corrected the count is 0.
    """

    points: Point
    zeros: Bool[Array, "capacity tests"]
    place: Float[Array, " capacity"]
    count: Int[Array, ""]
    end: Int[Array, ""]
    # Where to go on from if there is no end.
    onward: Start


class _Task(IntEnum):
    start = 0
    step = 1
    locate = 2


class _State(NamedTuple):
    task: Array
    # The step from `last` to `ahead`, and how the tangent changed in the one before.
    last: Point
    ahead: Point
    bend: Array
    step: Array
    bracket: Bracket
    signs: Array
    # The direction in the parameters against which a turn is seen.
    heading: Array
    taken: Array
    # How many attempts in a row have failed.
    failures: Array
    end: Array


class _Attempt(NamedTuple):
    """A guess at a point and its tangent, and the row at right angles to which it is corrected."""

    guess: Array
    tangent: Array
    row: Array
    length: Array
    on_edge: Array


class _Effort(NamedTuple):
    """Whether the corrector gave a true point, and in how many iterations."""

    sound: Array
    iterations: Array


def trace(system: AbstractSystem, course: Course, start: Start, capacity: int) -> Trace:
    """Follow a system's curve from a start, until it ends or `capacity` points have been found."""
    free = system.free

    # Its shapes are asked for first, and `jit` lets the loop reuse that trace.
    @jax.jit
    def corrected(attempt: _Attempt, task: Array, wanted: Array, heading: Array) -> tuple[Point, _Effort]:
        iterations = wanted * jnp.where(task == _Task.start, _START_ITERATIONS, _STEP_ITERATIONS)
        # Across a corner of the rates Newton's error is not squared, so it must be small beside a short step.
        finest, fine = system.tolerance * _TIGHTER, _TIGHTER * attempt.length + system.slack
        of_step = jnp.clip(fine, finest, system.tolerance)
        tolerance = jax.lax.select_n(task, jnp.asarray(system.tolerance), of_step, jnp.asarray(finest))
        guess, row = attempt.guess, attempt.row
        rows, sizes = jnp.concatenate([course.held, row[None]]), course.window.sizes(guess[-free:])
        root = system.correct(guess, rows, sizes, iterations, tolerance)
        # Beside a branch point rounding keeps a trial from the finest tolerance. Its last iterate is still
        # better than the guess, unless it has strayed towards the other branch or, from the singular point
        # itself, has been thrown off the curve.
        locating, weights = task == _Task.locate, course.weights(system, guess)
        stays = jnp.linalg.norm(weights * (root.z - guess)) < _STRAYING * attempt.length
        z = jnp.where(root.converged | ~locating | (stays & root.improved), root.z, guess)
        # Its tangent may be the other branch's, and would then show a turn that is not there.
        foreign = (
            locating
            & (attempt.length > steps.CORNER)
            & steps.is_sharp(weights, root.tangent, attempt.tangent)
        )
        point = examined(
            system, course, z, jnp.where(foreign, attempt.tangent, root.tangent), root.learnt, heading
        )
        solved = root.converged | (locating & stays & (root.size < system.tolerance))
        sound = solved & jnp.all(jnp.isfinite(point.tangent)) & ~jnp.any(jnp.isnan(point.findings.exponents))
        return point, _Effort(sound, root.iterations)

    def going(state: _State) -> Array:
        return (state.task == _Task.locate) | ((state.end == End.none) & (state.taken < start.most))

    def advance(carry: tuple[_State, Trace]) -> tuple[_State, Trace]:
        state, found = carry
        attempt = _predict(system, course, state)
        point, effort = corrected(attempt, state.task, going(state), state.heading)
        place = state.taken + jnp.where(state.task == _Task.locate, state.bracket.share - 2, 0.0)
        outcomes = [
            after(system, course, state, attempt, effort, point)
            for after in (_after_start, _after_step, _after_trial)
        ]
        state, keep, zeros = jax.tree.map(lambda *each: jax.lax.select_n(state.task, *each), *outcomes)
        moves_on = (state.task != _Task.locate) & (keep | (effort.sound & (state.task == _Task.start)))
        state = jax.lax.cond(moves_on, lambda s: _moved_on(system, course, s), lambda s: s, state)
        row = jnp.minimum(found.count, capacity - 1)
        points, all_zeros, places = jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, row, 0),
            (found.points, found.zeros, found.place),
            (point, zeros, place),
        )
        return state, found._replace(points=points, zeros=all_zeros, place=places, count=row + keep)

    def has_room(carry: tuple[_State, Trace]) -> Array:
        state, found = carry
        return going(state) & ((found.count < capacity - SPARE) | (state.task == _Task.locate))

    z = jnp.asarray(start.z)
    blank = _Attempt(guess=z, tangent=z, row=z, length=jnp.zeros(()), on_edge=jnp.asarray(False))
    shapes = corrected.eval_shape(blank, jnp.int32(0), jnp.asarray(True), jnp.zeros(free))[0]
    state = _first_state(system, course, start, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))
    points, zeros, place = jax.tree.map(
        lambda a: jnp.zeros((capacity, *a.shape), a.dtype), (state.last, state.last.sure, state.step)
    )
    empty = Trace(points, zeros, place, count=jnp.int32(0), end=state.end, onward=start)
    state, found = jax.lax.while_loop(has_room, advance, (state, empty))
    onward = Start(state.last.z, state.last.tangent, state.step, state.signs, start.most - state.taken + 1)
    return found._replace(end=state.end, onward=onward)


def _first_state(system: AbstractSystem, course: Course, start: Start, blank: Point) -> _State:
    z, direction = jnp.asarray(start.z), jnp.asarray(start.direction)
    point = blank._replace(z=z, tangent=direction, weights=course.weights(system, z))
    signs = jnp.asarray(start.signs) * course.watched
    return _State(
        task=jnp.int32(_Task.start),
        last=point,
        ahead=point,
        bend=jnp.zeros_like(z),
        step=jnp.asarray(start.step, float),
        bracket=Bracket.up_to(point, signs, jnp.zeros(()), point.tests),
        signs=signs,
        heading=jnp.zeros(np.shape(course.window.low)),
        taken=jnp.int32(0),
        failures=jnp.int32(0),
        end=jnp.int32(End.none),
    )


def _predict(system: AbstractSystem, course: Course, state: _State) -> _Attempt:
    """The next attempt, for whichever task is at hand."""
    a, b, free, window = state.last, state.ahead, system.free, course.window
    weights = a.weights
    # A step that would pass an edge is cut to land on it, and that parameter is held.
    velocity = a.tangent[-free:]
    edges = jnp.where(velocity > 0, window.high, window.low)
    reach = jnp.where(velocity == 0, jnp.inf, jnp.abs((edges - a.z[-free:]) / velocity))
    straight = a.z + state.step * a.tangent
    forward = weights**2 * a.tangent
    # Where the weights change fast the bend lies along the curve, and must not take the guess backwards.
    retreat = -state.step / 2 * jnp.dot(forward, state.bend)
    bent = straight + state.step**2 / 2 * state.bend / jnp.maximum(2 * retreat, 1.0)
    outside = jnp.any((bent[-free:] < window.low) | (bent[-free:] > window.high))
    length, landing = jnp.minimum(state.step, jnp.min(reach)), jnp.min(reach) <= state.step
    on_edge = jnp.pad(landing & (np.arange(free) == jnp.argmin(reach)), (len(a.z) - free, 0))
    landed = jnp.where(on_edge, jnp.pad(edges, (len(a.z) - free, 0)), a.z + length * a.tangent)
    step = _Attempt(
        guess=jnp.where(landing, landed, jnp.where(outside, straight, bent)),
        tangent=a.tangent,
        row=jnp.where(landing, on_edge * forward, forward),
        length=length,
        on_edge=landing,
    )
    chord = jnp.linalg.norm(weights * (b.z - a.z))
    within, along = jax.jvp(lambda share: cubic(a, b, chord, share), (state.bracket.share,), (jnp.ones(()),))
    inside = jnp.asarray(False)
    trial = _Attempt(guess=within, tangent=along, row=weights**2 * (b.z - a.z), length=chord, on_edge=inside)
    first = _Attempt(guess=a.z, tangent=a.tangent, row=forward, length=jnp.zeros(()), on_edge=inside)
    return jax.tree.map(lambda *choices: jax.lax.select_n(state.task, *choices), first, step, trial)


def _leaves(system: AbstractSystem, course: Course, point: Point) -> Array:
    """Whether a point is on an edge and moving out."""
    values, velocity, window = point.z[-system.free :], point.tangent[-system.free :], course.window
    margin = ON_EDGE * window.sizes(values)
    moving = jnp.abs(velocity) > system.stillness * window.sizes(values)
    return jnp.any(
        moving & jnp.where(velocity > 0, values >= window.high - margin, values <= window.low + margin)
    )


_Outcome = tuple[_State, Bool[Array, ""], Bool[Array, " tests"]]


def _after_start(
    system: AbstractSystem, course: Course, state: _State, _: _Attempt, effort: _Effort, point: Point
) -> _Outcome:
    sound, findings = effort.sound, point.findings
    unfit = (findings.end == End.coarse) | (findings.end == End.stiff)
    keep = sound & (findings.resolved | (state.failures >= _MOST_MESHES))
    end = first_end(
        (~sound, End.stalled),
        (keep & _leaves(system, course, point), End.edge),
        (keep & ~findings.resolved, End.coarse),
        (keep & unfit, findings.end),
    )
    state = state._replace(
        task=jnp.where(keep, jnp.int32(_Task.step), state.task),
        ahead=point,
        signs=jnp.where(
            state.signs == 0, jnp.where(point.sure & course.watched, jnp.sign(point.tests), 0.0), state.signs
        ),
        taken=state.taken + keep,
        failures=jnp.where(keep, 0, state.failures + 1),
        end=end,
    )
    return state, keep, jnp.zeros_like(point.sure)


def _after_step(
    system: AbstractSystem, course: Course, state: _State, attempt: _Attempt, effort: _Effort, point: Point
) -> _Outcome:
    a, inside = state.last, course.window.holds(point.z[-system.free :])
    weights = a.weights
    smooth = effort.sound & inside & steps.is_smooth(system, weights, a, point, attempt.guess, attempt.length)
    keep = smooth & point.findings.resolved
    bracket = Bracket.up_to(point, state.signs, jnp.zeros(()), a.tests)
    moved = state._replace(
        task=jnp.where(jnp.any(bracket.crossed), jnp.int32(_Task.locate), state.task),
        ahead=point,
        bend=(point.tangent - a.tangent) / attempt.length,
        step=steps.next_step(course, weights, a, point, attempt.length, effort.iterations),
        bracket=bracket,
        taken=state.taken + 1,
        failures=jnp.int32(0),
        end=first_end(
            (attempt.on_edge | _leaves(system, course, point), End.edge), (True, steps.end_at(a, point))
        ),
    )
    shorter = _RETREAT * attempt.length
    # If only the mesh is at fault and shorter steps do not mend it, it needs more segments.
    end = first_end((smooth & (state.failures > 3), End.coarse), (~(shorter > steps.SHORTEST), End.stalled))
    refused = state._replace(step=shorter, bend=jnp.zeros_like(a.z), failures=state.failures + 1, end=end)
    return jax.tree.map(lambda x, y: jnp.where(keep, x, y), moved, refused), keep, jnp.zeros_like(point.sure)


def _after_trial(
    system: AbstractSystem, course: Course, state: _State, _: _Attempt, effort: _Effort, point: Point
) -> _Outcome:
    bracket, zeros = narrowed(state.bracket, state.signs, point, effort.sound, state.ahead)
    task = jnp.where(jnp.any(bracket.crossed), state.task, jnp.int32(_Task.step))
    return (
        state._replace(task=task, bracket=bracket, signs=jnp.where(zeros, -state.signs, state.signs)),
        jnp.any(zeros),
        zeros,
    )


def _moved_on(system: AbstractSystem, course: Course, state: _State) -> _State:
    """The state in which the point ahead has become the last."""
    b, free = state.ahead, system.free
    z, (tangent, bend) = system.adapt(b.z, jnp.stack([b.tangent, state.bend]), b.findings)
    signs = jnp.where(b.sure & course.watched & (state.signs == 0), jnp.sign(b.tests), state.signs)
    # The heading is turned to where the parameters go now, and stays as it is while they stand still.
    velocity = tangent[-free:] / course.window.sizes(z[-free:])
    moving = b.speed > system.stillness
    heading = jnp.where(moving, velocity / jnp.linalg.norm(velocity), state.heading)
    tests = b.tests.at[TURN].set(jnp.sum(velocity * heading))
    signs = signs.at[TURN].set(jnp.where(moving, course.watched[TURN], signs[TURN]))
    return state._replace(
        last=b._replace(z=z, tangent=tangent, tests=tests), bend=bend, signs=signs, heading=heading
    )
