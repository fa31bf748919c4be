"""A cycle as a ring of segments, each of which carries one node to the next."""

import abc
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.newton import linearise
from .chart import Chart
from .system import End, first_end


class Ring(NamedTuple):
    """The unknowns of a periodic system.

    Each segment has `points`, of which the first is its node, and a share of the period. The `scalars` are
    the logarithm of the period, any of the system's own, and the free parameters.
    """

    points: Float[Array, "segments points d"]
    log_shares: Float[Array, " segments"]
    scalars: Float[Array, " scalars"]

    @property
    def nodes(self) -> Float[Array, "segments d"]:
        return self.points[:, 0]

    @property
    def shares(self) -> Float[Array, " segments"]:
        return jax.nn.softmax(self.log_shares)

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        """The phase at which each segment starts, and then 1."""
        return jnp.concatenate([jnp.zeros(1), jnp.cumsum(self.shares)[:-1], jnp.ones(1)])

    def segment_of(self, phases: Float[Array, " k"]) -> Int[Array, " k"]:
        return jnp.searchsorted(
            self.edges[1:-1], phases, side="right", method="compare_all" if len(self.shares) < 100 else "scan"
        )


class Dynamics(Protocol):
    """The equations that segments discretise. Time is the phase, which runs from 0 to 1."""

    @property
    def chart(self) -> Chart: ...

    def slope(self, point: Array, phase: Array, scalars: Array) -> Array: ...

    def run(self, point: Array, phases: Float[Array, " 2"], scalars: Array) -> tuple[Array, Array]: ...


class Blocks(NamedTuple):
    """The segments, linearised in a change of the node, then of the scalars, and then in 1."""

    ends: Float[Array, "segments d"]
    jacobians: Float[Array, "segments d d+scalars"]
    # The change of the points within each segment.
    interior: Float[Array, "segments points-1 d d+scalars+1"]
    defect: Float[Array, ""]
    slopes: Float[Array, "segments points d"]
    # The integral of the Jacobian's diagonal over each segment.
    expansion: Float[Array, "segments n"]
    # The time steps of each segment that is a run.
    steps: Float[Array, " segments"]


class AbstractSegments(eqx.Module):
    """A way to discretise `Dynamics` in `count` segments."""

    count: int = eqx.field(static=True)

    # Whether `Blocks.expansion` holds for every state, and not only for an extinct one.
    knows_volume: ClassVar[bool]

    @property
    @abc.abstractmethod
    def abscissae(self) -> np.ndarray:
        """Where a segment's points lie, as shares of it."""

    @abc.abstractmethod
    def blocks(self, dynamics: Dynamics, ring: Ring) -> Blocks: ...

    @abc.abstractmethod
    def sample(self, dynamics: Dynamics, ring: Ring, phases: Float[Array, " k"]) -> Float[Array, "k d"]:
        """The solution at phases from 0 to 1."""

    @abc.abstractmethod
    def cost(self, chart: Chart, ring: Ring, blocks: Blocks) -> Float[Array, " segments"]:
        """A good mesh gives each segment the same cost."""

    @abc.abstractmethod
    def verdict(self, cost: Array, expansion: Array) -> tuple[Bool[Array, ""], Int[Array, ""]]:
        """Whether this mesh resolves the cycle, and an `End` if no mesh of these segments would for long."""

    @abc.abstractmethod
    def is_uneven(self, cost: Float[Array, " segments"]) -> Bool[Array, ""] | bool:
        """Whether a new mesh is worth its making."""

    def phases(self, edges: Float[Array, " segments+1"]) -> Float[Array, "segments points"]:
        return edges[:-1, None] + jnp.diff(edges)[:, None] * self.abscissae[None]


class Runs(AbstractSegments):
    """Multiple shooting: a segment is a run of the integrator, which steps onto every corner and event."""

    knows_volume: ClassVar[bool] = False
    # Beyond this many time steps in the mean segment, an explicit method is held back by stiffness.
    most_steps: ClassVar[int] = 2000
    # How much a segment's length in time counts in its cost, beside its steps.
    time_cost: ClassVar[float] = 0.3

    @property
    def abscissae(self) -> np.ndarray:
        return np.zeros(1)

    def blocks(self, dynamics: Dynamics, ring: Ring) -> Blocks:
        (count, d), edges = ring.nodes.shape, ring.edges

        def run(segment: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            node, phases = segment
            return linearise(lambda u: dynamics.run(u[:d], phases, u[d:]), jnp.append(node, ring.scalars))

        # One after another, since in lockstep every segment would take as many steps as the longest.
        ends, jacobians, steps = jax.lax.map(run, (ring.nodes, jnp.stack([edges[:-1], edges[1:]], axis=1)))
        slopes = jax.vmap(dynamics.slope, in_axes=(0, 0, None))(ring.nodes, edges[:-1], ring.scalars)
        gains = jnp.diagonal(jacobians, axis1=1, axis2=2)[:, : len(dynamics.chart.scale)]
        return Blocks(
            ends=ends,
            jacobians=jacobians,
            interior=jnp.zeros((count, 0, d, jacobians.shape[2] + 1)),
            defect=jnp.zeros(()),
            slopes=slopes[:, None],
            expansion=jnp.log(jnp.abs(gains) + 1e-300),
            steps=steps.astype(float),
        )

    def cost(self, chart: Chart, ring: Ring, blocks: Blocks) -> Array:
        return (1 - self.time_cost) * blocks.steps + self.time_cost * ring.shares * jnp.sum(blocks.steps)

    def sample(self, dynamics: Dynamics, ring: Ring, phases: Array) -> Array:
        segment = ring.segment_of(phases)
        spans = jnp.stack([ring.edges[segment], phases], axis=1)
        return jax.lax.map(
            lambda run: dynamics.run(run[0], run[1], ring.scalars)[0], (ring.nodes[segment], spans)
        )

    def verdict(self, cost: Array, expansion: Array) -> tuple[Array, Array]:
        return jnp.asarray(True), first_end((jnp.mean(cost) > self.most_steps, End.stiff))

    def is_uneven(self, cost: Array) -> Array:
        return (jnp.max(cost) > 2 * jnp.mean(cost)) | (jnp.min(cost) < jnp.mean(cost) / 4)
