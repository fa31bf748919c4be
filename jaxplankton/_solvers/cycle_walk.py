"""What a walk needs of a cycle, whose nodes can slide along it and whose size can shrink to nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.component import changed
from .._model.family import as_model
from .._model.model import Model
from .._model.structure import is_forced
from .._systems.shooting import Shooting
from .orbit import state_at

_SAMPLES_A_SEGMENT = 8


class WalkingCycle(Shooting):
    def across(self, u: Array, du: Array, source: Any) -> Array:
        """A change of the unknowns, without the part that only slides nodes along the orbit."""
        return self._slides(u, du, source)[1]

    def moved(self, u: Array, du: Array, source: Any) -> tuple["WalkingCycle", Array]:
        """The cycle u + du, with segments retimed so that no node slides round a bend of the orbit."""
        slides, du = self._slides(u, du, source)
        lengths = jnp.exp(u[-1]) * self.fractions
        growth = du[-1] * lengths - (jnp.roll(slides, -1) - slides)
        lengths = jnp.maximum(lengths + growth, 0.1 * lengths)
        u = jnp.append((u + du)[:-1], jnp.log(jnp.sum(lengths)))
        return changed(self, fractions=lengths / jnp.sum(lengths), anchor=self.nodes(u)), u

    def evened(self, u: Array, source: Any) -> tuple["WalkingCycle", Array]:
        """The same cycle, with its nodes nearer to an even spacing in time and distance."""
        nodes, count = self.nodes(u), len(self.fractions)
        chords = jnp.linalg.norm(jnp.roll(nodes, -1, axis=0) - nodes, axis=1) + 1e-12
        costs = 0.25 * self.fractions + 0.25 * chords / jnp.sum(chords) + 0.5 / count
        phases = jnp.interp(np.linspace(0, 1, count + 1), _edges(costs), _edges(self.fractions))
        nodes = self._at(phases[:-1], u, source)
        return changed(self, fractions=jnp.diff(phases), anchor=nodes), jnp.append(nodes, u[-1])

    def continues(self, before: "WalkingCycle") -> Array:
        """Whether a branch goes on, and has not shrunk to a point or passed through one."""
        now, then = (cycle.anchor - jnp.mean(cycle.anchor, axis=0, keepdims=True) for cycle in (self, before))
        forced = jnp.all(self.along == 0)
        # Nearer a Hopf point than this, a multiplier cannot be told from 1.
        sizeable = jnp.max(jnp.abs(now)) >= jnp.minimum(3e-3, jnp.max(jnp.abs(then)))
        return forced | (sizeable & (jnp.sum(now * then) > 0))

    def first_loop(self, u: Array, model: Model) -> tuple["WalkingCycle", Array, Array]:
        """The first of a doubled cycle's two loops as a guess at a cycle, and whether it nearly closes."""
        count = len(self.fractions)
        places = np.arange(0, count, 1 / _SAMPLES_A_SEGMENT)
        phases = jnp.interp(places, np.arange(count + 1.0), _edges(self.fractions))
        nodes = self._at(phases, u, model)
        if is_forced(model):
            last, share, closes = jnp.sum(phases < 0.5), 0.5, self.repeats % 2 == 0
            half = changed(self, repeats=self.repeats / 2)
        else:
            gaps = jnp.max(jnp.abs(nodes - nodes[:1]), axis=1)
            last = jnp.argmin(jnp.where(jnp.abs(phases - 0.5) < 0.2, gaps, jnp.inf))
            half, share, closes = self, phases[last], gaps[last] < 0.3 * jnp.max(gaps)
        chosen = last * np.arange(count) // count
        u = jnp.append(nodes[chosen], u[-1] + (0.0 if is_forced(model) else jnp.log(share)))
        half = changed(half, fractions=jnp.diff(jnp.append(phases[chosen] / share, 1.0)))
        return half.recentre(u, model), u, closes

    def _at(self, phases: Array, u: Array, source: Any) -> Array:
        return jax.vmap(lambda phase: self.chart.coordinates(state_at(phase, self, u, source)))(phases)

    def _slides(self, u: Array, du: Array, source: Any) -> tuple[Array, Array]:
        """For how long a change carries each node along the flow, in units of 1/rate, and the rest of it."""
        if is_forced(as_model(source)):
            return jnp.zeros_like(self.fractions), du
        velocities = jax.vmap(lambda x: self.chart.velocity(source, x))(self.nodes(u))
        slides = jnp.sum(self.nodes(du) * velocities, axis=1) / jnp.sum(velocities**2, axis=1)
        return slides, jnp.append(self.nodes(du) - slides[:, None] * velocities, du[-1])


def _edges(shares: Array) -> Array:
    return jnp.append(0.0, jnp.cumsum(shares))
