"""Everything that a diagram compiles. Which parameters vary, and over what, is data to all of it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from .._model.family import Family
from .._model.outputs import output_values, variable_values
from .._model.scales import integrator_for, method_is_open, start_of
from .._model.totals import level_status
from .._numerics.eigen import graded_spectrum
from .._numerics.status import Status
from .._programs.program import Program, program
from .._solvers.community import uninvadable_state
from .._solvers.extent import traverse
from .._solvers.faces import is_invariant
from .._solvers.settle import Kind, begin, settle
from .._solvers.steady import first_of_each, level_jacobian, search, settle_on
from .._stepping.flow import flow
from .._systems.chart import Chart
from .._systems.hopf import normal_form
from .._systems.periodic import AbstractPeriodic
from .._systems.segments import Runs
from .._systems.shooting import Orbit
from .._systems.system import AbstractSystem
from .._tracer import steps
from .._tracer.course import Course
from .._tracer.loop import Start, Trace, trace

Result = TypeVar("Result")

# How many starts a search for equilibria has.
_STARTS = 16
# The time steps that a run gets to settle in, and the error of each in its last loops.
_SETTLING_STEPS, _RTOL = 30_000, 1e-10
_SETTLING_SEGMENTS = 16
# A search that drifts towards extinction or infinity also ends on a singular matrix, beyond this logarithm.
_DRIFTED = 10
# The rate of a state by 0 has no terms to speak of, but holds the rounding of those at its usual size.
_LEAST_TERM = 1e-8
# A call finds fewer points where they are dear: on cycles, and beyond so many states.
_CHEAP_POINTS, _DEAR_POINTS, _CHEAP_STATES = 160, 40, 20


def from_python(function: Callable[..., Result]) -> Program[..., Result]:
    """A program that Python calls with NumPy arrays, where the function sees JAX's."""
    return program(function)


def hot_from_python(function: Callable[..., Result]) -> Program[..., Result]:
    """The same, for one that runs long enough to repay optimising."""
    return program(function, hot=True)


def _each(function: Callable[..., PyTree], count: Array, *rows: Array) -> PyTree:
    """`function` on the first `count` rows, one after another. The others give zeros."""
    function = jax.jit(function)
    shapes = function.eval_shape(*(array[0] for array in rows))
    blank = jax.tree.map(lambda s: jnp.zeros((len(rows[0]), *s.shape), s.dtype), shapes)

    def fill(i: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda all, one: all.at[i].set(one), results, function(*(a[i] for a in rows)))

    return jax.lax.fori_loop(0, count, fill, blank)


def capacity(system: AbstractSystem) -> int:
    """How many points one call of the tracer finds at most. Between calls a loop or a time limit is seen."""
    dear = isinstance(system, AbstractPeriodic) or system.n > _CHEAP_STATES
    return _DEAR_POINTS if dear else _CHEAP_POINTS


@hot_from_python
def traced(system: AbstractSystem, course: Course, start: Start) -> tuple[Trace, Array | None]:
    """A stretch of a curve and, for cycles of runs, the (minimum, maximum, mean) of each state and output."""
    found = trace(system, course, start, capacity(system))
    if not isinstance(system, AbstractPeriodic) or not isinstance(system.segments, Runs):
        return found, None
    return found, _each(lambda z: _extents_of_runs(system, z), found.count, found.points.z)


def _extents_of_runs(system: AbstractPeriodic, z: Array) -> Float[Array, "3 variables"]:
    ring = system.ring(z)
    spans = system.times(jnp.stack([ring.edges[:-1], ring.edges[1:]], axis=1), ring.scalars)
    starts = jax.vmap(system.departure)(ring.nodes[:, : system.n])
    integrator = system.integrator(ring.scalars)
    extent = traverse(system.model(z), integrator, starts, spans, variable_values, system.chart.pinned)[1]
    return jnp.concatenate([extent.bounds, extent.integral[None] / system.period(ring.scalars)])


@from_python
def outputs_at(family: Family, values: Float[Array, "k 2"], ts: Float[Array, " k"], ys: Array) -> Array:
    return jax.vmap(lambda values, t, y: output_values(family.at(values).model, t, y))(values, ts, ys)


creep = program(steps.creep)


def in_batches(function: Callable[..., PyTree], size: int, *rows: np.ndarray) -> PyTree:
    """A program of a fixed number of rows, on any number of them. It also gets how many of its rows count."""
    parts = []
    for first in range(0, len(rows[0]), size):
        count = min(size, len(rows[0]) - first)
        padded = [np.zeros((size, *a.shape[1:]), a.dtype) for a in rows]
        for blank, array in zip(padded, rows, strict=True):
            blank[:count] = array[first : first + count]
        parts.append(
            jax.tree.map(lambda a, count=count: np.asarray(a)[:count], function(*padded, np.int32(count)))
        )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


class Inspection(NamedTuple):
    """An equilibrium in the model's own states, seen apart from any chart that found it."""

    # The greatest rate, as a share of what the states' own sizes contribute to it.
    imbalance: Float[Array, ""]
    eigenvalues: Complex[Array, " modes"]
    outputs: Float[Array, " outputs"]


@from_python
def inspected(chart: Chart, family: Family, xs: Array, values: Array, count: Array) -> Inspection:
    def inspect(x: Array, values: Array) -> Inspection:
        model, y = family.at(values).model, chart.point(x)
        jacobian = jnp.where(chart.pinned[None], 0.0, jax.jacfwd(lambda y: model(0.0, y))(y))
        terms = jnp.abs(jacobian) @ jnp.where(chart.log, jnp.abs(y), jnp.abs(y) + jnp.abs(chart.scale))
        terms += _LEAST_TERM * chart.rate * jnp.abs(chart.scale)
        return Inspection(
            imbalance=jnp.max(jnp.abs(model(0.0, y)) / terms),
            eigenvalues=graded_spectrum(level_jacobian(model, chart, x)),
            outputs=output_values(model, 0.0, chart.state(x)),
        )

    return _each(inspect, count, xs, values)


@from_python
def equilibrium_near(chart: Chart, family: Family, values: Array, y: Array) -> tuple[Array, Array]:
    """The equilibrium near a state, or NaN; and the eigenvalues there, or else at the state."""
    model, start = family.at(values).model, chart.coordinates(y)
    x, status = settle_on(model, chart, start)[0]
    eigenvalues = graded_spectrum(level_jacobian(model, chart, jnp.where(status == Status.ok, x, start)))
    return jnp.where(status == Status.ok, chart.state(x), jnp.nan), eigenvalues


@from_python
def lyapunov_coefficient(chart: Chart, family: Family, values: Array, x: Array, omega: Array) -> Array:
    return normal_form(family.at(values).model, chart, x, omega)[0]


@from_python
def near(system: AbstractSystem, *arguments: PyTree) -> Array:
    """The unknowns of a system of bifurcations, from those of the object that bifurcates."""
    return system.near(*arguments)  # pyright: ignore[reportAttributeAccessIssue]


@from_python
def sampled(system: AbstractPeriodic, z: Array, phases: Array) -> Array:
    return system.sample(z, phases)


@from_python
def plain_chart(family: Family, values: Array, faces: Bool[Array, "faces n"]) -> tuple[Chart, Array]:
    """The chart of the model at some values, and which of the faces it keeps invariant."""
    model = family.at(values).model
    chart = Chart.of(model)
    return chart, is_invariant(model, chart, faces)


@from_python
def totals_status(family: Family, values: Array) -> Array:
    return level_status(family.at(values).model)


@from_python
def start_and_period(family: Family, values: Array) -> tuple[Array, Array | None]:
    model = family.at(values).model
    return start_of(model), None if model.forcing_period is None else jnp.asarray(model.forcing_period, float)


@from_python
def face_chart(chart: Chart, family: Family, values: Array, pinned: Array) -> Chart:
    return chart.on_face(family.at(values).model, pinned)


@hot_from_python
def equilibria_on(chart: Chart, family: Family, places: Array, count: Array) -> tuple[Array, Array, Array]:
    """At each place: where searches ended, which are distinct equilibria, and if one is degenerate."""

    def at(values: Array) -> tuple[Array, Array, Array]:
        xs, statuses = search(family.at(values).model, chart, _STARTS)
        degenerate = (statuses == Status.degenerate) & jnp.all(jnp.abs(xs) < _DRIFTED, axis=1)
        return xs, first_of_each(xs, statuses == Status.ok), jnp.any(degenerate)

    return _each(at, count, places)


@hot_from_python
def community(family: Family, values: Array) -> tuple[Array, Array]:
    """The steady state that no absent species can invade, and whether it was found."""
    chart, x, status = uninvadable_state(family.at(values).model)
    return chart.state(x), status == Status.ok


@hot_from_python
def states_at(
    chart: Chart, family: Family, values: Array, y: Array, ts: Array, rtol: Array, steps: Array
) -> Array:
    """The run from y at `ts[0]`, at the later times. It is NaN if it needs more steps."""
    model = family.at(values).model
    return flow(model, y, ts, integrator_for(model, chart.scale, rtol, steps, repeating=True)).ys


class Settled(NamedTuple):
    """Where a run ended up: a `Kind`, the last cycle tried, and the last state."""

    kind: Array
    status: Array
    orbit: Orbit
    period: Array
    y: Array


@hot_from_python
def settled(family: Family, values: Array, y: Array) -> Settled:
    model = family.at(values).model
    state = settle(*begin(model, y, None, _SETTLING_SEGMENTS, _RTOL, method_is_open(model)), _SETTLING_STEPS)
    kind = jnp.where(state.status == Status.ok, state.kind, np.int32(Kind.undecided))
    orbit, period = state.cycle.orbit(state.u), state.cycle.period(state.u, model)
    return Settled(kind=kind, status=state.status, orbit=orbit, period=period, y=state.watch.run.y)
