"""Where a curve may go, how its length is measured, and the points that are found on it."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.arrays import Like, Numbers
from .._systems.system import AbstractSystem, Findings

# A factor e in a parameter counts as this share of the box, so a range may be far too wide.
RELATIVE_WEIGHT = 0.1
# A parameter is on an edge when it is within this share of its size.
ON_EDGE = 1e-12
# `Point.tests` holds the growth rates, then the system's own two tests, then the parameters' speed.
FIRST_TEST, SECOND_TEST, TURN = -3, -2, -1


class Window(NamedTuple):
    """The free parameters run from `low` to `high`. A change by `span` has length 1, besides its relative
    length, and a parameter's size is taken to be at least `floor`."""

    low: Float[Numbers, " free"]
    high: Float[Numbers, " free"]
    span: Float[Numbers, " free"]
    floor: Float[Numbers, " free"]

    def sizes(self, values: Like) -> Like:
        return cast(Like, abs(values) + self.floor)

    def holds(self, values: Like) -> Like:
        margin = ON_EDGE * self.sizes(values)
        return cast(Like, ((values >= self.low - margin) & (values <= self.high + margin)).all())

    def weights(self, values: Like) -> Like:
        return cast(Like, 1 / self.span + RELATIVE_WEIGHT / self.sizes(values))


class Course(NamedTuple):
    """How to follow one curve."""

    window: Window
    # Rows along which z may not move, such as the other parameter of a line.
    held: Float[ArrayLike, "k z"]
    # Which tests to locate the zeros of.
    watched: Bool[Numbers, " tests"]
    longest_step: Float[ArrayLike, ""]
    # The angle by which the curve should turn in a step.
    turn: Float[ArrayLike, ""]

    def weights(self, system: AbstractSystem, z: Array) -> Float[Array, " z"]:
        return jnp.concatenate([system.weights(z), self.window.weights(z[-system.free :])])


class Point(NamedTuple):
    """A root, its unit tangent, and its test functions, which are 0 at special points."""

    z: Float[Array, " z"]
    tangent: Float[Array, " z"]
    # How much each unknown counts in arclength there.
    weights: Float[Array, " z"]
    findings: Findings
    tests: Float[Array, " tests"]
    # Which tests are large enough to have a sign.
    sure: Bool[Array, " tests"]
    # How fast the parameters move, beside their own size.
    speed: Float[Array, ""]


def examined(
    system: AbstractSystem, course: Course, z: Array, tangent: Array, learnt: object, heading: Array
) -> Point:
    """A root as a point. The last test is the parameters' speed along `heading`."""
    weights = course.weights(system, z)
    tangent = tangent / jnp.linalg.norm(weights * tangent)
    findings = system.examine(z, tangent, learnt)
    velocity = tangent[-system.free :] / course.window.sizes(z[-system.free :])
    growth, ahead = findings.exponents.real, jnp.sum(velocity * heading, keepdims=True)
    # An exponent plunges to -∞ where a multiplier passes 0, which would mislead interpolation.
    tests = jnp.concatenate([jnp.arcsinh(growth), findings.tests, ahead])
    own = ~(jnp.isnan(findings.tests) | findings.faint)
    sure = [jnp.abs(growth) > findings.noise, own, jnp.abs(ahead) > system.stillness]
    return Point(
        z, tangent, weights, findings, tests, jnp.concatenate(sure), speed=jnp.max(jnp.abs(velocity))
    )


def cubic(a: Point, b: Point, length: Array, share: Array) -> Float[Array, " z"]:
    """z at a share of the way from a to b, on Hermite's cubic. They are `length` apart."""
    chord = b.z - a.z
    bend = (1 - share) * (length * a.tangent - chord) - share * (length * b.tangent - chord)
    return a.z + share * (chord + (1 - share) * bend)
