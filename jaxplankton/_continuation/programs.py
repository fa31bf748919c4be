"""Everything that a diagram compiles. Which parameters vary, and over what, is data to all of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.component import changed
from .._model.family import Family
from .._numerics.status import Status
from .._programs.program import UNOPTIMISED
from .._solvers.corrector import correct, tangent_at
from .._solvers.critical import normal_form
from .._solvers.cycle_bifurcation import cycle_through
from .._solvers.faces import is_invariant
from .._solvers.guess import Guess, Orbit
from .._solvers.orbit import measure, state_at
from .._solvers.settle import Kind, begin, settle
from .._solvers.steady import first_of_each, level_jacobian, search
from .._systems.chart import Chart
from .._systems.shooting import CriticalShooting, Shooting
from .sliding import Sliding

STARTS = 32
RTOL = 1e-10
SETTLING_STEPS = 30_000
# For programs that run so briefly that optimising their machine code would never pay.
_brief = functools.partial(jax.jit, compiler_options=UNOPTIMISED)


class Frame(NamedTuple):
    """A family whose two positions run from 0 to 1 across the box.

    The family's own run to `extent`, so that Newton's tolerance does not shrink with a narrow box.
    """

    family: Family
    extent: Array

    def at(self, position: Any) -> Any:
        return self.family.at(position * self.extent)


@jax.jit
def corrected(system: Any, frame: Frame, inputs: Array) -> tuple[Array, Array, Array, Array]:
    """A point of a curve, from the rows of `inputs`: the solve's limits, a guess, and what to hold.

    Returns (converged, iterations, steps), (z, tangent), the Jacobian and `Point.stability`. Few arrays go
    in and out, because passing each costs as much as a small solve.
    """
    stretch = jnp.ones(inputs.shape[1]).at[-2:].set(frame.extent)
    z, rows = inputs[1] * stretch, inputs[2:] / stretch[None]
    if isinstance(system, Shooting | CriticalShooting):
        system = Sliding.around(system, z[:-2], frame.family.at(z[-2:]), inputs[0, 2])
    root = correct(system, frame.family, z, rows, tolerance=inputs[0, 0], iterations=inputs[0, 1])
    member = frame.family.at(root.u[-2:])
    found = jnp.stack([root.u, tangent_at(root)]) / stretch[None]
    # Where a system is nearly singular, the integrator's own error keeps Newton's steps from shrinking.
    converged = root.converged | (isinstance(system, Sliding) & (root.error < RTOL) & (root.iterations > 1))
    report = jnp.stack([converged, root.iterations]).astype(float)
    jacobian = root.jacobian * stretch[None]
    if isinstance(system, Sliding):
        multipliers = system.cycle(root.u[:-2]).multipliers(root.u, member, root.jacobian)
        return jnp.concatenate([report, root.aux]), found, jacobian, multipliers
    x = root.u[: len(system.chart.scale)]
    return report, found, jacobian, system.chart.jacobian(member.model, x)


@_brief
def reported_jacobians(chart: Chart, frame: Frame, xs: Array, positions: Array) -> Array:
    """For a batch of equilibria, the matrices whose eigenvalues users see."""
    return jax.vmap(lambda x, p: level_jacobian(frame.at(p).model, chart, x))(xs, positions)


@_brief
def plain_chart(frame: Frame, position: Array) -> tuple[Chart, Array]:
    """The chart of the model at a position, and its start."""
    model = frame.at(position).model
    return Chart.of(model), jnp.asarray(model.y0, float)


@_brief
def invariant_faces(chart: Chart, frame: Frame, position: Array, faces: Array) -> Array:
    return is_invariant(frame.at(position).model, chart, faces)


@_brief
def face_chart(chart: Chart, frame: Frame, position: Array, pinned: Array) -> Chart:
    # A weakly typed leaf would make every program compile again for a chart that has been on the host.
    return jax.tree.map(lambda a: jnp.asarray(a, a.dtype), chart.on_face(frame.at(position).model, pinned))


@jax.jit
def equilibria_on(chart: Chart, frame: Frame, position: Array) -> tuple[Array, Array, Array]:
    """Where a search on a face ended, which ends are distinct equilibria, and if any is not isolated."""
    xs, statuses = search(frame.at(position).model, chart, STARTS)
    # A search that drifts towards extinction or infinity also ends on a singular matrix.
    degenerate = (statuses == Status.degenerate) & jnp.all(jnp.abs(xs) < 10, axis=1)
    return xs, first_of_each(xs, statuses == Status.ok), jnp.any(degenerate)


@_brief
def lyapunov_coefficient(chart: Chart, frame: Frame, position: Array, x: Array, omega: Array) -> Array:
    return normal_form(frame.at(position).model, chart, x, omega)[0]


def _unpacked(cycle: Shooting, frame: Frame, z: Array) -> tuple[Shooting, Array, Any]:
    size = cycle.anchor.size + 1
    return changed(cycle, fractions=jax.nn.softmax(z[size:-2])), z[:size], frame.at(z[-2:])


@jax.jit
def cycle_summary(cycle: Shooting, frame: Frame, z: Array) -> tuple[Array, Array, Array]:
    """A cycle's (minimum, maximum, mean), its period and its number of loops."""
    cycle, u, member = _unpacked(cycle, frame, z)
    extent = measure(cycle, u, member)
    return jnp.concatenate([extent.bounds, extent.integral[None]]), cycle.period(u, member), extent.loops()


@jax.jit
def nodes_at(cycle: Shooting, frame: Frame, z: Array, phases: Array) -> Array:
    """A cycle's coordinates at shares of its period."""
    states = jax.vmap(lambda phase: state_at(phase, *_unpacked(cycle, frame, z)))(phases)
    return jax.vmap(cycle.chart.coordinates)(states)


@_brief
def critical_mode(cycle: Shooting, u: Array, jacobian: Array, sign: Array) -> Array:
    """The perturbation of a cycle that comes back multiplied by `sign`."""
    return CriticalShooting.near(cycle, u, jacobian, sign)[0].reference


@functools.partial(jax.jit, static_argnames="segments")
def run_from(frame: Frame, position: Array, y: Array, segments: int) -> tuple[Array, Guess, Array]:
    """Whether the run from y ends on a cycle, that cycle, and the state at which it stopped."""
    model = frame.at(position).model
    state = settle(*begin(model, y, None, segments, RTOL), SETTLING_STEPS)
    orbit = state.cycle.orbit(state.u)
    found = Guess(orbit.nodes[0], period=state.cycle.period(state.u, model), orbit=orbit)
    return (state.kind == Kind.cycle) & (state.status == Status.ok), found, state.watch.run.y


@functools.partial(jax.jit, static_argnames="segments")
def orbit_through(chart: Chart, frame: Frame, position: Array, guess: Guess, segments: int) -> Orbit:
    """The run from a guess that has a period, cut into segments."""
    cycle, u = cycle_through(frame.at(position).model, chart, guess, segments, RTOL)
    return cycle.orbit(u)
