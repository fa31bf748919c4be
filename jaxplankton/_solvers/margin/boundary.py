"""The boundary of an equilibrium's stability: where a ray meets it, and its point nearest the origin."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.model import Model
from ..._numerics.derivatives import implicit_root
from ..._numerics.linalg import solve_many
from ..._numerics.newton import NewtonStep, damped_newton, linearise
from ..._systems.chart import Chart
from ..._systems.equilibria import AbstractSteady, Equilibria
from ..._systems.system import End
from ..._tracer.course import Course, Window
from ..._tracer.loop import SPARE, Start, trace
from ..._tracer.nearest import turns_at
from .changes import Changes, Ray

# A ray is followed this many steps at a time, and no more than the second number in all.
_STRIDE, _MOST_STEPS = 4, 120
# The tracer's pace along a ray, which need only not miss a crossing.
_FIRST_STEP, _LONGEST_STEP, _TURN = 0.02, 0.15, 0.3
# The boundary's curvature is left out of Newton's method until the residual is this small. Without it each
# step goes to the nearest point of the tangent plane, which draws towards minima and away from saddles.
_CURVED_BELOW = 3e-2
# Newton's method takes steps of 2 in its own units, and a change of the logarithms counts as this many.
_CHANGE_UNITS = 4.0
# Newton's method for the nearest point: its most iterations, and the step with which it ends.
_ITERATIONS, _TOLERANCE = 40, 1e-8
# A mode grows if its real part is the first share of its size, and is 0 if that size is below the second.
_GROWING, _ZERO = 1e-3, 1e-4


class Crossing(IntEnum):
    """How an equilibrium's stability changes."""

    none = 0
    hopf = 1
    fold = 2
    branch_point = 3


class Hit(NamedTuple):
    """An equilibrium at the `change` that lies on the boundary, or that is a guess at it.

    `frequency` is that of a Hopf point's mode. `dying` marks the species that are lost at a branch point.
    """

    kind: Int[Array, ""]
    change: Float[Array, " k"]
    x: Float[Array, " n"]
    frequency: Float[Array, ""]
    dying: Bool[Array, " n"]


def first_hit(chart: Chart, x: Array, ray: Ray, direction: Float[Array, " k"], reach: Array) -> Hit:
    """Where the equilibrium x first changes its stability along a ray. With no reach, that costs nothing."""
    system, n = Equilibria(chart, ray), len(x)
    window = Window(low=np.zeros(1), high=reach[None], span=np.full(1, np.inf), floor=np.ones(1))
    course = Course(window, jnp.zeros((0, n + 1)), np.arange(n + 3) == 0, _LONGEST_STEP, _TURN)

    def stride(carry: tuple[Start, Hit, Array]) -> tuple[Start, Hit, Array]:
        found = trace(system, course, carry[0], _STRIDE + SPARE)
        exists = np.arange(len(found.place)) < found.count
        zeros = found.zeros[:, 0] & exists
        crossed, row = jnp.any(zeros), jnp.where(jnp.any(zeros), jnp.argmax(zeros), found.count - 1)
        point = jax.tree.map(lambda rows: rows[row], found.points)
        modes = point.findings.exponents
        dying = system.dying(point.z[:n], point.tangent[:n], point.findings.decline)
        # Where a species is lost its own mode is 0, and stability changes only if no other mode grows.
        lost = (found.end == End.extinction) & (
            jnp.sum(modes.real > _GROWING * jnp.abs(modes)) <= (jnp.abs(modes[0]) < _ZERO)
        )
        real = jnp.where(turns_at(found)[row], Crossing.fold, Crossing.branch_point)
        kind = jnp.where(
            crossed, jnp.where(modes[0].imag != 0, Crossing.hopf, real), Crossing.branch_point * lost
        )
        hit = Hit(
            jnp.int32(kind), point.z[-1] * direction, point.z[:n], jnp.abs(modes[0].imag), dying & ~crossed
        )
        return found.onward, hit, ~crossed & (found.end == End.none) & (found.onward.most > 1)

    most = jnp.int32(_MOST_STEPS * (reach > 0))
    start = Start(jnp.append(x, 0.0), jnp.eye(n + 1)[-1], jnp.asarray(_FIRST_STEP), jnp.zeros(n + 3), most)
    nothing = Hit(jnp.int32(Crossing.none), 0 * direction, x, jnp.zeros(()), jnp.zeros(n, bool))
    return jax.lax.while_loop(lambda carry: carry[2], stride, (start, nothing, reach > 0))[1]


class Closest(NamedTuple):
    """The Karush-Kuhn-Tucker conditions for the least change at which a system has a root.

    The unknowns are the system's own, the change, and a multiplier for each equation and for each limit.
    `across` is a direction in which the boundary is crossed.
    """

    system: AbstractSteady
    model: Model
    changes: Changes
    across: Float[Array, " k"]

    def split(self, unknowns: Array, size: int) -> list[Array]:
        k = len(self.across)
        return jnp.split(unknowns, [size, size + k, 2 * size + k + 1])

    def size(self, unknowns: Array) -> int:
        """How many unknowns the system has of its own."""
        limits = jax.eval_shape(self.changes.slack, self.model, self.across).size
        return (len(unknowns) - len(self.across) - limits - 1) // 2

    def residual(self, unknowns: Array, anchor: Array, curved: Array | bool = True) -> Array:
        size = self.size(unknowns)
        (u, change, equalities, inequalities) = self.split(unknowns, size)
        fixed = jnp.append(anchor[:size], 0.0)

        def constraints(u: Array, change: Array) -> tuple[Array, Array]:
            system = self.system.of(self.changes.ray(self.model, change, self.across))
            return system.residual(jnp.append(u, 0.0), fixed), self.changes.slack(self.model, change)

        at = jax.tree.map(lambda a: jnp.where(curved, a, jax.lax.stop_gradient(a)), (u, change))
        on_u, on_change = jax.vjp(constraints, *at)[1]((equalities, inequalities))
        gaps, slack = constraints(u, change)
        return jnp.concatenate([gaps, on_u, change - on_change, jnp.minimum(inequalities, slack)])

    def start(self, z: Array, change: Array) -> Array:
        """The unknowns at a system's z, with no multipliers yet."""
        limits = jax.eval_shape(self.changes.slack, self.model, change).size
        return jnp.concatenate([z[:-1], change, jnp.zeros(len(z) + limits)])

    def solve(self, guess: Array, wanted: Array) -> tuple[Array, Array]:
        """The root near a guess, and whether it was found."""
        size, k = self.size(guess), len(self.across)

        def newton_step(unknowns: Array) -> NewtonStep:
            error = jnp.max(jnp.abs(self.residual(unknowns, unknowns)))
            value, jacobian, _ = linearise(
                lambda v: (self.residual(v, unknowns, error < _CURVED_BELOW), None), unknowns
            )
            step = solve_many(jacobian, -value[:, None])[:, 0]
            sizes = jnp.append(
                self.system.sizes(jnp.append(unknowns[:size], 0.0)), np.full(k, 1 / _CHANGE_UNITS)
            )
            # The multipliers follow from the rest, except at the start, when they are all 0.
            moved = jnp.max(jnp.abs(step[: size + k]) / sizes)
            return NewtonStep(error, step, size=moved, aux=None, conclusive=error < _CURVED_BELOW)

        root = damped_newton(
            newton_step, guess, tolerance=_TOLERANCE, iterations=_ITERATIONS * wanted, monotone=False
        )
        return root.u, root.converged

    def follow(self, root: Array) -> Array:
        """A known root as a differentiable function of the model."""
        return implicit_root(
            lambda v, args: args[0].residual(v, args[1]), root, (self, jax.lax.stop_gradient(root))
        )
