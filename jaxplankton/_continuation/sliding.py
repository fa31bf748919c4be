"""Multiple shooting whose segments may stretch, for following a cycle as its slow passages lengthen."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.component import changed
from .._model.family import as_model
from .._model.structure import is_forced
from .._stepping.integrate import Integrator
from .._systems.shooting import CriticalShooting, Shooting


class Rationed(Shooting):
    """A system whose segments fail after `ration` steps, so that a hopeless guess fails soon."""

    ration: Array

    def integrator(self, source: Any) -> Integrator:
        return changed(super().integrator(source), max_steps=self.ration)


class Sliding(eqx.Module):
    """Unknowns: those of `inner`, then the logarithm of each segment's share of the period.

    With fixed shares, one longer passage pushes every node along the orbit, and steps must be tiny.
    Here the nodes and shares move as little as they can from the guess. A forced response keeps its shares.
    """

    inner: Shooting | CriticalShooting
    shares: Float[Array, " segments"]
    # How moving a node forward changes the distance from the guess: through the node, and through shares.
    pull: Float[Array, "segments n"]
    spring: Float[Array, "segments 2"]

    @classmethod
    def around(cls, inner: Shooting | CriticalShooting, u: Array, source: Any, ration: Array) -> "Sliding":
        """The system for the guess u."""
        cycle = cycle_of(inner)
        count = len(cycle.fractions)
        shares, cycle = u[-count:], changed(cycle.recentre(u, source), ration=ration)
        if isinstance(inner, CriticalShooting):
            mode = jnp.split(u[:-count], 2)[1]
            inner = changed(inner, reference=mode / jnp.linalg.norm(mode))
        durations = jnp.exp(shares)
        # Stretching a segment by a factor e costs as much as moving a node by its coordinates' own size.
        cost = 1 + jnp.mean((cycle.anchor * ~cycle.chart.log[None]) ** 2)
        # `along` is the velocity scaled to length 1, and `durations` are shares of the period.
        speed = jnp.linalg.norm(jax.vmap(lambda x: cycle.chart.velocity(source, x))(cycle.anchor))
        cost /= speed * jnp.exp(u[cycle.anchor.size]) + 1e-300
        spring = cost / jnp.stack([jnp.roll(durations, 1), -durations], axis=1)
        size = jnp.linalg.norm(cycle.along, axis=1, keepdims=True) + jnp.abs(spring).max(
            axis=1, keepdims=True
        )
        return cls(with_cycle(inner, cycle), shares, cycle.along / size, spring / size)

    @property
    def relative(self) -> Array:
        return jnp.concatenate([self.inner.relative, jnp.ones(len(self.shares))])

    def cycle(self, u: Array) -> Shooting:
        return changed(cycle_of(self.inner), fractions=jax.nn.softmax(u[-len(self.shares) :]))

    def residual(self, u: Array, source: Any) -> tuple[Array, Array]:
        count, cycle = len(self.shares), self.cycle(u)
        gaps, steps = with_cycle(self.inner, cycle).residual(u[:-count], source)
        stretch = u[-count:] - self.shares
        if is_forced(as_model(source)):
            return jnp.concatenate([gaps, stretch]), steps
        forces = jnp.sum(self.pull * (cycle.nodes(u) - cycle.anchor), axis=1)
        forces += self.spring[:, 0] * jnp.roll(stretch, 1) + self.spring[:, 1] * stretch
        # The cycle's phase condition is the sum of the forces, so the first makes way for the total share.
        return jnp.concatenate([gaps, forces.at[0].set(jax.nn.logsumexp(u[-count:]))]), steps


def cycle_of(system: Shooting | CriticalShooting) -> Shooting:
    return system.cycle if isinstance(system, CriticalShooting) else system


def with_cycle(system: Shooting | CriticalShooting, cycle: Shooting) -> Shooting | CriticalShooting:
    return changed(system, cycle=cycle) if isinstance(system, CriticalShooting) else cycle
