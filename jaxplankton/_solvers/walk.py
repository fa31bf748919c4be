"""A compiled walk along branches to the nearest bifurcation, so that its solver needs no guess."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.family import Family, choose
from .._model.model import Model
from .._model.names import find_scalar
from .chart import Chart
from .corrector import correct, tangent_at
from .scales import start_of

_STEPS, _FIRST, _LONGEST = 200, 0.02, 0.2


class Free(NamedTuple):
    """The parameter solved for: its place among the model's numbers, and where it has a meaning."""

    chosen: np.ndarray
    limits: np.ndarray

    @classmethod
    def named(cls, model: Model, name: str) -> "Free":
        parameter = find_scalar(model, name)
        limits = parameter.description.limits
        if model.nonnegative and not parameter.description.meaning:
            limits = (0.0, np.inf)
        return cls(choose(model, [parameter]), np.array(limits))

    def family(self, model: Model, chart: Chart, value: Array | None) -> Family:
        """The family in which position 0 is `value`, or else the model's own, and 1 is twice that."""
        family = Family.of(model, self.chosen, np.zeros(1), np.ones(1))
        fixed = jax.lax.stop_gradient(family)
        origin = (
            jnp.sum(jnp.where(self.chosen > 0, fixed.values[None], 0.0), axis=1)
            if value is None
            else value[None]
        )
        # A parameter at 0 has no size of its own, so it takes that which would double the rates.
        x = chart.coordinates(
            jnp.where(start_of(fixed.at(origin).model) == 0, chart.scale, start_of(fixed.at(origin).model))
        )
        effect = jnp.max(jnp.abs(jax.jacfwd(lambda p: chart.velocity(fixed.at(p), x))(origin)))
        width = jnp.where(origin != 0, jnp.abs(origin), jnp.where(effect > 0, 1 / effect, 1.0))
        return Family.of(model, self.chosen, *jax.lax.stop_gradient((origin, width)))


class Test(NamedTuple):
    """How a bifurcation shows in the exponents: `count` changes by at least `jump` as `margin` passes 0."""

    count: Callable[[Array], Array]
    margin: Callable[[Array], Array]
    jump: int
    turns: bool | None


def _unstable_real(exponents: Array) -> Array:
    return jnp.sum((exponents.real > 0) & (exponents.imag == 0)) % 2


def _least(exponents: Array, among: Array) -> Array:
    return jnp.min(jnp.where(among, jnp.abs(exponents.real), 1e3))


def _flips(exponents: Array) -> Array:
    return jnp.abs(exponents.imag) == np.pi


HOPF = Test(lambda e: jnp.sum(e.real > 1e-12), lambda e: _least(e, e.imag != 0), 2, None)
FOLD = Test(_unstable_real, lambda e: _least(e, e.imag == 0), 1, True)
CROSSING = FOLD._replace(turns=False)
DOUBLING = Test(lambda e: jnp.sum((e.real > 0) & _flips(e)) % 2, lambda e: _least(e, _flips(e)), 1, None)


class _Walker(NamedTuple):
    system: Any
    z: Array
    tangent: Array
    count: Array
    margin: Array
    step: Array
    active: Array
    found: Array


def walk(
    systems: Any, us: Array, ok: Array, family: Family, free: Free, test: Test
) -> tuple[Any, Array, Array]:
    """Follow each of a batch of solutions both ways, until a bifurcation is nearer than any walker still going.

    Returns the system and unknowns z close to it, and whether there is one.
    """
    low, high = (free.limits - family.origin[0]) / family.width[0]
    low, high = jnp.where(low < 0, low, -1e8), jnp.where(high > 0, high, 1e8)
    systems, us, ok = jax.tree.map(lambda a: jnp.concatenate([a, a]), (systems, us, ok))
    starts = jnp.concatenate([us, jnp.zeros((len(us), 1))], axis=1)
    tangents = jnp.zeros_like(starts).at[:, -1].set(np.repeat([1.0, -1.0], len(us) // 2))
    zeros = jnp.zeros(len(us))

    def advance(w: _Walker, start: Array, first: Array) -> _Walker:
        # Steps are relative to the distance already gone, so a far or vanishing branch takes few.
        weights = (
            1 / (1 + jnp.abs(w.z - start)) / np.append(np.full(len(start) - 1, np.sqrt(len(start) - 1)), 1)
        )
        tangent = w.tangent / jnp.linalg.norm(weights * w.tangent)
        guess = w.z + jnp.where(first, 0.0, w.step) * tangent
        root = correct(
            w.system, family, guess, (weights**2 * tangent)[None], tolerance=1e-6, iterations=6 * w.active
        )
        good = root.converged & (first | (jnp.linalg.norm(weights * (root.u - guess)) < 0.25 * w.step))
        member, ahead = family.at(root.u[-1:]), tangent_at(root)
        exponents = w.system.exponents(root.u[:-1], member, root.jacobian)
        count, margin = test.count(exponents), test.margin(exponents)
        found = good & ~first & (jnp.abs(count - w.count) >= test.jump)
        if test.turns is not None:
            found &= (ahead[-1] * tangent[-1] < 0) == test.turns
        between = w.z + (root.u - w.z) * w.margin / (w.margin + margin)
        # Do not stride over a narrow window: land just past where the margin is heading for 0.
        reach = jnp.where(margin < w.margin, 1.2 * margin / (w.margin - margin), jnp.inf)
        step = jnp.where(
            first, w.step, jnp.clip(w.step * jnp.minimum(reach, 1.5), jnp.minimum(w.step, 2e-3), _LONGEST)
        )
        going = (
            ~found
            & (root.u[-1] > low)
            & (root.u[-1] < high)
            & (jnp.max(jnp.abs(root.u - start)[:-1] * (w.system.relative < 1)) < 100)
        )
        moved = _Walker(
            w.system.recentre(root.u[:-1], member),
            jnp.where(found, between, root.u),
            ahead,
            count,
            margin,
            step,
            going,
            found,
        )
        stayed = w._replace(step=0.4 * w.step, active=w.active & ~first & (w.step > 1e-6))
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), moved, stayed)

    def distances(walkers: _Walker) -> Array:
        position = walkers.z[:, -1]
        return jnp.where(walkers.found & (position >= low) & (position <= high), jnp.abs(position), jnp.inf)

    def advance_all(carry: tuple[Array, _Walker]) -> tuple[Array, _Walker]:
        walkers = jax.vmap(advance, in_axes=(0, 0, None))(carry[1], starts, carry[0] == 0)
        nearer = jnp.abs(walkers.z[:, -1]) < jnp.min(distances(walkers))
        return carry[0] + 1, walkers._replace(active=walkers.active & nearer)

    walkers = _Walker(
        systems, starts, tangents, zeros.astype(int), zeros, zeros + _FIRST, ok, zeros.astype(bool)
    )
    carry = jax.lax.while_loop(
        lambda c: (c[0] < _STEPS) & jnp.any(c[1].active), advance_all, (jnp.asarray(0), walkers)
    )
    best = jax.tree.map(lambda a: a[jnp.argmin(distances(carry[1]))], carry[1])
    return best.system, best.z, jnp.min(distances(carry[1])) < jnp.inf
