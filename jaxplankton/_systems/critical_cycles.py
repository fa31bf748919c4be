"""Cycles with a multiplier on the unit circle: folds, period doublings and tori (Doedel et al. 2003).

Each point carries the perturbation that has that multiplier, which obeys the linearised equations.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.ring import null_mode
from .periodic import AbstractPeriodic
from .segments import Blocks, Ring
from .system import End, Findings, first_end, without

# Nearer to 0 or π than this, the angle of a torus's multipliers is a strong resonance.
_RESONANT = 2e-2
# How much a torus's angle counts in arclength.
_ANGLE_WEIGHT = 0.3


class AbstractCritical(AbstractPeriodic):
    """One scalar follows the period."""

    own_scalars: ClassVar[int] = 1

    def stretching(self, scalars: Array) -> Array:
        """By how much the perturbation lengthens the logarithm of the period."""
        return jnp.zeros(())

    def lifted(self, function: Callable[[Array, Array], tuple], point: Array, scalars: Array) -> tuple:
        x, stretch = point[: self.n], jnp.zeros_like(scalars).at[0].set(self.stretching(scalars))

        def along(v: Array) -> tuple:
            return jax.jvp(function, (x, scalars), (v, stretch), has_aux=True)

        value, moved, aux = jax.vmap(along, out_axes=(None, 0, None))(point[self.n :].reshape(-1, self.n))
        return jnp.append(value, moved), aux

    def near(self, cycle: Ring, blocks: Float[Array, "segments n n"], scalar: Array) -> Array:
        """The unknowns at a plain cycle with these segments, which has the blocks and nearly the multiplier.

        `scalar` is the angle of a torus's multiplier, and otherwise 0.
        """
        n, scalars = self.n, jnp.insert(cycle.scalars, 1, scalar)
        twist = jax.jacfwd(lambda v: self.twisted(jnp.pad(v, (n, 0)), scalars)[n:])(
            jnp.zeros(self.perturbations * n)
        )
        living = ~self.chart.pinned
        blocks = jnp.where((living[None] & living[:, None])[None], blocks, 0.0)
        blocks = jax.vmap(lambda block: jnp.kron(np.eye(self.perturbations), block))(blocks)

        def drift(x: Array, share: Array) -> Array:
            lengthening = self.stretching(jnp.ones_like(scalars)) * jnp.exp(scalars[0]) * share
            return jnp.tile(
                lengthening * self.chart.velocity(self.model(scalars), x) * living, self.perturbations
            )

        drifts = jax.vmap(drift)(jnp.roll(cycle.nodes, -1, axis=0), cycle.shares)
        nodes, stretching = null_mode(blocks.at[-1].set(twist @ blocks[-1]), drifts)
        nodes *= jnp.tile(living, self.perturbations)[None]
        # The equations are linear in the perturbation, so straight lines between the nodes will do.
        ends = jnp.roll(nodes, -1, axis=0).at[-1].set(twist.T @ nodes[0])
        mode = nodes[:, None] + self.segments.abscissae[None, :, None] * (ends - nodes)[:, None]
        points = jnp.concatenate([cycle.points, mode], axis=2)
        return self.joined(Ring(points, cycle.log_shares, scalars.at[1].add(stretching)))

    def _length(self, ring: Ring) -> Array:
        return (
            jnp.sum(ring.nodes[:, self.n :] ** 2) / self.segments.count + self.stretching(ring.scalars) ** 2
        )


class CriticalCycles(AbstractCritical):
    """Folds of cycles if `multiplier` is 1, and period doublings if it is -1. The scalar is `stretching`."""

    multiplier: Float[Array, ""] | np.float64

    perturbations: ClassVar[int] = 1

    def stretching(self, scalars: Array) -> Array:
        return jnp.where((self.multiplier > 0) & (not self.forced), scalars[1], 0.0)

    def twisted(self, end: Array, scalars: Array) -> Array:
        return end.at[self.n :].multiply(self.multiplier)

    def conditions(self, ring: Ring, anchor: Ring, chords: Array) -> list[Array]:
        # The flow itself has the multiplier 1, so at a fold the perturbation must lie across it.
        across = jnp.sum(chords * ring.nodes[:, self.n :])
        fold = (self.multiplier > 0) & (not self.forced)
        return [
            *super().conditions(ring, anchor, chords),
            jnp.where(fold, across, ring.scalars[1]),
            self._length(ring) - 1,
        ]

    def other_modes(self, ring: Ring, exponents: Array) -> Array:
        return without(exponents, jnp.argmin(jnp.abs(exponents - 1j * np.pi * (self.multiplier < 0))))


class Tori(AbstractCritical):
    """Neimark-Sacker points. The scalar is the angle by which a complex perturbation turns in a period."""

    perturbations: ClassVar[int] = 2

    def twisted(self, end: Array, scalars: Array) -> Array:
        x, real, imaginary = jnp.split(end, 3)
        cos, sin = jnp.cos(scalars[1]), jnp.sin(scalars[1])
        return jnp.concatenate([x, cos * real + sin * imaginary, cos * imaginary - sin * real])

    def conditions(self, ring: Ring, anchor: Ring, chords: Array) -> list[Array]:
        (_, real, imaginary), (_, real0, imaginary0) = (jnp.split(r.nodes, 3, axis=1) for r in (ring, anchor))
        turned = jnp.sum(real * imaginary0 - imaginary * real0) / self.segments.count
        return [*super().conditions(ring, anchor, chords), turned, self._length(ring) - 1]

    def weights(self, z: Array) -> Array:
        # The angle races at a resonance, where the curve stands all but still.
        return super().weights(z).at[-1].set(_ANGLE_WEIGHT)

    def other_modes(self, ring: Ring, exponents: Array) -> Array:
        for angle in (ring.scalars[1], -ring.scalars[1]):
            exponents = without(exponents, jnp.argmin(jnp.abs(exponents - 1j * angle)))
        return exponents

    def examine(self, z: Array, tangent: Array, learnt: Blocks) -> Findings:
        """The first test is 0 just short of a strong resonance."""
        findings, angle = super().examine(z, tangent, learnt), self.ring(z).scalars[1]
        room = jnp.minimum(angle, np.pi - angle) - _RESONANT
        end = first_end((room < 0, End.resonance), (True, findings.end))
        return findings._replace(tests=jnp.stack([room, jnp.nan]), end=end)
