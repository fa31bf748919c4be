"""Measuring a solved cycle: its extremes, means and samples."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.family import as_model
from .._model.structure import is_forced
from .._numerics.derivatives import implicit_root
from .._stepping.flow import flow
from .._stepping.integrate import Integrator, Piece
from .._systems.shooting import Shooting


class Extent(NamedTuple):
    """For each state: its least and greatest value and their times, its integral, and its count of maxima."""

    bounds: Float[Array, "2 n"]
    times: Float[Array, "2 n"]
    integral: Float[Array, " n"]
    maxima: Array

    @classmethod
    def at(cls, t: Array, y: Array) -> "Extent":
        return cls(jnp.stack([y, y]), jnp.full((2, len(y)), t), jnp.zeros_like(y), jnp.zeros(len(y), int))

    def including(self, t: Array, piece: Piece) -> "Extent":
        fraction = piece.turn()
        value = jnp.where(fraction < 1, piece.at(fraction), piece.y1)[None]
        beyond = jnp.concatenate([value < self.bounds[:1], value > self.bounds[1:]])
        return Extent(
            jnp.where(beyond, value, self.bounds),
            jnp.where(beyond, (t + fraction * piece.h)[None], self.times),
            self.integral + piece.integral(),
            self.maxima + ((piece.f0 > 0) & (piece.f1 <= 0)),
        )

    def merged(self) -> "Extent":
        """One extent from a batch of them."""
        best = jnp.argmax(self.bounds * np.array([-1, 1])[None, :, None], axis=0)[None]
        bounds, times = (jnp.take_along_axis(a, best, axis=0)[0] for a in (self.bounds, self.times))
        return Extent(bounds, times, jnp.sum(self.integral, axis=0), jnp.sum(self.maxima, axis=0))

    def loops(self) -> Array:
        """The number of maxima of the varying state that has fewest."""
        varies = self.bounds[1] - self.bounds[0] > 1e-7 * jnp.max(jnp.abs(self.bounds), axis=0)
        return jnp.where(jnp.any(varies), jnp.maximum(jnp.min(jnp.where(varies, self.maxima, 2**30)), 1), 1)


def traverse(field: Any, integrator: Integrator, starts: Array, spans: Array) -> tuple[Array, Extent]:
    """The ends of a batch of runs, and the extent of them all."""

    def one(y: Array, span: Array) -> tuple[Array, Extent]:
        run = integrator.start(field, span[0], y)
        run, extent = integrator.fold(field, run, span[1], Extent.including, Extent.at(span[0], y))
        return run.y, extent

    ends, extents = jax.vmap(one)(starts, spans)
    return ends, extents.merged()


def measure(cycle: Shooting, u: Array, source: Any) -> Extent:
    """The extent of a cycle, with its times as shares of the period and its integral as the mean."""
    cycle, u, source = jax.lax.stop_gradient((cycle, u, source))
    starts, period = jax.vmap(cycle.chart.point)(cycle.nodes(u)), cycle.period(u, source)
    extent = traverse(source, cycle.integrator(source), starts, cycle.spans(u, source))[1]
    alive = ~cycle.chart.pinned
    return Extent(
        extent.bounds * alive[None], extent.times / period, extent.integral / period * alive, extent.maxima
    )


def state_at(phase: Array, cycle: Shooting, u: Array, source: Any) -> Array:
    """The state at a share of the period, from the node before it."""
    phase = phase - jnp.floor(phase)
    i = jnp.sum(jnp.cumsum(cycle.fractions)[:-1] <= phase)
    span = jnp.stack([cycle.spans(u, source)[i, 0], phase * cycle.period(u, source)])
    y = flow(source, cycle.chart.point(cycle.nodes(u)[i]), span, cycle.integrator(source)).ys[0]
    return jnp.where(cycle.chart.pinned, 0.0, y)


def smooth_bounds(phases: Float[Array, "2 n"], args: tuple[Shooting, Array, Any]) -> Float[Array, "2 n"]:
    """The extremes reached at known phases, as functions with the right first and second derivatives."""
    cycle, u, source = args
    period = cycle.period(u, source)

    def extreme(phase: Array, i: Any) -> Array:
        t, y = phase * period, state_at(phase, *args)
        slope = source(t, y)
        bend = jax.jvp(lambda t, y: source(t, y), (t, y), (jnp.ones(()), slope))[1][i]
        # At a kink of the forcing the extreme is a corner, which does not move.
        smooth = jnp.abs(slope[i]) < 1e-4 * period * jnp.abs(bend)
        return y[i] - jnp.where(smooth, slope[i] ** 2 / (2 * jnp.where(smooth, bend, 1.0)), 0.0)

    return jax.vmap(extreme)(phases.ravel(), np.tile(np.arange(phases.shape[1]), 2)).reshape(phases.shape)


class _Accumulating(eqx.Module):
    """A field whose state is followed by its own integral."""

    field: Any

    def __call__(self, t: Array, state: Array) -> Array:
        y = state[: len(state) // 2]
        return jnp.concatenate([self.field(t, y), y])


def smooth_mean(_: Any, args: tuple[Shooting, Array, Any]) -> Float[Array, " n"]:
    cycle, u, source = args
    period, n, integrator = cycle.period(u, source), len(cycle.chart.scale), cycle.integrator(source)
    integrator = eqx.tree_at(
        lambda i: i.scale, integrator, jnp.append(integrator.scale, integrator.scale * period)
    )

    def integral(x: Array, span: Array) -> Array:
        start = jnp.append(cycle.chart.point(x), jnp.zeros(n))
        return flow(_Accumulating(source), start, span, integrator).ys[0, n:]

    return (
        jnp.sum(jax.vmap(integral)(cycle.nodes(u), cycle.spans(u, source)), axis=0)
        / period
        * ~cycle.chart.pinned
    )


def samples(count: int, extent: Extent, args: tuple[Shooting, Array, Any]) -> Float[Array, "count n"]:
    """States at even times over one period, from the peak of the first state that varies, or from time 0."""
    start = jnp.zeros(1)
    if not is_forced(as_model(args[2])):
        low, high = extent.bounds
        i = jnp.argmax(high - low > 1e-9 * jnp.abs(high))
        start = implicit_root(_slope, extent.times[1, i][None], (i, args))
    return jax.vmap(lambda phase: state_at(phase, *args))(start + np.linspace(0, 1, count))


def _slope(phase: Array, args: tuple[Array, tuple[Shooting, Array, Any]]) -> Array:
    return args[1][2](0.0, state_at(phase[0], *args[1]))[args[0]][None]
