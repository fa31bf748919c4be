"""Everything that a diagram compiles. Which parameters vary, and over what, is data to all of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.component import changed
from .._model.family import Family
from .._numerics.status import Status
from .._solvers.chart import Chart
from .._solvers.corrector import correct, tangent_at
from .._solvers.critical import normal_form
from .._solvers.cycle_bifurcation import cycle_through
from .._solvers.faces import is_invariant
from .._solvers.guess import Guess
from .._solvers.orbit import measure, state_at
from .._solvers.settle import Kind, begin, settle
from .._solvers.shooting import CriticalShooting, Shooting
from .._solvers.steady import first_of_each, level_jacobian, search

STARTS = 32
RTOL = 1e-10
SETTLING_STEPS = 30_000


class Frame(NamedTuple):
    """A family whose two positions run from 0 to 1 across the box.

    The family's own run to `extent`, so that Newton's tolerance does not shrink with a narrow box.
    """

    family: Family
    extent: Array

    def at(self, position: Array) -> Any:
        return self.family.at(position * self.extent)


def cycle_of(system: Shooting | CriticalShooting) -> Shooting:
    return system.cycle if isinstance(system, CriticalShooting) else system


@jax.jit
def corrected(system: Any, frame: Frame, inputs: Array) -> tuple[Array, Array, Array, Array]:
    """A point of a curve, from the rows of `inputs`: the limits of Newton's method, a guess, and what to hold.

    Returns (converged, iterations), (z, tangent), and two arrays that depend on the kind of system. Few arrays
    go in and out because passing each costs as much as a small solve.
    """
    stretch = jnp.ones(inputs.shape[1]).at[-2:].set(frame.extent)
    z, rows = inputs[1] * stretch, inputs[2:] / stretch[None]
    periodic = isinstance(system, Shooting | CriticalShooting)
    if periodic:
        cycle = cycle_of(system).recentre(z, frame.family.at(z[-2:]))
        system = cycle if isinstance(system, Shooting) else changed(system, cycle=cycle)
    root = correct(system, frame.family, z, rows, tolerance=inputs[0, 0], iterations=inputs[0, 1])
    member = frame.family.at(root.u[-2:])
    found = jnp.stack([root.u, tangent_at(root)]) / stretch[None]
    report = jnp.stack([root.converged, root.iterations]).astype(float)
    jacobian = root.jacobian * stretch[None]
    if periodic:
        multipliers = cycle_of(system).multipliers(root.u, member, root.jacobian)
        return jnp.concatenate([report, root.aux]), found, jacobian, multipliers
    x = root.u[: len(system.chart.scale)]
    return report, found, jacobian, system.chart.jacobian(member.model, x)


@jax.jit
def reported_jacobians(chart: Chart, frame: Frame, xs: Array, positions: Array) -> Array:
    """For a batch of equilibria, the matrices whose eigenvalues users see."""
    return jax.vmap(lambda x, p: level_jacobian(frame.at(p).model, chart, x))(xs, positions)


@jax.jit
def plain_chart(frame: Frame, position: Array) -> tuple[Chart, Array]:
    """The chart of the model at a position, and its start."""
    model = frame.at(position).model
    return Chart.of(model), jnp.asarray(model.y0, float)


@jax.jit
def invariant_faces(chart: Chart, frame: Frame, position: Array, faces: Array) -> Array:
    return is_invariant(frame.at(position).model, chart, faces)


@jax.jit
def face_chart(chart: Chart, frame: Frame, position: Array, pinned: Array) -> Chart:
    return chart.on_face(frame.at(position).model, pinned)


@jax.jit
def equilibria_on(chart: Chart, frame: Frame, position: Array) -> tuple[Array, Array, Array]:
    """Where a search on a chart's face ended, which ends are distinct equilibria, and if any is not isolated."""
    xs, statuses = search(frame.at(position).model, chart, STARTS)
    return xs, first_of_each(xs, statuses == Status.ok), jnp.any(statuses == Status.degenerate)


@jax.jit
def lyapunov_coefficient(chart: Chart, frame: Frame, position: Array, x: Array, omega: Array) -> Array:
    return normal_form(frame.at(position).model, chart, x, omega)[0]


@jax.jit
def cycle_summary(cycle: Shooting, frame: Frame, position: Array, u: Array) -> tuple[Array, Array, Array]:
    """A cycle's (minimum, maximum, mean), its period and its number of loops."""
    extent = measure(cycle, u, frame.at(position))
    levels = jnp.concatenate([extent.bounds, extent.integral[None]])
    return levels, cycle.period(u, frame.at(position)), extent.loops()


@jax.jit
def nodes_at(cycle: Shooting, frame: Frame, position: Array, u: Array, phases: Array) -> Array:
    """A cycle's coordinates at shares of its period."""
    states = jax.vmap(lambda phase: state_at(phase, cycle, u, frame.at(position)))(phases)
    return jax.vmap(cycle.chart.coordinates)(states)


@jax.jit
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
def laid_through(chart: Chart, frame: Frame, position: Array, guess: Guess, segments: int) -> tuple:
    """The shooting system for a guess that has a period, with its unknowns."""
    return cycle_through(frame.at(position).model, chart, guess, segments, RTOL)
