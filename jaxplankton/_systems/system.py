"""What a defining system must supply to be solved, differentiated and followed."""

import abc
from enum import IntEnum
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from .._model.component import changed
from .._model.family import Family
from .._model.model import Model
from .._numerics.arrays import Like, Numbers
from .._numerics.derivatives import implicit_root
from .._numerics.linalg import solve_many
from .._numerics.newton import NewtonStep, damped_newton, linearise
from .chart import Chart

# Below exp(RARE) of its usual size a species that keeps falling may be dying out.
RARE = -12.0
# A species dies with another if it falls at least this share as fast, beside that one's depth.
_LEAST_POWER = 0.01
# Beyond exp(_HUGE) of its usual size a state is taken to grow without limit.
_HUGE = 20.0
# The exponent that fills the place of a mode which a system does not have.
NO_MODE = -1e3


class End(IntEnum):
    """Why a curve stops."""

    none = 0
    edge = 1
    stalled = 2
    extinction = 3
    unbounded = 4
    hopf = 5
    period_doubling = 6
    bogdanov_takens = 7
    homoclinic = 8
    underflow = 9
    long_period = 10
    resonance = 11
    # These two ask for other segments: more of them, or ones that damp fast modes.
    coarse = 12
    stiff = 13


def first_end(*reasons: tuple[Bool[ArrayLike, ""], End | Array]) -> Int[Array, ""]:
    """The first end whose condition holds."""
    end = jnp.int32(End.none)
    for condition, reason in reversed(reasons):
        end = jnp.where(condition, jnp.int32(reason), end)
    return end


class Linearisation(NamedTuple):
    """The norm of the residual, the Newton `step`, the `tangent` of the curve, and what else was learnt."""

    error: Float[Array, ""]
    step: Float[Array, " z"]
    tangent: Float[Array, " z"]
    learnt: PyTree = None


class Findings(NamedTuple):
    """What a system says of one of its roots.

    `exponents` are the growth rates of perturbations by descending real part, without those that the system
    holds at 0. A real part no larger than its `noise` has no sign.
    """

    exponents: Complex[Array, " n"]
    noise: Float[Array, " n"]
    # For each state, how fast its logarithm falls along the curve if it is rare, and otherwise 0.
    decline: Float[Array, " n"]
    end: Int[Array, ""]
    # Two more test functions, each 0 at a kind of special point and NaN where it is not defined.
    tests: Float[Numbers, " 2"] = np.full(2, np.nan)
    # Which of them are too small to show a change of sign. Their values still help to locate a known one.
    faint: Bool[Numbers, " 2"] = np.zeros(2, bool)
    # The distances, in arclength, at which a cycle shrinks to a point and a doubled one to its half.
    clearance: Float[Numbers, " 2"] = np.full(2, np.inf)
    # The share of its range that a cycle would cross in a period, at the speed of its slowest point.
    least_speed: Float[Numbers, ""] = np.ones(())
    # How fast the logarithm of the period grows along the curve.
    lengthening: Float[Numbers, ""] = np.zeros(())
    # Whether the discretisation is fine enough for this root.
    resolved: Bool[Numbers, ""] = np.ones((), bool)
    details: PyTree = None


class AbstractSystem(eqx.Module):
    """Equations F(z) = 0 whose roots are one kind of object. z ends with the free parameters of `family`.

    A subclass gives `residual`, `sizes`, `weights` and `examine`. With as many equations as unknowns a root
    is isolated. For each equation fewer, `correct` takes a row to which its steps stay at right angles.
    """

    chart: Chart
    family: Family

    # Newton's method has converged once a step is this share of `sizes`. The error left is about its square.
    tolerance: ClassVar[float] = 1e-7
    # How far in arclength a root may lie from the curve, by the error of the discretisation.
    slack: ClassVar[float] = 0.0
    # The relative speed of a parameter along the curve that cannot be told from standing still.
    stillness: ClassVar[float] = 1e-11

    @property
    def n(self) -> int:
        return len(self.chart.scale)

    @property
    def free(self) -> int:
        return len(self.family.chosen)

    def model(self, z: Float[Array, " z"]) -> Model:
        return self.family.at(z[-self.free :]).model

    @abc.abstractmethod
    def residual(self, z: Float[Array, " z"], anchor: Float[Array, " z"]) -> Float[Array, " equations"]:
        """F(z). Where a root is not unique, as a cycle's phase is not, F picks the one nearest `anchor`."""

    @abc.abstractmethod
    def sizes(self, z: Float[Array, " z"]) -> Float[Array, " z-free"]:
        """What a Newton step in each of the system's own unknowns is measured against."""

    @abc.abstractmethod
    def weights(self, z: Float[Array, " z"]) -> Float[Array, " z-free"]:
        """How much each of the system's own unknowns counts in arclength."""

    @abc.abstractmethod
    def examine(self, z: Float[Array, " z"], tangent: Float[Array, " z"], learnt: PyTree) -> Findings:
        """The stability of a root, its test functions, and whether its curve ends there."""

    def linearise(self, z: Array, rows: Float[Array, "k z"], sizes: Float[Array, " z"]) -> Linearisation:
        """The Newton step at right angles to `rows`, and the tangent in the sense of the last of them."""
        value, jacobian, _ = linearise(lambda trial: (self.residual(trial, z), None), z)
        sides = jnp.stack([jnp.pad(-value, (0, len(rows))), np.eye(len(z))[-1]], axis=1)
        step, tangent = sizes[None] * solve_many(jnp.concatenate([jacobian, rows]) * sizes[None], sides).T
        return Linearisation(error=jnp.max(jnp.abs(value)), step=step, tangent=tangent)

    def adapt(self, z: Array, directions: Float[Array, "k z"], findings: Findings) -> tuple[Array, Array]:
        """The same root and `directions`, of which the first is the tangent, as suits the next step."""
        return z, directions

    def correct(
        self,
        guess: Float[Array, " z"],
        rows: Float[Array, "k z"],
        parameter_sizes: Float[Array, " free"],
        iterations: ArrayLike,
        tolerance: ArrayLike | None = None,
    ) -> "Corrected":
        """The root near a guess, at right angles to `rows`. Not differentiable."""

        def newton_step(z: Array) -> NewtonStep:
            sizes = jnp.concatenate([self.sizes(z), parameter_sizes])
            error, step, tangent, learnt = self.linearise(z, rows, sizes)
            return NewtonStep(error, step, size=jnp.max(jnp.abs(step) / sizes), aux=(tangent, learnt))

        tolerance = self.tolerance if tolerance is None else tolerance
        root = damped_newton(newton_step, guess, tolerance=tolerance, iterations=iterations)
        improved = root.error < root.first_error
        return Corrected(root.u, root.converged, improved, root.iterations, root.size, *root.aux)

    def follow(self, root: Float[Array, " z"]) -> Float[Array, " z"]:
        """A known isolated root as a differentiable function of the family."""
        return implicit_root(_residual, root, (self, jax.lax.stop_gradient(root)))

    def of(self, family: Family) -> Self:
        """The same system for other values of the fixed parameters."""
        return changed(self, family=family)

    def coordinate_weights(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """A factor e in a state counts as a fifth of the box. It counts less far from the usual sizes, so
        that a branch reaches zero or infinity in few steps."""
        size = jnp.abs(x)
        return 0.2 / (1 + jnp.where(self.chart.log, size * jnp.minimum(0.1 * size, 2), size))

    def decline(self, peak: Float[Array, " n"], change: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(self.chart.log & (peak < RARE), jnp.maximum(-change, 0.0), 0.0)

    def dying(self, peak: Like, change: Like, decline: Like) -> Like:
        """Which species die out where a curve ends in an extinction.

        One may go with the species that was seen to die, as a lower power of it.
        """
        follows = (peak < RARE / 2) & (change < decline.max() / peak.min() * _LEAST_POWER)
        return cast(Like, (decline > 0) | (self.chart.log & follows))

    def is_unbounded(self, x: Float[Array, "... n"]) -> Bool[Array, ""]:
        return jnp.any(jnp.where(self.chart.log, x > _HUGE, jnp.abs(x) > np.exp(_HUGE)))

    def padded(self, exponents: Complex[Array, " modes"]) -> Complex[Array, " n"]:
        return jnp.pad(exponents, (0, self.n - len(exponents)), constant_values=NO_MODE)


class Corrected(NamedTuple):
    """Where Newton's method ended. `tangent` and `learnt` are from just before its last step, of `size`."""

    z: Float[Array, " z"]
    converged: Bool[Array, ""]
    # Whether the residual is smaller than at the guess.
    improved: Bool[Array, ""]
    iterations: Int[Array, ""]
    size: Float[Array, ""]
    tangent: Float[Array, " z"]
    learnt: PyTree


def _residual(z: Array, args: tuple[AbstractSystem, Array]) -> Array:
    return args[0].residual(z, args[1])


def without(values: Complex[Array, " k"], index: Array) -> Complex[Array, " k-1"]:
    """The values, in order, but for one."""
    return jnp.where(np.arange(len(values) - 1) < index, values[:-1], values[1:])
