"""The nearest special point along the branches through some solutions, so that its solver needs no guess."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._systems.system import AbstractSystem, End
from .course import FIRST_TEST, Course, Point, Window
from .loop import SPARE, Start, Trace, trace

System = TypeVar("System", bound=AbstractSystem)

# A branch is followed for this many steps at a time, and for no more than the second number in all.
_STRIDE, _MOST_STEPS = 6, 240
# A step changes the parameter by half at most.
_FIRST_STEP, _LONGEST_STEP, _TURN = 5e-3, 0.04, 0.25
# At a fold the parameter's speed along the branch is no more than this.
_STILL = 1e-5
# A critical exponent is no further from the imaginary axis than this, unless it jumped there at a corner.
_CRITICAL = 1e-3


class Crossed(NamedTuple):
    """A mode that crosses the imaginary axis, and whether the branch turns back there."""

    exponent: Array
    turns: Bool[Array, ""]


class Nearest(NamedTuple):
    """The `point` found from solution `which`, and its `mode`. `distance` is infinite if there is none.

    A point that is a `last_resort` gives way to any other, however far.
    """

    which: Int[Array, ""]
    point: Point
    mode: Array
    distance: Float[Array, ""]
    last_resort: Bool[Array, ""]

    @property
    def bound(self) -> Float[Array, ""]:
        """No point further than this can be better."""
        return jnp.where(self.last_resort, jnp.inf, self.distance)

    def beats(self, other: "Nearest") -> Bool[Array, ""]:
        return (self.bound < other.bound) | ((other.bound == jnp.inf) & (self.distance < other.distance))


def turns_at(found: Trace) -> Bool[Array, " capacity"]:
    """Which points of a branch in one parameter are turns.

    Right on a branch point the tangent may be either branch's, so the steps on each side must agree.
    """
    velocity, ahead = found.points.tangent[:, -1], found.place[None] - found.place[:, None]
    steps = ((np.arange(len(velocity)) < found.count) & ~jnp.any(found.zeros, axis=1))[None]
    before, after = (
        velocity[jnp.argmin(jnp.where(steps & (gap > 0), gap, jnp.inf), axis=1)] for gap in (-ahead, ahead)
    )
    return (found.points.speed < _STILL) & (before * after < 0)


def nearest(
    systems: System,
    zs: Float[Array, "solutions z"],
    ok: Bool[Array, " solutions"],
    window: Window,
    wanted: Callable[[Crossed], Array],
    distance: Callable[[System, Array], Array],
    last_resort: Callable[[System, Point], Array] | None = None,
) -> Nearest:
    """Follow each of a stack of solutions both ways, to the `wanted` crossing at the least `distance`.

    The branch that has got least far goes on next. It is left once it is further off than a known crossing,
    and moving away. A crossing that is a `last_resort` is taken only if there is no other.
    """
    count, size = zs.shape
    tests = systems.chart.scale.shape[1] + 3
    watched = np.arange(tests) <= tests + FIRST_TEST
    course = Course(window, jnp.zeros((0, size)), watched, longest_step=_LONGEST_STEP, turn=_TURN)
    starts = Start(
        z=jnp.concatenate([zs, zs]),
        direction=jnp.zeros((2 * count, size)).at[:, -1].set(np.repeat([1.0, -1.0], count)),
        step=jnp.full(2 * count, _FIRST_STEP),
        signs=jnp.zeros((2 * count, tests)),
        most=jnp.full(2 * count, _MOST_STEPS, jnp.int32),
    )

    @jax.jit
    def stride(lane: Array, start: Start) -> tuple[Nearest, Start, Array, Array]:
        system = jax.tree.map(lambda stack: stack[lane % count], systems)
        found = trace(system, course, start, _STRIDE + SPARE)
        points, crossing = found.points, found.zeros[:, :FIRST_TEST]
        rows = np.arange(len(crossing))
        modes = points.findings.exponents[rows, jnp.argmax(crossing, axis=1)]
        exists = jnp.any(crossing, axis=1) & (rows < found.count) & (abs(modes.real) < _CRITICAL)
        exists &= wanted(Crossed(modes, turns=turns_at(found)))
        distances = jnp.where(exists, jax.vmap(lambda z: distance(system, z))(points.z), jnp.inf)
        poor = jax.vmap(last_resort, (None, 0))(system, points) if last_resort else jnp.zeros_like(exists)
        row = jnp.argmin(jnp.where(poor & jnp.any(exists & ~poor), jnp.inf, distances))
        best = Nearest(
            which=lane % count,
            point=jax.tree.map(lambda rows: rows[row], points),
            mode=modes[row],
            distance=distances[row],
            last_resort=poor[row],
        )
        goes_on = (found.end == End.none) & (found.onward.most > 1)
        here = jnp.asarray(found.onward.z)
        gone, further = distance(system, here), distance(system, here + _FIRST_STEP * found.onward.direction)
        return best, found.onward, jnp.where(goes_on, gone, jnp.inf), further < gone

    class Search(NamedTuple):
        starts: Start
        gone: Array
        returning: Array
        best: Nearest

    def priorities(search: Search) -> Array:
        return jnp.where((search.gone < search.best.bound) | search.returning, search.gone, jnp.inf)

    def advance(search: Search) -> Search:
        lane = jnp.argmin(priorities(search))
        start = jax.tree.map(lambda stack: stack[lane], search.starts)
        # A lane of a batch that has finished still comes through here, and must not run on.
        best, *news = stride(lane, start._replace(most=start.most * (jnp.min(priorities(search)) < jnp.inf)))
        best = jax.tree.map(lambda a, b: jnp.where(best.beats(search.best), a, b), best, search.best)
        starts, gone, returning = jax.tree.map(
            lambda all, new: all.at[lane].set(new), search[:3], tuple(news)
        )
        return Search(starts, gone, returning, best)

    shapes = stride.eval_shape(jnp.zeros((), int), jax.tree.map(lambda stack: stack[0], starts))[0]
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)._replace(
        distance=jnp.asarray(np.inf)
    )
    search = Search(starts, jnp.where(jnp.tile(ok, 2), 0.0, jnp.inf), jnp.zeros(2 * count, bool), nothing)
    return jax.lax.while_loop(lambda search: jnp.min(priorities(search)) < jnp.inf, advance, search).best
