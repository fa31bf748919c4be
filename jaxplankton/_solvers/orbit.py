"""Measuring a solved cycle: its extremes, means and samples."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.component import changed
from .._model.family import as_model
from .._model.model import Model
from .._model.structure import is_forced
from .._numerics.derivatives import differentiate_as, implicit_root
from .._stepping.extensions import Accumulating
from .._stepping.flow import flow
from .._systems.shooting import MANY_STATES, Shooting
from .extent import Extent as Extent
from .extent import Observe, Observer, states
from .extent import traverse as traverse

OnCycle = tuple[Shooting, Array, Any]

# An extreme is a smooth turn if its slope would change sign within this share of the period.
_TURNING = 1e-4
# A state varies along a cycle if its range is more than this share of it.
_VARIES = 1e-9


def measure(cycle: Shooting, u: Array, source: PyTree, observe: Observe = states) -> Extent:
    """The extent of a cycle, with its times as shares of the period and its integral as the mean."""
    cycle, u, source = jax.lax.stop_gradient((cycle, u, source))
    starts, period = jax.vmap(lambda x: cycle.point(x, source))(cycle.nodes(u)), cycle.period(u, source)
    spans = cycle.spans(u, source)
    extent = traverse(source, cycle.integrator(source), starts, spans, observe, cycle.chart.pinned)[1]
    return extent._replace(times=extent.times / period, integral=extent.integral / period)


def cycle_extent(
    system: Shooting, u: Array, model: Model, observe: Observe = states
) -> tuple[Extent, Array, Array]:
    """The extent of what is observed on a cycle, with its extremes and mean as differentiable functions."""
    extent, args = measure(system, u, model, observe), (system, u, model)
    bounds = differentiate_as(functools.partial(smooth_bounds, observe), extent.bounds, args, extent.times)
    mean = differentiate_as(functools.partial(smooth_mean, observe), extent.integral, args, extent.bounds)
    return extent, bounds, mean


def state_at(phase: Array, cycle: Shooting, u: Array, source: PyTree) -> Array:
    """The state at a share of the period, from the node before it."""
    phase = phase - jnp.floor(phase)
    i = jnp.sum(jnp.cumsum(cycle.fractions)[:-1] <= phase)
    span = jnp.stack([cycle.spans(u, source)[i, 0], phase * cycle.period(u, source)])
    start = cycle.point(cycle.nodes(u)[i], source)
    y = flow(source, start, span, cycle.integrator(source), whole_in_start=False).ys[0]
    return jnp.where(cycle.chart.pinned, 0.0, y)


def smooth_bounds(observe: Observe, phases: Float[Array, "2 m"], args: OnCycle) -> Float[Array, "2 m"]:
    """The extremes reached at known phases, as functions with the right first and second derivatives."""
    cycle, u, source = args
    period, calendar = cycle.period(u, source), cycle.integrator(source).calendar(source)
    observer = Observer(observe)

    def extreme(phase: Array, i: Array, sign: Array) -> Array:
        on_break, t = calendar.moving(phase * period)
        y = state_at(t / period if calendar.breaks else phase, *args)

        def slope(t: Array, y: Array) -> Array:
            return observer.moving(source, t, y, source(t, y))[1][i]

        rise, bend = jax.jvp(slope, (t, y), (jnp.ones(()), source(t, y)))
        smooth = (jnp.abs(rise) < _TURNING * period * jnp.abs(bend)) & ~on_break
        turn = jnp.where(smooth, rise**2 / (2 * jnp.where(smooth, bend, 1.0)), 0.0)
        # On a break the extreme is a corner, which moves with the break, and may lie on either side of it.
        sides = observer.either_side(calendar, source, t, y)[:, i]
        return jnp.where(sign * sides[1] > sign * sides[0], sides[1], sides[0]) - turn

    count = phases.shape[1]
    which, signs = jnp.tile(jnp.arange(count), 2), jnp.repeat(jnp.array([-1.0, 1.0]), count)
    return jax.vmap(extreme)(phases.ravel(), which, signs).reshape(phases.shape)


def smooth_mean(observe: Observe, bounds: Float[Array, "2 m"], args: OnCycle) -> Float[Array, " m"]:
    """The mean of what lies within these bounds, as a differentiable function."""
    cycle, u, source = args
    period, n, integrator = cycle.period(u, source), len(cycle.chart.scale), cycle.integrator(source)
    # Each integral starts so high that it stays positive, which also gives its error a scale.
    size = jnp.max(jnp.abs(bounds), axis=0)
    offset = 2 * jnp.where(size > 0, size, 1.0) * jax.lax.stop_gradient(period)
    integrator = changed(integrator, scale=jnp.append(integrator.scale, offset))
    field = Accumulating(source, Observer(observe), n)

    def integral(x: Array, span: Array) -> Array:
        start = jnp.append(cycle.point(x, source), offset)
        return flow(field, start, span, integrator, whole_in_start=False).ys[0, n:] - offset

    return jnp.sum(jax.vmap(integral)(cycle.nodes(u), cycle.spans(u, source)), axis=0) / period * (size > 0)


def samples(count: int, extent: Extent, args: OnCycle) -> Float[Array, "count n"]:
    """States at even times over one period, from the peak of the first state that varies, or from time 0."""
    start = jnp.zeros(1)
    if not is_forced(as_model(args[2])):
        low, high = extent.bounds
        i = jnp.argmax(high - low > _VARIES * jnp.abs(high))
        start = implicit_root(_slope, extent.times[1, i][None], (i, args))
    phases = start + np.linspace(0, 1, count)
    if len(args[0].chart.scale) > MANY_STATES:
        return _in_one_lap(phases, *args)
    return jax.vmap(lambda phase: state_at(phase, *args))(phases)


def _in_one_lap(phases: Array, cycle: Shooting, u: Array, source: PyTree) -> Array:
    """`state_at` for many phases, from one run of each segment through all that lie in it."""
    phases = phases - jnp.floor(phases)
    order, spans = jnp.argsort(phases), cycle.spans(u, source)
    times = phases[order] * cycle.period(u, source)
    owners = jnp.searchsorted(spans[1:, 0], times, side="right", method="compare_all")

    def segment(i: Array) -> Array:
        # The times of other segments are moved to the ends of this one, where they take no steps.
        ts = jnp.where(owners < i, spans[i, 0], jnp.where(owners > i, spans[i, 1], times))
        start = cycle.point(cycle.nodes(u)[i], source)
        ys = flow(
            source, start, jnp.append(spans[i, 0], ts), cycle.integrator(source), whole_in_start=False
        ).ys
        return jnp.where((owners == i)[:, None] & ~cycle.chart.pinned[None], ys, 0.0)

    return jnp.sum(jax.lax.map(segment, jnp.arange(len(spans))), axis=0)[jnp.argsort(order)]


def _slope(phase: Array, args: tuple[Array, OnCycle]) -> Array:
    return args[1][2](0.0, state_at(phase[0], *args[1]))[args[0]][None]
