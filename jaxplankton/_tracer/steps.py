"""How long a step may be, and when a curve has ended."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._systems.chart import DEEPEST
from .._systems.system import AbstractSystem, End, first_end
from .course import TURN, Course, Point

# The size, in arclength, at which a cycle is born and below which it is not followed.
LEAST_CLEARANCE = 4e-4
# A step this short may turn by any angle, as at a corner of the rates, and none is shorter than the second.
CORNER, SHORTEST = 1e-6, 1e-8
# A step is refused if the curve turns by more than this angle in it.
_MOST_TURN = 0.5
# Steps shorten to this as a test nears 0, so two zeros that are further apart are both seen.
_FINE = 1e-3
# A species is extinct once a factor e in it moves the parameters by less than this share of their size,
_EXTINCT = 1e-7
# and a cycle homoclinic once a factor e in its period moves them by less than this.
HOMOCLINIC = 1e-9
# Once it rests on the saddle to rounding, or can be followed no further, this much will do.
NEARLY_HOMOCLINIC = 1e-6
# A cycle's `least_speed` by an equilibrium, which a canard's never reaches; and when on it to rounding.
_SLOW, _AT_REST = 1e-2, 1e-11
# A step across a corner may miss its guess by so many of its own lengths.
_CORNER_MISS = 30
# A step may grow by these factors after up to 3 Newton iterations, up to 5, and more (as in AUTO).
_EASY, _FAIR, _HARD = 3.0, 1.4, 0.7
# A step goes this share of the way to where a cycle vanishes, and this many times the way to a test's zero.
_SHORT_OF, _PAST = 0.8, 1.3


def is_smooth(
    system: AbstractSystem, weights: Array, a: Point, b: Point, guess: Array, step: Array
) -> Bool[Array, ""]:
    """Whether b continues the curve from a, and is no jump onto another."""
    miss = jnp.linalg.norm(weights * (b.z - guess)) - system.slack
    gentle = (miss < _MOST_TURN / 2 * step) & (turn(weights, a.tangent, b.tangent) < _MOST_TURN)
    return jnp.where(step < CORNER, miss < _CORNER_MISS * CORNER, gentle)


def turn(weights: Array, a: Array, b: Array) -> Float[Array, ""]:
    """About the angle between two tangents."""
    u, v = (weights * t / jnp.linalg.norm(weights * t) for t in (a, b))
    return jnp.linalg.norm(u - v)


def is_sharp(weights: Array, a: Array, b: Array) -> Bool[Array, ""]:
    """Whether two tangents differ by more than any two within one step can."""
    return turn(weights, a, b) > _MOST_TURN


def next_step(
    course: Course, weights: Array, a: Point, b: Point, step: Array, iterations: Array
) -> Float[Array, ""]:
    """The step from b, after one of length `step` from a that took so many Newton iterations."""
    effort = jnp.where(iterations <= 3, _EASY, jnp.where(iterations <= 5, _FAIR, _HARD))
    longer = step * jnp.clip(course.turn / turn(weights, a.tangent, b.tangent), 0.5, effort)
    # Land just past where a test is heading for 0. The parameters' speed is kept smooth by the turn alone.
    ratios = b.tests / a.tests
    closing = (a.sure & b.sure & course.watched & (ratios > 0) & (ratios < 1)).at[TURN].set(False)
    reach = step * jnp.min(jnp.where(closing, b.tests / (a.tests - b.tests), jnp.inf))
    # Through size 0 a cycle's branch would run back along itself. The rate can grow by half the turn.
    clearance = b.findings.clearance
    shrinking = jnp.nan_to_num(jnp.maximum(a.findings.clearance - clearance, 0.0)) / step
    room = jnp.min(_SHORT_OF * clearance / (shrinking + _MOST_TURN / 2))
    # At rest the tests are heading for 0 with the cycle's size, or with a species, and never reach it.
    fading = jnp.any(b.findings.decline > 0)
    reach = jnp.where(fading, jnp.inf, jnp.maximum(_PAST * reach, _FINE))
    return jnp.maximum(jnp.min(jnp.stack([longer, reach, room, course.longest_step])), 2 * SHORTEST)


def creep(point: Point) -> Float[Array, ""]:
    """By what share of their size the parameters move, as a cycle at rest grows by a factor e in period."""
    rests = (point.findings.least_speed < _SLOW) & (point.findings.lengthening > 0)
    return jnp.where(rests, point.speed / point.findings.lengthening, jnp.inf)


def end_at(a: Point, b: Point) -> Int[Array, ""]:
    """Why the curve ends at b, which follows a."""
    clearance = jnp.asarray(b.findings.clearance)
    shrunk = (clearance < LEAST_CLEARANCE) & (clearance < a.findings.clearance)
    decline = jnp.max(b.findings.decline)
    # By a saddle each step brings the cycle many times nearer, so a few more give the saddle itself.
    still_slowing = b.findings.least_speed < a.findings.least_speed / 4
    return first_end(
        (shrunk[0], End.hopf),
        (shrunk[1] & (clearance[1] < clearance[0] / 4), End.period_doubling),
        ((b.speed < _EXTINCT * decline) | (decline > -DEEPEST * 100), End.extinction),
        # A fold stops the parameters too, but only for an instant.
        ((jnp.maximum(creep(a), creep(b)) < HOMOCLINIC) & ~still_slowing, End.homoclinic),
        ((creep(a) < NEARLY_HOMOCLINIC) & (a.findings.least_speed < _AT_REST), End.homoclinic),
        (True, b.findings.end),
    )
