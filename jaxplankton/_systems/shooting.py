"""The defining system of a cycle by multiple shooting."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.events import has_breaks
from .._model.family import as_model
from .._model.scales import integrator_for
from .._model.structure import is_forced
from .._stepping.flow import flow
from .._stepping.integrate import Integrator
from .chart import Chart
from .multipliers import transverse_blocks

# A segment that needs more steps is stiff, or its guess is hopeless.
SEGMENT_STEPS = 20_000
# Beyond so many states a linearisation costs far more than a run.
MANY_STATES = 40
# An extinct state's node counts this much, which keeps the system regular where it becomes able to invade.
_EXTINCT_WEIGHT = 1e8


class Orbit(NamedTuple):
    """A cycle as states, and the share of the period that follows each."""

    nodes: Float[Array, "segments n"]
    fractions: Float[Array, " segments"]


class Shooting(eqx.Module):
    """Unknowns: the coordinates of the node that starts each segment, then the logarithm of the period.

    The nodes may not slide along the orbit from `anchor`, in the direction `along`. A forced response has
    no such freedom: it starts at time 0 and lasts `repeats` forcing periods, and its last unknown is 0.
    """

    chart: Chart
    fractions: Float[Array, " segments"]
    anchor: Float[Array, "segments n"]
    along: Float[Array, "segments n"]
    repeats: Float[Array, ""]
    rtol: Float[Array, ""]

    @classmethod
    def through(
        cls, chart: Chart, orbit: Orbit, period: Array, source: PyTree, rtol: ArrayLike
    ) -> tuple["Shooting", Array]:
        """The system for an approximate cycle, and its unknowns."""
        model, nodes = as_model(source), jax.vmap(chart.coordinates)(orbit.nodes) * ~chart.pinned[None]
        repeats = (
            jnp.maximum(jnp.round(period / model.forcing_period), 1) if is_forced(model) else jnp.ones(())
        )
        u = jnp.append(nodes, 0.0 if is_forced(model) else jnp.log(period * chart.rate))
        along = jnp.zeros_like(nodes)
        if not is_forced(model):
            along = jax.vmap(lambda x: chart.velocity(source, x))(nodes)
            along /= jnp.linalg.norm(along) + 1e-300
        rtol = jnp.asarray(rtol, float)
        return cls(chart, orbit.fractions, anchor=nodes, along=along, repeats=repeats, rtol=rtol), u

    @property
    def relative(self) -> Array:
        return jnp.append(jnp.tile(self.chart.relative, len(self.fractions)), 0.0)

    def nodes(self, u: Array) -> Float[Array, "segments n"]:
        return u[: self.anchor.size].reshape(self.anchor.shape)

    def period(self, u: Array, source: PyTree) -> Array:
        model = as_model(source)
        return (
            self.repeats * model.forcing_period
            if is_forced(model)
            else jnp.exp(u[self.anchor.size]) / self.chart.rate
        )

    def spans(self, u: Array, source: PyTree) -> Float[Array, "segments 2"]:
        """The times at which each segment starts and ends."""
        ends = jnp.cumsum(self.fractions)
        return self.period(u, source) * jnp.stack([jnp.append(0.0, ends[:-1]), ends], axis=1)

    def orbit(self, u: Array) -> Orbit:
        return Orbit(jax.vmap(self.chart.state)(self.nodes(u)), self.fractions)

    def integrator(self, source: PyTree) -> Integrator:
        return integrator_for(as_model(source), self.chart.scale, self.rtol, SEGMENT_STEPS, repeating=True)

    def point(self, x: Array, source: PyTree) -> Array:
        """The state at a node. A state that is used up or removed for a time has no logarithm, and Newton's
        method must not leave it a rounding error below zero.
        """
        model, y = as_model(source), self.chart.point(x)
        if model.nonnegative and has_breaks(model):
            return y - jax.lax.stop_gradient(jnp.minimum(y, 0.0))
        return y

    def arrive(self, y: Array, source: PyTree) -> Array:
        """The coordinates of a segment's end, put back on the level of the totals."""
        return self.chart.coordinates(y) + self.chart.to_level(as_model(source), y)

    def shoot(self, x: Array, span: Array, source: PyTree) -> Array:
        """The coordinates at the end of the segment from the node x."""
        return self.arrive(flow(source, self.point(x, source), span, self.integrator(source)).ys[0], source)

    def residual(self, u: Array, source: PyTree) -> Array:
        """The gaps between segments, then the phase."""
        ends = jax.vmap(self.shoot, in_axes=(0, 0, None))(self.nodes(u), self.spans(u, source), source)
        return self.join(ends, u, source)

    @property
    def weights(self) -> Float[Array, " n"]:
        """How much each state of a node counts in the gap before it."""
        return jnp.where(self.chart.pinned, _EXTINCT_WEIGHT, 1.0)

    def join(self, ends: Array, u: Array, source: PyTree) -> Array:
        nodes = self.nodes(u)
        phase = u[nodes.size] if is_forced(as_model(source)) else jnp.sum(self.along * (nodes - self.anchor))
        return jnp.append(ends - self.weights[None] * jnp.roll(nodes, -1, axis=0), phase)

    def factors(self, u: Array, source: PyTree, blocks: Array, ignored: Array | None = None) -> Array:
        """The blocks without the directions of the totals and of the flow, whose multipliers are 1.

        Perturbations of `ignored` states are made to decay.
        """
        model, chart = as_model(source), self.chart
        ignored = jnp.zeros_like(chart.pinned) if ignored is None else ignored
        blocks = jnp.where((ignored[None] | ignored[:, None])[None], 0.5 * np.eye(len(ignored))[None], blocks)
        return transverse_blocks(chart, model, self.nodes(u), blocks, chart.pinned | ignored)

    def amplitude(self, u: Array) -> Array:
        return jnp.max(jnp.ptp(self.nodes(u), axis=0))
